"""Which of a proxy's runs exist. There may be millions, nearly all in a row, so they are kept as ranges."""

from bisect import bisect_left, bisect_right

import numpy as np

from orchestrator.domain import Bools, Ints


class NumberSet:
    def __init__(self) -> None:
        self._edges: list[int] = []  # rising: where a range starts, the number after its end, and so on
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    def lacks(self, numbers: Ints) -> Bools:
        return np.searchsorted(self._edges, numbers, side="right") % 2 == 0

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
