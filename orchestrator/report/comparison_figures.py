"""What `weakspot report OLD NEW --json` prints."""

from dataclasses import asdict
from typing import Any

from orchestrator.findings.builds import change_text
from orchestrator.findings.builds.comparison import (
    BuildComparison,
    ChangedRegion,
    ChangedScenario,
    RequirementChanges,
)
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot


def comparison_figures(comparison: BuildComparison) -> dict[str, Any]:
    parts, new = comparison.by_requirement.items(), comparison.new
    worse = [(name, region) for name, changes in parts for region in changes.worse_regions]
    return {
        "verdict": comparison.verdict,
        "notices": list(change_text.notices(comparison)),
        "old": _build(comparison.old),
        "new": _build(new),
        "requirements": {
            name: {
                "verdict": changes.verdict,
                "both_ran": changes.shared,
                "still_failing": changes.still_failing,
                "drifts": bool(changes.drift),
                "unexpected": [run.id for run in changes.unexpected],
            }
            for name, changes in parts
        },
        "crashes": [
            _where(new, crash.new[0])
            | {"id": crash.new[0].id, "error": crash.errors[0], "errors": len(crash.errors)}
            | {"runs": len(crash.new), "confirmed": comparison.crashes.confirmed}
            for crash in comparison.crashed
        ],
        "newly_failing": [_scenario(new, part, each) for _, part in parts for each in part.newly_failing],
        "fixed": [_scenario(new, part, each) for _, part in parts for each in part.fixed],
        "regressions": [_region(name, region) for name, region in worse if region.confirmed],
        "possible_regressions": [_region(name, region) for name, region in worse if not region.confirmed],
        "improvements": [
            _region(name, r) for name, part in parts for r in part.better_regions if r.confirmed
        ],
        "possible_improvements": [
            _region(name, r) for name, part in parts for r in part.better_regions if not r.confirmed
        ],
    }


def _build(snapshot: Snapshot) -> dict[str, Any]:
    return {"name": snapshot.campaign.name, "version": snapshot.campaign.target.version}


def _where(new: Snapshot, run: Run) -> dict[str, Any]:
    values = {key: new.domain.value(run.stored, key) for key in new.domain.single_features}
    return {
        "scenario": {key: value for key, value in values.items() if value is not None and value == value},
        "row": new.pool_id(run),
    }


def _scenario(new: Snapshot, part: RequirementChanges, change: ChangedScenario) -> dict[str, Any]:
    def result(runs: list[Run]) -> dict[str, Any]:
        requirement = part.new.requirement
        failures = sum(bool(requirement.broken_by(run.outcome)) for run in runs)
        return {
            "id": runs[0].id,
            "value": requirement.value(runs[0].outcome),
            "runs": len(runs),
            "failures": failures,
        }

    return {
        "requirement": part.name,
        **_where(new, change.new[0]),
        "old": result(change.old),
        "new": result(change.new),
        "confirmed": change.confirmed,
        "breaks": change.breaks,
    }


def _region(name: str, region: ChangedRegion) -> dict[str, Any]:
    return {
        "requirement": name,
        "rule": str(region.rule),
        "runs": [run.id for run in region.runs],
        "old": asdict(region.old),
        "new": asdict(region.new),
        "breaks": region.breaks,
    }
