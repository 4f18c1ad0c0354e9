"""Many runs of one proxy, as columns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from orchestrator.campaign.model import PROXY
from orchestrator.campaign.requirements import Requirements
from orchestrator.domain import Bools, Floats, Ints
from orchestrator.ledger.purpose import Numbering


def proxy_run_id(system: str, numbering: str, number: int) -> str:
    return f"{numbering}{number}" if system == PROXY else f"{numbering}{number}.{system}"


def proxy_files(system: str, numbering: str, number: int) -> str:
    return f"files/{system}/{numbering}{number // 1000}k/{numbering}{number}"  # a thousand to a folder


def proxy_trace(system: str, numbering: str, number: int) -> str:
    return f"traces/{system}/{numbering}{number}.csv"


@dataclass(frozen=True)
class ProxyRuns:
    """Columns of equal length. A metric is NaN, and a row or a seed -1, where there is none."""

    numbering: np.ndarray
    number: Ints
    purpose: np.ndarray
    batch: Ints
    period: Ints
    seed: Ints
    row: Ints  # of the pool's table
    seconds: Floats
    done: Bools  # it has metrics, and no error
    counted: Bools  # done, by the version in use
    erred: Bools  # it ended in the system's own error, by the version in use
    version: np.ndarray
    kind: np.ndarray
    error: np.ndarray  # for a run that is done: why some requirement can't be judged
    reason: np.ndarray
    kept: Bools  # it has files
    metrics: dict[str, Floats]
    x: dict[str, np.ndarray]  # on a pool, only for runs that are no row of it

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, index: Any) -> "ProxyRuns":
        return ProxyRuns(
            **{name: getattr(self, name)[index] for name in _COLUMNS},
            metrics={name: values[index] for name, values in self.metrics.items()},
            x={name: values[index] for name, values in self.x.items()},
        )

    def values(self, requirements: Requirements) -> Floats:
        """What each requirement judges (runs, requirements)."""
        blank = np.full(len(self), np.nan)
        return np.column_stack([self.metrics.get(r.key, blank) for r in requirements.values()])


_COLUMNS = [field.name for field in fields(ProxyRuns) if field.name not in ("metrics", "x")]


def joined(parts: list[ProxyRuns]) -> ProxyRuns:
    """All runs, by numbering and number: an order that doesn't depend on which worker finished first."""

    def named_columns(tables: list[dict[str, np.ndarray]], blank: Any) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate(
                [t[name] if name in t else np.full(len(p), blank) for t, p in zip(tables, parts, strict=True)]
            )
            for name in dict.fromkeys(name for table in tables for name in table)
        }

    runs = ProxyRuns(
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS},
        metrics=named_columns([part.metrics for part in parts], np.nan),
        x=named_columns([part.x for part in parts], None),
    )
    order = (runs.number, runs.numbering != Numbering.FILL, runs.numbering != Numbering.IMPORTED)
    return runs[np.lexsort(order)]
