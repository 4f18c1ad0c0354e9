"""Fresh scenarios: random ones whose target results are known, and on which rules are checked."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.scenarios.domain import Floats, Points

UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)  # what a damaged .npz file raises


@dataclass(frozen=True)
class Fresh:
    points: Points
    values: Floats  # (scenarios, requirements) in the user's units; NaN where there is none

    @staticmethod
    def join(parts: list["Fresh"]) -> "Fresh":
        return Fresh(Points.join([part.points for part in parts]), np.vstack([part.values for part in parts]))

    def save(self, path: Path) -> None:
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, x=self.points.x, rows=self.points.member, values=self.values)

    @staticmethod
    def load(path: Path) -> "Fresh":
        try:
            with path.open("rb") as file, np.load(file) as saved:
                return Fresh(Points(saved["x"], saved["rows"]), saved["values"])
        except UNREADABLE:
            raise InputError(f"{path} is damaged. Delete it, and those scenarios are run again.") from None
