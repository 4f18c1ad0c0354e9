"""From a campaign file or a task's name to a checked campaign and its domain."""

import copy
import hashlib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pydantic import BaseModel, ValidationError

from orchestrator import plugins
from orchestrator.campaign import model
from orchestrator.campaign.formulas import likely_mistake
from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError, suggest
from orchestrator.formatting import counted
from orchestrator.kinds import KIND
from orchestrator.scenarios.candidates import PLACEHOLDER, columns_named, crossed
from orchestrator.scenarios.conditions import ParameterError
from orchestrator.scenarios.constraints import Constraint
from orchestrator.scenarios.domain import CANDIDATE, Domain
from orchestrator.scenarios.space import Space
from orchestrator.tables.grid import read_bytes

if TYPE_CHECKING:
    from orchestrator.scenarios.pool import Pool
    from orchestrator.strategies.base import Strategy


# Turning a validation error into a message that names the line, the key and the cure.


SECTIONS: dict[str, type[BaseModel]] = {
    "failure": model.Requirement,
    "requirements": model.Requirement,
    "pool": model.PoolFile,
    "search": model.Search,
    "compare": model.Compare,
    "trace": model.TraceLayout,
    "target": model.Target,
    "proxy": model.System,
    "proxies": model.System,
    "space": model.Parameter,
}
UNION_BRANCHES = re.compile(r"constrained-int|literal\[.*|\[key\]")
SYNONYMS = {"min": "low", "max": "high", "values": "choices", "budget": "runs", "cmd": "command"}
WORDING = {
    "missing": "it is missing; add it",
    "model_type": "it must be a table of keys",
    "dict_type": "it must be a table of keys",
    "list_type": 'it must be a list, such as ["a", "b"]',
    "float_type": "it must be a number, without quotes",
    "int_type": "it must be a whole number, without quotes",
    "string_type": "it must be a text in quotes",
    "bool_type": "it must be true or false, without quotes",
}


def line_of(text: str, key: Sequence[str]) -> int | None:
    """The line of the TOML text that names the most of this key."""
    table: list[str] = []
    best, depth = None, 0
    for number, line in enumerate(text.splitlines(), 1):
        if found := re.match(r"\s*(?:\[+([^\]]+)\]|([^=#]+)=)", line):
            parts = [part.strip(" \t\"'") for part in (found[1] or found[2]).split(".")]
            table, here = (parts, parts) if found[1] else (table, table + parts)
            shared = min(len(here), len(key))
            if here[:shared] == list(key[:shared]) and shared > depth:
                best, depth = number, shared
    return best


def explain(error: ValidationError, settings: type[BaseModel] | None = None) -> list[tuple[list[str], str]]:
    """Each faulty key with its problem; an unknown key first, as it often explains a missing one."""
    problems: dict[tuple[str, ...], str] = {}
    for item in sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden"):
        key = tuple(str(part) for part in item["loc"] if not UNION_BRANCHES.fullmatch(str(part)))
        problems.setdefault(key, _problem(key, item, settings))
    return [(list(key), problem) for key, problem in problems.items()]


def _problem(key: tuple[str, ...], item: Any, settings: type[BaseModel] | None) -> str:
    if item["type"] == "extra_forbidden":
        section = settings or (SECTIONS[key[0]] if len(key) > 1 else model.Campaign)
        section = model.Parameter if key[-3:-2] == ("calibrate",) else section
        if SYNONYMS.get(key[-1]) in section.model_fields:
            return f"unknown key. Did you mean {SYNONYMS[key[-1]]!r}?"
        homes = [f"in [{name}]" for name, known in SECTIONS.items() if key[-1] in known.model_fields]
        if key[-1] in model.Campaign.model_fields:
            homes.append("at the top, above the first table")
        if homes and not settings and not get_close_matches(key[-1], section.model_fields, cutoff=0.8):
            return f"unknown key here. It belongs {homes[0]}."
        return f"unknown key. {suggest(key[-1], section.model_fields)}"
    if item["type"] == "model_type" and key[:1] == ("space",):
        return "write a range as { low = 0, high = 1 }, and a list or one value as { choices = [...] }"
    if item["type"] == "model_type" and key[-2:-1] == ("calibrate",):
        return "write its range and today's setting, as in { low = 0, high = 1, nominal = 0.5 }"
    if key[-1:] == ("workers",):
        return f'it must be a whole number from 1, or "auto"; found {item["input"]!r}'
    if item["type"] == "value_error":
        return str(item["ctx"]["error"])
    problem = WORDING.get(item["type"], re.sub(r"^\w+ should", "it must", item["msg"]))
    return problem if item["type"] == "missing" else f"{problem}; found {item['input']!r:.60}"


# How large a campaign may be. These are no part of its model, so that a folder always opens.


MAX_PARAMETERS = 1_000
MAX_CHOICES = 1_000  # of one parameter
MAX_ALL_CHOICES = 5_000
MAX_CONSTRAINTS = 1_000
MAX_PROXIES = 20
MAX_CALIBRATED = 12  # values of one proxy
MAX_REPLICATES = 1_000
MAX_BATCH = 10_000  # scenarios
MAX_PLANNED = 100_000  # target runs at a time


def _sizes(campaign: Campaign) -> Iterator[tuple[str, int, int, str, str]]:
    """Each limited key, with its count, the limit, what is counted, and the cure."""
    space, replicates = campaign.space or {}, campaign.target.replicates
    choices = {name: len(parameter.choices or ()) for name, parameter in space.items()}
    as_pool = "list the scenarios in a [pool]"
    yield "space", len(campaign.scalars), MAX_PARAMETERS, "parameters", f"vary fewer, or {as_pool}"
    for name, count in choices.items():
        yield f"space.{name}", count, MAX_CHOICES, "choices", f"give a range with a `step`, or {as_pool}"
    yield "space", sum(choices.values()), MAX_ALL_CHOICES, "choices in all", f"give fewer, or {as_pool}"
    yield "constraints", len(campaign.constraints), MAX_CONSTRAINTS, "constraints", as_pool
    yield "proxies", len(campaign.proxies), MAX_PROXIES, "proxies", "keep the best of them"
    for name, values in campaign.calibrated.items():
        cure = "hold the best known of them fixed in the proxy"
        yield f"{campaign.key_of(name)}.calibrate", len(values), MAX_CALIBRATED, "uncertain values", cure
    yield "target.replicates", replicates, MAX_REPLICATES, "replicates", "ask for fewer"
    batch = min(campaign.search.batch, campaign.scenario_budget)
    yield "search.batch", batch, MAX_BATCH, "scenarios in a batch", "make it smaller"
    for key, scenarios in (("search.batch", batch), ("search.initial", campaign.initial)):
        yield key, scenarios * replicates, MAX_PLANNED, "runs at a time", "make it smaller"


MAX_FILE_BYTES = 2**22
# Texts that may look like numbers: 2.10 is not 2.1.
LABEL = re.compile(r"name|(target|proxy|proxies\.[^.]+)\.version")
CONDITIONS = ("above", "below", "holds")  # a requirement has one of them
NO_TEXT = re.compile("[\0\ud800-\udfff]")


@dataclass(frozen=True)
class Source:
    """Where a campaign came from."""

    home: Path  # paths in the campaign are relative to it
    file: Path | None = None
    task: str | None = None
    text: str = ""
    overridden: tuple[str, ...] = ()
    recorded: bool = False  # the campaign comes from a folder's record
    recorded_digest: str = ""  # of its file then

    @property
    def working_folder(self) -> Path:
        """Where systems run. A built-in task's own folder is part of the installation."""
        return Path.cwd() if self.task else self.home

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()[:16]

    def describe(self, key: list[str], problem: str) -> str:
        dotted = ".".join(key)
        if not key and (named := re.match(r"([\w.-]+): ", problem)):
            key = named[1].split(".")
        place = str(self.task or self.file or "The campaign")
        if any(f"{'.'.join(key)}.".startswith(f"{name}.") for name in self.overridden):
            place += ", as overridden"
        elif not self.task and (line := line_of(self.text, key)):
            place += f", line {line}"
        ending = "" if problem.endswith((".", "?", '"]')) else "."  # a list is there to be pasted
        return ": ".join(filter(None, (place, dotted, problem))) + ending

    def error(self, key: str, problem: str) -> InputError:
        return InputError(self.describe(key.split(".") if key else [], problem))


@dataclass(frozen=True)
class ResolvedCampaign:
    campaign: Campaign
    domain: Domain
    source: Source

    @property
    def notices(self) -> dict[str, bool]:
        """What the user should know of a pool before a run, each with whether it calls for a decision."""
        return cast("Pool", self.domain).notices if self.campaign.pool else {}

    def never_drawn(self) -> list[str]:
        return self.domain.never_drawn() if isinstance(self.domain, Space) else []

    def strategy(self) -> "Strategy":
        """The campaign's strategy with its settings. This imports it, which may take seconds."""
        search = self.campaign.search
        kind = plugins.load("strategies", search.strategy)
        try:
            return kind(kind.settings_type.model_validate(search.settings.get(search.strategy, {})))
        except ValidationError as error:
            table = ["search", "settings", search.strategy]
            lines = [
                self.source.describe(table + key, text) for key, text in explain(error, kind.settings_type)
            ]
            raise InputError("\n".join(lines)) from None


def parse_override(text: str) -> tuple[str, Any]:
    """`target.runs=40`. A value that is no TOML is taken as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as target.runs=40.")
    key = key.strip()
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value
    return key, value.strip() if LABEL.fullmatch(key) and not isinstance(parsed, str) else parsed


def read_source(name: str | Path) -> tuple[dict[str, Any], Source]:
    path, task = Path(name), None
    if not path.is_file():
        if path.is_dir() and (path / "campaign.toml").is_file():
            path /= "campaign.toml"
        elif str(name) in plugins.names("tasks"):
            path, task = plugins.task_file(str(name)), str(name)
        else:
            nearby = [*plugins.names("tasks"), *map(str, path.parent.glob("*.toml"))]
            raise InputError(f"{name} is no campaign file and no built-in task. {suggest(str(name), nearby)}")
    text = _read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Text needs plain double quotes; a number needs a decimal point; a path needs / or 'single quotes'."
        raise InputError(f"{path} is no valid TOML: {error}.{hint}") from None
    table.setdefault("name", task or path.stem)
    return table, Source(path.parent.resolve(), path, task, text)


def _read_text(path: Path) -> str:
    """TOML is UTF-8 by its standard."""
    try:
        text = read_bytes(path, MAX_FILE_BYTES).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line, byte = error.object.count(b"\n", 0, error.start) + 1, error.object[error.start]
        raise InputError(
            f"{path}, line {line}: the byte 0x{byte:02X} is no UTF-8, which TOML requires. "
            "Save the file as UTF-8, and check the letters on that line."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load_campaign(name: str | Path, overrides: Mapping[str, Any] | None = None) -> ResolvedCampaign:
    """`overrides` maps dotted keys to values: {"target.runs": 40}."""
    table, source = read_source(name)
    campaign, source = validate(table, source, overrides or {})
    return ResolvedCampaign(campaign, build_domain(campaign, source), source)


def validate(
    table: Mapping[str, Any], source: Source, overrides: Mapping[str, Any]
) -> tuple[Campaign, Source]:
    source = replace(source, overridden=tuple(overrides))
    table = copy.deepcopy(dict(table))
    for key, value in overrides.items():
        _override(table, key, value, source)
    for path in _broken_texts(table, []):
        raise InputError(source.describe(path, "it holds a NUL, or bytes that are no UTF-8; type it again"))
    try:
        campaign = Campaign.model_validate(table)
    except ValidationError as error:
        raise InputError("\n".join(source.describe(*problem) for problem in explain(error)[:10])) from None
    for key, count, limit, what, cure in _sizes(campaign):
        if count > limit:
            raise source.error(key, f"{count:,} {what} are over the limit of {limit:,}; {cure}")
    for name, requirement in campaign.all_requirements.items():
        if requirement.holds and (mistake := likely_mistake(requirement.holds)):
            raise source.error("failure.holds" if campaign.failure else f"requirements.{name}.holds", mistake)
    for key, problem in _decision_problems(campaign):
        raise source.error(key, problem)
    search = campaign.search
    named = [("search.strategy", search.strategy), *((f"search.settings.{n}", n) for n in search.settings)]
    for key, strategy in named:
        if strategy not in plugins.names("strategies"):
            hint = suggest(strategy, plugins.names("strategies"))
            raise source.error(key, f"there is no strategy {strategy!r}. {hint}")
    for name, system in campaign.systems.items():
        try:
            json.dumps([system.options, system.runtime_env], allow_nan=False)
        except (TypeError, ValueError):
            problem = "`options` and `runtime_env` hold texts, finite numbers, lists and tables; quote a date"
            raise source.error(campaign.key_of(name), problem) from None
    return campaign, source


LEAST_MAPPING = 10  # target runs before an envelope is frozen


def _decision_problems(campaign: Campaign) -> Iterator[tuple[str, str]]:
    """Of an envelope, a level and a comparison: each key that keeps it from an answer, with the cure."""
    search, target, compare = campaign.search, campaign.target, campaign.compare
    if search.goal == "envelope" and search.level and not compare:
        tests = model.tests_to_show(search.level, 1 - search.confidence)
        if target.runs < tests + LEAST_MAPPING:
            problem = (
                f"to show a failure rate under {100 * search.level:.6g}% with {search.sure} confidence takes "
                f"{tests:,} runs that all pass, and {LEAST_MAPPING} or more before them to find the region. "
                f"Give at least {tests + LEAST_MAPPING:,}, and better {tests + 40:,}; or raise search.level"
            )
            yield "target.runs", problem
    if (search.goal == "envelope" or compare) and target.replicates > 1:
        yield "target.replicates", "a further draw tells more than a replicate does; remove this key"
    if search.level and search.goal not in ("rate", "envelope") and not compare:
        yield "search.level", 'it belongs to the goal "envelope" or "rate"; set search.goal, or remove it'
    if not compare:
        return
    for key in ("goal", "level", "audit", "earlier", "initial"):
        if getattr(search, key) != model.Search.model_fields[key].default:
            yield f"search.{key}", "a comparison draws all its scenes as in service; remove this key"
    if target.runs < len(compare.candidates):
        yield "target.runs", "each scene takes a run for each candidate; raise it"
    if CANDIDATE in (campaign.space or {}):
        yield (
            f"space.{CANDIDATE}",
            "[compare] gives each run its `candidate`; remove or rename this parameter",
        )
    given = campaign.result_columns(target) or campaign.all_requirements.keys_by_metric
    if compare.metric and not target.kind.hosted and compare.metric not in given:
        cure = (
            f"add [requirements.{compare.metric}], or"
            if target.manual
            else "name its column in `columns`, or"
        )
        yield "compare.metric", f"the target gives only {', '.join(given)}; {cure} name one of those"
    if target.kind.precomputed and not any(
        PLACEHOLDER in c for c in campaign.result_columns(target).values()
    ):
        yield "target.column", f'each candidate needs a column of its own; write it as "{PLACEHOLDER}", say'


def _broken_texts(value: Any, key: list[str]) -> Iterator[list[str]]:
    """The keys of texts that no path, argument or table can hold."""
    if isinstance(value, str) and NO_TEXT.search(value):
        yield key
    for item in value if isinstance(value, list | dict) else ():
        yield from _broken_texts(item, key)
    for name, item in value.items() if isinstance(value, dict) else ():
        yield from _broken_texts(item, [*key, str(name)])


def _override(table: dict[str, Any], key: str, value: Any, source: Source) -> None:
    *parents, last = key.split(".")
    if (
        parents[:1] == ["requirements"]
        and isinstance(table.get("failure"), dict)
        and not table.get("requirements")
    ):
        short_form = table.pop("failure")  # a second requirement is added to a campaign that has one
        table["requirements"] = {short_form.get("metric", "score"): short_form}
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise source.error(key, f"{parent} is no table, so it has no keys")
    if parents[:1] in (["failure"], ["requirements"]) and last in CONDITIONS:
        for other in CONDITIONS:
            table.pop(other, None)
    table[last] = value


def build_domain(campaign: Campaign, source: Source) -> Domain:
    domain = _unchecked_domain(campaign, source)
    conditions = [*campaign.constraints, *(each.when for each in campaign.parameters.values() if each.when)]
    for text in conditions if campaign.compare else ():
        if CANDIDATE in Constraint(text, domain.choices, signals=domain.signals).parameters():
            raise source.error(
                "constraints", f"{text!r} names the candidate, but all must get the same scenes; remove it"
            )
    for name in campaign.calibrated:
        for key, problem in calibration_problems(campaign, domain, name):
            raise source.error(f"{campaign.key_of(name)}.{key}", problem)
    return domain


def calibration_problems(campaign: Campaign, domain: Domain, proxy: str) -> Iterator[tuple[str, str]]:
    system, values = campaign.systems[proxy], campaign.calibrated[proxy]
    for name, value in values.items():
        if name in (*domain.names, *domain.signals, *model.COMMAND_VALUES):
            what = (
                "a value that every run is given"
                if name in model.COMMAND_VALUES
                else "a value of the scenario"
            )
            cure = f"give this one another name, such as {name}_factor, and combine the two in the proxy"
            yield f"calibrate.{name}", f"{name} is {what} too; {cure}"
        try:
            value.kind(value).require_draws()
        except ValueError as problem:
            yield f"calibrate.{name}.distribution", str(problem)
    least = model.least_budget(len(values))
    if system.runs and system.runs < least:
        cure = "raise it, or calibrate fewer values" if len(values) > 1 else "raise it"
        yield "runs", f"fitting {counted(len(values), 'value')} takes at least {least} runs; {cure}"


def _unchecked_domain(campaign: Campaign, source: Source) -> Domain:
    if campaign.space:
        return constrained(campaign, source)
    from orchestrator.scenarios.pool_file import ResultColumns, read_pool

    assert campaign.pool
    requirements = campaign.all_requirements
    read = [item for system in campaign.systems.values() for item in campaign.result_columns(system).items()]
    patterns = [column for _, column in read]
    read = [(name, column) for name, each in read for column in columns_named(each, campaign.candidates)]
    results = ResultColumns(
        [column for _, column in read],
        {column for name, column in read if name == KIND and KIND not in requirements.keys_by_metric},
        {column for name, column in read if name in requirements.formula_names.values()},
        campaign.target.kind.precomputed,
        bool(campaign.compare),
    )
    try:
        table, layout = read_pool(campaign.pool, source.home, results)
    except InputError as error:
        raise source.error("" if str(error).startswith("pool.") else "pool.file", str(error)) from None
    if campaign.compare:
        if CANDIDATE in table.column_names:
            raise source.error(
                "pool.file", "[compare] gives each run its `candidate`; rename the column of that name"
            )
        table, layout = crossed(table, layout, campaign.candidates, patterns)
    return constrained(campaign, source, table, layout)


def constrained(
    campaign: Campaign, source: Source, table: Any = None, layout: Any = None, *, recorded: bool = False
) -> Domain:
    """A `recorded` space was checked when it was recorded. Drawing from it again could take seconds."""
    domain: Space | Pool
    try:
        if campaign.space:
            domain = Space(campaign.parameters, campaign.constraints, campaign.candidates)
        else:
            from orchestrator.scenarios import pool

            assert campaign.pool
            domain = pool.Pool(
                table,
                layout,
                campaign.constraints,
                campaign.pool.weight,
                campaign.pool.duplicates,
                campaign.candidates,
            )
        if not (recorded and campaign.space):
            domain.require_scenarios()
    except ParameterError as error:
        raise source.error(error.key, str(error)) from None
    except InputError as error:
        raise source.error("constraints", str(error)) from None
    return domain
