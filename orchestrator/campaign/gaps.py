"""The choices and ranges of a parameter that the constraints keep from being drawn."""

from collections.abc import Iterator

import numpy as np

from orchestrator.campaign.axes import Axis, NumberAxis

FEW_LEVELS = 20  # up to this many are named one by one
WIDE = 0.1  # of a range, on its own scale


def gaps(name: str, axis: Axis, drawn: np.ndarray) -> Iterator[str]:
    """`drawn` holds the parameter's values in a large even sample, less those where it is absent."""
    if not len(drawn):
        yield f"{name} is never present"
    elif not isinstance(axis, NumberAxis) or axis.count <= FEW_LEVELS:
        seen = set(drawn.tolist())
        if missing := [repr(level) for level in axis.levels().tolist() if level not in seen]:
            more = f" or {len(missing) - FEW_LEVELS} more" if len(missing) > FEW_LEVELS else ""
            yield f"{name} is never {', '.join(missing[:FEW_LEVELS])}{more}"
    else:
        values = np.r_[axis.low, np.unique(drawn), axis.high]
        wide = np.diff(axis.encode(values)[:, 0]) > WIDE
        wide &= np.diff(values) > 1.5 * (
            axis.step or 0
        )  # on a log scale, neighbouring steps can be far apart
        for place in np.flatnonzero(wide).tolist():
            low, high = values[place : place + 2]
            if place in (0, len(wide) - 1):
                yield f"{name} is never {f'above {low:.6g}' if place else f'under {high:.6g}'}"
            else:
                yield f"{name} is never between {low:.6g} and {high:.6g}"
