"""`column` or `columns`: the results stand in the pool."""

import math
from typing import TYPE_CHECKING, Any

from actors.judging import as_robustness, tidy_kind
from orchestrator.campaign.systems.base import RowReader, SystemKind
from orchestrator.formatting import counted
from orchestrator.kinds import KIND

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded
    from orchestrator.campaign.model import Campaign, System


class ColumnKind(SystemKind):
    key = "column"
    precomputed = True

    @property
    def playable(self) -> bool:
        return True

    @classmethod
    def is_chosen_by(cls, system: "System") -> bool:
        return bool(system.column or system.columns)

    def misfit(self, campaign: "Campaign") -> str | None:
        metrics, columns = campaign.all_requirements.keys_by_metric, self.system.columns
        if not campaign.pool:
            return f"{'columns' if columns else 'column'}: a `column` system needs a [pool]"
        if columns is None and len(metrics) > 1:
            example = ", ".join(f'{name} = "COLUMN"' for name in metrics)
            return f"column: the requirements need several values, so write columns = {{ {example} }}"
        if columns and not columns.keys() & metrics.keys():
            return f"columns: it gives no value that a requirement judges; name a column for {', '.join(metrics)}"
        return None

    def result_columns(self, campaign: "Campaign") -> dict[str, str]:
        return self.system.columns or {campaign.all_requirements.first.metric: self.system.column or ""}

    def row_reader(self, loaded: "Loaded") -> RowReader:
        requirements, columns = loaded.campaign.all_requirements, dict(self.result_columns(loaded.campaign))
        keys = requirements.keys_by_metric
        kinds = loaded.domain.results(columns.pop(KIND)) if KIND in columns and KIND not in keys else None
        values = {keys.get(name, name): loaded.domain.results(column) for name, column in columns.items()}
        for key in values.keys() & requirements.formula_names.keys():
            values[key] = list(map(as_robustness, values[key]))
        gaps = {
            key: f"the pool has no number in the column {columns[name]!r} for this scenario"
            if name in columns
            else f"`columns` names no column for {name}"
            for name, key in keys.items()
        }

        def outcome(row: int | None) -> dict[str, Any]:
            given = {} if row is None else {key: column[row] for key, column in values.items()}
            metrics = {key: float(v) for key, v in given.items() if v is not None and not math.isnan(v)}
            unjudged = {key: why for key, why in gaps.items() if key not in metrics}
            if row is None or len(unjudged) == len(gaps):
                return {"error": next(iter(unjudged.values()))}
            found: dict[str, Any] = {"metrics": metrics, "seconds": 0.0}
            if kinds and (kind := tidy_kind(str(kinds[row] or ""))):
                found["kind"] = kind
            return found | {"unjudged": unjudged} if unjudged else found

        return outcome

    def summary(self, loaded: "Loaded") -> str:
        read, columns = self.row_reader(loaded), list(self.result_columns(loaded.campaign).values())
        text = f"the column{'s' if len(columns) > 1 else ''} {', '.join(map(repr, columns))}"
        outcomes = [read(row) for row in range(len(loaded.domain.ids))]
        if errors := sum("error" in outcome for outcome in outcomes):
            text += f"; {counted(errors, 'row')} without a result would be errors"
        if partial := [outcome["unjudged"] for outcome in outcomes if "unjudged" in outcome]:
            text += f"; {counted(len(partial), 'row')} can't be judged in full, as {next(iter(partial[0].values()))}"
        return text
