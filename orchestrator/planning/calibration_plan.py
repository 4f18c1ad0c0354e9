"""Which of the target's scenarios a calibrated proxy reruns, how often, and with which settings.

Each scenario has an equal quota of reruns, which it gets in stages. So each stage's settings lie nearer to the
posterior than the last's. The first stage needs no result, and runs beside the target. The last waits until the
target has finished, since the posterior moves until then.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from orchestrator.campaign.model import PARTS_OF_A_BUDGET, least_reruns
from orchestrator.model.calibration import centre_of, exploring
from orchestrator.scenarios.domain import Floats, Ints, Stored, encode_stored
from orchestrator.scenarios.physics import Physics
from orchestrator.scenarios.sampling import generator, seed_array
from orchestrator.store.calibration import EXPLORING, HELD_OUT, NOMINAL, Calibration, start_of
from orchestrator.store.events import Calibrated, Rerun, RerunsPlanned
from orchestrator.store.folder import Folder
from orchestrator.store.state import State

MAX_SCENARIOS = 100
MAX_QUOTA = 240  # reruns of one scenario; more would hardly narrow the posterior
_STAGES = 4, 6  # at least and at most


@dataclass(frozen=True)
class Allowance:
    """A third of a proxy's budget at most, shared among as many scenarios as it can serve."""

    scenarios: int
    quota: int
    stage: int  # reruns of one scenario in a stage

    @staticmethod
    def of(budget: int, scenarios: int, values: int) -> "Allowance":
        least = least_reruns(values)
        scenarios = min(scenarios, MAX_SCENARIOS, budget // PARTS_OF_A_BUDGET // least)
        quota = min(budget // PARTS_OF_A_BUDGET // max(scenarios, 1), MAX_QUOTA)
        return Allowance(scenarios, quota, quota // int(np.clip(quota // least, *_STAGES)))

    @property
    def runs(self) -> int:
        return self.scenarios * self.quota

    def due(self, given: int, *, last: bool = False) -> int:
        """A scenario's next reruns. Its first stage has the most to cover, and takes what the others leave over."""
        if not given:
            return self.quota % self.stage + self.stage
        return max(0, min(self.stage, self.quota - given - (0 if last else self.stage)))


class CalibrationPlan:
    """Call its methods inside `Ledger.reading` or `Ledger.transaction`."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder, name
        self.physics = Physics(folder.campaign.calibrated[name])

    @property
    def stages(self) -> Sequence[RerunsPlanned]:
        return self._folder.state.reruns.get(self._name, ())

    @property
    def posteriors(self) -> list[Calibrated]:
        """Those of the proxy's present period."""
        state = self._folder.state
        return [
            each
            for each in state.posteriors.get(self._name, ())
            if each.period == state.periods[self._name].index
        ]

    @property
    def planned(self) -> int:
        return self._folder.state.reruns_planned[self._name]

    def allowance(self, budget: int) -> Allowance:
        state = self._folder.state
        return Allowance.of(budget, state.campaign.scenario_budget + state.imported, len(self.physics))

    def due(self, allowance: Allowance, room: int, coming: Sequence[Stored]) -> list[Rerun]:
        """`coming` are scenarios that the target is about to be given."""
        state, domain = self._folder.state, self._folder.domain
        earlier = [rerun for stage in self.stages for rerun in stage.reruns]
        results = state.counted
        wanted = [*(run.stored for run in (*results, *state.open)), *coming]
        keys = encode_stored(domain, [*wanted, *(rerun.stored for rerun in earlier)]).identities().tolist()
        scenarios, answered = dict(zip(keys, wanted, strict=False)), set(keys[: len(results)])
        given = Counter[int]()
        for key, rerun in zip(keys[len(wanted) :], earlier, strict=True):
            given[key] += rerun.count
        new = (key for key in scenarios if key not in given and self._can_run(scenarios[key]))
        # Scenarios that gave no result, or only for another version, leave their places to others.
        places = max(0, allowance.scenarios - len(given.keys() & scenarios.keys()))
        going_on = [key for key in scenarios if key in given and key in answered]
        counts = {key: allowance.due(given[key]) for key in (*islice(new, places), *going_on)}
        if state.target_finished and not any(counts.values()):
            counts = {key: allowance.due(given[key], last=True) for key in going_on}
        room, due = min(room, allowance.runs - self.planned), []
        for key, (scenario, row) in scenarios.items():
            if (count := min(counts.get(key, 0), room)) > 0:
                due.append(Rerun(scenario=scenario, row=row, count=count, nominal=key not in given))
                room -= count
        return due

    def _can_run(self, stored: Stored) -> bool:
        """An imported scenario may lie between two steps. But one that is no row of a pool lacks its other columns."""
        domain = self._folder.domain
        return not (domain.rows and stored[1] is None) and domain.meets_constraints(stored, and_bounds=True)

    def stage(
        self, due: Sequence[Rerun], after: int, calibration: Calibration | None = None
    ) -> RerunsPlanned:
        """With no `calibration`, the settings come from the last posterior on record."""
        state, physics = self._folder.state, self.physics
        if calibration:
            draws = calibration.fit.draws
        elif self.posteriors and state.campaign.target.counts(self.posteriors[-1].version):
            draws = physics.encode(self.posteriors[-1].draws)
        else:
            start = start_of(state, self._name)
            draws = start.draws if start.earlier is None else start.earlier
        centres: Floats = np.tile(centre_of(draws), (len(due), 1))
        if calibration:
            points = encode_stored(self._folder.domain, [rerun.stored for rerun in due])
            places = points.places_in(calibration.points)
            centres[places >= 0] = calibration.fit.held_out[places[places >= 0]]
        rng = generator(state.campaign.seed, "calibrate", after)
        return RerunsPlanned(
            system=self._name,
            after=after,
            batch=max(state.batch, 0),
            reruns=list(due),
            held_out=physics.as_table(centres),
            settings=physics.as_table(rng.permutation(exploring(draws, rng))),
        )

    def posterior(
        self, calibration: Calibration, state: State, fill_end: int, seconds: float, *, last: bool
    ) -> Calibrated:
        fit = calibration.fit
        return Calibrated(
            system=self._name,
            period=state.periods[self._name].index,
            version=state.campaign.target.version,
            basis=self.basis(state),
            scenarios=fit.scenarios,
            draws=self.physics.as_table(fit.draws),
            centre={name: x[0] for name, x in self.physics.as_table(calibration.centre[None]).items()},
            fill_end=fill_end,
            last=last,
            seconds=round(seconds, 3),
        )

    def basis(self, state: State) -> list[int]:
        """It changes with whatever a fit reads."""
        return [len(state.timeline), state.reruns_planned[self._name]]

    def reruns_at(self, numbers: Ints) -> tuple[list[Stored], dict[str, np.ndarray], list[str]]:
        """For runs of one stage: their scenarios, settings and reasons."""
        stage = self.stage_of(int(numbers[0]))
        counts, places = np.array([rerun.count for rerun in stage.reruns]), numbers - stage.after - 1
        which = np.searchsorted(counts.cumsum(), places, side="right")
        nominal = np.array([rerun.nominal for rerun in stage.reruns])
        turn = places - (counts.cumsum() - counts)[which] - nominal[which]
        x = self.physics.encode(stage.settings)
        x = x[places % len(x)]
        x[turn < 0], x[turn == 0] = (
            self.physics.nominal_x,
            self.physics.encode(stage.held_out)[which[turn == 0]],
        )
        reasons = [(NOMINAL, HELD_OUT, EXPLORING)[min(each, 1) + 1] for each in turn.tolist()]
        return [stage.reruns[place].stored for place in which.tolist()], self.physics.decode(x), reasons

    def stage_of(self, number: int) -> RerunsPlanned:
        return next(stage for stage in reversed(self.stages) if stage.after < number)

    def fill_settings(self, numbers: Ints) -> dict[str, np.ndarray]:
        """Each run takes a draw of the posterior that released it."""
        posteriors, x = self.posteriors, np.empty((len(numbers), len(self.physics)))
        which = np.searchsorted([each.fill_end for each in posteriors], numbers)
        for place in np.unique(which).tolist():
            posterior = posteriors[place]
            draws = self.physics.encode(posterior.draws)
            # A hash, since the fill's scenarios have periods of a power of two too.
            x[which == place] = draws[seed_array(0, "draws", numbers[which == place]) % len(draws)]
        return self.physics.decode(x)
