"""The ways in which a system is called, a class for each. `System.kind` gives a system's own."""

from orchestrator.campaign.systems.base import SystemKind
from orchestrator.campaign.systems.column import ColumnKind
from orchestrator.campaign.systems.command import CommandKind
from orchestrator.campaign.systems.manual import ManualKind
from orchestrator.campaign.systems.plugin import PluginKind
from orchestrator.campaign.systems.python import PythonKind

KINDS: tuple[type[SystemKind], ...] = (PythonKind, PluginKind, CommandKind, ColumnKind, ManualKind)

__all__ = ["KINDS", "SystemKind"]
