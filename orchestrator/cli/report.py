import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from actors.infinity import with_infinity_spelled
from orchestrator.cli.arguments import open_for_reading
from orchestrator.cli.printing import say, show
from orchestrator.errors import InputError

if TYPE_CHECKING:
    from orchestrator.findings.builds.comparison import BuildComparison


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Where to write it. Default: DIR/report.html, or comparison.html for several.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON, and write no page.")
@click.option(
    "--gate",
    is_flag=True,
    help="Exit with 1 if the last build has regressed, or is not tested enough to tell.",
)
@click.option("--strict", is_flag=True, help="Like --gate, and also if a regression is unconfirmed.")
def report(folders: tuple[Path, ...], output: Path | None, as_json: bool, gate: bool, strict: bool) -> int:
    """Write what a campaign found as one HTML file.

    It gives the failure modes, the failure rate, how far the proxy can be trusted and whether to go on.
    Two folders, OLD and NEW, are compared: what newly fails, and what was fixed.
    """
    from orchestrator.folder.locate import locate

    if as_json and (len(folders) > 2 or output):
        raise InputError(
            "--json prints one folder's findings, or compares two. Redirect the output to keep it."
        )
    if (gate or strict) and len(folders) < 2:
        raise InputError("A gate compares two builds. Give both folders: weakspot report OLD NEW --gate")
    path = output or (Path("comparison.html") if len(folders) > 1 else locate(folders[0]) / "report.html")
    # The suffix keeps a slip of the hand from replacing a ledger or a campaign file.
    if path.is_dir() or (
        path.suffix.lower() not in (".html", ".htm") and (path.is_file() or not path.exists())
    ):
        raise InputError(f"{path} is no name for an HTML file. Give one such as -o report.html.")

    from orchestrator.findings.builds import change_text
    from orchestrator.findings.builds.comparison import BuildComparison
    from orchestrator.findings.campaign_findings import CampaignFindings
    from orchestrator.report import write_report
    from orchestrator.report.figures import figures

    opened = [open_for_reading(folder) for folder in folders]
    comparison = BuildComparison(*opened[-2:]) if len(opened) > 1 else None
    if as_json:
        found = _compared(comparison) if comparison else figures(CampaignFindings(opened[0]))
        click.echo(json.dumps(with_infinity_spelled(found), indent=2, allow_nan=False))
    else:
        write_report(opened, path)
        show(str(path))
    if not (comparison and (gate or strict)):
        return 0
    say(f"{comparison.verdict}: {change_text.HEADLINES[comparison.verdict]}.")
    for notice in change_text.notices(comparison):
        say(notice)
    return int(comparison.verdict != "no regression found" and (strict or comparison.verdict != "undecided"))


def _compared(comparison: "BuildComparison") -> dict[str, Any]:
    from orchestrator.report.comparison_figures import comparison_figures

    if comparison.misfit:
        raise InputError(
            f"{comparison.old.path} can't be compared with {comparison.new.path}: {comparison.misfit}. "
            "Give two folders with the same parameters."
        )
    return comparison_figures(comparison)
