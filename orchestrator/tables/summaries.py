"""Finding the rows, such as `Average` and `Total`, that only sum up the others.

A word alone proves little, as a scenario may be called "max". So the row's numbers must bear it out.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, partial
from typing import Any

import numpy as np

from orchestrator.tables import cells
from orchestrator.tables.table import Table

Statistic = Callable[[np.ndarray], Any]
SPREADS = (np.std, partial(np.std, ddof=1), np.var, partial(np.var, ddof=1))
WORDS: dict[str, Sequence[Statistic]] = {
    "totals?|subtotal|totale|totaal|overall|summary|gesamt|gesamtergebnis|ergebnis": (np.sum, np.mean, len),
    "sum|summe|gesamtsumme|zwischensumme|somme|suma|somma|σ|∑": (np.sum,),
    "averages?|avg|mean|mittelwert|mittel|durchschnitt|moyenne|media|promedio|ø|⌀": (np.mean,),
    "median|médiane|mediana": (np.median,),
    "min|minimum|minimo|mínimo": (np.min,),
    "max|maximum|massimo|máximo": (np.max,),
    "std|stdev|stddev|sd|deviation|stabw|standardabweichung|écart|var|variance|varianz|σ": SPREADS,
    "count|anzahl": (len,),
}
ANY_WORD = "|".join(WORDS)
LABEL = re.compile(rf"(?<![^\W_])(?:{ANY_WORD})(?![^\W_])", re.IGNORECASE)
BARE_LABEL = re.compile(rf"(?:grand |standard )?(?:{ANY_WORD})(?:\.? ?dev)?[.:]?", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
NO_NUMBER = re.compile(r"[^0-9eE.,+\s-]")
LONGEST_LABEL = 40
MOST_LABELS = 200  # a column with more such words holds names or categories


@dataclass(frozen=True)
class Summaries:
    """Each maps a row to the column of its label."""

    certain: dict[int, int]
    doubtful: dict[int, int]  # last in the table and named like a summary, but its numbers are none


def find_summaries(table: Table, names: Mapping[int, Collection[str]] | None = None) -> Summaries:
    """`names` has, for some columns, the texts in lower case that are known to be data there."""
    labels = _labels(table, names or {})
    numbers = cache(partial(_numbers, table))
    certain: dict[int, int] = {}
    for row, column in sorted(place for places in labels.values() for place in places):
        if _sums_up(table, row, column, certain, numbers):
            certain.setdefault(row, column)
    for places in labels.values():
        if not all(row in certain for row, _ in places):  # a category, which fitted by chance
            certain = {row: column for row, column in certain.items() if (row, column) not in places}
    alone = dict(places[0] for (_, text), places in labels.items() if _stands_alone(text, places))
    last_rows, row = {}, len(table) - 1
    while row in alone or row in certain:
        last_rows[row] = certain[row] if row in certain else alone[row]
        row -= 1
    for row, column in last_rows.items():
        is_total = column == 0 and TOTAL.fullmatch(table.text(row, column))
        if is_total or _has_gaps(table, row, last_rows):
            certain[row] = column
    doubtful = {row: column for row, column in last_rows.items() if row not in certain}
    for row in sorted(doubtful):  # no data follows a summary
        if row - 1 in certain and row - 1 in last_rows:
            certain[row] = doubtful.pop(row)
    return Summaries(dict(sorted(certain.items())), doubtful)


def _stands_alone(text: str, places: Sequence[tuple[int, int]]) -> bool:
    return len(places) == 1 and bool(BARE_LABEL.fullmatch(text))


def _labels(
    table: Table, names: Mapping[int, Collection[str]]
) -> dict[tuple[int, str], list[tuple[int, int]]]:
    """For each column and each text in it that has one of the words, the cells where it stands."""
    labels = defaultdict(list)
    for column in range(len(table.headings)):
        values = [row[column] for row in table.rows]
        texts = [cell for cell in values if isinstance(cell, str)]
        joined = "\n".join(set(texts)) if NO_NUMBER.search("".join(texts)) else ""
        if not LABEL.search(joined):
            continue
        worded = {text for text in set(texts) if len(text) <= LONGEST_LABEL and LABEL.search(text)}
        worded = {text for text in worded if text.strip().casefold() not in names.get(column, ())}
        rows = [row for row, cell in enumerate(values) if isinstance(cell, str) and cell in worded]
        if len(rows) <= MOST_LABELS:
            for row in rows:
                labels[column, values[row].strip()].append((row, column))
    return labels


def _numbers(table: Table, column: int) -> np.ndarray:
    """NaN for each cell that holds none."""
    numbers, style = np.full(len(table), np.nan), table.style(column)
    for row, values in enumerate(table.rows):
        try:
            numbers[row] = cells.as_number(values[column], style)
        except ValueError:
            continue
    return numbers


def _sums_up(
    table: Table, row: int, label: int, earlier: Collection[int], numbers: Callable[[int], np.ndarray]
) -> bool:
    """Whether most of its numbers are that statistic of the rows above, of their last group, or of all below."""
    words = LABEL.findall(table.text(row, label))
    statistics = [
        statistic
        for pattern, named in WORDS.items()
        if any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)
        for statistic in named
    ]
    above = np.delete(np.arange(row), [other for other in earlier if other < row])
    if len(above):
        start = max((other for other in earlier if other < above[-1]), default=-1)
        groups = [above, above[above > start]]
    else:
        below = np.arange(row + 1, len(table))
        heading = [i for i in below[: len(WORDS)] if BARE_LABEL.fullmatch(str(table.rows[i][label]))]
        groups = [np.setdiff1d(below, heading)]
    filled = [column for column, cell in enumerate(table.rows[row]) if cells.reads_as_number(cell)]
    for group in groups:
        votes = [_fits(numbers(column)[row], numbers(column)[group], statistics) for column in filled[:20]]
        if votes.count(True) > votes.count(False):
            return True
    return False


def _fits(number: float, others: np.ndarray, statistics: Sequence[Statistic]) -> bool | None:
    """Whether it is one of these statistics, to the digits that it has. None where that shows nothing."""
    others = others[~np.isnan(others)]
    if np.isnan(number) or len(others) < 2 or (others == number).all():
        return None
    last_digit = 10.0 ** min(0, int(Decimal(str(number)).normalize().as_tuple().exponent))
    with np.errstate(all="ignore"):
        rounding = min(last_digit / 2, np.ptp(others) / 20) + 1e-9 * abs(number)
        return any(abs(statistic(others) - number) <= rounding for statistic in statistics)


def _has_gaps(table: Table, row: int, last_rows: Collection[int]) -> bool:
    """Whether it has no value in a column that every row of data fills."""

    def is_gap(cell: Any) -> bool:
        return cells.is_blank(cell) or isinstance(cell, cells.Uncomputed)

    data = table.rows[: min(last_rows)]
    gaps = [column for column, cell in enumerate(table.rows[row]) if is_gap(cell)]
    return len(data) > 1 and any(not any(is_gap(values[column]) for values in data) for column in gaps)
