"""Where runs end in errors, learned from the target's errors and the proxies'."""

from typing import Any

import numpy as np

from orchestrator.model.evidence import Evidence, Results
from orchestrator.scenarios.domain import Bools, Floats, Points

_ROWS = 1000  # of each system's errors, and of its results
_TREES = 25
_TARGET_WEIGHT = 5.0  # a target run counts as this many proxy runs
_ENOUGH_TO_JUDGE, _LEAST_AUC = 8, 0.75  # with so many errors, they must be predictable to count


class ErrorModel:
    """Extremely randomised trees, since an error has no score for a smooth model to follow.

    Errors that strike at random predict nothing, and are ignored.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._forest: Any = None
        target = evidence.target
        systems = [(target, _TARGET_WEIGHT), *((p, 1.0) for p in evidence.proxies if _speaks_for(p, target))]
        self.errors = Points.join(
            [target.points[:0], *(r.errors for r, _ in systems if r.errors is not None)]
        )
        """Those that were learned from."""
        if len(self.errors) and any(len(results) for results, _ in systems):
            self._fit(systems)

    def _fit(self, systems: list[tuple[Results, float]]) -> None:
        rows, labels, weights = [], [], []
        for results, weight in systems:
            for is_error, points in ((False, results.points), (True, results.errors)):
                if points is not None and len(points):
                    x = points.x[:: -(-len(points) // _ROWS)]
                    rows.append(x)
                    labels += [is_error] * len(x)
                    weights += [weight * len(points) / len(x)] * len(x)
        self._forest = error_forest(np.concatenate(rows), np.array(labels), np.array(weights))

    @property
    def knows_a_region(self) -> bool:
        return self._forest is not None

    def chances(self, points: Points) -> Floats:
        """Of an error at each scenario (m,)."""
        if self._forest is None or not len(points):
            return np.zeros(len(points))
        chances = np.asarray(self._forest.predict_proba(points.x)[:, 1])
        return np.where(points.places_in(self.errors) >= 0, 1.0, chances)


def error_forest(x: Floats, erred: Bools, weights: Floats) -> Any:
    """A classifier of errors, or None where they strike at random."""
    return _new_forest().fit(x, erred, weights) if _is_predictable(x, erred) else None


def _new_forest() -> Any:
    from sklearn.ensemble import ExtraTreesClassifier

    return ExtraTreesClassifier(_TREES, max_features=1.0, random_state=0)


def _is_predictable(x: Floats, erred: Bools) -> bool:
    """Whether half of the runs predict the other half's errors. A few errors get the benefit of the doubt."""
    from sklearn.metrics import roc_auc_score

    if min(erred.sum(), (~erred).sum()) < _ENOUGH_TO_JUDGE:
        return True
    order = np.argsort(erred, kind="stable")
    learn, check = order[::2], order[1::2]
    predicted = _new_forest().fit(x[learn], erred[learn]).predict_proba(x[check])[:, 1]
    return bool(roc_auc_score(erred[check], predicted) >= _LEAST_AUC)


def _speaks_for(proxy: Results, target: Results) -> bool:
    """Not if the proxy has never worked, or if the target mostly gave a result where the proxy gave an error."""
    if proxy.errors is None:
        return True
    target_ran = int((target.points.places_in(proxy.errors) >= 0).sum())
    both_erred = 0 if target.errors is None else int((target.errors.places_in(proxy.errors) >= 0).sum())
    return len(proxy) > 0 and target_ran <= both_erred
