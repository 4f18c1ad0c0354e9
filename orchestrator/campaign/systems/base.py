"""What the rest of weakspot may ask of a kind of system."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from orchestrator.campaign.load import Loaded
    from orchestrator.campaign.model import Campaign, System

RowReader = Callable[[int | None], dict[str, Any]]
"""Gives the fields of an `Outcome` for a row of the pool."""


class SystemKind:
    key: ClassVar[str]
    """The key of the campaign file that selects this kind."""
    hosted: ClassVar[bool] = False
    """It is code that runs in a worker's child process. Its runs are timed, and may leave files."""
    automatic: ClassVar[bool] = True
    """Its results come without a person."""
    precomputed: ClassVar[bool] = False
    """Its results exist already, and cost no time to read."""
    keeps_proxy_files: ClassVar[bool] = False
    """As a proxy, it keeps each run's files unless `keep_files` says otherwise."""

    def __init__(self, system: "System") -> None:
        self.system = system

    @classmethod
    def is_chosen_by(cls, system: "System") -> bool:
        return bool(getattr(system, cls.key))

    def misfit(self, campaign: "Campaign") -> str | None:
        """`KEY: problem`, where it doesn't fit the rest of the campaign."""
        return None

    def result_columns(self, campaign: "Campaign") -> dict[str, str]:
        """The pool's columns that hold its results, by the metric's name or `kind`."""
        return {}

    def problems(self, loaded: "Loaded", *, here: bool) -> Iterator[tuple[str, str | None]]:
        """Each key that can be checked without running the system, with its problem or None.

        With `here` the system runs on this machine. Otherwise only the campaign's own files can be checked.
        """
        return iter(())

    def summary(self, loaded: "Loaded") -> str | None:
        """What `check` can say of it without running it."""
        return None

    def host_settings(self, loaded: "Loaded") -> dict[str, Any]:
        """For a hosted kind: what its host needs to build it, as plain data."""
        raise NotImplementedError

    def row_reader(self, loaded: "Loaded") -> RowReader:
        """For a precomputed kind."""
        raise NotImplementedError

    @property
    def playable(self) -> bool:
        """Whether a benchmark can run it inside its own process."""
        return False

    def as_callable(self, loaded: "Loaded", key: str) -> Callable[[Any, Any], Any] | None:
        """For a playable kind that is code: a function of a scenario and a seed. `key` is its table's name."""
        return None
