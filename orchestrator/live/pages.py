"""Fills the live page's templates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orchestrator.errors import WeakspotError
from orchestrator.kinds import KIND
from orchestrator.live import run_text
from orchestrator.live.form import MAX_NAME, MAX_TEXT
from orchestrator.live.guard import MAX_LOG, MAX_UPLOAD
from orchestrator.live.rig import Rig, takes_result
from orchestrator.live.run_files import files_of
from orchestrator.live.run_list import RunList
from orchestrator.live.run_plots import plots_of
from orchestrator.live.site import ServedCampaign, Site
from orchestrator.operations.as_run import editable_names
from orchestrator.operations.sheets import entries
from orchestrator.operations.sheets.layout import Layout, run_mark
from orchestrator.report.templating import template_environment
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables.cells import as_text
from orchestrator.views.pace import time_left
from orchestrator.views.status import proxy_advice, status

TEMPLATES = Path(__file__).with_name("templates")

_environment = template_environment(TEMPLATES, live=True)
_environment.filters.update(exact=as_text)
_environment.globals.update(
    run_text=run_text,
    run_mark=run_mark,
    proxy_advice=proxy_advice,
    takes_result=takes_result,
    editable_names=editable_names,
    shown_names=lambda snapshot: Layout(snapshot).shown,
    takes_log=lambda snapshot: entries.is_log(snapshot, "log.csv"),
    kinds_of=lambda state: sorted({kind for run in state.runs.values() for kind in run.outcome.kinds}),
    time_left=time_left,
    KIND=KIND,
    MAX_NAME=MAX_NAME,
    MAX_TEXT=MAX_TEXT,
    MAX_LOG=MAX_LOG,
    MAX_UPLOAD=MAX_UPLOAD,
)


class Pages:
    """For one request."""

    def __init__(self, site: Site, operator: str) -> None:
        self._site, self._operator = site, operator

    def _render(self, name: str, **values: Any) -> str:
        template = _environment.get_template(f"live_{name}.html")
        return template.render(read_only=self._site.read_only, operator=self._operator, **values)

    def _of_campaign(self, name: str, served: ServedCampaign, snapshot: Snapshot, **values: Any) -> str:
        return self._render(name, tab=name, served=served, snapshot=snapshot, state=snapshot.state, **values)

    def problem(self, message: str) -> str:
        return self._render("problem", message=message)

    def overview(self) -> str:
        cards = []
        for served in self._site.campaigns.values():
            try:
                snapshot = served.folder_for_status.snapshot()
                cards.append({"served": served, "snapshot": snapshot, "status": status(snapshot)})
            except WeakspotError as error:
                cards.append({"served": served, "problem": str(error)})
        return self._render("overview", cards=cards)

    def findings(self, served: ServedCampaign) -> str:
        snapshot = served.folder_for_status.snapshot()
        findings = served.findings.latest(snapshot)
        return self._of_campaign("findings", served, snapshot, status=status(snapshot), findings=findings)

    def runs(self, served: ServedCampaign, query: Mapping[str, str]) -> str:
        snapshot = served.folder.snapshot()
        return self._of_campaign("runs", served, snapshot, listed=RunList(snapshot, query))

    def run(self, served: ServedCampaign, run_id: str) -> str | None:
        snapshot = served.folder.snapshot()
        if (run := snapshot.state.runs.get(run_id)) is None:
            return None
        steps, files = served.folder.history.of(run.id), files_of(served.path, run)
        plots = plots_of(snapshot, run)
        return self._of_campaign("run", served, snapshot, run=run, steps=steps, files=files, plots=plots)

    def rig(self, served: ServedCampaign, query: Mapping[str, str]) -> str:
        rig = Rig(served, self._operator, query.get("run", ""), query.get("after", ""))
        return self._of_campaign("rig", served, rig.snapshot, rig=rig, history=served.folder.history)
