"""A campaign's findings as a page or as JSON. Only `write_report` loads a plotting library."""

import io
from collections.abc import Sequence
from pathlib import Path

from orchestrator.files import replacing
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.ledger import storage_at
from orchestrator.store.location import Location
from orchestrator.store.snapshot import Snapshot


def write_report(snapshots: Sequence[Snapshot], path: Location) -> list[CampaignFindings]:
    """One HTML file that needs no other. Several campaigns are compared. Returns what it shows."""
    from orchestrator.views.report.page import render

    found = [CampaignFindings(snapshot) for snapshot in snapshots]
    page = render(found, path).encode(errors="replace")
    if isinstance(path, Path):
        with replacing(path) as partial:
            partial.write_bytes(page)
    else:
        storage_at(path.parent).files.write(path.name, io.BytesIO(page))
    return found
