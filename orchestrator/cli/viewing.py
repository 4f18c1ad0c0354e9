"""`status`, `report` and `serve`."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import click

from actors.infinity import with_infinity_spelled
from orchestrator.cli.arguments import (
    FILE,
    PATH,
    folder_argument,
    folders_argument,
    lacks_suffix,
    open_for_reading,
    run_scorer_option,
)
from orchestrator.cli.main import say, show
from orchestrator.errors import InputError
from orchestrator.store.location import Location
from orchestrator.store.storage import report_path


@click.command()
@folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(path: Location, as_json: bool) -> None:
    """Show progress and budgets, also while a driver runs."""
    from orchestrator.cli.status_text import describe_requirements, describe_status, next_steps
    from orchestrator.store.locate import warn_if_file_changed
    from orchestrator.views.status import status as figures_of

    snapshot = open_for_reading(path)
    warn_if_file_changed(snapshot, say)
    figures = figures_of(snapshot)
    if as_json:
        click.echo(json.dumps(with_infinity_spelled(figures), indent=2))
    else:
        lines = describe_status(figures) + describe_requirements(snapshot, figures)
        lines += filter(None, (figures["notice"], figures["message"]))
        show("\n".join(lines + next_steps(snapshot, figures)))


@click.command()
@folders_argument
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=PATH,
    help="Where to write it. Default: DIR/report.html, or comparison.html for several.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON, and write no page.")
@click.option(
    "--gate",
    is_flag=True,
    help="Exit with 1 if the last build has regressed, or is not tested enough to tell.",
)
@click.option("--strict", is_flag=True, help="Like --gate, and also if a regression is unconfirmed.")
def report(
    folders: tuple[Location, ...], output: Path | None, as_json: bool, gate: bool, strict: bool
) -> int:
    """Write what a campaign found as one HTML file.

    It gives the failure modes, the failure rate, how far the simulator can be trusted, and what to do next.
    Two folders, OLD and NEW, are compared: what newly fails, and what was fixed.
    """
    from orchestrator.store.locate import locate

    if as_json and (len(folders) > 2 or output):
        raise InputError(
            "--json prints one folder's findings, or compares two. Redirect the output to keep it."
        )
    if (gate or strict) and len(folders) < 2:
        raise InputError("A gate compares two builds. Give both folders: weakspot report OLD NEW --gate")
    path = output or (Path("comparison.html") if len(folders) > 1 else report_path(locate(folders[0])))
    # The suffix keeps a slip of the hand from replacing a ledger or a campaign file.
    if isinstance(path, Path) and (path.is_dir() or lacks_suffix(path, (".html", ".htm"))):
        raise InputError(f"{path} is no name for an HTML file. Give one such as -o report.html.")

    from orchestrator.builds import text as change_text
    from orchestrator.builds.comparison import BuildComparison
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.views.report.json import comparison_figures, figures
    from orchestrator.views.report.writing import write_report

    opened = [open_for_reading(folder) for folder in folders]
    comparison = BuildComparison(*opened[-2:]) if len(opened) > 1 else None
    if as_json and comparison and comparison.why_incomparable:
        raise InputError(
            f"{comparison.old.path} can't be compared with {comparison.new.path}: {comparison.why_incomparable}. "
            "Give two folders with the same parameters."
        )
    if as_json:
        found = comparison_figures(comparison) if comparison else figures(CampaignFindings(opened[0]))
        click.echo(json.dumps(with_infinity_spelled(found), indent=2, allow_nan=False))
    else:
        write_report(opened, path)
        show(str(path))
    if not (comparison and (gate or strict)):
        return 0
    say(f"{comparison.verdict}: {change_text.headline(comparison)}.")
    for line in (*change_text.changes(comparison), *change_text.notices(comparison)):
        say(str(line))
    return int(comparison.verdict != "no regression found" and (strict or comparison.verdict != "undecided"))


@click.command()
@folders_argument
@click.option(
    "--host", default="127.0.0.1", metavar="H", help="The address to listen on. Default: this machine only."
)
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="P", help="Default: 8642, or any free one. 0 takes any."
)
@click.option("--read-only", is_flag=True, help="Show everything, and record nothing.")
@click.option("--cert", type=FILE, help="A TLS certificate, as PEM. With it the page is served over https.")
@click.option("--key", type=FILE, help="Its private key, unless the certificate's file holds that too.")
@click.option(
    "--allow-host",
    "names",
    metavar="NAME",
    multiple=True,
    help="Another name of this machine. May be repeated.",
)
@click.option(
    "--token-file", type=FILE, help="Keep the token in this file, so that open pages outlive a restart."
)
@click.option(
    "--url", metavar="URL", help="The page's address through a reverse proxy, such as JupyterHub's."
)
@run_scorer_option
def serve(
    folders: tuple[Location, ...], read_only: bool, run_scorer: bool, url: str | None, **listening: Any
) -> None:
    """Watch campaigns in a browser, and enter results at the rig.

    The first line of output is the address, with its token. It needs no driver, and runs until Ctrl-C.
    """
    from orchestrator.store.locate import locate
    from orchestrator.views.live.server import Server, outer_address
    from orchestrator.views.live.site import Site

    url, paths = outer_address(url), list(map(locate, folders))
    site = Site(paths, read_only=read_only, run_scorer=run_scorer, root=urlsplit(url).path)
    server = Server(site, url=url, **listening)
    show(server.address)
    if server.is_open:
        rights = "read every result and file" if read_only else "read, enter and approve runs"
        say(f"Warning: the page is open to the network. Whoever has this address can {rights}.")
        if not listening["cert"]:
            say("Warning: the token and the results travel unencrypted. For TLS, give --cert and --key.")
    say("Open that address in a browser. Ctrl-C ends the server.")
    server.run()
