"""Fills the page's templates."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from orchestrator.findings import mode_text, rate_text
from orchestrator.findings.builds import change_text
from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.formatting import counted, duration, fine_percent, number, percent
from orchestrator.report import report_text
from orchestrator.report.article import Article
from orchestrator.report.comparison import steps, titles
from orchestrator.report.files import PICTURE_BYTES, Files
from orchestrator.report.plots.style import styled
from orchestrator.report.section import MAX_ROWS

TEMPLATES = Path(__file__).with_name("templates")


def render(campaigns: Sequence[CampaignFindings], path: Path) -> str:
    """`path` is where the page will stand, which its links start from."""
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number, percent=percent, fine_percent=fine_percent, duration=duration, of=counted
    )
    environment.globals.update(
        text_of=report_text, mode_text=mode_text, rate_text=rate_text, change_text=change_text
    )
    script = (TEMPLATES / "report.js").read_text(encoding="utf-8")
    named, several = list(zip(titles(campaigns), campaigns, strict=True)), len(campaigns) > 1
    room, rows = PICTURE_BYTES // len(campaigns), max(100, MAX_ROWS // len(campaigns))
    with styled():
        articles = [
            Article(
                found, title, f"c{place}-" if several else "", Files(found.snapshot.path, path, room), rows
            )
            for place, (title, found) in enumerate(named, start=1)
        ]
    return environment.get_template("page.html").render(
        articles=articles,
        steps=steps(articles),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
