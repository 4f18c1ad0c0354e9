"""Keeping what a pool's file spells: codes, such as hashes and versions, would change as numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from orchestrator.tables import cells

CODE_HEADING = re.compile(
    r"(?:.*[\W_])?(?:ver|version|release|revision|rev|build|firmware|code|hash|sha|commit|id|token|serial)",
    re.IGNORECASE,
)
WHOLE = re.compile(r"[+-]?[0-9]{1,400}")
FORMATTED_WHOLE = re.compile(r"[+-]?([0-9]{16,99}|[0-9]{1,3}(?:[.,'’\s][0-9]{3}){5,30})(?:[.,]0{1,2})?")
TOKEN = re.compile(r"[0-9]+(?:[eE][0-9]+)?")
ODD_EXPONENT = re.compile(r"[0-9]+E[0-9]+|[0-9]{3,}e[0-9]+")  # programs write 1E+05 or 1.0E5, and people 1e5
VERSION = re.compile(r"[0-9]{1,4}(?:\.[0-9]{1,3})?")
MOST_VERSIONS = 50
PADDED = re.compile(r"0[0-9]+")  # 007 is a code, and would not survive as a number


def survive_as_numbers(texts: Iterable[str]) -> bool:
    """Whether each is written as its number would be, with either decimal mark, and no two are one number."""
    spellings = {text.replace(",", ".") for text in texts}
    if not all(map(cells.PLAIN.fullmatch, spellings)) or any(map(_is_long_whole, spellings)):
        return False
    numbers = {float(text): text for text in spellings}
    return len(numbers) == len(spellings) and all(
        math.isfinite(number) and text in (repr(number), cells.as_text(number))
        for number, text in numbers.items()
    )


def holds_codes(heading: str, filled: Sequence[Any]) -> bool:
    """Whether a feature's cells, which read as numbers, have to stay as the file spells them."""
    texts = {str(cell).strip().removeprefix("'") for cell in filled if isinstance(cell, str | int)}
    if any(_is_long_whole(text.replace("\u2212", "-")) for text in texts if len(text) > 15):
        return True
    if CODE_HEADING.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)):
        return any(map(_changes_as_number, texts))
    if all(map(TOKEN.fullmatch, texts)):
        return any(map(ODD_EXPONENT.fullmatch, texts))
    if len(texts) <= MOST_VERSIONS and all(map(VERSION.fullmatch, texts)):  # both 1.1 and 1.10
        return any("." in text and text.endswith("0") and text.rstrip("0") in texts for text in texts)
    return False


def _is_long_whole(text: str) -> bool:
    if WHOLE.fullmatch(text):
        return abs(int(text)) >= 2**53
    if found := FORMATTED_WHOLE.fullmatch(text):  # a code only if a float would lose digits
        whole = int(re.sub("[^0-9]", "", found[1]))
        return float(whole) != whole
    return False


def _changes_as_number(text: str) -> bool:
    text = text.replace(",", ".")
    return bool(cells.PLAIN.fullmatch(text)) and cells.as_text(float(text)) != text
