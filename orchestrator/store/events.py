"""Everything that can happen to a campaign. An event is validated as it is made, before it can be recorded."""

from enum import StrEnum
from typing import Annotated, Any, ClassVar, Final, Literal

from pydantic import Field, Strict, field_serializer

from orchestrator.campaign.build import Build
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.outcome import Metric, Outcome, Text, TraceFile
from orchestrator.scenarios.domain import Scenario
from orchestrator.scenarios.section import Section


class Purpose(StrEnum):
    INITIAL = "initial"  # drawn at random to start with; for a proxy, part of its fill
    SEARCH = "search"  # chosen by the strategy
    AUDIT = "audit"  # drawn later, with a known probability, for the failure rate
    PAIRING = "pairing"  # a proxy's run of a scenario that the target runs
    SCREENING = "screening"  # a proxy's run of a candidate for the target
    RETRY = "retry"
    REPLAY = "replay"
    REPEAT = "repeat"  # of a scenario whose verdict differs from an earlier build's, to rule out luck
    SHRINK = "shrink"  # a milder scenario than its parent's, which failed
    IMPORTED = "imported"  # made before the campaign, so it uses no budget


class Numbering(StrEnum):
    """A proxy's runs are numbered in three sequences. The letter begins a run's id, as in `p12`."""

    FILL = "p"  # places in the space-filling sequence. In a finite domain, every scenario has one.
    CHOSEN = "d"  # other scenarios that the search asked for
    IMPORTED = "i"


FORMAT: Final = 3

# These become parts of paths, and a folder may come from someone else.
RunId = Annotated[str, Field(pattern=r"^(r[0-9]{1,9}-)*t[0-9]{1,12}$")]
Word = Annotated[str, Field(pattern=r"^[\w-]+$")]
Whole = Annotated[int, Field(ge=0, lt=2**63)]

TYPES: dict[str, type["Event"]] = {}


class Event(Section):
    name: ClassVar[str]
    """What the ledger's file calls it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" in vars(cls):
            TYPES[cls.name] = cls

    def as_json(self) -> dict[str, Any]:
        return {"event": self.name, **self.model_dump(exclude_defaults=True)}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Event":
        rest = dict(fields)
        return TYPES[rest.pop("event")].model_validate(rest)


# The folder and its settings


class Created(Event):
    """The first event of every ledger."""

    name = "created"
    format: Literal[1, 2, 3]
    uid: Word
    """Random. It tells this campaign's receipts, sheets and MLflow run from another's."""


class Migrated(Event):
    """The events from here on have a later format than the ledger began with."""

    name = "migrated"
    format: Literal[2, 3]


class ProxyPeriod(Section):
    """A proxy's runs since its version or the bounds last changed. Each period starts the fill anew."""

    index: Whole = 0
    after: Whole = 0
    """Fill numbers up to this one belong to earlier periods."""
    seen: Whole = 0
    """Fill numbers up to this one may be read by every round of the search."""


class PoolLayout(Section):
    """What the columns of the folder's copy of the pool are for."""

    id: str | None
    features: dict[str, list[str]]
    results: list[str]


class Configured(Event):
    """The settings from here on."""

    name = "configured"
    campaign: Campaign
    changes: list[Text] = []
    """How they differ from the last settings, in words."""
    distribution: Whole = 0
    """Counts the changes of bounds and constraints, after each of which random scenarios are drawn anew."""
    periods: dict[Word, ProxyPeriod] = {}
    """By proxy."""
    layout: PoolLayout | None = None
    home: str
    """The folder of the campaign file."""
    home_from_folder: str | None = None
    """The same, relative to the campaign's folder, in case the two move together."""
    file: str | None = None
    """The campaign file's name."""
    task: str | None = None
    """The built-in task's name."""
    digest: str = ""
    """Of the campaign file, to notice an edit."""

    @field_serializer("campaign")
    def _with_its_defaults(self, campaign: Campaign) -> dict[str, Any]:
        return campaign.as_table()


class BuildSeen(Event):
    """What a system of this version is made of, as a driver starts. A later one for that version replaces it."""

    name = "build_seen"
    system: Word
    version: Text = ""
    build: Build


class EarlierResult(Section):
    """A finished target run of another build, with its scenario as this campaign stores it."""

    id: RunId
    scenario: Scenario = {}
    row: Whole | None = None
    seed: Whole | None = None
    outcome: Outcome

    @property
    def stored(self) -> tuple[Scenario, int | None]:
        return self.scenario, self.row


class EarlierCopied(Event):
    """The results of a folder in `search.earlier`. A later copy of that folder replaces it."""

    name = "earlier_copied"
    folder: Text
    """As the campaign names it."""
    version: Text = ""
    results: list[EarlierResult]


# Planning


class Proposed(Event):
    """A new target run, which is `pending`."""

    name = "proposed"
    id: RunId
    purpose: Annotated[Purpose, Strict(False)]
    parent: RunId | None = None
    """The run that it retries, replicates, repeats, replays or shrinks. In a replay, it is the campaign's run."""
    batch: Whole
    scenario: Scenario = {}
    """Empty for a row of a pool."""
    row: Whole | None = None
    """Of the pool's table, counted from 0."""
    seed: Whole | None = None
    reason: Text = ""
    """Why it was chosen, or the file that it was imported from."""
    version: Text = ""
    drawn: Whole | None = None
    """The number of the distribution that the scenario was drawn from, if it was drawn as in service."""
    replicate: Whole = 0
    """Counts the runs of one scenario, from 0."""
    shrink: Whole | None = None
    """The number of the shrink whose allowance pays for it, in place of the target's budget."""


class Planned(Event):
    """A batch of `Proposed` events is complete."""

    name = "planned"
    batch: Whole
    draws: Whole
    """How far the sequence of random scenarios has been used."""
    seconds: float = 0.0
    """That choosing the batch took."""
    redrawn: list[RunId] = []
    """Earlier runs whose scenarios the random sequence reached, and which now count as drawn."""
    exhausted: bool = False
    """No scenario was left."""


Share = Annotated[float, Field(ge=0, le=1.000001)]  # a sum of shares may round to just over 1
ANY: Final = "*"  # in place of a requirement's name


class Prediction(Section):
    """What the model believed of one requirement when a scenario was drawn."""

    chance: Share = 0.0
    """Of failure, at that scenario."""
    expected: Share = 0.0
    """The share of service that fails, among the scenarios still in the frame."""
    max_weighted_chance: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The greatest product of weight and chance among them."""


class Sampled(Event):
    """A scenario of the frame that audit runs are drawn from is drawn, or was run before. It leaves the frame."""

    name = "sampled"
    id: RunId | None = None
    """None for scenarios that the version under test has no run of."""
    share: Share = 0.0
    """Of service."""
    stays: bool = False
    """It stays in the frame, since it is common in service and one run on a noisy target can't stand for it."""
    plain: bool = False
    """It was drawn as scenarios occur in service."""
    probability: Annotated[Share, Field(gt=0)] | None = None
    """With which it was drawn, if the model guided the draw. Its weight is `share` over this."""
    max_weight: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """Of any scenario that might have been drawn instead."""
    frame: Whole = 0
    """The size of the sample that stands for a space; 0 where the frame is the whole domain."""
    predictions: dict[Text, Prediction] = {}
    """By requirement, and with several also for `ANY`."""


class ProxyRequest(Section):
    """A proxy run that is to be made."""

    numbering: Annotated[Numbering, Strict(False)]
    number: Whole
    purpose: Annotated[Purpose, Strict(False)]
    batch: Whole
    scenario: Scenario = {}
    row: Whole | None = None
    reason: Text = ""

    @property
    def key(self) -> tuple[Numbering, int]:
        return self.numbering, self.number


class Requested(Event):
    """Proxy runs that the next batch waits for."""

    name = "requested"
    system: Word
    runs: list[ProxyRequest]


class Screened(Event):
    """One stage of choosing proxy runs for the next batch is done."""

    name = "screened"
    seconds: float = 0.0


class ReplayPlanned(Event):
    """This folder is a replay, and all its runs are proposed."""

    name = "replay_planned"


class Judged(Event):
    """The replay has given its verdicts."""

    name = "judged"


class ShrinkGoal(Section):
    """A failure to make milder, and the way in which it must still fail."""

    id: RunId
    requirements: list[Text]
    kinds: list[Text] = []


class ShrinkPlanned(Event):
    """Allows target runs for a shrink, and makes it the current one. A later event with its number replaces it."""

    name = "shrink_planned"
    number: Whole
    goals: list[ShrinkGoal]
    by_mode: bool = False
    """The goals are the mildest failure of each mode, and no run that the user named."""
    runs: Whole
    """The allowance, those already made included."""
    failures: Whole = 0
    """How many the campaign had found when the goals were chosen."""


class ShrinkExhausted(Event):
    """No milder scenario is left to try for this failure."""

    name = "shrink_exhausted"
    number: Whole
    id: RunId


# The life of a target run


class RunEvent(Event):
    id: RunId


class Handed(RunEvent):
    """It is on a run sheet, or an operator has taken it, so no driver starts it."""

    name = "handed"
    version: Text = ""
    to: Text = ""
    """The operator who took it on the live page. No other operator is given it."""


class Approved(RunEvent):
    """It was held, and may start."""

    name = "approved"


class Skipped(RunEvent):
    """It is dropped, and uses no budget."""

    name = "skipped"


class Started(RunEvent):
    """An attempt is about to be sent to a worker."""

    name = "started"
    version: Text = ""
    receipt: Annotated[str, Field(pattern=r"^([\w-]+\.[0-9]+)?$")] = ""
    """The name of the attempt's receipts. Empty where the worker can't reach the folder, and leaves none."""
    files: str = ""
    """The attempt's folder, relative to the campaign's."""


class Released(RunEvent):
    """The attempt never began, or may be repeated. The run is `pending` again."""

    name = "released"


class Lost(RunEvent):
    """The attempt was cut off, and nobody knows how far it came. The run is `unknown`."""

    name = "lost"
    cause: Text


class Edited(RunEvent):
    """A person ran other values than were proposed."""

    name = "edited"
    scenario: Scenario


class Finished(RunEvent):
    """Its outcome. Only `Transaction.record_outcome` makes this event."""

    name = "finished"
    outcome: Outcome


class Rescored(RunEvent):
    """Its outcome with what it lacked: the value for a later requirement, or one that was told later."""

    name = "rescored"
    outcome: Outcome


class Amended(RunEvent):
    """A correction. The old outcome stays on record."""

    name = "amended"
    metrics: dict[Text, Metric] | None
    """The values that change; or null, which makes the run `void`."""
    kind: Text | None = None
    """The right one, if that changes too."""
    removed: list[Text] = []
    """The keys of values that it no longer has."""
    trace: TraceFile | None = None
    """The file of the right one, if that changes too; empty for none."""
    units: dict[Text, Text] = {}
    """Of that trace."""
    scenario: Scenario | None = None
    """As really run, if that changes too; empty for the one that was proposed."""
    reason: Text


class Attached(RunEvent):
    """A person's note or file. It changes no result."""

    name = "attached"
    note: Text = ""
    file: Annotated[str, Field(pattern=r"^(attachments/[\w-]+/\w[\w.-]*)?$")] = ""
    """Relative to the campaign's folder."""


class ReceiptsSetAside(Event):
    """Receipts that belong to no attempt in this ledger, and don't say which scenario they are for."""

    name = "receipts_set_aside"
    receipts: list[Text]
    ids: list[RunId] = []
    """Of runs that these show to have been made. A run that is proposed with such an id is `unknown` at once."""


# The driver


class DriverStarted(Event):
    name = "driver_started"
    token: str
    """Random, and also in the driver's heartbeat."""
    host: Text


class StopRequested(Event):
    """It may come before `DriverStarted`, while the driver still starts its cluster."""

    name = "stop_requested"
    token: str


class DriverStopped(Event):
    name = "driver_stopped"
    reason: Text = ""
    """Why it stopped short, if it did."""
    filled: bool = False
    """The proxies' budgets were spent."""
