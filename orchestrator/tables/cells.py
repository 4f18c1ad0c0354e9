"""Reading and writing one cell, and knowing its number again after a spreadsheet has rounded it."""

import json
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

# Reading and writing one cell.


TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero"], True) | dict.fromkeys(
    ["false", "falsch", "faux", "falso"], False
)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
FORMULA = re.compile(r"'*[=+\-@\t\r]")
CONTROL = re.compile(r"\r\n|[\x00-\x1f\ufffe\uffff]")  # a workbook can't hold these, or changes them
WITH_UNIT = re.compile(r"(.{1,200}?)[\[(](.{1,40})[\])]")  # a heading such as `Speed [km/h]`
EXPONENT = r"(?:[eE][+-]?[0-9]{1,4})?"
PLAIN = re.compile(rf"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){EXPONENT}")
INFINITY = re.compile(r"([+-]?) ?(?:inf|infinity|∞)", re.IGNORECASE)
EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1.234: about one, or over a thousand
SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){EXPONENT}"
        # Thousands are never grouped before an exponent, so 1,234E-05 has a decimal comma.
        rf"|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?)"
    )
    for mark, group in ((".", ","), (",", "."))
}
_TO_ASCII = {0x2212: "-"} | {ord(letter) + 0xFEE0: letter for letter in "0123456789.,+-"}  # minus; full width


class Uncomputed:
    """In place of a workbook's formula that was saved without its value."""

    problem = (
        "it holds a formula whose value was never computed; "
        "open the file in a spreadsheet, recalculate and save it, or type the value"
    )


def heading_key(heading: str) -> str:
    """Equal for headings that differ in letter case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", unguard(heading.strip())).casefold())


def hits(cells: Iterable[Any], wanted: set[str]) -> int:
    """How many of the `wanted` heading keys stand in these cells, with a unit or without."""
    texts = [str(cell).strip() for cell in cells if cell is not None]
    texts += [found[1] for text in texts if (found := WITH_UNIT.fullmatch(text))]
    return len(wanted & set(map(heading_key, texts)))


def guard(text: str) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    return f"'{text}" if FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def as_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, list | dict):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return unicodedata.normalize("NFC", str(cell).strip())


def text_key(cell: Any) -> str:
    """Equal for a text and what is left of it in a saved table."""
    return as_text(CONTROL.sub(" ", cell) if isinstance(cell, str) else cell)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in MISSING
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def as_truth(cell: Any) -> bool | None:
    return cell if isinstance(cell, bool) else TRUTH.get(as_text(cell).casefold())


def _tidy(text: str) -> str:
    text = text.strip().removeprefix("'")
    return text if text.isascii() else re.sub(r"\s", " ", text).translate(_TO_ASCII)


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in marks)):
            fitting = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(_tidy(cell))]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


@dataclass(frozen=True)
class NumberStyle:
    """What a column and its file show about how numbers are written there.

    The defaults are for a number that is typed alone: 1.234 is about one, and 1,234 is in doubt.
    """

    column: frozenset[str] = frozenset()
    file: frozenset[str] = frozenset()
    delimiter: str = ","

    def decimal_mark(self, mark: str) -> str | None:
        """The decimal mark for a number like 1.234 or 1,234, or None if that stays in doubt."""
        if self.column == {mark} or (not self.column and self.file == {mark}):
            return mark
        if not self.file:
            return mark if (mark == ",") == (self.delimiter == ";") else None
        # One cell typed in another style is likelier than a column with only thousands in that style.
        if len(self.column) == 1 and self.file == self.column and (mark == ",") == (self.delimiter != ";"):
            return next(iter(self.column))
        return None


_NEVER_IN_DOUBT = NumberStyle(frozenset("."), frozenset("."))


def as_number(cell: Any, style: NumberStyle) -> float:
    """A finite number. Raises ValueError with the problem and its cure."""
    if isinstance(cell, str):
        number = _parse(_tidy(cell), style)
    elif isinstance(cell, int | float | Decimal):
        number = float(Decimal(cell))  # a whole number that is too large becomes infinite
    else:
        raise ValueError(f"{as_text(cell)!r} is no number; format the cell as a number and type it again")
    if not math.isfinite(number):
        raise ValueError(f"{cell!r:.60} is no finite number; correct it")
    return number


def as_infinity(cell: Any) -> float | None:
    """None unless the cell is infinite, as a result may be."""
    if isinstance(cell, float):
        return cell if math.isinf(cell) else None
    if isinstance(cell, str) and (found := INFINITY.fullmatch(_tidy(cell))):
        return -math.inf if found[1] == "-" else math.inf
    return None


def as_result(cell: Any, style: NumberStyle) -> float:
    """A number, which may be infinite, or a bool. For a formula, FALSE doesn't mean what 0 does."""
    truth = as_truth(_tidy(cell) if isinstance(cell, str) else cell)
    return as_infinity(cell) or as_number(cell, style) if truth is None else truth


def reads_as_number(cell: Any) -> bool:
    return not math.isnan(number_or_nan(cell))


def reads_as_score(cell: Any) -> bool:
    return reads_as_number(cell) or as_infinity(cell) is not None


def number_or_nan(cell: Any) -> float:
    try:
        return as_number(cell, _NEVER_IN_DOUBT)
    except ValueError:
        return math.nan


def _parse(text: str, style: NumberStyle) -> float:
    if doubt := EITHER.fullmatch(text):
        mark = style.decimal_mark(doubt[1])
        if mark is None:
            whole = text.replace(doubt[1], "")
            raise ValueError(
                f"{text!r} may mean {whole} or {text.replace(',', '.')}0; write it in one of these ways"
            )
    elif PLAIN.fullmatch(text):
        return float(text)
    else:
        mark = next((mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)), None)
    if mark is not None:
        return float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
    if (truth := TRUTH.get(text.casefold())) is not None:
        return float(truth)
    raise ValueError(f"{text[:60]!r} is no number; write a plain number, with no unit, or TRUE or FALSE")


def id_key(text: str) -> Hashable:
    """Equal for a cell and an id that `same_id` accepts, unless the cell has an exponent."""
    return Decimal(number) if PLAIN.fullmatch(number := text.replace(",", ".")) else text.casefold()


def same_id(cell: str, known: str) -> bool:
    """Whether a spreadsheet may have made this cell of that id: 007 to 7, or 123456789012 to 1.23457E+11."""
    text = cell.replace(",", ".")
    if not (PLAIN.fullmatch(text) and PLAIN.fullmatch(known)):
        return cell.casefold() == known.casefold()
    written, original = Decimal(text), Decimal(known)
    if "e" in text.lower():
        return abs(written - original) <= Decimal(5).scaleb(
            min(int(written.as_tuple().exponent), written.adjusted() - 5) - 1
        )
    return written == original


# Knowing numbers again after a spreadsheet has saved fewer of their digits.


Values = tuple[Hashable, ...]
FEWEST_DIGITS = 6  # a spreadsheet saves those that it shows: six or more, unless its user says otherwise


def is_rounding(saved: float, full: float) -> bool:
    return any(saved == float(f"{full:.{digits}g}") for digits in range(FEWEST_DIGITS, 18))


def _same(one: Any, other: Any) -> bool:
    if one == other or not (isinstance(one, int | float) and isinstance(other, int | float)):
        return bool(one == other)
    whole = float(one).is_integer() and float(other).is_integer()  # such as seeds, where each digit counts
    return not whole and (is_rounding(one, other) or is_rounding(other, one))


def _position(value: Hashable) -> float:
    """Close for values that may be the same."""
    if isinstance(value, int | float):
        return math.log(abs(value)) if value and math.isfinite(value) else -1000.0
    return hash(value) % 2**32


def twins(rows: Sequence[Values], known: Sequence[Values]) -> list[list[int]]:
    """For each row, the places of the known rows that equal it but for dropped digits."""
    found: list[list[int]] = [[] for _ in rows]
    for width in {len(row) for row in rows} & {len(row) for row in known}:
        from scipy.spatial import KDTree

        asked, held = ([i for i, row in enumerate(part) if len(row) == width] for part in (rows, known))
        tree = KDTree([[_position(value) for value in known[i]] for i in held])
        points = [[_position(value) for value in rows[i]] for i in asked]
        nearby = tree.query_ball_point(points, 10.0 ** (1 - FEWEST_DIGITS), p=math.inf, return_sorted=True)
        for i, near in zip(asked, nearby, strict=True):
            found[i] = [held[n] for n in near if all(map(_same, rows[i], known[held[n]]))]
    return found
