"""`python -m benchmarks.releases --half held-out`: what testing one release after another finds, and wrongly claims.

Seed n plays the nth planted problem of its half, in rotation. Each campaign has a seed of its own.
"""

import json
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import planted, suite
from benchmarks.causes import Blob, Cause, Corner, Number, Planted, Slope
from orchestrator.builds.comparison import BuildComparison, RequirementChanges
from orchestrator.builds.replay import ReplayVerdict, choose_cases
from orchestrator.driver.loop import Loop
from orchestrator.driver.replay import ReplayScheduler, judge, new_build, plan_replay, replay_launch
from orchestrator.driver.simulate import simulate
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.configure import configure
from orchestrator.store.folder import read_folder
from orchestrator.store.ledger import storage_at
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot

REGRESSION = "regression"
SHARE = 0.03  # of the space, which the old build passes and the new one fails
STEEPNESS = {"graded": 1.5, "abrupt": 1000.0}  # the planted problems' own small causes have 1.2 to 2
RUNS_TO_HUNT, RUNS_TO_LEARN = 40, 30
FRESH = 20_000
Figures = dict[str, float | None]


def regressed(spec: Planted, seed: int, steepness: float) -> Planted:
    """With one more cause, to which the proxy is blind: a random corner, wedge or blob in two parameters."""
    rng = np.random.default_rng([seed, 1])
    numbers = [name for name, axis in spec.space.items() if isinstance(axis, Number)]
    columns = spec.draw(FRESH, rng)
    passed = ~np.any(list(spec.regions(columns).values()), axis=0)
    while True:
        names = rng.choice(numbers, 2, replace=False).tolist()
        slopes = dict(zip(names, rng.choice([-1, 1], 2) * rng.uniform(0.6, 1.4, 2), strict=True))
        blob = Blob({name: (rng.uniform(0.15, 0.85), rng.uniform(0.7, 1.4)) for name in names})
        shape, share = (Corner(slopes), Slope(slopes), blob)[rng.integers(3)], SHARE
        # The cause grows until its new part has the share. One that lies mostly among old failures is drawn again.
        while share < 2 * SHARE:
            causes = [*spec.causes, Cause(REGRESSION, shape, share, steepness)]
            flaws = replace(spec.flaws, blind_to=[*spec.flaws.blind_to, REGRESSION])
            new = replace(spec, causes=causes, flaws=flaws)
            if (found := (new.regions(columns)[REGRESSION] & passed).mean()) >= 0.98 * SHARE:
                return new
            share *= SHARE / max(found, 1e-6)


def grown(spec: Planted) -> Planted:
    """Its largest cause takes a further tenth of the space. The proxy is still that of the old build."""
    largest = max(spec.causes, key=lambda cause: cause.share)
    causes = [*spec.causes, replace(largest, name=REGRESSION, share=largest.share + 0.1)]
    return replace(
        spec, causes=causes, flaws=replace(spec.flaws, blind_to=[*spec.flaws.blind_to, REGRESSION])
    )


@dataclass(frozen=True)
class Trial:
    """Its campaigns are kept in `home`, and not played again."""

    spec: Planted
    seed: int
    home: Path

    def play(self, name: str, spec: Planted, settings: Mapping[str, Any] = {}) -> Snapshot:
        path = self.home / name
        if not (path / "played").exists():
            table = spec.campaign() | {"search": {}, "seed": 1000 * self.seed + (name.startswith("new"))}
            table["target"] |= {"python": "planted.py:PROBLEMS", "version": name}
            table["proxy"]["python"] = "causes.py:Planted"
            if settings.get("no proxy"):
                del table["proxy"]
            table["target"]["runs"] = settings.get("runs", spec.target_runs)
            table["search"]["goal"] = settings.get("goal", "modes")
            if earlier := settings.get("earlier"):
                table["search"]["earlier"] = [str(earlier.path)]
            systems = {"target": spec.target} | ({"proxy": spec.proxy} if "proxy" in table else {})
            simulate(suite.campaign_of(table), systems=systems, path=path)
            (path / "played").touch()
        return read_folder(path)

    def regression(self, edge: str) -> Figures:
        spec = grown(self.spec) if edge == "grown" else regressed(self.spec, self.seed, STEEPNESS[edge])
        old = self.play("old", self.spec)
        new = self.play(f"new-{edge}", spec, {"runs": RUNS_TO_HUNT, "earlier": old})

        hits = partial(_hits, spec)

        def listed(changes: RequirementChanges, *, confirmed: bool) -> bool:
            found = [(r.runs, r.confirmed) for r in changes.worse_regions]
            found += [(change.new, change.confirmed) for change in changes.newly_failing]
            found += [(changes.unexpected, False)]
            return any(hits(runs) for runs, sure in found if sure or not confirmed)

        changes, confirmed = _changes(old, new), False
        if hits(new.state.failures) and not (confirmed := listed(changes, confirmed=True)):
            with tempfile.TemporaryDirectory() as scratch:
                copy = shutil.copytree(self.home / f"new-{edge}", Path(scratch) / "new")
                replayed(read_folder(copy), "old", {"target": self.spec.target})
                confirmed = listed(_changes(old, read_folder(copy)), confirmed=True)
        figures: Figures = {
            "run": hits(new.state.failures),
            "listed": listed(changes, confirmed=False),
            "confirmed": listed(changes, confirmed=True),
            "confirmed after a replay": confirmed,
        }
        columns, regions = spec.draw(FRESH, np.random.default_rng(2)), changes.worse_regions
        truth = _is_new(spec, columns)
        for name, rules in {
            "listed": [region.rule for region in regions if hits(region.runs)],
            "confirmed": [region.rule for region in regions if region.confirmed],
        }.items():
            inside = np.any([np.zeros(FRESH), *(rule.holds(columns) for rule in rules)], axis=0)
            figures[f"has a {name} rule"] = bool(rules)
            figures[f"{name} rules"] = len(rules) or None
            figures[f"{name} precision"] = truth[inside].mean() if inside.any() else None
            figures[f"{name} recall"] = inside[truth].mean() if rules else None
            idle = any(set(rule.names) & set(spec.idle) for rule in rules)
            figures[f"{name} rules name an idle parameter"] = idle if rules else None
        return figures

    def cold(self) -> Figures:
        """The same search for the graded regression, with no `earlier`."""
        spec = regressed(self.spec, self.seed, STEEPNESS["graded"])
        return {"run": _hits(spec, self.play("new-cold", spec, {"runs": RUNS_TO_HUNT}).state.failures)}

    def learning(self, goal: str) -> Figures:
        """The new build has the regression too."""
        spec, alone = regressed(self.spec, self.seed, STEEPNESS["graded"]), {"no proxy": True}
        builds = {
            "cold": None,
            "earlier": self.play("old-alone", self.spec, alone),
            "unrelated": self.play("old-unrelated", _unrelated(self.spec, self.seed), alone),
        }
        settings = alone | {"runs": RUNS_TO_LEARN, "goal": goal}
        return {
            name: len(self.play(f"new-{goal}-{name}", spec, settings | {"earlier": old}).state.failures)
            for name, old in builds.items()
        }


def _is_new(spec: Planted, columns: Mapping[str, Any]) -> np.ndarray:
    regions = spec.regions(columns)
    return regions.pop(REGRESSION) & ~np.any(list(regions.values()), axis=0)


def _hits(spec: Planted, runs: list[Run]) -> bool:
    columns = {name: np.array([run.scenario[name] for run in runs]) for name in spec.space}
    return bool(runs and _is_new(spec, columns).any())


def _changes(old: Snapshot, new: Snapshot) -> RequirementChanges:
    (changes,) = BuildComparison(old, new).by_requirement.values()
    return changes


def replayed(
    original: Snapshot, version: str, systems: Mapping[str, Callable[..., Any]], passes: int = 0
) -> list[ReplayVerdict]:
    """What `weakspot replay` does, in this process."""
    if not (cases := choose_cases(CampaignFindings(original), None, passes)):
        return []
    build = new_build(original, None, {"target.version": version})
    launch = replay_launch(original, build, cases, again=True)
    folder, _ = configure(storage_at(launch.path), launch.loaded)
    history = plan_replay(folder, original, cases, build.campaign.target.replicates)
    Loop(folder, callables=systems, scheduler=ReplayScheduler(folder, original, history)).run()
    return list(map(judge(folder, original, history), cases))


def _unrelated(spec: Planted, seed: int) -> Planted:
    """Each cause keeps its share, and becomes a random wedge."""
    rng = np.random.default_rng([seed, 2])
    numbers = [name for name, axis in spec.space.items() if isinstance(axis, Number)]
    causes = [
        replace(cause, shape=Slope({n: rng.normal() for n in rng.choice(numbers, 2, replace=False).tolist()}))
        for cause in spec.causes
    ]
    return replace(spec, causes=causes)


STUDIES: dict[str, Callable[[Trial], Figures]] = {
    "graded": lambda trial: trial.regression("graded"),
    "abrupt": lambda trial: trial.regression("abrupt"),
    "grown": lambda trial: trial.regression("grown"),
    "cold": Trial.cold,
    "learning": lambda trial: trial.learning("modes"),
    "learning-failures": lambda trial: trial.learning("failures"),
}


@click.command()
@click.argument("studies", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--half", type=click.Choice(["tuning", "held-out"]), default="tuning", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--first", type=click.IntRange(min=0), default=0, help="The first seed.")
@click.option("--out", type=click.Path(path_type=Path), help="Keeps the campaigns, to resume from.")
@click.option("--each", is_flag=True, help="Print each trial's figures too.")
def main(studies: tuple[str, ...], half: str, seeds: int, first: int, out: Path | None, each: bool) -> None:
    """Play the studies, by default all, and print each figure's mean over the trials."""
    problems = planted.TUNING if half == "tuning" else planted.HELD_OUT
    with tempfile.TemporaryDirectory() as scratch:
        home = (out or Path(scratch)).resolve()
        for study in studies or STUDIES:
            trials = []
            for seed in range(first, first + seeds):
                spec = problems[seed % len(problems)]
                trials.append(STUDIES[study](Trial(spec, seed, home / f"{spec.name}-{seed}")))
                if each:
                    click.echo(f"{spec.name} {seed} {json.dumps(trials[-1], default=float)}")
            known = {key: [v for trial in trials if (v := trial[key]) is not None] for key in trials[0]}
            means = (
                f"{key} {np.mean(values):.2f} (n={len(values)})" for key, values in known.items() if values
            )
            click.echo(f"{study}, {seeds} trials: {', '.join(means)}")


if __name__ == "__main__":
    main()
