"""What the findings on all of a campaign's requirements have in common. Each part is worked out once."""

from functools import cache, cached_property

from orchestrator.domain import Floats
from orchestrator.findings.scores import is_exact
from orchestrator.snapshot.evidence import evidence_of
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.fused.errors import ErrorModel


class Shared:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.proxy_values = cache(self._proxy_values)

    def _proxy_values(self, proxy: str) -> Floats:
        """A proxy's values (runs, requirements) at all the campaign's runs."""
        return self.snapshot.proxy_values(proxy, list(self.snapshot.state.runs.values()))

    @cached_property
    def evidence(self) -> Evidence:
        return evidence_of(self.snapshot)

    @cached_property
    def exact(self) -> bool:
        return is_exact(self.snapshot)

    @cached_property
    def errors(self) -> ErrorModel:
        return ErrorModel(self.evidence)
