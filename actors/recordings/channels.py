"""What all formats share: a channel, how its name is matched, and the words for what is wrong with it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from actors.traces import TraceError

if TYPE_CHECKING:
    import numpy as np

# For each channel, the name that singles it out, and all the ways to spell it. Channels may share a spelling.
Spellings = Mapping[str, Sequence[str]]

MAX_JITTER = 0.1  # seconds by which a sample may be out of order. A longer step back is a reset of the clock.
_LISTED = 8
_SECTOR_BYTES = 512


@dataclass(frozen=True)
class Channel:
    time: "np.ndarray"  # float64 seconds that never fall, on one clock for the whole recording
    values: "np.ndarray"  # float64, NaN where the recording has no valid value
    unit: str = ""
    cut_off: bool = False  # the recorder never closed the file, so later samples may be lost
    span: tuple[float, float] = (math.inf, -math.inf)  # the first and last time of the whole recording


def checked_channel(name: str, time: "np.ndarray", values: "np.ndarray", **fields: Any) -> Channel:
    import numpy as np

    if not len(values):
        raise no_samples(name)
    if len(time) != len(values) or not np.isfinite(time).all():
        raise damaged(f"not every sample of {name!r} has a time")
    if (time[1:] < time[:-1]).any():
        steps = np.diff(time)
        if steps[worst := steps.argmin()] < -MAX_JITTER:
            raise TraceError(
                f"The time of {name!r} falls from {time[worst]:g} s to {time[worst + 1]:g} s. "
                "Cut the recording where its clock was reset, and give the part with the run."
            )
        order = np.argsort(time, kind="stable")
        time, values = time[order], values[order]
    with np.errstate(invalid="ignore"):  # a logger may write signalling NaNs
        return Channel(np.asarray(time, np.float64), np.asarray(values, np.float64), **fields)


def matches(name: str, spellings: Spellings) -> list[str]:
    """The channels that fit `name` best: a whole name before an ending, and the same case before another."""
    for whole in (True, False):
        for fold in (str, str.casefold):
            wanted = fold(name)
            endings = () if whole else (f".{wanted}", f"/{wanted}")
            found = [
                channel
                for channel, known in spellings.items()
                if any(spelling == wanted or spelling.endswith(endings) for spelling in map(fold, known))
            ]
            if found:
                return found
    return []


def nearest(name: str, spellings: Spellings, count: int = 3) -> list[str]:
    """The channels whose names, or whose names' last parts, are most like `name`."""
    by_spelling: dict[str, list[str]] = {}
    for channel in spellings:
        folded = channel.casefold()
        for spelling in {folded, folded.rpartition(".")[2]}:
            by_spelling.setdefault(spelling, []).append(channel)
    close = get_close_matches(name.casefold(), by_spelling, n=count)
    return list(dict.fromkeys(channel for spelling in close for channel in by_spelling[spelling]))[:count]


def find_channel(name: str, spellings: Spellings) -> str:
    """The one channel that `name` means."""
    found = matches(name, spellings)
    if len(found) == 1:
        return found[0]
    if found:
        raise TraceError(
            f"{len(found)} channels fit {name!r}: {listed(found)}. Name one of them in [trace].signals."
        )
    if close := nearest(name, spellings):
        hint = f"The nearest names are {listed(close)}."
    else:
        hint = f"It has {listed(list(spellings)) or 'no channels at all'}."
    raise TraceError(f"It has no channel {name!r}. {hint} Name the channel in [trace].signals, or record it.")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, names[:_LISTED])) + more


def no_samples(name: str) -> TraceError:
    return TraceError(
        f"The channel {name!r} has no samples. Check that its source ran while it was recorded."
    )


def holds_text(name: str) -> TraceError:
    return TraceError(f"The channel {name!r} holds text. Name a channel of numbers in [trace].signals.")


def holds_several(name: str, parts: Sequence[str]) -> TraceError:
    cure = f"one of them, such as {listed(parts[:3])}," if parts else "a channel of single numbers"
    return TraceError(f"The channel {name!r} holds several values at a time. Name {cure} in [trace].signals.")


def damaged(
    reason: str, cure: str = "Copy it again from the recorder, or repair it with its tools."
) -> TraceError:
    return TraceError(f"It is damaged ({' '.join(reason.split())[:200].rstrip('.')}). {cure}")


def starts_with(path: Path, magic: bytes | tuple[bytes, ...]) -> bool:
    if not path.is_file():  # reading a pipe would wait for ever
        return False
    with path.open("rb") as file:
        return file.read(16).startswith(magic)


def written_length(path: Path) -> int:
    """A file's length without the sectors of zeros that a loss of power leaves at its end."""
    size = end = path.stat().st_size
    with path.open("rb") as file:
        while end:
            start = file.seek(max(0, end - 2**16))
            end = start + len(file.read(end - start).rstrip(b"\0"))
            if end > start:
                break
    return end if size - end >= _SECTOR_BYTES else size
