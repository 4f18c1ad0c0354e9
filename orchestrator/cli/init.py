from pathlib import Path

import click

from orchestrator.cli.printing import say
from orchestrator.errors import InputError
from orchestrator.formatting import quoted

STARTER = Path(__file__).with_name("starter")


@click.command()
@click.argument("place", default=".", type=click.Path(path_type=Path))
def init(place: Path) -> None:
    """Write a starter campaign that runs as it is.

    PLACE is a folder, or the name of a .toml file. Default: here.
    """
    campaign = place if place.suffix == ".toml" else place / "campaign.toml"
    files = {campaign: STARTER / "campaign.toml", campaign.with_name("systems.py"): STARTER / "systems.py"}
    for path in files:
        if path.exists():
            raise InputError(
                f"{path} exists, and is left as it is. Name another folder: weakspot init FOLDER"
            )
    campaign.parent.mkdir(parents=True, exist_ok=True)
    for path, template in files.items():
        path.write_bytes(template.read_bytes())
    say(f"Wrote {' and '.join(map(str, files))}. Next: weakspot check {quoted(campaign)}")
