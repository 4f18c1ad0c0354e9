"""Everything that can happen to a campaign. An event is validated as it is made, before it can be recorded."""

from enum import StrEnum
from typing import Annotated, Any, ClassVar, Final, Literal

from pydantic import AfterValidator, Field, Strict, field_serializer

from orchestrator.campaign.build import Build
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.outcome import Metric, Outcome, Text, TraceFile
from orchestrator.scenarios.domain import Scenario
from orchestrator.scenarios.section import Section


class Purpose(StrEnum):
    INITIAL = "initial"  # drawn at random to start with; for a proxy, part of its fill
    SEARCH = "search"  # chosen by the strategy
    AUDIT = "audit"  # drawn later, with a known probability, for the failure rate
    COMPARE = "compare"  # one candidate's run of a scene
    ENVELOPE = "envelope"  # drawn from inside an envelope, to test it
    PAIRING = "pairing"  # a proxy's run of a scenario that the target runs
    SCREENING = "screening"  # a proxy's run of a candidate for the target
    CALIBRATION = "calibration"  # a proxy's run of a scenario of the target's, with another setting
    RETRY = "retry"
    REPLAY = "replay"
    REPEAT = "repeat"  # of a scenario whose verdict differs from an earlier build's, to rule out luck
    SHRINK = "shrink"  # a milder scenario than its parent's, which failed
    IMPORTED = "imported"  # made before the campaign, so it uses no budget


class Numbering(StrEnum):
    """A proxy's runs are numbered in four sequences. The letter begins a run's id, as in `p12`."""

    FILL = "p"  # places in the space-filling sequence. In a finite domain, every scenario has one.
    CHOSEN = "d"  # other scenarios that the search asked for
    IMPORTED = "i"
    RERUN = "c"  # for calibration


FORMAT: Final = 3

# These become parts of paths, and a folder may come from someone else.
RunId = Annotated[str, Field(pattern=r"^(r[0-9]{1,9}-)*t[0-9]{1,12}$")]
Word = Annotated[str, Field(pattern=r"^[\w-]+$")]
Whole = Annotated[int, Field(ge=0, lt=2**63)]


def _equally_long(columns: dict[str, list[float]]) -> dict[str, list[float]]:
    if len({len(values) for values in columns.values()}) != 1 or not all(columns.values()):
        raise ValueError("each value has one number for each setting")
    return columns


SettingColumns = Annotated[dict[Text, list[float]], AfterValidator(_equally_long)]
"""Settings of a proxy's uncertain values, with a column for each value."""

TYPES: dict[str, type["Event"]] = {}


class Event(Section):
    name: ClassVar[str]
    """What the ledger's file calls it."""

    def __init_subclass__(cls, name: str = "") -> None:
        super().__init_subclass__()
        if name:
            cls.name, TYPES[name] = name, cls

    def as_json(self) -> dict[str, Any]:
        return {"event": self.name, **self.model_dump(exclude_defaults=True)}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Event":
        rest = dict(fields)
        return TYPES[rest.pop("event")].model_validate(rest)


# The folder and its settings


class Created(Event, name="created"):
    """The first event of every ledger."""

    format: Literal[1, 2, 3]
    uid: Word
    """Random. It tells this campaign's receipts, sheets and MLflow run from another's."""


class Migrated(Event, name="migrated"):
    """The events from here on have a later format than the ledger began with."""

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


class Configured(Event, name="configured"):
    """The settings from here on."""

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


class BuildSeen(Event, name="build_seen"):
    """What a system of this version is made of, as a driver starts. A later one for that version replaces it."""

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


class EarlierCopied(Event, name="earlier_copied"):
    """The results of a folder in `search.earlier`. A later copy of that folder replaces it."""

    folder: Text
    """As the campaign names it."""
    version: Text = ""
    results: list[EarlierResult]
    posteriors: dict[Word, SettingColumns] = {}
    """The draws of each proxy that it had calibrated."""


# Planning


class Proposed(Event, name="proposed"):
    """A new target run, which is `pending`."""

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


class Planned(Event, name="planned"):
    """A batch of `Proposed` events is complete."""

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


class Sampled(Event, name="sampled"):
    """A scenario of the frame that audit runs are drawn from is drawn, or was run before. It leaves the frame."""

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


Score = Annotated[float, Field(ge=0, le=1)]


class SceneDrawn(Event, name="scene_drawn"):
    """A comparison's next scene. Scores are in the order of the campaign's candidates."""

    ids: dict[Text, RunId]
    """The run of each candidate that is still in the race."""
    guess: list[Score] = []
    """The proxies' scores on this scene, where they serve as a control variate."""
    others: list[list[Score]] = []
    """Their scores on other scenes, which were drawn in the same way, and for this one alone."""


class EnvelopeFrozen(Event, name="envelope_frozen"):
    """The runs with the purpose `envelope` that follow are drawn from inside this rule."""

    rule: Text
    share: Share
    """Of service."""
    tests: Annotated[int, Field(ge=1, lt=2**63)]
    """How many runs are to test it."""
    risk: Annotated[Share, Field(gt=0)]
    """Its part of the chance of a wrong bound, which all tries share."""


class Decided(Event, name="decided"):
    """The campaign has its answer, and starts no more target runs. A further result or a change opens it again."""

    answer: Text


class ProxyRequest(Section):
    """A proxy run that is to be made."""

    numbering: Annotated[Numbering, Strict(False)]
    number: Whole
    purpose: Annotated[Purpose, Strict(False)]
    batch: Whole
    scenario: Scenario = {}
    row: Whole | None = None
    reason: Text = ""
    setting: dict[Text, float] = {}
    """Of a calibrated proxy's uncertain values."""

    @property
    def key(self) -> tuple[Numbering, int]:
        return self.numbering, self.number


class Requested(Event, name="requested"):
    """Proxy runs that the next batch waits for."""

    system: Word
    runs: list[ProxyRequest]


class Rerun(Section):
    """Runs of one scenario: with the nominal setting if `nominal`, with its held-out one, and then with others."""

    scenario: Scenario = {}
    row: Whole | None = None
    count: Annotated[int, Field(ge=1, le=10_000)]
    nominal: bool = False

    @property
    def stored(self) -> tuple[Scenario, int | None]:
        return self.scenario, self.row


class RerunsPlanned(Event, name="reruns_planned"):
    """A stage of calibration: runs of a proxy on the target's scenarios, numbered in this order."""

    system: Word
    after: Whole
    """The number before the first."""
    batch: Whole
    reruns: list[Rerun]
    held_out: SettingColumns
    """For each of `reruns`, the setting that the target's other scenarios gave."""
    settings: SettingColumns
    """The other runs take these in turn."""

    @property
    def end(self) -> int:
        return self.after + sum(rerun.count for rerun in self.reruns)


class Calibrated(Event, name="calibrated"):
    """The posterior of a proxy's uncertain values, as a driver fitted it."""

    system: Word
    period: Whole = 0
    version: Text = ""
    """Of the target."""
    basis: list[Whole]
    """How many results, corrections and reruns there were. A new fit is due when these change."""
    scenarios: Whole = 0
    """That it rests on."""
    draws: SettingColumns
    centre: dict[Text, float]
    """The setting of the runs that the search asks for."""
    fill_end: Whole = 0
    """The fill may run up to this number. Its runs beyond the last posterior's take these draws in turn."""
    last: bool = False
    """No rerun is to follow, so the fill has the rest of the budget."""
    seconds: float = 0.0
    """That the fit took."""


class Screened(Event, name="screened"):
    """One stage of choosing proxy runs for the next batch is done."""

    seconds: float = 0.0


class ReplayPlanned(Event, name="replay_planned"):
    """This folder is a replay, and all its runs are proposed."""


class Judged(Event, name="judged"):
    """The replay has given its verdicts."""


class ShrinkGoal(Section):
    """A failure to make milder, and the way in which it must still fail."""

    id: RunId
    requirements: list[Text]
    kinds: list[Text] = []


class ShrinkPlanned(Event, name="shrink_planned"):
    """Allows target runs for a shrink, and makes it the current one. A later event with its number replaces it."""

    number: Whole
    goals: list[ShrinkGoal]
    by_mode: bool = False
    """The goals are the mildest failure of each mode, and no run that the user named."""
    runs: Whole
    """The allowance, those already made included."""
    failures: Whole = 0
    """How many the campaign had found when the goals were chosen."""


class ShrinkExhausted(Event, name="shrink_exhausted"):
    """No milder scenario is left to try for this failure."""

    number: Whole
    id: RunId


# The life of a target run


class RunEvent(Event):
    id: RunId


class Handed(RunEvent, name="handed"):
    """It is on a run sheet, or an operator has taken it, so no driver starts it."""

    version: Text = ""
    """Of the target. A run on a sheet belongs to the version under which it was last handed out."""
    to: Text = ""
    """The operator who took it on the live page. No other operator is given it."""
    device: Text = ""
    """A random name of that operator's browser, since two people may give one name."""


class Approved(RunEvent, name="approved"):
    """It was held, and may start."""


class Skipped(RunEvent, name="skipped"):
    """It is dropped, and uses no budget."""


class Started(RunEvent, name="started"):
    """An attempt is about to be sent to a worker."""

    version: Text = ""
    receipt: Annotated[str, Field(pattern=r"^([\w-]+\.[0-9]+)?$")] = ""
    """The name of the attempt's receipts. Empty where the worker can't reach the folder, and leaves none."""
    files: str = ""
    """The attempt's folder, relative to the campaign's."""


class Released(RunEvent, name="released"):
    """The attempt never began, or may be repeated. The run is `pending` again."""


class Lost(RunEvent, name="lost"):
    """The attempt was cut off, and nobody knows how far it came. The run is `unknown`."""

    cause: Text


class Edited(RunEvent, name="edited"):
    """A person ran other values than were proposed."""

    scenario: Scenario


class Finished(RunEvent, name="finished"):
    """Its outcome. Only `Transaction.record_outcome` makes this event."""

    outcome: Outcome


class Rescored(RunEvent, name="rescored"):
    """Its outcome with what it lacked: the value for a later requirement, or one that was told later."""

    outcome: Outcome


class Amended(RunEvent, name="amended"):
    """A correction. The old outcome stays on record."""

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


class Attached(RunEvent, name="attached"):
    """A person's note or file. It changes no result."""

    note: Text = ""
    file: Annotated[str, Field(pattern=r"^(attachments/[\w-]+/\w[\w.-]*)?$")] = ""
    """Relative to the campaign's folder."""


class ReceiptsSetAside(Event, name="receipts_set_aside"):
    """Receipts that belong to no attempt in this ledger, and don't say which scenario they are for."""

    receipts: list[Text]
    ids: list[RunId] = []
    """Of runs that these show to have been made. A run that is proposed with such an id is `unknown` at once."""


# The driver


class DriverStarted(Event, name="driver_started"):
    """A driver has taken over the folder. Any earlier one writes no more."""

    token: str
    """Random, and also in the driver's heartbeat."""
    host: Text


class StopRequested(Event, name="stop_requested"):
    """`weakspot stop` was given. It may come before `DriverStarted`, while the driver still starts its cluster."""

    token: str
    """Of the driver that is to stop."""


class DriverStopped(Event, name="driver_stopped"):
    """The driver has ended."""

    reason: Text = ""
    """Why it stopped short, if it did."""
    filled: bool = False
    """The proxies' budgets were spent."""
