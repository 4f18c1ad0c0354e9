"""Several campaigns on one page: each is compared with the one before it, as a new build with an old."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from orchestrator.builds.comparison import BuildComparison, RequirementChanges
from orchestrator.builds.regions import RuleStatistics, rule_statistics
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import FailureMode
from orchestrator.store.run import Run
from orchestrator.views.report.section import Article

MODES_EACH = 6


@dataclass(frozen=True)
class SharedMode:
    """One build's mode, and how each build does under its rule."""

    source: Article
    mode: FailureMode
    old: RuleStatistics
    new: RuleStatistics


@dataclass(frozen=True)
class Step:
    """From one build to the next."""

    old: Article
    new: Article
    comparison: BuildComparison

    def modes(self, changes: RequirementChanges) -> Iterator[SharedMode]:
        """The new build's first. A rule on an embedding means nothing in another campaign, and is left out."""
        for article in () if changes.new.scenarios.embeddings else (self.new, self.old):
            found = article.found.by_requirement.get(changes.name)
            for mode in found.modes[:MODES_EACH] if found else ():
                rule = mode.detail.rule
                if rule.conditions:
                    yield SharedMode(
                        article, mode, rule_statistics(changes.old, rule), rule_statistics(changes.new, rule)
                    )

    def scenario(self, run: Run) -> dict[str, object]:
        snapshot = self.comparison.new
        values = {name: snapshot.domain.value(run.stored, name) for name in snapshot.domain.single_features}
        row = {} if run.row is None else {"row": snapshot.pool_id(run)}
        return row | {name: value for name, value in values.items() if value is not None}


def steps(articles: Sequence[Article]) -> list[Step]:
    """The latest first."""
    pairs = reversed(list(pairwise(articles)))
    return [Step(old, new, BuildComparison(old.found.snapshot, new.found.snapshot)) for old, new in pairs]


def titles(campaigns: Sequence[CampaignFindings]) -> list[str]:
    """The campaigns' names, with as much more as tells them apart."""
    if len(campaigns) == 1:
        return [campaigns[0].campaign.name]
    traits = [
        (
            c.target.version,
            c.search.strategy,
            f"seed {c.seed}",
            found.snapshot.path.resolve().name,
            f"no. {place}",
        )
        for place, (found, c) in enumerate(((found, found.campaign) for found in campaigns), start=1)
    ]
    names = [found.campaign.name for found in campaigns]
    for trait in zip(*traits, strict=True):
        kinds = Counter(name for name, _ in set(zip(names, trait, strict=True)))
        names = [f"{n}, {t}" if t and kinds[n] > 1 else n for n, t in zip(names, trait, strict=True)]
    return names
