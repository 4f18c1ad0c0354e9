"""All that the page shows of one campaign."""

from functools import cached_property

from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.ledger.run import Run
from orchestrator.report import report_text
from orchestrator.report.files import Files, Link
from orchestrator.report.section import Section
from orchestrator.views.status import status


class Article:
    """It has a section for each requirement. `key` begins its anchors, which tells it from other campaigns'."""

    def __init__(self, found: CampaignFindings, title: str, key: str, files: Files, max_rows: int) -> None:
        self.found, self.title, self.key, self.files = found, title, key, files
        self.campaign, self.state, self.status = found.campaign, found.snapshot.state, status(found.snapshot)
        self.several = len(found.by_requirement) > 1
        rows = max(100, max_rows // len(found.by_requirement))
        self.sections = {
            name: Section(part, title, f"{key}r{place}-" if self.several else key, files, rows)
            for place, (name, part) in enumerate(found.by_requirement.items(), start=1)
        }
        self.rate = report_text.about_rate(found)
        self._max_rows = max_rows

    @cached_property
    def irregular(self) -> list[tuple[Run, list[Link]]]:
        """The runs that gave no result, and those that were amended and are no failure now."""
        runs = [
            run
            for run in self.state.runs.values()
            if run.state in ("error", "unknown", "void") or (run.amendments and not self.state.failed(run))
        ]
        return [(run, self.files.links(run)) for run in runs[: self._max_rows]]

    @property
    def other_versions(self) -> int:
        return self.status["target"]["done"] - len(self.found.runs)

    @property
    def without_result(self) -> int:
        return sum(
            run.state in ("error", "unknown") and not run.retried_as for run in self.state.runs.values()
        )
