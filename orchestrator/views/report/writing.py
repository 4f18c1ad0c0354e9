"""A campaign's findings as a page or as JSON. Only `write_report` loads a plotting library."""

from collections.abc import Sequence
from pathlib import Path

from orchestrator.files import replacing
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.snapshot import Snapshot


def write_report(snapshots: Sequence[Snapshot], path: Path) -> list[CampaignFindings]:
    """One HTML file that needs no other. Several campaigns are compared. Returns what it shows."""
    from orchestrator.views.report.page import render

    found = [CampaignFindings(snapshot) for snapshot in snapshots]
    page = render(found, path)
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return found
