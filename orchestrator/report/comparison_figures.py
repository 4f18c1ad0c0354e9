"""What `weakspot report OLD NEW --json` prints."""

from dataclasses import asdict
from typing import Any

from orchestrator.findings.builds import change_text
from orchestrator.findings.builds.comparison import BuildComparison, ChangedRegion, ChangedScenario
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
                "unexpected": [run.id for run in changes.unexpected],
            }
            for name, changes in parts
        },
        "newly_failing": [_scenario(new, name, each) for name, part in parts for each in part.newly_failing],
        "fixed": [_scenario(new, name, each) for name, part in parts for each in part.fixed],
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


def _scenario(new: Snapshot, name: str, change: ChangedScenario) -> dict[str, Any]:
    def result(runs: list[Run]) -> dict[str, Any]:
        requirement = new.state.requirements[name]
        failures = sum(bool(requirement.broken_by(run.outcome)) for run in runs)
        return {
            "id": runs[0].id,
            "value": requirement.value(runs[0].outcome),
            "runs": len(runs),
            "failures": failures,
        }

    run = change.new[0]
    values = {key: new.domain.value(run.stored, key) for key in new.domain.single_features}
    return {
        "requirement": name,
        "scenario": {key: value for key, value in values.items() if value is not None and value == value},
        "row": new.pool_id(run),
        "old": result(change.old),
        "new": result(change.new),
        "confirmed": change.confirmed,
    }


def _region(name: str, region: ChangedRegion) -> dict[str, Any]:
    return {
        "requirement": name,
        "rule": str(region.rule),
        "runs": [run.id for run in region.runs],
        "old": asdict(region.old),
        "new": asdict(region.new),
    }
