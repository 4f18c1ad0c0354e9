"""The campaign file as a typed model."""

import math
import re
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from orchestrator.campaign.compare import Compare
from orchestrator.campaign.requirements import Requirement, Requirements
from orchestrator.scenarios.domain import CANDIDATE, Scenario
from orchestrator.scenarios.parameters import Parameter, flattened
from orchestrator.scenarios.rows import PoolFile
from orchestrator.scenarios.section import Name, Positive, Section
from orchestrator.scenarios.signals import feature_of

TARGET = "target"
PROXY = "proxy"
MAX_REQUIREMENTS = 50
MAX_RUNS = 100_000_000
MAX_VECTORIZED = 2**20
PARTS_OF_A_BUDGET = 3  # calibration gets one
_LEAST_CALIBRATED_SCENARIOS = 5
COMMAND_VALUES = ("id", "seed", "run_dir", "worker")
CODE = re.compile(r".+:[^\W\d][\w.]*")
RUNTIME_ENV_KEYS = (
    "env_vars",
    "pip",
    "uv",
    "conda",
    "working_dir",
    "py_modules",
    "py_executable",
    "image_uri",
)

Count = Annotated[int, Field(ge=1, le=MAX_RUNS)]


def least_reruns(values: int) -> int:
    """Of one scenario, for it to enter the fit of so many uncertain values."""
    return 3 * (values + 2)


def tests_to_show(level: float, risk: float) -> int:
    """The runs that must all pass, for a failure rate of `level` to explain them with a chance of at most `risk`."""
    return math.ceil(math.log(risk) / math.log1p(-level) - 1e-9)


def least_budget(values: int) -> int:
    return PARTS_OF_A_BUDGET * _LEAST_CALIBRATED_SCENARIOS * least_reruns(values)


@dataclass(frozen=True)
class SystemKind:
    """What the rest of weakspot needs to know of a kind of system. `campaign.systems` checks and calls each."""

    key: str  # of the campaign file, which selects it
    hosted: bool = False  # it is code that runs in a worker's child process, is timed, and may leave files
    automatic: bool = True  # its results come without a person
    precomputed: bool = False  # its results exist already, and cost no time to read
    keeps_proxy_files: bool = False  # unless `keep_files` says otherwise


KINDS = (
    SystemKind("python", hosted=True),
    SystemKind("plugin", hosted=True),
    SystemKind("command", hosted=True, keeps_proxy_files=True),
    SystemKind("column", precomputed=True),
    SystemKind("manual", automatic=False),
)


class System(Section):
    python: Name | None = Field(
        default=None, description="`file.py:name` or `module:name`: a function or a class."
    )
    command: Annotated[list[str], Field(min_length=1)] | None = Field(
        default=None, description="A program and its arguments, run with no shell."
    )
    plugin: Name | None = Field(
        default=None, description="The name of a kind of system that an installed package provides."
    )
    column: Name | None = Field(default=None, description="The pool's column that holds the result.")
    columns: Annotated[dict[Name, Name], Field(min_length=1)] | None = Field(
        default=None,
        description="In place of `column`: the pool's column for each metric, and perhaps for `kind`.",
    )
    manual: bool = Field(default=False, description="Results are entered with `tell` or `import`.")
    runs: Count | None = Field(default=None, description="The budget in runs. The target must have one.")
    seconds: Positive | None = Field(
        default=None,
        description="The budget in seconds, summed over the workers. For `python` and `command`.",
    )
    timeout: Positive | None = Field(
        default=None, description="Seconds for one run or vectorized call, after which it is an error."
    )
    workers: Count | Literal["auto"] = Field(
        default="auto", description='Runs at once, or "auto". A target has 1 unless it says otherwise.'
    )
    vectorized: Annotated[int, Field(ge=1, le=MAX_VECTORIZED)] | None = Field(
        default=None, description="A `python` system takes arrays, with up to this many scenarios in a call."
    )
    restart_every: Count | None = Field(
        default=None, description="Runs after which a worker's processes are ended and started anew."
    )
    options: dict[str, Any] = Field(
        default={}, description="Keyword arguments for a `python` class or function, or for a `plugin`."
    )
    version: str = Field(default="", description="Names the build. Only its own results are counted.")
    compatible: list[str] = Field(
        default=[], description="Earlier versions whose results count as this one's."
    )
    keep_files: bool | None = Field(
        default=None,
        description="Keep each run's output and files. Default: true, except for a `python` proxy.",
    )
    interpreter: Name | None = Field(
        default=None, description="The path of another Python for a `python` system."
    )
    cpus: Annotated[float, Field(ge=0)] = Field(default=1, description="CPUs for each worker.")
    gpus: Annotated[float, Field(ge=0)] = Field(default=0, description="GPUs for each worker; fractions too.")
    resources: dict[str, Positive] = Field(default={}, description="Ray custom resources for each worker.")
    runtime_env: dict[str, Any] = Field(default={}, description="A Ray runtime environment.")
    secrets: list[Annotated[str, Field(pattern=r"^[^=]+$")]] = Field(
        default=[],
        description="Environment variables that this system alone gets from the driver. Their values are not recorded.",
    )

    calibrate: dict[Name, Parameter] | None = Field(
        default=None,
        description="A proxy's uncertain values, written like parameters. They are fitted to the target's runs.",
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (
            sum(map(bool, (self.python, self.command, self.plugin, self.column, self.columns, self.manual)))
            != 1
        ):
            raise ValueError(
                "give exactly one of `python`, `command`, `plugin`, `column` (or `columns`) and `manual = true`"
            )
        if self.python and not CODE.fullmatch(self.python):
            raise ValueError('write `python` as "file.py:name" or "module:name"')
        if not (self.python or self.plugin) and (self.options or self.interpreter):
            raise ValueError(
                "`options` and `interpreter` belong to `python` and `plugin` systems; remove them"
            )
        if self.vectorized and not (self.python or self.plugin):
            raise ValueError("only a `python` or `plugin` system can be `vectorized`; remove that key")
        if self.vectorized and self.keep_files:
            raise ValueError(
                "the runs of one `vectorized` call have no folders of their own; remove `keep_files`"
            )
        if self.restart_every and not self.kind.hosted:
            raise ValueError("only `python` and `command` systems are started, so remove `restart_every`")
        if self.calibrate and not self.kind.hosted:
            raise ValueError(
                "calibration runs the proxy again with other values, which only a `python`, `command` or `plugin` "
                "system can do; remove `calibrate`"
            )
        if self.seconds and not self.kind.hosted:
            raise ValueError(
                "only `python` and `command` runs are timed, so `seconds` wouldn't hold; use `runs`"
            )
        return self

    @model_validator(mode="after")
    def _as_ray_takes_it(self) -> Self:
        for amount in (self.cpus, self.gpus, *self.resources.values()):
            if 0 < amount < 1e-4 or (amount > 1 and amount % 1):
                raise ValueError(
                    "`cpus`, `gpus` and `resources` are whole numbers, or shares from 0.0001 to 1"
                )
        if {"CPU", "GPU", "memory", "object_store_memory"} & set(self.resources):
            raise ValueError("`resources` is for custom resources; use `cpus` and `gpus`")
        for key in self.runtime_env.keys() - RUNTIME_ENV_KEYS:
            # Ray takes any key, since a plug-in may know it, and so it ignores a misspelt one.
            if meant := get_close_matches(key.lower(), RUNTIME_ENV_KEYS, n=1, cutoff=0.75):
                raise ValueError(f"runtime_env.{key}: unknown key. Did you mean {meant[0]!r}?")
        variables = self.runtime_env.get("env_vars", {})
        if not isinstance(variables, dict) or not all(
            re.fullmatch("[^=]+", name) and isinstance(value, str) for name, value in variables.items()
        ):
            raise ValueError('`runtime_env.env_vars` is a table of texts, such as { THREADS = "1" }')
        return self

    @field_validator("calibrate")
    @classmethod
    def _values_are_numbers(cls, values: dict[str, Parameter] | None) -> dict[str, Parameter] | None:
        for name, value in (values or {}).items():
            if value.choices:
                raise ValueError(
                    f"{name} has `choices`, and only numbers are fitted. Give it `low` and `high`, with `integer` "
                    "or a `step` if need be; or give each choice a proxy of its own"
                )
            for key in ("when", "points", "periodic", "changeover"):
                if getattr(value, key):
                    raise ValueError(
                        f"{name} is one plain number, the same in every scenario; remove its `{key}`"
                    )
        return values or None

    @property
    def kind(self) -> SystemKind:
        return next(kind for kind in KINDS if getattr(self, kind.key) or (kind.precomputed and self.columns))

    @property
    def playable(self) -> bool:
        """Whether a benchmark can run it inside its own process."""
        return self.kind.precomputed or bool((self.python or self.plugin) and not self.interpreter)

    def counts(self, version: str) -> bool:
        return version == self.version or version in self.compatible


class Target(System):
    runs: Count = Field(description="The budget in runs, the initial ones included.")
    workers: Count | Literal["auto"] = Field(default=1, description='Runs at once, or "auto".')
    repeatable: bool = Field(
        default=False,
        description="A simulation: a cut-off run is run again unasked, and campaigns don't take turns.",
    )
    confirm: bool = Field(default=False, description="Hold each run until `weakspot approve`.")
    replicates: Count = Field(default=1, description="Runs of each scenario, each with its own seed.")
    scorer: Name | None = Field(
        default=None,
        description="`file.py:name`: a function that scores a log file that `tell` or `import` is given.",
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.calibrate:
            raise ValueError("it is the proxy that is fitted to the target; move this to [proxy.calibrate]")
        if self.confirm and self.manual:
            raise ValueError("a run sheet waits for no approval, so `confirm` wouldn't hold; remove it")
        if self.vectorized and not self.repeatable:
            raise ValueError(
                "a `vectorized` call that raises is split and run again, so the target needs `repeatable = true`"
            )
        if self.scorer and not CODE.fullmatch(self.scorer):
            raise ValueError('write `scorer` as "file.py:name" or "module:name"')
        return self


class Search(Section):
    strategy: Name = Field(default="fused", description="What picks the scenarios.")
    goal: Literal["modes", "failures", "rate", "envelope"] = Field(
        default="modes",
        description="`modes` finds and maps each way of failing; `failures` finds as many as it can; "
        "`rate` measures how often it fails; `envelope` shows a region to be safe.",
    )
    level: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        default=None,
        description="The failure rate to get under, such as 0.05, with the goal `envelope` or `rate`.",
    )
    confidence: Annotated[float, Field(ge=0.5, le=0.9999)] = Field(
        default=0.95, description="Of every interval and verdict."
    )
    initial: Annotated[int, Field(ge=0)] | None = Field(
        default=None,
        description="Random scenarios to start with. Default: a third of the budget, at most 10; 0 with `earlier`.",
    )
    batch: Count = Field(default=5, description="Scenarios chosen at a time. In a comparison, 1 by default.")
    asynchronous: bool = Field(
        default=False,
        description="A free target worker gets a run at once. A seed then no longer reproduces the campaign.",
    )
    audit: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0,
        description="The share of later scenarios that are drawn for the failure rate. The goal `rate` takes all.",
    )
    earlier: list[Name] = Field(
        default=[],
        description="Folders of earlier builds, the latest last. Their results guide the search, and never count.",
    )
    settings: dict[str, dict[str, Any]] = Field(
        default={}, description="A table of settings for each strategy."
    )

    @model_validator(mode="after")
    def _level_fits(self) -> Self:
        if self.goal == "envelope" and not self.level:
            raise ValueError(
                "an envelope needs a `level`, the failure rate to get under; add level = 0.05, say"
            )
        return self

    @property
    def luck(self) -> float:
        """The most that luck may account for, in each direction."""
        return round((1 - self.confidence) / 2, 12)

    @property
    def sure(self) -> str:
        """Such as `95%`."""
        return f"{100 * self.confidence:.6g}%"

    @property
    def stops_at_level(self) -> bool:
        return self.goal == "rate" and self.level is not None

    @property
    def audit_share(self) -> float:
        return 1.0 if self.goal == "rate" else self.audit


class TraceLayout(Section):
    """What a log doesn't say itself."""

    time: Name | None = Field(
        default=None,
        description="The column that holds the time, if it is not `time`, `timestamp` or the like.",
    )
    unit: Literal["ns", "us", "ms", "s", "min", "h"] | None = Field(
        default=None,
        description="Of that column, where the log names none: `ns`, `us`, `ms`, `s`, `min` or `h`.",
    )
    signals: dict[Name, Name] = Field(
        default={}, description="For each signal's name in the formulas, its column or channel in the log."
    )

    @field_validator("signals")
    @classmethod
    def _time_is_no_signal(cls, signals: dict[str, str]) -> dict[str, str]:
        if "time" in signals:
            raise ValueError("name the time's column with `time`, beside `signals`")
        return signals


@cache
def _choice_of(*names: str) -> Parameter:
    return Parameter(choices=list(names))


class Campaign(Section):
    name: Annotated[str, Field(min_length=1, max_length=100)] = Field(
        description="Names the folder and the MLflow experiment. Default: the file's name."
    )
    seed: Annotated[int, Field(ge=0, lt=2**63)] = Field(default=0, description="Fixes every random choice.")
    constraints: list[str] = Field(default=[], description="Conditions that every scenario must meet.")
    failure: Requirement | None = None
    requirements: dict[str, Requirement] = {}
    space: dict[Name, Parameter] | None = None
    pool: PoolFile | None = None
    proxy: System | None = None
    proxies: dict[str, System] = {}
    target: Target
    search: Search = Search()
    trace: TraceLayout = TraceLayout()
    compare: Compare | None = None

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_a_comparison(cls, table: Any) -> Any:
        """It looks after each scene. With a metric and no requirement, a run fails in its range's worse half."""
        if not isinstance(table, dict) or not isinstance(compare := table.get("compare"), dict):
            return table
        if isinstance(search := table.get("search", {}), dict):
            table = table | {"search": {"batch": 1} | search}
        metric, worst, best = map(compare.get, ("metric", "worst", "best"))
        if (
            metric
            and isinstance(worst, int | float)
            and isinstance(best, int | float)
            and "requirements" not in table
        ):
            table = {
                "failure": {"metric": metric, "below" if worst < best else "above": (worst + best) / 2}
            } | table
        return table

    @field_validator("requirements", mode="before")
    @classmethod
    def _metric_defaults_to_name(cls, tables: Any) -> Any:
        if not isinstance(tables, dict):
            return tables
        return {name: {"metric": name, **t} if isinstance(t, dict) else t for name, t in tables.items()}

    @model_validator(mode="after")
    def _requirements_fit(self) -> Self:
        if bool(self.failure) == bool(self.requirements):
            raise ValueError("failure: give either [failure], or one [requirements.NAME] or more")
        if len(self.requirements) > MAX_REQUIREMENTS:
            raise ValueError(
                f"requirements: there may be {MAX_REQUIREMENTS}; join some, or split the campaign"
            )
        keys = self.all_requirements.keys_by_metric
        for name, requirement in self.requirements.items():
            if not re.fullmatch(r"\w[\w -]{0,59}", name):
                raise ValueError(
                    f"requirements.{name}: name it with up to 60 letters, digits, spaces, _ and -"
                )
            if keys[requirement.metric] != requirement.key:
                raise ValueError(
                    f"requirements.{name}: {requirement.metric!r} names two different values; rename one"
                )
        for name, system in self.systems.items():
            if system.kind.precomputed and (problem := self._columns_problem(system)):
                raise ValueError(f"{self.key_of(name)}.{problem}")
        return self

    def _columns_problem(self, system: System) -> str | None:
        metrics, columns = self.all_requirements.keys_by_metric, system.columns
        if not self.pool:
            return f"{'columns' if columns else 'column'}: a `column` system needs a [pool]"
        if columns is None and len(metrics) > 1:
            example = ", ".join(f'{name} = "COLUMN"' for name in metrics)
            return f"column: the requirements need several values, so write columns = {{ {example} }}"
        if columns and not columns.keys() & metrics.keys():
            return f"columns: it gives no value that a requirement judges; name a column for {', '.join(metrics)}"
        return None

    def result_columns(self, system: System) -> dict[str, str]:
        """The pool's columns that hold its results, by the metric's name or `kind`."""
        return system.columns or (
            {self.all_requirements.first.metric: system.column} if system.column else {}
        )

    @property
    def all_requirements(self) -> Requirements:
        """`[failure]` is one requirement, which is named after its metric."""
        by_name = {self.failure.metric: self.failure} if self.failure else self.requirements
        return Requirements(by_name, self.trace.model_dump(exclude_defaults=True))

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if re.search(r"[/\\\x00-\x1f]", self.name) or not self.name.strip(". "):
            raise ValueError(f"name: {self.name!r} can't name a folder; leave out slashes")
        if bool(self.space) == bool(self.pool):
            raise ValueError("give either [space], with one parameter or more, or [pool]")
        if len(self.scalars) < sum(each.points or 1 for each in self.parameters.values()):
            raise ValueError("space: a parameter has the name of a signal's point; rename it")
        if self.proxy and self.proxies:
            raise ValueError("give either [proxy] or [proxies.NAME], not both")
        for name in self.proxies:
            if name.lower() == TARGET or not re.fullmatch(r"\w[\w-]{0,59}", name):
                raise ValueError(f"proxies.{name}: use letters, digits, _ and -, and not the name 'target'")
        if len({name.casefold() for name in self.proxies}) < len(self.proxies):
            raise ValueError(
                "proxies: two names differ only in letter case, and some disks can't tell; rename one"
            )
        for name, system in self.systems.items():
            if system.kind.hosted and self.space and not (system.runs or system.seconds):
                raise ValueError(f"{self.key_of(name)}: give it a budget with `runs` or `seconds`")
        return self

    @property
    def proxy_systems(self) -> dict[str, System]:
        return {PROXY: self.proxy} if self.proxy else self.proxies

    @property
    def systems(self) -> dict[str, System]:
        return {TARGET: self.target, **self.proxy_systems}

    @property
    def hosted_systems(self) -> dict[str, System]:
        """Those that are code, which workers run."""
        return {name: system for name, system in self.systems.items() if system.kind.hosted}

    @property
    def calibrated(self) -> dict[str, dict[str, Parameter]]:
        """The uncertain values of each proxy that has any."""
        return {name: system.calibrate for name, system in self.proxy_systems.items() if system.calibrate}

    @property
    def learns_from_traces(self) -> bool:
        """Whether the search reads the target's."""
        return bool(self.calibrated) or any(each.alternatives for each in self.all_requirements.values())

    @property
    def domain_key(self) -> str:
        """The table in the file that gives the scenarios."""
        return "space" if self.space else "pool"

    def unit(self, name: str) -> str:
        """Of a parameter, or of a signal's point or window."""
        name = feature_of(name)
        parameter = (self.space or {}).get(name) or self.scalars.get(name)
        return parameter.unit if parameter else ""

    @property
    def scalars(self) -> dict[str, Parameter]:
        """The space's parameters, with each signal's points in its place."""
        return flattened(self.parameters)

    @property
    def candidates(self) -> list[str]:
        return self.compare.candidates if self.compare else []

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The space's; and last, in a comparison, the candidate."""
        if self.space and self.compare:
            return self.space | {CANDIDATE: _choice_of(*self.candidates)}
        return self.space or {}

    def key_of(self, system: str) -> str:
        """The table in the file that describes this system."""
        return f"proxies.{system}" if system in self.proxies else system

    @property
    def scenario_budget(self) -> int:
        return math.ceil(self.target.runs / self.target.replicates)

    @property
    def initial(self) -> int:
        search, wanted = self.search, 0 if self.compare else self.search.initial
        if wanted is None:
            informed = search.earlier and search.strategy == "fused" and not search.audit_share
            wanted = 0 if informed else max(1, min(10, self.scenario_budget // 3))
        return min(wanted, self.scenario_budget)

    def scenario_problem(self, scenario: Scenario, row: int | None) -> str | None:
        """Why this can't be a scenario of the campaign, whatever its bounds are."""
        if not self.space:
            return "the scenario is empty" if row is None and not scenario else None
        scalars = self.scalars
        always = {name for name, parameter in scalars.items() if parameter.when is None}
        if row is not None or not always <= scenario.keys() <= scalars.keys():
            return f"a scenario has the values {', '.join(scalars)}"
        for name, value in scenario.items():
            if not scalars[name].kind.has_type(value):
                return f"{value!r:.60} is no value of {name}"
        return None

    def as_table(self) -> dict[str, Any]:
        """All that the file says. Defaults are written out, so that a folder keeps its meaning."""
        return self.model_dump(mode="json", exclude_none=True)
