"""The time that a rig takes between two scenarios, and the order that saves most of it."""

import numpy as np

from orchestrator.scenarios.domain import Domain, Floats, Ints, Points

_IMPROVED_UP_TO = 200  # set-ups; more are only taken nearest first


def set_up_columns(domain: Domain) -> Ints:
    """Of the parameters that take time to change."""
    columns = np.arange(domain.dims)
    return np.concatenate(
        [columns[:0], *(columns[f.columns] for f in domain.features if f.name in domain.changeovers)]
    )


def changeover_seconds(domain: Domain, before: Floats, after: Floats) -> Floats:
    """(a, b), from encoded scenarios (a, d) to others (b, d). The changes are made one after another."""
    seconds = np.zeros((len(before), len(after)))
    for feature in domain.features:
        if feature.name in domain.changeovers:
            apart = np.abs(before[:, None, feature.columns] - after[None, :, feature.columns]).max(2)
            seconds += domain.changeovers[feature.name] * (apart > 1e-9)
    return seconds


def quickest_order(domain: Domain, points: Points, present: Points) -> Ints:
    """The points' places, from the rig's `present` scenario if it has one. Those of one set-up keep their order."""
    _, first, set_up = np.unique(
        points.x[:, set_up_columns(domain)], axis=0, return_index=True, return_inverse=True
    )
    by_first = np.argsort(first)
    x = points.x[first[by_first]]
    # Stop 0 is the rig as it stands, and the last stop is an end that costs nothing to reach.
    seconds = np.zeros((len(x) + 2, len(x) + 2))
    seconds[1:-1, 1:-1] = changeover_seconds(domain, x, x)
    seconds[0, 1:-1] = changeover_seconds(domain, present.x, x).sum(0)
    route, left = [0], list(range(1, len(x) + 1))
    while left:
        route.append(left.pop(int(np.argmin(seconds[route[-1], left]))))
    stops = np.array([*route, len(x) + 1])
    while 1 < len(x) <= _IMPROVED_UP_TO:  # 2-opt: reverses the stretch that saves most
        a, b = stops[:-1], stops[1:]
        saved = np.triu(
            seconds[a, b][:, None] + seconds[a, b] - seconds[np.ix_(a, a)] - seconds[np.ix_(b, b)], 2
        )
        start, end = np.unravel_index(saved.argmax(), saved.shape)
        if saved[start, end] <= 1e-9 * seconds.max():
            break
        stops[start + 1 : end + 1] = stops[start + 1 : end + 1][::-1].copy()
    return np.argsort(np.argsort(by_first[stops[1:-1] - 1])[set_up], kind="stable")
