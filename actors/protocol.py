"""What the driver and an actor say to each other. `actors.host.messages` has the parts that reach the host.

All of it is plain data, so that a node needs no class of ours. Modules that travel name these types only in
annotations, which they leave unevaluated.
"""

from __future__ import annotations

from typing import Any, Literal, NotRequired, TypedDict

from actors.host.messages import Failed, Table


class Needs(TypedDict):
    """What the requirements judge."""

    metrics: list[str]
    formulas: dict[str, list[Any]]  # by the key of their robustness
    names: dict[str, str]  # of the formulas, by the same keys
    log: dict[str, Any]  # the fields of `actors.logs.Wanted`


class Task(TypedDict):
    """Where a built-in task's code lies. Each node has its own installation."""

    folder: str
    package: str


class Code(TypedDict):
    """What is run: `python` or `command`."""

    python: str | None
    task: Task | None
    command: list[str] | None
    conditional: list[str]


class Spec(TypedDict):
    """All that a `SystemRunner` needs. Keys with no comment are those of the campaign file."""

    code: Code
    options: dict[str, Any]
    interpreter: str | None
    timeout: float | None
    vectorized: int | None
    restart_every: int | None
    runtime_env: dict[str, Any]
    gpus: float
    resources: list[str]
    needs: Needs
    host: dict[str, str]  # the host's source
    home: str  # the system's working folder
    folder: str | None  # the campaign's
    bucket: str  # or its address
    uid: str  # the campaign's
    heartbeat: str  # a file in it, which holds the `token` if it is this driver's folder
    token: str
    owner: str  # one word for the campaign's system
    exclusive: bool  # no run may start beside one that was given up
    turn_length: int  # runs after which it gives way to another campaign with the same target; 0 for never
    grace: float  # seconds from SIGTERM to SIGKILL
    nice: int
    secrets: dict[str, str]
    withheld: list[str]  # other systems' secrets
    environment: dict[str, str] | None  # in place of the actor's own
    variables: dict[str, str]  # added to the actor's own
    devices: bool  # it gets the accelerators that Ray gave the actor
    under_ray: bool


class RawOutcome(TypedDict, total=False):
    """A judged `Result`: the fields of an `Outcome`, and what travels with them."""

    metrics: dict[str, float]
    kind: str
    trace: str
    units: dict[str, str]
    unjudged: dict[str, str]
    error: str
    invalid: bool
    seconds: float
    trace_file: bytes  # until it is kept, and `trace` names it
    shipped: dict[str, bytes]  # its files, where the node can't reach the campaign's folder
    explanation: list[str]  # for a job with `explain`


class ProxyTable(Table, total=False):
    """An error, and traces that were judged on the node, come as `outcomes` in place of columns."""

    outcomes: list[RawOutcome]


class Ready(TypedDict):
    type: Literal["ready"]
    shared: bool  # it can write receipts
    no_bucket: str  # why a target can't reach the campaign's address
    no_gpu: str | None  # why it can't see the GPU that it asked for


class Waiting(TypedDict):
    """It is another campaign's turn at the target. Nothing is loaded, and `start` is to be called again."""

    type: Literal["waiting"]
    holder: str  # that campaign's folder


Readiness = Ready | Waiting | Failed

Status = Literal[
    "idle",  # the other jobs were not started
    "busy",  # the next job is under way, and `finish` answers it
    "restart",  # like idle, and the host has ended
    "failed",  # like idle, and none can be
    "refused",  # another process has claimed this attempt at the run
    "aborted",  # the driver cut it off
]


class Reply(TypedDict):
    """The answer to the first jobs, or to a proxy's first scenarios in a batch. `status` tells of the rest."""

    status: Status
    outcomes: list[RawOutcome]
    tables: NotRequired[list[ProxyTable]]
    cause: NotRequired[str]  # with `failed`


def failed(cause: str) -> Failed:
    return {"type": "failed", "cause": cause}


def failed_reply(cause: str) -> Reply:
    return {"status": "failed", "outcomes": [], "cause": cause}
