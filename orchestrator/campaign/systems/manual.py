"""`manual = true`: a person makes the runs, and enters their results with `tell` or `import`."""

from orchestrator.campaign.systems.base import SystemKind


class ManualKind(SystemKind):
    key = "manual"
    automatic = False
