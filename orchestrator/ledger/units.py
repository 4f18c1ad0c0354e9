"""Keeping a campaign's logs in one unit for each signal. A formula's numbers have none, so a change would go unseen."""

from collections.abc import Mapping

from actors.robustness import signals_of
from actors.traces import same_unit
from orchestrator.campaign.outcome import Outcome
from orchestrator.ledger.state import State


class Units:
    """A signal has the unit of the first result whose log names one."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._new: dict[str, Mapping[str, str]] = {}  # of runs that are being recorded

    def conflicts(self, run_id: str, units: Mapping[str, str]) -> dict[str, str]:
        """For each signal that the other logs have in another unit, what to say."""
        if not units.keys() - {"time"}:
            return {}
        runs = (self._state.runs[other] for other in self._state.results)
        known = {run.id: run.outcome.units for run in runs if run.state == "done"} | self._new
        conflicts = {}
        for name, unit in units.items():
            first = next((other for other in known if other != run_id and name in known[other]), None)
            if first and not same_unit(unit, known[first][name]):
                conflicts[name] = (
                    f"The log of {run_id} has {name} in {unit}, and that of {first} has it in {known[first][name]}. "
                    f"Convert it, and give it again; or if {first} is wrong, amend that run."
                )
        if not conflicts:
            self._new[run_id] = units
        return conflicts

    def checked(self, run_id: str, outcome: Outcome) -> Outcome:
        """The outcome without the formulas that rest on a signal in another unit."""
        if not (conflicts := self.conflicts(run_id, outcome.units)):
            return outcome
        requirements = self._state.requirements
        unjudged = {
            key: conflicts[name]
            for key, formula in requirements.needs["formulas"].items()
            for name in signals_of(formula)
            if name in conflicts
        }
        metrics = {key: value for key, value in outcome.metrics.items() if key not in unjudged}
        changes = {
            "metrics": metrics,
            "unjudged": outcome.unjudged | unjudged,
            "units": {name: unit for name, unit in outcome.units.items() if name not in conflicts},
        }
        if unjudged and not metrics.keys() & {*requirements.keys_by_metric.values()}:
            changes["error"] = next(iter(unjudged.values()))
        # With no trace, no later formula is judged in the wrong unit. The file stays in the folder.
        return outcome.model_copy(update=changes | {"trace": ""})
