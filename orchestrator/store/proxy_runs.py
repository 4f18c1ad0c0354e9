"""Many runs of one proxy: their numbers, their columns, and the digest of a long fill."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from orchestrator.campaign.model import PROXY
from orchestrator.campaign.requirements import Requirements
from orchestrator.scenarios.domain import Bools, Floats, Ints
from orchestrator.store.events import Numbering


class NumberSet:
    """Which of a proxy's runs exist. There may be millions, nearly all in a row, so they are kept as ranges."""

    def __init__(self) -> None:
        self._edges: list[int] = []  # rising: where a range starts, the number after its end, and so on
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    def lacks(self, numbers: Ints) -> Bools:
        return np.searchsorted(self._edges, numbers, side="right") % 2 == 0

    def count_up_to(self, number: int) -> int:
        edges = self._edges[: bisect_right(self._edges, number)]
        return sum(edges[1::2]) - sum(edges[::2]) + (number + 1 if len(edges) % 2 else 0)

    @property
    def highest(self) -> int:
        return self._edges[-1] - 1 if self._edges else 0

    def unbroken_after(self, number: int) -> int:
        """The last of the numbers that follow this one without a gap; or this one."""
        place = bisect_right(self._edges, number + 1)
        return self._edges[place] - 1 if place % 2 else number

    def add(self, numbers: Ints) -> None:
        self._set(numbers, present=True)

    def remove(self, numbers: Ints) -> None:
        self._set(numbers, present=False)

    def _set(self, numbers: Ints, *, present: bool) -> None:
        if not len(numbers):
            return
        numbers = np.sort(numbers, kind="stable")
        gaps = np.flatnonzero(np.diff(numbers) > 1)
        starts, lasts = [numbers[0], *numbers[gaps + 1]], [*numbers[gaps], numbers[-1]]
        for start, last in zip(starts, lasts, strict=True):
            self._set_range(int(start), int(last) + 1, present)

    def _set_range(self, start: int, stop: int, present: bool) -> None:
        low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
        between = [start, *self._edges[low:high], stop][1 - low % 2 :]
        had = sum(end - begin for begin, end in zip(between[::2], between[1::2], strict=False))
        self._count += (stop - start) * present - had
        self._edges[low:high] = [edge for edge, at in ((start, low), (stop, high)) if at % 2 != present]


def proxy_run_id(system: str, numbering: str, number: int) -> str:
    return f"{numbering}{number}" if system == PROXY else f"{numbering}{number}.{system}"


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
    physics: dict[str, Floats]  # the setting of a calibrated proxy's uncertain values

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, index: Any) -> "ProxyRuns":
        return ProxyRuns(
            **{name: getattr(self, name)[index] for name in _COLUMNS},
            metrics={name: values[index] for name, values in self.metrics.items()},
            x={name: values[index] for name, values in self.x.items()},
            physics={name: values[index] for name, values in self.physics.items()},
        )

    def values(self, requirements: Requirements) -> Floats:
        """What each requirement judges (runs, requirements)."""
        blank = np.full(len(self), np.nan)
        return np.column_stack([self.metrics.get(r.key, blank) for r in requirements.values()])


_COLUMNS = [field.name for field in fields(ProxyRuns) if field.name not in ("metrics", "x", "physics")]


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
        physics=named_columns([part.physics for part in parts], np.nan),
    )
    later = (
        runs.numbering == Numbering.RERUN,
        runs.numbering != Numbering.FILL,
        runs.numbering != Numbering.IMPORTED,
    )
    return runs[np.lexsort((runs.number, *later))]


HEAD = 100_000
_WORSE_IN_HEAD = 10  # runs at most, for a later one to be kept
_MAX_TEXTS = 100  # a head with more kinds or errors than this words each anew, so no run is kept for its text


class RetentionFilter:
    """Which runs of a vectorized proxy's fill stay in memory, however long it grows.

    Its first runs, the *head*, cover the space evenly, and all are kept. A later run is kept only if it is worse than
    nearly all of the head, or of a kind or error that the head lacks. That depends on the run and the head alone,
    and never on the order in which the workers finished.
    """

    def __init__(self, head: ProxyRuns, requirements: Requirements) -> None:
        self._requirements = requirements
        severities = np.nan_to_num(self._severities(head), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        self._bars = np.sort(severities, axis=0)[-min(_WORSE_IN_HEAD, len(head))]
        self._kinds, self._errors = {"", *head.kind.tolist()}, {"", *head.error.tolist()}

    def _severities(self, runs: ProxyRuns) -> np.ndarray:
        columns = zip(self._requirements.values(), runs.values(self._requirements).T, strict=True)
        return np.column_stack([requirement.severity(values) for requirement, values in columns])

    def among(self, runs: ProxyRuns) -> np.ndarray:
        kept = np.asarray((self._severities(runs) > self._bars).any(axis=1))
        for texts, known in ((runs.kind, self._kinds), (runs.error, self._errors)):
            for text in set(texts.tolist()) - known if len(known) <= _MAX_TEXTS else ():
                kept |= texts == text
        return kept
