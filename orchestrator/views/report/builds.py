"""What the page shows of a new build against an old one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from orchestrator.builds.comparison import (
    BuildComparison,
    ChangedScenario,
    Crash,
    RequirementChanges,
    RuleStatistics,
    rule_statistics,
)
from orchestrator.formatting import quoted
from orchestrator.modes.findings import FailureMode
from orchestrator.scenarios.domain import single_features
from orchestrator.scenarios.signals import in_words
from orchestrator.store.run import Run
from orchestrator.views.answers import Step, shrink_step
from orchestrator.views.report.files import Link
from orchestrator.views.report.section import Article

MODES_EACH = 6
LISTED = 50  # scenarios in a table


@dataclass(frozen=True)
class SharedMode:
    """One build's mode, and how each build does under its rule."""

    source: Article
    mode: FailureMode
    old: RuleStatistics
    new: RuleStatistics


@dataclass(frozen=True)
class BuildPair:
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
        values = in_words(
            snapshot.domain.signals, snapshot.domain.values(run.stored, single_features(snapshot.domain))
        )
        row = {} if run.row is None else {"row": snapshot.pool_id(run)}
        return row | {name: value for name, value in values.items() if value is not None}

    @cached_property
    def named_runs(self) -> list[tuple[str, Run, list[Link]]]:
        """The runs that the tables name, each with its build (`old` or `new`) and its files."""
        parts = self.comparison.by_requirement.values()
        rows = [each for part in parts for some in (part.newly_failing, part.fixed) for each in listed(some)]
        both: list[ChangedScenario | Crash] = [*rows, *self.comparison.crashed[:LISTED]]
        old = [run for row in both for run in row.old]
        new = [run for row in both for run in row.new]
        new += [run for part in parts for run in part.unexpected[:LISTED]]
        return [
            (age, run, article.files.links(run))
            for age, article, runs in (("old", self.old, old), ("new", self.new, new))
            for _, run in sorted({run.id: run for run in runs}.items())
        ]

    @property
    def step(self) -> Step | None:
        comparison = self.comparison
        if not comparison.new.state.target_finished:
            return self.new.answers.step
        for part in comparison.by_requirement.values():
            sure = [each.new for each in part.newly_failing if each.confirmed]
            sure += [region.runs for region in part.worse_regions if region.confirmed]
            if own := [run.id for runs in sure for run in runs if run.id in comparison.new.state.runs]:
                return shrink_step(comparison.new, own[0])
        if comparison.verdict == "undecided":
            why = "Settle it by running the new failures on the old build, whose campaign file is OLD.toml"
            return Step(why, f"weakspot replay {quoted(comparison.new.path)} --campaign OLD.toml")
        return None


def listed(scenarios: Sequence[ChangedScenario]) -> list[ChangedScenario]:
    return sorted(scenarios, key=lambda each: not each.confirmed)[:LISTED]


def build_pairs(articles: Sequence[Article]) -> list[BuildPair]:
    """The latest first."""
    pairs = reversed(list(pairwise(articles)))
    return [
        BuildPair(old, new, BuildComparison(old.found.snapshot, new.found.snapshot)) for old, new in pairs
    ]
