"""`copy`."""

import click

from orchestrator.cli.arguments import LOCATION, folder_argument
from orchestrator.cli.main import say
from orchestrator.formatting import counted
from orchestrator.store.location import Location


@click.command()
@folder_argument
@click.argument("place", metavar="NEW", type=LOCATION)
def copy(path: Location, place: Location) -> None:
    """Copy a campaign into an object store, or out of one.

    NEW is an empty folder or address. If the copy breaks off, give the same command again.
    """
    from orchestrator.store.copying import copy_campaign
    from orchestrator.store.locate import locate

    count = copy_campaign(locate(path), place)
    say(
        f"Copied {counted(count, 'file')} to {place}. Carry on in one place only, or both will make the same runs."
    )
