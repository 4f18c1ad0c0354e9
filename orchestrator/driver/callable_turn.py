"""A target that is given from Python may drive a rig too, so each of its runs waits for the target's turn."""

import functools
import inspect
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from actors.turns import Turn
from orchestrator.campaign.used_code import outline_of_object
from orchestrator.errors import WeakspotError

SILENT_SECONDS = 10  # of waiting, after which the user is told why


def _code(given: Any) -> str:
    """Its file, as for a target that is named by text. In a notebook, its source."""
    while isinstance(given, functools.partial):
        given = given.func
    given = inspect.unwrap(given if inspect.isroutine(given) or inspect.isclass(given) else type(given))
    try:
        if os.path.isfile(file := inspect.getfile(given)):
            return file
    except (TypeError, OSError):
        pass
    return outline_of_object(given) or str(given.__qualname__)


class CallableTurn:
    def __init__(self, given: Callable[..., Any], resources: Iterable[str]) -> None:
        # Campaigns in one thread share the turn: one that a target starts would otherwise wait for that target.
        holder = f"{threading.get_ident()} Python process {os.getpid()}"
        self._turn = Turn(_code(given), sorted(resources), holder)
        self._waiting_since: float | None = None
        self._told = False

    @property
    def waiting(self) -> bool:
        return self._waiting_since is not None

    def take(self) -> bool:
        try:
            holder = self._turn.take()
        except OSError as error:
            raise WeakspotError(
                f"The target can't take its turn: {error.filename}: {error.strerror}"
            ) from None
        if holder is None:
            return True
        self._waiting_since = self._waiting_since or time.monotonic()
        if not self._told and time.monotonic() > self._waiting_since + SILENT_SECONDS:
            self._told = True
            warnings.warn(
                f"The target is in use by the campaign in {holder.partition(' ')[2]!r}. The two take turns. "
                "If it is a simulation that may run side by side, set `repeatable = true`.",
                stacklevel=1,
            )
        return False

    def end(self) -> None:
        self._waiting_since = None
        self._turn.unlock()
