"""A table: the headings found in a grid, and the cells under them read as numbers, texts or choices."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, suggest
from orchestrator.tables import cells
from orchestrator.tables.cells import NumberStyle, Uncomputed, as_text, heading_key, is_blank
from orchestrator.tables.grid import STYLE_SAMPLE, Grid, cell_name, heading_row, read_grid
from orchestrator.tables.limits import HEADER_SEARCH, check_size


def find_heading(headings: Sequence[str], name: str, path: Path) -> int | None:
    """The place of the heading that is `name`, or else the one that differs only in case or spaces."""
    found = [place for place, heading in enumerate(headings) if heading == name]
    key = heading_key(name)
    found = found or [place for place, heading in enumerate(headings) if heading_key(heading) == key]
    if len(found) > 1:
        raise InputError(f"{path}: {len(found)} columns are headed {name!r}. Rename or remove all but one.")
    return found[0] if found else None


def require_heading(headings: Sequence[str], name: str, path: Path) -> int:
    place = find_heading(headings, name, path)
    if place is None:
        raise InputError(f"{path} has no column {name!r}. {suggest(name, filter(None, headings))}")
    return place


class Table:
    """Rows and columns are counted from 0; messages count them as a spreadsheet does."""

    def __init__(self, path: Path, expected: Iterable[str] = (), grid: Grid | None = None) -> None:
        """With a `grid`, no file is read, and `path` only names it in messages."""
        self.path = path
        wanted = {heading_key(name) for name in expected}
        grid = grid or read_grid(path, wanted)
        if not grid.rows:
            raise InputError(f"{path} is empty. It needs a row of headings, and rows under it.")
        top = heading_row(grid.rows[: 2 * HEADER_SEARCH], wanted)
        headings = grid.rows[top][1]
        if any(isinstance(cell, Uncomputed) for cell in headings):
            raise InputError(f"{path}, row {grid.rows[top][0]}: {Uncomputed.problem}.")
        if len(headings) == 1 and f"{headings[0]!s:.1}{str(grid.rows[-1][1][-1])[-1]}" in ("{}", "[]", "<>"):
            raise InputError(f"{path} is no table: it is all in brackets. Save it as CSV, xlsx or Parquet.")
        self.is_text = grid.guarded  # as CSV is, whose cells have no types
        self.headings = [as_text(self._unguarded(cell)) for cell in headings]
        body = [row for row in grid.rows[top + 1 :] if row[1] != headings]  # files joined end to end
        check_size(path, len(body), len(headings), len(body) * len(headings))  # short rows are filled up
        self._numbers = [number for number, _ in body]
        self.rows = [row for _, row in body]
        self._delimiter = grid.delimiter
        self._styles: dict[int, NumberStyle] = {}
        for index, row in enumerate(self.rows):
            if len(row) > len(headings):
                raise self.error(
                    index,
                    len(row) - 1,
                    "it has no heading, so the row may have shifted; "
                    "put quotes around a value that holds the delimiter, or give the column a heading",
                )
            row += [None] * (len(headings) - len(row))

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> int | None:
        return find_heading(self.headings, name, self.path)

    def require(self, name: str) -> int:
        return require_heading(self.headings, name, self.path)

    def drop_units(self, units: Mapping[str, str]) -> None:
        """Takes `Speed [km/h]` for `speed`, where that is its unit and no column has the bare name."""
        names = {heading_key(name): name for name in units}
        for place, heading in enumerate(self.headings):
            found = cells.WITH_UNIT.fullmatch(heading)
            name = names.get(heading_key(found[1])) if found and heading_key(heading) not in names else None
            if found and name and self.find(name) is None:
                if found[2].strip() != units[name]:
                    known = f"is in {units[name]}" if units[name] else "has no unit in the campaign"
                    raise InputError(
                        f"{self.path}: the column {heading!r} names a unit, and {name} {known}. "
                        f"Convert the values if need be, and rename the heading to {name}."
                    )
                self.headings[place] = name

    def where(self, row: int, column: int) -> str:
        heading = f" ({self.headings[column]})" if column < len(self.headings) else ""
        return f"{self.path}, cell {cell_name(self._numbers[row], column)}{heading}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.where(row, column)}: {problem}{'' if problem[-1] in '.?' else '.'}")

    def cell(self, row: int, column: int) -> Any:
        if isinstance(cell := self.rows[row][column], Uncomputed):
            raise self.error(row, column, cell.problem)
        return cell

    def column(self, column: int) -> list[Any]:
        values = [row[column] for row in self.rows]
        if Uncomputed in (kinds := list(map(type, values))):
            raise self.error(kinds.index(Uncomputed), column, Uncomputed.problem)
        return values

    def _unguarded(self, cell: Any) -> Any:
        return cells.unguard(cell.lstrip()) if self.is_text and isinstance(cell, str) else cell

    def text(self, row: int, column: int) -> str:
        return as_text(self._unguarded(self.cell(row, column)))

    def spelling(self, row: int, column: int) -> str:
        """As `text`, but letters keep their encoding, on which a file's name may depend."""
        cell = self._unguarded(self.cell(row, column))
        return cell.strip() if isinstance(cell, str) else as_text(cell)

    def blank(self, row: int, column: int) -> bool:
        return is_blank(self.cell(row, column))

    def shows(self, row: int, column: int, value: Any) -> bool:
        """Whether the cell is what writing this value in the file's format gives."""
        written = cells.guard(value) if self.is_text and isinstance(value, str) else value
        return cells.text_key(self.cell(row, column)) == cells.text_key(written)

    @cached_property
    def _file_marks(self) -> frozenset[str]:
        sample = self.rows[: 1 + STYLE_SAMPLE // len(self.headings)]
        return frozenset(cells.decimal_marks(cell for row in sample for cell in row))

    def style(self, column: int) -> NumberStyle:
        if column not in self._styles:
            own = frozenset(cells.decimal_marks(row[column] for row in self.rows))
            self._styles[column] = NumberStyle(own, own | self._file_marks, self._delimiter)
        return self._styles[column]

    def number(self, row: int, column: int) -> float:
        if is_blank(cell := self.cell(row, column)):
            raise self.error(row, column, "it is empty; fill it in, or remove the row")
        try:
            return cells.as_number(cell, self.style(column))
        except ValueError as problem:
            raise self.error(row, column, str(problem)) from None

    def score(self, row: int, column: int) -> float:
        """As `number`, but it may be infinite."""
        return cells.as_infinity(self.cell(row, column)) or self.number(row, column)

    def result(self, row: int, column: int) -> float:
        """As `score`, but TRUE and FALSE stay bools."""
        truth = cells.as_truth(self.text(row, column).removeprefix("'"))
        return self.score(row, column) if truth is None else truth

    def choice(self, row: int, column: int, choices: Sequence[Any]) -> Any:
        """The choice that the cell names, however a spreadsheet has respelled it."""
        text, truth = self.text(row, column), cells.as_truth(self.cell(row, column))
        for matches in (
            lambda choice: self.shows(row, column, choice),
            lambda choice: as_text(choice) == text,
            lambda choice: as_text(choice) == cells.unguard(text),  # our CSV, saved as a workbook
            lambda choice: truth is not None and cells.as_truth(choice) == truth,
            lambda choice: cells.same_id(text, as_text(int(choice) if isinstance(choice, bool) else choice)),
        ):
            if len(found := [choice for choice in choices if matches(choice)]) == 1:
                return found[0]
            if found:
                problem = f"{text!r} may mean {found[0]!r} or {found[1]!r}; give the choices distinct names"
                raise self.error(row, column, problem)
        hint = suggest(text, map(as_text, choices))
        raise self.error(row, column, f"{text!r} names no one of the choices. {hint}")
