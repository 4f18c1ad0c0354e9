"""What stays in memory of a vectorized proxy's fill, however long it grows.

Its first runs, the *head*, cover the space evenly, and all are kept. A later run is kept only if it is news: worse
than nearly all of the head, or of a kind or error that the head lacks. That depends on the run and the head alone,
and never on the order in which the workers finished.
"""

import numpy as np

from orchestrator.campaign.requirements import Requirements
from orchestrator.ledger.proxy_runs import ProxyRuns

HEAD = 100_000
_WORSE_IN_HEAD = 10  # runs at most, for a later one to be kept
_MAX_TEXTS = 100  # a head with more kinds or errors than this words each anew, so none is news


class News:
    def __init__(self, head: ProxyRuns, requirements: Requirements) -> None:
        self._requirements = requirements
        severities = np.nan_to_num(self._severities(head), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        self._bars = np.sort(severities, axis=0)[-min(_WORSE_IN_HEAD, len(head))]
        self._kinds, self._errors = {"", *head.kind.tolist()}, {"", *head.error.tolist()}

    def _severities(self, runs: ProxyRuns) -> np.ndarray:
        columns = zip(self._requirements.values(), runs.values(self._requirements).T, strict=True)
        return np.column_stack([requirement.severity(values) for requirement, values in columns])

    def among(self, runs: ProxyRuns) -> np.ndarray:
        news = np.asarray((self._severities(runs) > self._bars).any(axis=1))
        for texts, known in ((runs.kind, self._kinds), (runs.error, self._errors)):
            for text in set(texts.tolist()) - known if len(known) <= _MAX_TEXTS else ():
                news |= texts == text
        return news
