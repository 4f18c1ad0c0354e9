"""Several campaigns side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.analysis.rules import Among
from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.findings.findings import FailureMode

MODES_EACH = 6


@dataclass(frozen=True)
class SharedMode:
    """One campaign's mode, and how each campaign's runs did under its rule: failures, and runs."""

    source: int
    mode: FailureMode
    tallies: list[tuple[int, int] | None]


def titles(campaigns: Sequence[CampaignFindings]) -> list[str]:
    """The campaigns' names, with as much more as tells them apart."""
    if len(campaigns) == 1:
        return [campaigns[0].campaign.name]
    traits = [
        (
            c.target.version,
            c.search.strategy,
            f"seed {c.seed}",
            found.snapshot.path.resolve().name if found.snapshot.path else "",
            f"no. {place}",
        )
        for place, (found, c) in enumerate(((found, found.campaign) for found in campaigns), start=1)
    ]
    names = [found.campaign.name for found in campaigns]
    for trait in zip(*traits, strict=True):
        kinds = Counter(name for name, _ in set(zip(names, trait, strict=True)))
        names = [f"{n}, {t}" if t and kinds[n] > 1 else n for n, t in zip(names, trait, strict=True)]
    return names


def _tally(mode: FailureMode, campaign: CampaignFindings, by_name: bool) -> tuple[int, int] | None:
    """None where the campaign has no such parameters, or no such requirement."""
    parts, rule = campaign.by_requirement, mode.detail.rule
    found = parts.get(mode.requirement) if by_name else next(iter(parts.values()))
    if found is None:
        return None
    columns = {column.name: column for column in found.scenarios.descriptive}
    if any(
        name not in columns or columns[name].is_category != isinstance(condition, Among)
        for condition in rule.conditions
        for name in condition.names
    ):
        return None
    inside = rule.holds({name: column.values for name, column in columns.items()})
    return int(found.failed[inside].sum()), int(inside.sum())


def shared_modes(campaigns: Sequence[CampaignFindings]) -> list[SharedMode]:
    by_name = any(len(found.by_requirement) > 1 for found in campaigns)
    shared = [
        SharedMode(source, mode, [_tally(mode, other, by_name) for other in campaigns])
        for source, found in enumerate(campaigns)
        for mode in (mode for part in found.by_requirement.values() for mode in part.modes[:MODES_EACH])
        if mode.detail.rule.conditions
    ]
    return [row for row in shared if sum(tally is not None for tally in row.tallies) > 1]
