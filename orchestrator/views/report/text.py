"""The findings as sentences."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from orchestrator.campaign.model import PROXY
from orchestrator.campaign.requirements import Requirement
from orchestrator.formatting import counted, fine_percent, number
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode, Findings, ProxyFinding
from orchestrator.modes.modes import Mode
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.modes.proxy_trust import ENOUGH_PAIRS
from orchestrator.rate.runs import scenarios_meant
from orchestrator.scenarios.parameters import Parameter
from orchestrator.store.text import untested_notice

WIDE = 0.2  # an interval on the rate beyond this decides little
LARGE_GAP = 0.1  # of all scenarios


@dataclass(frozen=True)
class Statement:
    topic: str
    anchor: str
    lead: str
    rest: str = ""
    warning: bool = False


def proxy_name(name: str) -> str:
    return "The proxy" if name == PROXY else f"Proxy {name}"


def value_name(requirement: Requirement) -> str:
    return "robustness" if requirement.holds else requirement.metric


def about_failures(found: Findings) -> Statement:
    runs, failures, modes = len(found.runs), int(found.failed.sum()), found.modes
    if not runs:
        notice, results = untested_notice(found.snapshot.state), found.snapshot.state.counted
        if results:
            why = found.snapshot.state.requirements.unjudged(results[-1].outcome)[found.name]
            lead = f"Untested: none of the {counted(len(results), 'result')} can be judged."
            return Statement("Failures", "modes", lead, f"{results[-1].id}: {why}", warning=True)
        return Statement(
            "Failures", "modes", notice or "The target has no results yet.", warning=bool(notice)
        )
    if not failures:
        lead = f"No failure was found in {counted(runs, 'target run')}."
        worst = int(found.severity.argmax())
        nearest, score = found.runs[worst], float(found.scores[worst])
        rest = f"The closest was {nearest.id}, with {value_name(found.requirement)} {number(score)}"
        rest += f" against a limit of {number(found.requirement.limit)}."
        return Statement("Failures", "modes", lead, f"{rest} That doesn't show that the target never fails.")
    if not modes:
        rest = f"That took {counted(runs, 'target run')}. {mode_text.left_unexplained(found)}"
        return Statement("Failures", "modes", f"{counted(failures, 'failure')} found.", rest)
    lead = f"{counted(failures, 'failure')} found, in {counted(len(modes), 'mode')}."
    thin = sum(mode.detail.thin for mode in modes)
    which = "it" if len(modes) == 1 else "all of them" if thin == len(modes) else f"{thin} of them"
    rest = f"That took {counted(runs, 'target run')}." + (
        f" The evidence for {which} is thin." if thin else ""
    )
    return Statement("Failures", "modes", lead, rest)


def why_thin(mode: Mode) -> str:
    if not mode.rule.conditions:
        return "No region stands out: these failures lie among the passes, or no run has passed."
    if mode.scenarios < 3:
        return "So few failures can't confirm which parameters matter. Test nearby."
    if mode.mixed:
        return "Many runs that meet the rule pass: the target is noisy here, or the cause is no parameter."
    return f"With {mode.scenarios} scenarios, the limits and even the parameters may change."


def proxy_sees(mode: FailureMode) -> list[str]:
    sentences = []
    for name, (flagged, ran) in mode.proxies.items():
        verb = (
            "sees it" if flagged >= 0.75 * ran else "partly sees it" if flagged >= 0.25 * ran else "misses it"
        )
        said = f"{verb}, flagging {flagged or 'none'} of {ran} failures" if ran else "has run none of these"
        if ran == 1:
            said = "fails here too" if flagged else "misses it"
        sentences.append(f"{proxy_name(name)} {said}.")
    return sentences


def _range(name: str, parameter: Parameter) -> str:
    when = f" when {parameter.when}" if parameter.when else ""
    shape = parameter.signal(name).describe() if parameter.points else ""
    return f"{name} {parameter.kind(parameter).describe()}{shape}{when}"


def distribution(found: Findings) -> str:
    campaign = found.campaign
    where = (
        f", where {' and '.join(f'({text})' for text in campaign.constraints)}"
        if campaign.constraints
        else ""
    )
    if campaign.space:
        ranges = "; ".join(_range(name, parameter) for name, parameter in campaign.space.items())
        how = "as in service," if found.snapshot.domain.has_distribution else "uniformly"
        return f"scenarios drawn {how} with {ranges}{where}"
    assert campaign.pool
    rows = counted(int(found.snapshot.domain.size), "row")
    how = "each by its weight" if found.snapshot.domain.has_distribution else "each as likely"
    return f"the {rows} of {campaign.pool.file.rpartition('/')[2]}, {how}{where}"


def about_rate(found: Findings | CampaignFindings) -> Statement:
    rate, of = found.rate.rate, scenarios_meant(found.snapshot.domain)
    if rate is None:
        rest = "No run drawn at random from the current scenarios has a result. Set search.audit to get some."
        return Statement("Failure rate", "rate", "No failure rate can be given.", rest)
    estimate, low, high = map(fine_percent, (rate.estimate, rate.low, rate.high))
    if rate.low == rate.high:
        return Statement("Failure rate", "rate", f"{low} of {of} fail.", "Every row has been run.")
    lead = f"Between {low} and {high} of {of} fail." if rate.low else f"At most {high} of {of} fail."
    rest = f"That is a {found.campaign.search.sure} interval from {counted(found.rate.runs, 'random run')}"
    rest += f"; the estimate is {estimate}." if found.rate.failures else ", none of which failed."
    if found.rate.guided and rate.low:
        lead = f"About {estimate} of {of} fail."
        runs = counted(found.rate.runs, "weighted draw" if found.rate.guided else "random run")
        rest = f"The {found.campaign.search.sure} interval, from {runs}, is {low} to {high}."
    if rate.high - rate.low > WIDE:
        more = "raise" if found.campaign.search.goal == "rate" else 'set search.goal = "rate" and raise'
        rest += f" For a narrower one, {more} the target's budget."
    return Statement("Failure rate", "rate", lead, rest)


def about_proxy(proxy: ProxyFinding) -> Statement:
    trust, name = proxy.trust, proxy_name(proxy.name)
    failures, alarms = len(trust.caught) + len(trust.missed), len(trust.false_alarms)
    misses_most = len(trust.missed) > len(trust.caught)
    lead = {
        "unknown": "can't be judged yet.",
        "reversed": "points the wrong way: the worse it scores a scenario, the better the target does.",
        "unhelpful": f"isn't helping{' much' if trust.filters else ''}: its scores say little about the target's.",
        "partial": f"is a guide, but {'misses most real failures' if misses_most else 'no stand-in'}.",
        "good": "agrees well with the target.",
    }[trust.verdict]
    misses = f"misses {len(trust.missed)} of {counted(failures, 'failure')} and " if failures else ""
    raises = counted(alarms, "false alarm") if alarms else "no false alarm"
    rest = f"In {counted(trust.pairs, 'paired run')} it {misses}raises {raises}."
    if trust.pairs < ENOUGH_PAIRS:
        rest = f"Both systems have run {counted(trust.pairs, 'scenario')}; it takes at least {ENOUGH_PAIRS}."
    elif trust.verdict == "reversed":
        rest += " Check its metric and its sign."
    elif trust.verdict == "unhelpful" and trust.filters:
        rest += " It may still serve as a first filter."
    return Statement("Proxy", "proxy", f"{name} {lead}", rest, trust.warns or (misses_most and failures >= 3))


def about_calibration(found: CalibrationFinding) -> Statement:
    name, anchor = proxy_name(found.name), f"calibration-{found.name}"
    if why := mode_text.why_unfitted(found):
        return Statement("Calibration", anchor, f"{name} is not calibrated.", why, warning=True)
    known = [value for value in found.values if value.identified]
    parts = [f"{v.name} {mode_text.estimate_of(v)} (nominal {number(v.nominal)})" for v in known]
    lead = f"{name} matches the target best with {', '.join(parts)}."
    rest = [mode_text.what_calibration_caught(found), mode_text.what_no_setting_explains(found)]
    if not known:
        lead = f"The runs identify none of {name[0].lower()}{name[1:]}'s values by itself."
    elif unknown := [value.name for value in found.values if not (value.identified or value.fixed)]:
        rest.insert(0, f"The runs can't identify {', '.join(unknown)}.")
    if pressed := [value.name for value in known if value.at_bound]:
        rest.insert(0, f"Pressed against a bound: {', '.join(pressed)}.")
    return Statement("Calibration", anchor, lead, " ".join(filter(None, rest)), warning=bool(pressed))


def whereabouts(groups: Sequence[Mode]) -> list[tuple[str, str]]:
    """The rules, with their counts, of those groups of a proxy's mistakes that are more than chance."""
    clear = [group for group in groups if len(group.runs) > 2 and group.rule.conditions and not group.mixed]
    return [
        (str(group.rule), f"{group.failing} of {counted(len(group.matching), 'run')} there")
        for group in clear[:4]
    ]


def about_going_on(found: Findings) -> Statement:
    outlook, runs = found.outlook, len(found.runs)
    if len(set(found.scenarios.points.member.tolist()) - {-1}) == found.snapshot.domain.size:
        return Statement("Next", "next", "Every scenario has been run.", "To learn more, add scenarios.")
    patchy = bool(found.untested) and found.untested[0].share >= LARGE_GAP
    lead = {
        "nothing_found": "Go on, unless the bound on the rate is enough for you."
        if found.rate.rate
        else "Go on.",
        "still_finding": "Go on: new modes are still appearing.",
        "too_early": "It is too early to say that every mode has been found.",
        "levelling_off": f"New modes have stopped appearing{', but much is untested' if patchy else ''}.",
    }[outlook.verdict]
    parts = [f"The last new one came at run {max(outlook.first_seen):,} of {runs:,}."] if found.modes else []
    if count := outlook.unexplained_surprises:
        parts.append(f"The model did not foresee {counted(count, 'failure')} that no rule explains.")
    parts += filter(None, [mode_text.what_may_hide(found)])
    if outlook.verdict == "levelling_off":
        parts.append(
            "Fix the modes found first"
            + ("; search.audit would send more runs elsewhere." if patchy else ".")
        )
    return Statement("Next", "next", lead, " ".join(parts))


def statements(found: Findings, calibrations: Iterable[CalibrationFinding]) -> list[Statement]:
    """A comparison has a rate for each candidate, and its own reason to stop."""
    proxies = [*map(about_proxy, found.proxies), *map(about_calibration, calibrations)]
    if found.campaign.compare:
        return [about_failures(found), *proxies]
    return [about_failures(found), about_rate(found), *proxies, about_going_on(found)]
