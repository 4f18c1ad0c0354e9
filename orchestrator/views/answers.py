"""A campaign's answers in the reader's words: the report's first screen, and the summary that `run` prints.

They state what the runs showed. What the model believes stands further down the report.
"""

from dataclasses import dataclass
from functools import cached_property

from orchestrator.campaign.model import PROXY
from orchestrator.campaign.requirements import Requirement
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.envelope.findings import EnvelopeFinding
from orchestrator.envelope.tries import runs_for_a_try
from orchestrator.formatting import counted, fine_percent, listed, number, quoted
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode, Findings, ProxyFinding
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.modes.proxy_trust import ENOUGH_PAIRS
from orchestrator.rate.interval import Rate
from orchestrator.rate.runs import interval, scenarios_meant, side_of_level
from orchestrator.store.events import Purpose
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import shrink_command, untested_notice
from orchestrator.views.status import status

LISTED_MODES = 4
MORE_RUNS = 20  # the least that a next step adds to the budget


@dataclass(frozen=True)
class Statement:
    lead: str
    rest: str = ""
    warning: bool = False

    def __str__(self) -> str:
        return f"{self.lead} {self.rest}".strip()


@dataclass(frozen=True)
class Step:
    why: str
    command: str


def simulator(name: str) -> str:
    return "The simulator" if name == PROXY else f"The simulator {name}"


def value_name(requirement: Requirement) -> str:
    return "robustness" if requirement.holds else requirement.metric


def value_label(requirement: Requirement) -> str:
    return value_name(requirement) + (f" ({requirement.unit})" if requirement.unit else "")


def with_unit(requirement: Requirement, value: float) -> str:
    return f"{number(value)} {requirement.unit}".rstrip()


def meaning(requirement: Requirement) -> str:
    said = f"{requirement.description.rstrip('.')}. " if requirement.description else ""
    if requirement.holds:
        return said.rstrip() or f"A run fails if it breaks {requirement.holds}."
    limit = with_unit(requirement, requirement.limit)
    side = f"{limit} or more" if requirement.higher_is_worse else f"under {limit}"
    return f"{said}A run fails if {requirement.metric} is {side}."


def about_mode(found: Findings, mode: FailureMode) -> Statement:
    kind = f" ({mode.kind})" if mode.kind else ""
    few = ", but the limits are rough" if mode.detail.thin else ""
    where = mode_text.where(mode.detail.rule, found, mode.mildest)
    return Statement(f"Fails{kind} {where}:", f"{mode_text.tally(mode.detail)}{few}.")


def about_failures(found: Findings) -> Statement:
    """The choice that the failures share, and those in no mode. With no mode, it says why there is none."""
    runs, failures, state = len(found.runs), int(found.failed.sum()), found.snapshot.state
    if not runs and (results := state.counted):
        why = state.requirements.unjudged(results[-1].outcome)[found.name]
        lead = f"Untested: none of the {counted(len(results), 'result')} can be judged."
        return Statement(lead, f"{results[-1].id}: {why}", warning=True)
    if not runs:
        notice = untested_notice(state)
        return Statement(notice or "The real system has no results yet.", warning=bool(notice))
    if not failures:
        worst, requirement = int(found.severity.argmax()), found.requirement
        what, value = "a margin of" if requirement.holds else requirement.metric, float(found.scores[worst])
        rest = f"The closest was {found.runs[worst].id}, with {what} {with_unit(requirement, value)}."
        return Statement(f"No failure was found in {counted(runs, 'real run')}.", rest)
    shared = " ".join(mode_text.shared_by(found, trait) for trait in found.traits[:1])
    if not found.modes:
        rest = f"{shared} {mode_text.left_unexplained(found)}".lstrip()
        return Statement(f"{counted(failures, 'real run')} failed.", rest)
    others = len(found.unexplained.runs)
    outside = f"{others:,} of the {counted(failures, 'failure')} {'fits' if others == 1 else 'fit'} no rule."
    return Statement(shared, outside if others else "")


def _about_other_failures(found: Findings | CampaignFindings, rate: Rate) -> str:
    """Explains failures that stand beside random runs which all passed."""
    if rate.low:
        return f"At least {fine_percent(rate.low)} are known to fail."
    origins = {run.origin for run, failed in zip(found.runs, found.failed, strict=True) if failed}
    if Purpose.SEARCH in origins and found.campaign.search.strategy != "random":
        return "The failures came from runs that sought them."
    return "The failures came from other runs, which give no rate." if origins else ""


def about_rate(found: Findings | CampaignFindings) -> Statement:
    sample, of = found.rate, scenarios_meant(found.snapshot.domain)
    if (rate := sample.rate) is None:
        return Statement("Not known.", "Only runs drawn at random can tell, and none has a result.")
    if rate.low == rate.high:
        return Statement(f"{fine_percent(rate.low)} of {of} fail.", "Every one has been run.")
    sure, drawn = found.campaign.search.sure, counted(sample.runs, "random run")
    if not (sample.has_estimate and sample.failures):
        rest = f"0 of {drawn} failed ({sure} confidence). {_about_other_failures(found, rate)}".rstrip()
        return Statement(f"At most {fine_percent(rate.high)} of {of} fail.", rest)
    basis = f"{sample.failures:,} of {drawn} failed"
    if sample.guided:
        basis = f"That is from {drawn}, each weighted by its chance of being drawn"
    return Statement(
        f"About {fine_percent(rate.estimate)} of {of} fail.", f"{basis}; {sure} interval {interval(rate)}."
    )


def about_simulator(proxy: ProxyFinding, *, calibrated: bool = False) -> Statement:
    trust, name = proxy.trust, simulator(proxy.name) + ", once calibrated," * calibrated
    failures, alarms = len(trust.caught) + len(trust.missed), len(trust.false_alarms)
    misses_most = len(trust.missed) > len(trust.caught)
    lead = {
        "unknown": "can't be judged yet.",
        "reversed": "points the wrong way.",
        "unhelpful": "is only a rough filter." if trust.filters else "says little about the real system.",
        "partial": "misses most real failures." if misses_most else "is partly right.",
        "good": "agrees well with the real system.",
    }[trust.verdict]
    caught = f"caught {len(trust.caught)} of {counted(failures, 'real failure')}, and " if failures else ""
    passes = trust.pairs - failures
    rest = f"It {caught}raised {counted(alarms, 'false alarm')} in {counted(passes, 'passing run')}."
    if trust.pairs < ENOUGH_PAIRS:
        rest = (
            f"That takes {ENOUGH_PAIRS} scenarios that both systems have run, and they share {trust.pairs}."
        )
    elif trust.verdict == "reversed":
        rest = "The worse it scores a scenario, the better the real system does. Check its metric's sign."
    return Statement(f"{name} {lead}", rest, trust.warns or (misses_most and failures >= 3))


def about_calibration(found: CalibrationFinding) -> Statement:
    name = simulator(found.name)
    if why := mode_text.why_unfitted(found):
        return Statement(f"{name} is not calibrated.", why, warning=True)
    known = [value for value in found.values if value.identified]
    parts = [
        f"{v.name} {mode_text.estimate_of(v)} ({mode_text.interval_of(v)}) in place of {number(v.nominal)}"
        for v in known
    ]
    lead = f"{name} matches the real runs best with {listed(parts)}."
    rest = [mode_text.what_calibration_caught(found), mode_text.what_no_setting_explains(found)]
    if not known:
        lead = f"The runs identify no value of t{name[1:]} by itself."
    elif unknown := [value.name for value in found.values if not (value.identified or value.fixed)]:
        rest.insert(0, f"The runs can't identify {listed(unknown)}.")
    if pressed := [value.name for value in known if value.at_bound]:
        rest.insert(0, f"Pressed against a bound: {listed(pressed)}.")
    return Statement(lead, " ".join(filter(None, [*rest, mode_text.STAND_IN])), warning=bool(pressed))


class Answer:
    """What the first screen says about one requirement."""

    def __init__(self, found: Findings) -> None:
        self.found, self.meaning = found, meaning(found.requirement)
        self.modes = [about_mode(found, mode) for mode in found.modes]
        self.failures = about_failures(found)
        self.rate = None if found.campaign.compare else about_rate(found)  # each candidate has its own
        calibrated = found.campaign.calibrated
        self.simulators = [about_simulator(p, calibrated=p.name in calibrated) for p in found.proxies]

    def main_modes(self, requirements: int) -> list[Statement]:
        """For the first screen. With several requirements: the largest mode, and the next if its kind differs."""
        if requirements == 1:
            return self.modes[:LISTED_MODES]
        return self.modes[: len({mode.kind for mode in self.found.modes[:2]} - {""}) or 1]

    @property
    def verdict(self) -> str:
        return "fails" if self.found.failed.any() else "no failure found" if self.found.runs else "untested"

    @cached_property
    def step(self) -> Step | None:
        """For a campaign whose runs are all made."""
        found, snapshot = self.found, self.found.snapshot
        path, state, rate = quoted(snapshot.path), snapshot.state, found.rate.rate
        if not found.runs or state.replay:
            return None
        if not found.failed.any():
            if state.exhausted or (rate and rate.low == rate.high):
                return keep_record(snapshot)
            return more_runs(snapshot, "Lower that bound", " --set search.goal=rate")
        searches = found.campaign.search.goal in ("modes", "failures") and not state.exhausted
        if searches and found.modes and found.outlook.verdict == "still_finding":
            return more_runs(snapshot, "New ways of failing still appear. Go on")
        if not any(found.name in goal.requirements for s in state.shrinks.values() for goal in s.plan.goals):
            run = found.modes[0].mildest if found.modes else found.mildest(found.failed.nonzero()[0])
            return shrink_step(snapshot, run)
        if found.campaign.target.kind.precomputed:
            return keep_record(snapshot)
        version = found.campaign.target.version
        following = int(version) + 1 if version.isdecimal() else quoted(f"{version}-fixed".lstrip("-"))
        return Step(
            "Fix it, and then run the failures again",
            f"weakspot replay {path} --set target.version={following}",
        )


def more_runs(snapshot: Snapshot, why: str, settings: str = "") -> Step:
    used = snapshot.state.used
    more = max(MORE_RUNS, used // 2)
    return Step(
        f"{why} with {more:,} more real runs",
        f"weakspot run {quoted(snapshot.path)} --set target.runs={used + more}{settings}",
    )


def shrink_step(snapshot: Snapshot, run_id: str) -> Step:
    command = f"weakspot shrink {quoted(snapshot.path)} --id {run_id}"
    return Step("Find a simple failing case for the ticket", command)


def keep_record(snapshot: Snapshot) -> Step:
    return Step(
        "No more runs are needed. Keep a record", f"weakspot export {quoted(snapshot.path)} -o runs.xlsx"
    )


class Answers:
    def __init__(self, found: CampaignFindings) -> None:
        self.found, self.snapshot, self.status = found, found.snapshot, status(found.snapshot)
        state = found.snapshot.state
        self.by_requirement = {name: Answer(part) for name, part in found.by_requirement.items()}
        self.calibrations = {name: about_calibration(each) for name, each in found.calibrations.items()}
        compares = found.campaign.compare and not state.replay
        self.comparison = ComparisonFinding(found.snapshot) if compares else None
        self.envelope = EnvelopeFinding(found.snapshot) if state.envelopes else None

    @property
    def effort(self) -> str:
        simulated = self.status["proxy"]["done"]
        real = counted(len(self.found.runs), "run") + " of the real system"
        return f"{real}, and {simulated:,} in simulation" if simulated else real

    @cached_property
    def step(self) -> Step | None:
        """For the whole campaign. Where there is none, each requirement has its own."""
        return self._unfinished() or self._after_decision() or self._comparing_builds()

    def _unfinished(self) -> Step | None:
        figures, state, path = self.status, self.snapshot.state, quoted(self.snapshot.path)
        if held := figures["held"]:
            return Step(f"{held[0]} waits for approval", f"weakspot approve {path} --id {held[0]}")
        if unknown := figures["unknown"]:
            command = f"weakspot tell {path} --id {unknown[0]} --score VALUE"
            return Step(f"{unknown[0]} was cut off. If you have its result, enter it", command)
        if figures["state"] == "finished" or figures["notice"] or state.replay:
            return None
        if figures["state"] == "running":
            return Step("The campaign is running. For the latest results", f"weakspot report {path}")
        if not state.campaign.target.kind.automatic or any(run.handed for run in state.open):
            return Step("Get a sheet with the next runs", f"weakspot ask {path} -o sheet.csv")
        if state.shrink and not state.shrink.finished:
            return Step("Finish the shrink", shrink_command(self.snapshot, state.shrink))
        return Step("Resume the campaign", f"weakspot run {path}")

    def _after_decision(self) -> Step | None:
        snapshot, search = self.snapshot, self.found.campaign.search
        if self.comparison:
            settled = self.comparison.verdict != "undecided"
        elif search.goal == "envelope":
            settled = bool(self.envelope and self.envelope.last.shown)
            if not settled and (needed := runs_for_a_try(snapshot.state)):
                command = f"weakspot run {quoted(snapshot.path)} --set target.runs={needed}"
                return Step(f"Test {'a smaller' if self.envelope else 'a'} region", command)
            return keep_record(snapshot) if settled else None
        elif search.stops_at_level:
            settled = side_of_level(self.found.rate, search) != "undecided"
        else:
            return None
        return keep_record(snapshot) if settled or snapshot.state.exhausted else more_runs(snapshot, "Go on")

    def _comparing_builds(self) -> Step | None:
        if not (earlier := self.found.campaign.search.earlier):
            return None
        folders = f"{quoted(earlier[-1])} {quoted(self.snapshot.path)}"
        return Step("See what newly fails, and what was fixed", f"weakspot report {folders}")
