"""Reading a Parquet file, whose types are more than a scenario or a score can hold."""

import os
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError
from orchestrator.tables.limits import check_size


def is_parquet(path: Path) -> bool:
    if not os.path.isfile(path):  # a pipe can be opened only once
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


def read_parquet(path: Path, *, cell_by_cell: bool = False, name_durations: bool = False) -> Any:
    """The limit on cells holds where each is to become a Python object.

    A duration becomes a count of its unit, which `name_durations` adds to its heading.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as file:
            source = pq.ParquetFile(file)
            rows, columns = source.metadata.num_rows, source.metadata.num_columns
            check_size(path, rows, columns, rows * columns if cell_by_cell else 0)
            table = source.read()
        table.validate(full=True)  # reading doesn't check that text is UTF-8
        names = [
            f"{field.name} ({field.type.unit})"
            if name_durations and pa.types.is_duration(field.type)
            else field.name
            for field in table.schema
        ]
        return pa.table([_readable(column) for column in table.columns], names)
    except (OSError, ValueError, OverflowError, pa.ArrowException) as error:
        raise InputError(f"{path} can't be read as Parquet: {error}. Write it again.") from None


def _readable(column: Any) -> Any:
    """The column in a type whose values Python holds as they are shown."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        return _readable(column.cast(kind.value_type))
    if pa.types.is_decimal(kind):
        # Whole ones are often ids, and may be too long for any number. A direct cast gives 0.35000000000000003.
        text = column.cast(pa.string())
        try:
            return text.cast(pa.float64() if kind.scale else pa.int64())
        except pa.ArrowInvalid:
            return text
    if pa.types.is_temporal(kind):  # Python's own have no nanoseconds, and end in the year 9999
        return column.cast(pa.string())
    if pa.types.is_nested(kind) and _holds_times(kind):
        column.to_pylist()  # fails here, where the file is named, for a time that Python can't hold
    return column


def _holds_times(kind: Any) -> bool:
    import pyarrow as pa

    parts = (kind.field(index).type for index in range(kind.num_fields))
    return pa.types.is_temporal(kind) or any(map(_holds_times, parts))


def widened(column: Any) -> Any:
    """Single precision as the double with the same digits. A plain cast puts 0.7 under a threshold of 0.7."""
    import pyarrow as pa

    return column.cast(pa.string()).cast(pa.float64()) if pa.types.is_float32(column.type) else column
