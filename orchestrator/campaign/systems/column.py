"""`column = "NAME"`: the results stand in the pool."""

import math
from typing import TYPE_CHECKING, Any

from orchestrator.campaign.systems.base import RowReader, SystemKind
from orchestrator.formatting import counted

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded


class ColumnKind(SystemKind):
    key = "column"
    precomputed = True

    @property
    def playable(self) -> bool:
        return True

    def row_reader(self, loaded: "Loaded") -> RowReader:
        column, metric = self.system.column, loaded.campaign.failure.metric
        assert column
        scores = loaded.domain.results(column)

        def outcome(row: int | None) -> dict[str, Any]:
            score = None if row is None else scores[row]
            if score is None or not math.isfinite(score):
                return {"error": f"the pool has no finite number in the column {column!r} for this scenario"}
            return {"metrics": {metric: float(score)}, "seconds": 0.0}

        return outcome

    def summary(self, loaded: "Loaded") -> str:
        read, text = self.row_reader(loaded), f"the column {self.system.column!r}"
        if gaps := sum("error" in read(row) for row in range(len(loaded.domain.ids))):
            return f"{text}; {counted(gaps, 'row')} without a result would be errors"
        return text
