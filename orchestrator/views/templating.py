"""The templates' settings, which the report and the live page share."""

from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from orchestrator.formatting import counted, duration, fine_percent, number, percent

TEMPLATES = Path(__file__).with_name("report") / "templates"
VIDEOS = {".mp4": "video/mp4", ".webm": "video/webm"}  # that both pages play


def template_environment(*more_folders: Path, live: bool) -> Environment:
    environment = Environment(
        loader=FileSystemLoader([TEMPLATES, *more_folders]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number, percent=percent, fine_percent=fine_percent, duration=duration, of=counted
    )
    environment.globals.update(live=live)
    return environment
