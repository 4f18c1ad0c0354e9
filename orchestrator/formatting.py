"""Numbers as the commands and the report write them."""

import math
import re
import shlex
from collections.abc import Collection, Sequence
from typing import Any


def listed(names: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(seconds: float) -> str:
    for limit, unit, size in ((0.1, "ms", 1e-3), (120, "s", 1), (7200, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 86_400:,.1f} days"


def percent(share: float) -> str:
    """Never rounded to none or all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.99 < share < 1 else f"{share:.0%}"


def fine_percent(share: float) -> str:
    """With two digits however small it is, as a rare failure's rate needs."""
    if not 0 < share < 0.01:
        return percent(share).replace(".0%", "%")
    return f"{100 * share:.{1 - math.floor(math.log10(100 * share))}f}".rstrip("0").rstrip(".") + "%"


def number(value: Any, digits: int = 4) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value + 0:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0:.{digits}g}"


SHOWN_VALUES = 8


def quoted(path: object) -> str:
    return shlex.quote(str(path))


def spell_scenario(scenario: dict[str, Any], whole: Collection[str] = ()) -> str:
    """Long texts are cut, but for those named in `whole`."""
    scalars = [(name, value) for name, value in scenario.items() if not isinstance(value, list | dict)]
    parts = [
        f"{name}={value:.4g}"
        if isinstance(value, float)
        else f"{name}={value!s:.{1000 if name in whole else 40}}"
        for name, value in scalars
    ]
    return " ".join(parts[:SHOWN_VALUES]) + (" ..." if len(parts) > SHOWN_VALUES else "")


CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """The text with its control characters made harmless, as it may come from a system or a scenario."""
    return CONTROL.sub("?", text)
