"""What happened to each run, when, and at whose hands. The state keeps only where that has led."""

import threading
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from orchestrator.files import LEDGER_FILE
from orchestrator.store.events import Proposed, RunEvent
from orchestrator.store.journal import FileJournal
from orchestrator.store.ledger import RecordReader


@dataclass(frozen=True)
class Step:
    at: str
    by: str
    event: Proposed | RunEvent


class History:
    """Of a folder that has been opened, which checks its records. Each call reads only what is new."""

    def __init__(self, folder: Path) -> None:
        self._journal, self._reader = FileJournal(folder / LEDGER_FILE), RecordReader()
        self._steps: dict[str, list[Step]] = defaultdict(list)
        self._guard = threading.Lock()

    def of(self, run_id: str) -> list[Step]:
        with self._guard:
            for record in self._journal.read_new():
                for event in self._reader.events(record):
                    if isinstance(event, Proposed | RunEvent):
                        self._steps[event.id].append(Step(record["at"], record["by"], event))
            return list(self._steps.get(run_id, ()))
