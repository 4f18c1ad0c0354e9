"""Finding the rows, such as `Average` and `Total`, that only sum up the others. It goes by their label and place."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import groupby, pairwise

from orchestrator.tables import cells
from orchestrator.tables.table import Table

SUMMARY_WORDS = (
    "totals?|subtotal|totale|totaal|overall|summary|gesamt|gesamtergebnis|sum|summe|gesamtsumme|zwischensumme|"
    "somme|suma|somma|σ|∑|averages?|avg|mean|mittelwert|durchschnitt|moyenne|promedio|ø|⌀|median|médiane|mediana|"
    "std|stdev|stddev|stabw|standardabweichung|variance|varianz"
)
# These also name scenarios, as in `max speed`.
COMMON_WORDS = (
    "min|minimum|minimo|mínimo|max|maximum|massimo|máximo|"
    "count|anzahl|ergebnis|mittel|media|sd|var|deviation|écart"
)
_WORD = r"(?:^|[\s(])(?:{})(?:$|[\s.:()]|-type)"
SUMMARY_LABEL = re.compile(_WORD.format(SUMMARY_WORDS), re.IGNORECASE)
ANY_LABEL = re.compile(_WORD.format(f"{SUMMARY_WORDS}|{COMMON_WORDS}"), re.IGNORECASE)
DURATION = re.compile(r"\d\s*min\b")
MOST_WORDS = 4  # a longer text is a remark
MOST_LABELS = 200  # a column with more holds names or categories


def find_summaries(table: Table, known: Mapping[int, Collection[str]] | None = None) -> dict[int, int]:
    """Each such row, with the column of its label.

    `known` has, for some columns, the texts in lower case that are data there.
    """
    labels = _labels(table, known or {})
    labelled = {row for rows in labels.values() for row in rows}
    data = [row for row in range(len(table)) if row not in labelled]
    if not data:
        return {}
    summaries: dict[int, int] = {}
    for (column, text), rows in labels.items():
        at_the_edge = rows[0] < data[0] or rows[-1] > data[-1]
        if len(rows) == 1:
            is_summary = at_the_edge or bool(SUMMARY_LABEL.search(text))
        else:  # either a category, or a summary under each group of rows
            follows_groups = all(b - a > 2 for a, b in pairwise([-1, *rows]))
            is_summary = rows[-1] > data[-1] and follows_groups and not _is_category(table, column, data)
        if is_summary or all(_has_gaps(table, row, data) for row in rows):
            summaries |= dict.fromkeys(rows, column)
    return dict(sorted(summaries.items()))


def _labels(table: Table, known: Mapping[int, Collection[str]]) -> dict[tuple[int, str], list[int]]:
    """For each column and each text in it that has one of the words, the rows where it stands."""
    labels = defaultdict(list)
    for column in range(len(table.headings)):
        values = [row[column] for row in table.rows]
        texts = {cell for cell in values if isinstance(cell, str)}
        if not re.search(r"[^0-9eE.,+\s-]", "".join(texts)):  # numbers alone, as in most columns
            continue
        worded = {
            text
            for text in filter(ANY_LABEL.search, texts)
            if len(text.split()) <= MOST_WORDS
            and not DURATION.search(text)
            and text.strip().casefold() not in known.get(column, ())
        }
        rows = [row for row, cell in enumerate(values) if isinstance(cell, str) and cell in worded]
        for row in rows if len(rows) <= MOST_LABELS else ():
            labels[column, values[row].strip()].append(row)
    return labels


def _is_category(table: Table, column: int, data: list[int]) -> bool:
    """Whether some word comes back after another. The name of a group of rows doesn't."""
    words = (table.text(row, column) for row in data)
    stretches = [word for word, _ in groupby(words) if word.replace(" ", "").isalpha()]
    return len(set(stretches)) < len(stretches)


def _has_gaps(table: Table, row: int, data: list[int]) -> bool:
    """Whether it has no value in a column that every row of data fills."""

    def is_gap(row: int, column: int) -> bool:
        return cells.is_blank(cell := table.rows[row][column]) or isinstance(cell, cells.Uncomputed)

    gaps = [column for column in range(len(table.headings)) if is_gap(row, column)]
    return any(not any(is_gap(other, column) for other in data) for column in gaps)
