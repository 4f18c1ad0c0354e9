"""The model's chance of failure for any scenarios: a user's own, or fresh ones."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import pyarrow as pa

from orchestrator.errors import InputError
from orchestrator.formatting import counted, quoted
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.operations.sheets.layout import shown_names
from orchestrator.operations.sheets.scenario_file import ScenarioFile
from orchestrator.scenarios.domain import Floats, Ints, Points, row_numbers
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.export import scenario_column

AT_LEAST = "chance_at_least"
_ROWS_AT_ONCE = 8192
_FARTHEST = 1e6  # ranges beyond the bounds. The models' arithmetic may overflow past it.
_DRAW_KEY = 0x70726564  # sets these draws apart from the campaign's own

Columns = Mapping[str, np.ndarray]


def chance_of_any(chances: Mapping[str, Floats]) -> Floats:
    """Of breaking any of these requirements, as if they broke independently in a given scenario."""
    return reduce(lambda first, second: first + second * (1 - first), chances.values())


class Predictor:
    def __init__(self, snapshot: Snapshot, warn: Callable[[str], None]) -> None:
        """Refuses while no requirement has a model."""
        self._snapshot, self._domain, self._warn = snapshot, snapshot.domain, warn
        found = CampaignFindings(snapshot)
        self._names = list(found.by_requirement)
        self._posteriors = {n: part.posterior for n, part in found.by_requirement.items() if part.posterior}
        if not self._posteriors:
            place = quoted(snapshot.path)
            raise InputError(
                f"{snapshot.path} has no model yet: the target has {counted(len(found.runs), 'result')}, too few "
                f"or too alike to learn from. Add some with `weakspot run {place}`, `ask` or `import`."
            )
        if lacking := [name for name in self._names if name not in self._posteriors]:
            warn(
                f"There is no model yet of {', '.join(lacking)}: the target's results are too few or too alike. "
                f"So `chance` is empty, and `{AT_LEAST}` covers only {', '.join(self._posteriors)}."
            )

    def chances(self, points: Points) -> dict[str, Floats]:
        """(n,) for each requirement that has a model. NaN for a point that is too far out to compute with."""
        chances = {name: np.full(len(points), np.nan) for name in self._posteriors}
        usable = np.flatnonzero((np.abs(points.x) < _FARTHEST).all(axis=1))
        for start in range(0, len(usable), _ROWS_AT_ONCE):
            some = usable[start : start + _ROWS_AT_ONCE]
            for name, posterior in self._posteriors.items():
                chances[name][some] = posterior.chances(points[some])
        return chances

    def of_file(self, file: ScenarioFile) -> pa.Table:
        """In the file's order, after its other columns. Those with the name of one of ours are replaced."""
        values, rows = file.scenarios()
        for warning in file.warnings:
            self._warn(warning)
        ours = self._columns(values, rows)
        if outside := len(rows) - ours["outside"].null_count:
            self._warn(
                f"Outside the bounds or the constraints: {counted(outside, 'row')}, marked under `outside`. "
                "The model has little to go by there."
            )
        theirs = {
            name: column for name, column in file.other_columns().items() if name not in {*ours, AT_LEAST}
        }
        return pa.table(theirs | ours)

    def of_draws(self, count: int) -> pa.Table:
        """Scenarios as they occur in service. A finite domain gives each once, and none that the target has run."""
        domain, campaign = self._domain, self._snapshot.campaign
        rng = np.random.default_rng([campaign.seed, _DRAW_KEY])
        if domain.is_finite:
            made = [
                run
                for run in self._snapshot.state.runs.values()
                if run.state not in ("pending", "skipped") and campaign.target.counts(run.version)
            ]
            points = domain.sample_untaken(count, self._snapshot.points(made), rng)
        else:
            points = domain.sample(count, rng)
        if len(points) < count:
            why = "the target has run all others" if domain.is_finite else "few draws meet the constraints"
            self._warn(f"Only {counted(len(points), 'scenario')} could be drawn, as {why}.")
        if domain.rows:
            return pa.table(self._columns({}, row_numbers(domain.store(points))))
        values = {name: np.asarray(domain.column_at(name, points)) for name in domain.names}
        return pa.table(self._columns(values, np.full(len(points), -1)))

    def _columns(self, values: Columns, rows: Ints) -> dict[str, pa.Array]:
        """`values` count where the row of the pool is -1."""
        domain, loose = self._domain, rows < 0
        given = {name: column[loose] for name, column in values.items()}
        with np.errstate(over="ignore"):
            chances = self.chances(domain.encode(given, rows))
        columns = {"row": pa.array(domain.rows.ids).take(pa.array(rows, mask=loose))} if domain.rows else {}
        nothing = np.full(len(rows), np.nan)
        for name in shown_names(domain):
            column = values[name] if name in values else np.full(len(rows), None)
            columns[f"x.{name}"] = scenario_column(domain, name, rows, column)
        figures = {"chance": chance_of_any(chances)}
        if len(chances) < len(self._names):
            figures = {"chance": nothing, AT_LEAST: figures["chance"]}
        figures |= {f"chance.{name}": chances.get(name, nothing) for name in self._names}
        columns |= {name: pa.array(column, mask=np.isnan(column)) for name, column in figures.items()}
        return columns | {"outside": self._outside(given, rows)}

    def _outside(self, given: Columns, rows: Ints) -> pa.Array:
        """`given` has the values of the scenarios that are no row. A pool's bounds are its columns' ranges."""
        domain, loose = self._domain, np.flatnonzero(rows < 0)
        marks = np.full(len(rows), None)
        if domain.rows:
            marks[(rows >= 0) & ~domain.rows.allowed[rows]] = "constraints"
        if len(loose):
            marks[loose[~domain.valid(given)]] = "constraints"
            for name in (name for name in given if not domain.choices[name]):
                numbers, scale = given[name].astype(np.float64), domain.scale(name)
                marks[loose[(numbers < scale.low) | (numbers > scale.high)]] = "bounds"
        return pa.array(marks, pa.string())


def likeliest_first(table: pa.Table) -> pa.Table:
    """Equal chances keep their order, and rows with none come last."""
    chances = table[AT_LEAST if AT_LEAST in table.column_names else "chance"].to_numpy()
    return table.take(np.argsort(-chances, kind="stable"))
