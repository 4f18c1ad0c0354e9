"""What the actor and its host say to each other, one line of JSON at a time.

The actor sends a `HostSpec`, and then any number of `Request`s. Each `Message` of the host has its own `type`.
"""

from __future__ import annotations

from typing import Any, Literal, TypedDict, Union


class HostSpec(TypedDict):
    """How to build the system. Answered by `Loaded` or `Failed`."""

    python: str | None  # `file.py:name` or `module:name`
    private: bool  # that file belongs to a built-in task
    options: dict[str, Any]
    vectorized: bool
    command: list[str] | None
    conditional: list[str]  # the parameters that may be absent
    metrics: list[str]  # that requirements judge
    formulas: bool  # whether any is judged on a trace
    gpus: bool
    nice: int
    scratch: str  # a folder that ends with the host


class ReceiptFiles(TypedDict):
    """Where the actor notes a target run's start and result, relative to the campaign's folder."""

    start: str
    reserved: str
    result: str
    run: dict[str, Any]  # names the run in full


class Job(TypedDict, total=False):
    """One run. A `column` system needs only the `row`, and any other the `id`, `seed` and `scenario`."""

    id: str
    seed: int | None
    scenario: dict[str, Any]
    signals: list[str]  # the values of the scenario that are signals
    spellings: dict[str, str]  # what a command gets in place of some values
    row: int | None
    trace: str  # where to keep its trace, relative to the campaign's folder
    files: str  # and its files
    folder: str  # the actor's full path for those
    receipt: ReceiptFiles
    summarise: bool  # add the summaries of its trace to its metrics
    explain: bool  # say what the system returned that is not recorded


class Result(TypedDict, total=False):
    """What a system returned or raised, before it is judged. It has either `metrics` or an `error`."""

    metrics: dict[str, float]
    truths: list[str]  # the metrics that were booleans
    dropped: dict[str, str]  # what else it returned, each with the reason
    kind: str | None
    trace: Any
    folder: str  # which may hold a log
    error: str
    invalid: bool  # the error is its answer that this scenario can't be run
    traceback: str
    seconds: float


class Batch(TypedDict):
    """Scenarios for a vectorized system. Columns are packed as in `packed`."""

    count: int
    columns: dict[str, dict[str, Any]]
    times: dict[str, list[float]]  # of each signal, whose column has a row of values for each scenario
    seeds: dict[str, Any]
    size: int  # the most in one call
    max_culprits: int  # scenarios in a row that may go wrong alone


class Table(TypedDict, total=False):
    """The `Result`s of one call, in packed columns. It always has `count` and `seconds`."""

    count: int
    seconds: float
    metrics: dict[str, dict[str, Any]]
    truths: list[str]
    dropped: dict[str, str]
    kind: dict[str, Any]
    invalid: dict[str, Any]
    trace: dict[str, dict[str, Any]]
    error: str


class RunJobs(TypedDict):
    """Answered by a `JobDone` for each job that is started, and then by `JobsEnded` or `Failed`."""

    type: Literal["jobs"]
    jobs: list[Job]
    deadline: float  # on the monotonic clock; only the first job starts later


class Call(TypedDict):
    """Answered by `CallDone`, or by `Failed` for a result of the wrong form."""

    type: Literal["call"]
    batch: Batch | None  # None for the same as before
    start: int
    stop: int
    with_trace: bool


class Renew(TypedDict):
    """Builds the system anew. Answered by `Loaded` or `Failed`."""

    type: Literal["renew"]


Request = Union[RunJobs, Call, Renew]  # noqa: UP007


class Loaded(TypedDict):
    type: Literal["loaded"]
    no_gpu: str | None  # why it can't see the GPU that it asked for


class Failed(TypedDict):
    """The system can't be run, which is no scenario's fault."""

    type: Literal["failed"]
    cause: str


class JobDone(TypedDict):
    type: Literal["job done"]
    id: str  # by which the actor knows whose result it is
    result: Result


class JobsEnded(TypedDict):
    type: Literal["jobs ended"]
    stale: bool  # the system must be built anew before it runs again


class CallDone(TypedDict):
    type: Literal["call done"]
    start: int
    table: Table
    stale: bool


class Ended(TypedDict):
    """The supervisor's last word."""

    type: Literal["ended"]
    how: str
    survivors: list[int] | None  # the processes that could not be ended; None if that is not known


class Flooded(TypedDict):
    """The actor's own finding that the system has printed too much."""

    type: Literal["flooded"]


Message = Union[Loaded, Failed, JobDone, JobsEnded, CallDone, Ended, Flooded]  # noqa: UP007
