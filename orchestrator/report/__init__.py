"""What a campaign found, as figures and as a page. Only `write_report` loads a plotting library."""

from collections.abc import Sequence
from pathlib import Path

from orchestrator.driver.folder import Folder
from orchestrator.report.gather import FailureMode, Findings

__all__ = ["FailureMode", "Findings", "findings", "write_report"]


def findings(folder: Folder) -> Findings:
    """Each part is worked out when it is first read."""
    return Findings(folder)


def write_report(folders: Sequence[Folder], path: Path) -> list[Findings]:
    """One HTML file that needs no other. Several folders are compared. Returns what it shows."""
    from orchestrator.files import replacing
    from orchestrator.report.page import render

    found = [Findings(folder) for folder in folders]
    page = render(found, path)
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return found
