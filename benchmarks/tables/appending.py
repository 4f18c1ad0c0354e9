"""A table that grows row by row and survives being stopped. It needs only the standard library."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def extend(
    table: Path, header: Sequence[str], rows_from: Callable[[int], Iterable[Sequence[object]]]
) -> None:
    """`rows_from(n)` gives the rows after the first n. No cell may hold a comma or a line break."""
    first_line = ",".join(header) + "\n"
    text = table.read_text() if table.exists() else ""
    if not first_line.startswith(text[: len(first_line)]):
        raise SystemExit(f"{table} is some other file: it does not begin with {first_line}")
    whole_lines = text[: text.rfind("\n") + 1]
    with table.open("a", buffering=1, newline="") as out:
        out.truncate(len(whole_lines))
        if not whole_lines:
            out.write(first_line)
        for row in rows_from(max(whole_lines.count("\n") - 1, 0)):
            print(*row, sep=",", file=out)
