"""What the background processes do. Each keeps its folders open, and reads only what is new in them."""

from functools import cache
from pathlib import Path

from orchestrator.ledger.ledger import acting_as
from orchestrator.live.open_folder import OpenFolder
from orchestrator.operations import asking

_opened = cache(OpenFolder)


def render_findings(path: Path) -> tuple[str, int]:
    """The report's article, and the number of results that it rests on."""
    from orchestrator.findings.campaign_findings import CampaignFindings
    from orchestrator.report.page import render_article

    found = CampaignFindings(_opened(path).snapshot())
    return render_article(found), len(found.runs)


def choose_next_run(path: Path, operator: str) -> None:
    with acting_as(operator):
        asking.propose_and_take(_opened(path).current(), operator)
