"""The sentences of the report's later parts."""

from collections.abc import Sequence

from orchestrator.formatting import counted
from orchestrator.modes import text as mode_text
from orchestrator.modes.findings import FailureMode, Findings
from orchestrator.modes.modes import Mode
from orchestrator.scenarios.parameters import Parameter
from orchestrator.views.answers import Statement, simulator

LARGE_GAP = 0.1  # of all scenarios


def why_thin(mode: Mode) -> str:
    if not mode.rule.conditions:
        return "No region stands out: these failures lie among the passes, or no run has passed."
    if mode.scenarios < 3:
        return "So few failures can't confirm which parameters matter. Test nearby."
    if mode.mixed:
        return (
            "Many runs that meet the rule pass: the real system is noisy here, or the cause is no parameter."
        )
    return f"With {mode.scenarios} scenarios, the limits and even the parameters may change."


def simulators_catch(mode: FailureMode) -> list[str]:
    return [
        f"{simulator(name)} "
        + (f"caught {caught} of these {counted(ran, 'failure')}." if ran else "has run none of them.")
        for name, (caught, ran) in mode.proxies.items()
    ]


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
        return Statement("Every scenario has been run.", "To learn more, add scenarios.")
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
    return Statement(lead, " ".join(parts))
