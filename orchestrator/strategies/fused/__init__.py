"""`fused`: the default strategy. It predicts the target from the scenario and the proxies' results."""

from orchestrator.strategies.fused.strategy import Fused

__all__ = ["Fused"]
