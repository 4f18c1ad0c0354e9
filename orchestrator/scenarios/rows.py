"""A pool's table: the `[pool]` that names it, what its columns are for, and what each row holds."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from orchestrator.scenarios.section import Name, Section

if TYPE_CHECKING:  # a campaign with a space starts without it
    import pyarrow as pa


class PoolFile(Section):
    file: Name = Field(
        description="A CSV, TSV, xlsx or Parquet file with one scenario to a row, or an OpenSCENARIO variation."
    )
    id: Name | None = Field(
        default=None, description="The column that names each row. Default: its number, from 1."
    )
    features: Annotated[list[Name], Field(min_length=1)] | None = Field(
        default=None,
        description="Columns to learn from, as names or globs. "
        "Default: all but the id, weight and results; a `column` target needs them named.",
    )
    weight: Name | None = Field(
        default=None, description="The column that says how often each row occurs in service."
    )
    duplicates: Literal["merge", "keep"] | None = Field(
        default=None,
        description='For rows that are equal in all but their id: "merge" or "keep". Default: kept, with a notice.',
    )


NOTICE = b"weakspot.notice"  # the key in a table's metadata for what its reader has to say


@dataclass(frozen=True)
class Layout:
    """What the table's columns are for, by their names in the table."""

    id: str | None
    features: dict[str, list[str]]  # a feature's name, and the column or columns that hold it
    results: list[str]

    def learns_from(self, column: str) -> bool:
        return any(column in group for group in self.features.values())

    @property
    def embedded(self) -> set[str]:
        """The columns that each hold one number of an embedding."""
        return {column for group in self.features.values() if len(group) > 1 for column in group}


# A pool's table may end with columns that are no part of a scenario. A user's headings begin with no space.
HIDDEN = " weakspot: "
FORBIDDEN = f"{HIDDEN}forbidden"  # the rows that the file's own constraints rule out


def is_hidden(name: str) -> bool:
    return name.startswith(HIDDEN)


def spelling_column(name: str) -> str:
    """The hidden column that holds what a command gets in place of this one's values."""
    return f"{HIDDEN}spelling of {name}"


class Rows:
    """A row is counted from 0 in the whole table, whatever the constraints."""

    def __init__(self, table: "pa.Table", layout: Layout, copies: int = 1) -> None:
        """A comparison has so many `copies` of each of the file's rows, one after another."""
        self.whole_table, self.layout, self.copies = table, layout, copies
        self.table = table.select([name for name in table.column_names if not is_hidden(name)])
        self.names = [name for name in self.table.column_names if name not in layout.results]
        self.allowed = np.ones(len(table), dtype=bool)
        """Which rows meet the constraints: the file's own, and then the campaign's, which `Pool` applies."""
        if FORBIDDEN in table.column_names:
            self.allowed &= ~table[FORBIDDEN].to_numpy()

    @cached_property
    def ids(self) -> list[str]:
        """What the user calls each row."""
        if self.layout.id is None:
            return [str(row // self.copies + 1) for row in range(len(self.table))]
        return [str(value) for value in self.table[self.layout.id].to_pylist()]

    @property
    def notice(self) -> str:
        """What the user should know about how the file was read, if anything."""
        return str((self.whole_table.schema.metadata or {}).get(NOTICE, b"").decode())

    def results(self, column: str) -> list[Any]:
        """What a `column` system gives for each row."""
        return list(self.table[column].to_pylist())

    def values(self, row: int, names: Iterable[str] | None = None) -> dict[str, Any]:
        columns = self._scenario_columns
        return {name: columns[name][row].as_py() for name in (columns if names is None else names)}

    @cached_property
    def _scenario_columns(self) -> dict[str, "pa.ChunkedArray"]:
        return {name: self.table[name] for name in self.names}

    def spellings(self, row: int) -> dict[str, str]:
        """What a command's arguments get in place of some of the `values`: their text in the pool's file."""
        texts = {name: column[row].as_py() for name, column in self._spelling_columns.items()}
        return {name: text for name, text in texts.items() if text is not None}

    @cached_property
    def _spelling_columns(self) -> dict[str, "pa.ChunkedArray"]:
        table, known = self.whole_table, set(self.whole_table.column_names)
        return {name: table[spelling_column(name)] for name in self.names if spelling_column(name) in known}

    def as_parquet(self) -> bytes:
        """What the campaign's folder keeps, beside the `layout` in its ledger."""
        import pyarrow.parquet as pq

        pq.write_table(self.whole_table, file := io.BytesIO(), write_page_checksum=True)
        return file.getvalue()
