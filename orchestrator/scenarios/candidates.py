"""In a comparison a scenario is a *scene* and a candidate. A pool then has each of its rows once for each candidate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from orchestrator.scenarios.domain import CANDIDATE, Domain, Points, Stored
from orchestrator.scenarios.rows import Layout

if TYPE_CHECKING:
    import pyarrow as pa

PLACEHOLDER = f"{{{CANDIDATE}}}"


def columns_named(pattern: str, candidates: Sequence[str]) -> list[str]:
    """The pool's columns that a system's `column` stands for."""
    if not candidates or PLACEHOLDER not in pattern:
        return [pattern]
    return [pattern.replace(PLACEHOLDER, name) for name in candidates]


def crossed(
    table: "pa.Table", layout: Layout, candidates: Sequence[str], results: Sequence[str]
) -> tuple["pa.Table", Layout]:
    """Each row once for each candidate. A pattern among `results` becomes a column that holds that candidate's."""
    import pyarrow as pa

    rows, which = np.divmod(np.arange(len(table) * len(candidates)), len(candidates))
    wide = table.take(rows).append_column(CANDIDATE, pa.array(candidates, pa.string()).take(which))
    patterns = [name for name in dict.fromkeys(results) if PLACEHOLDER in name]
    for pattern in patterns:
        parts = [
            table.select([name]).rename_columns([pattern]) for name in columns_named(pattern, candidates)
        ]
        stacked = pa.concat_tables(parts, promote_options="permissive")[pattern]
        wide = wide.append_column(pattern, stacked.take(which * len(table) + rows))
    features = layout.features | {CANDIDATE: [CANDIDATE]}
    return wide, replace(layout, features=features, results=[*layout.results, *patterns])


def with_candidate(domain: Domain, stored: Stored, name: str) -> Stored:
    scenario, row = stored
    if row is None:
        return scenario | {CANDIDATE: name}, None
    return scenario, row - row % len(domain.candidates) + domain.candidates.index(name)


def for_all_candidates(domain: Domain, scenes: Points) -> Points:
    """Each of the scenes, which have the first candidate, once for each. Members lie in that order too."""
    count = len(domain.candidates)
    places, which = np.divmod(np.arange(len(scenes) * count), count)
    if domain.members is not None and domain.rows:
        return domain.members[scenes.member[places] + which]
    x = scenes.x[places]
    x[:, domain.features[-1].columns] = np.eye(count)[which]
    return Points.at(x) if domain.members is None else domain.snap(x)[0]


def scenes_among(domain: Domain, points: Points) -> Points:
    """The points that have the first candidate. It is independent of the scene, so a fair sample stays one."""
    if domain.rows:
        return points[points.member % len(domain.candidates) == 0]
    return points[points.x[:, domain.features[-1].columns.start] == 1]


def scene_draws(domain: Domain, rng: np.random.Generator) -> Iterator[Points]:
    """Independent draws, as in service. Where all members are as likely, each comes once before any comes again."""
    while True:
        yield from (scenes_among(domain, block) for block in domain.stream(rng, even=False, in_service=True))
        if domain.members is None:
            return
