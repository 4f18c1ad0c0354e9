"""What `weakspot report --json` prints, for one campaign and for two builds."""

from dataclasses import asdict
from typing import Any

from orchestrator.builds import text as change_text
from orchestrator.builds.comparison import BuildComparison, ChangedRegion, ChangedScenario, RequirementChanges
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.envelope.findings import EnvelopeFinding
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.modes.findings import Findings, ProxyFinding
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.modes.text import why_unfitted
from orchestrator.rate.runs import side_of_level
from orchestrator.scenarios.domain import single_features
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import untested_notice


def _proxy(found: Findings | CampaignFindings, proxy: ProxyFinding) -> dict[str, Any]:
    trust = proxy.trust
    return {
        "verdict": trust.verdict,
        "pairs": trust.pairs,
        "correlation": trust.correlation,
        "missed": found.ids(trust.missed),
        "false_alarms": found.ids(trust.false_alarms),
    }


def _calibration(found: CalibrationFinding | None) -> dict[str, Any]:
    if not found:
        return {"calibration": {}, "fit": None}
    keys = ("estimate", "low", "high", "nominal", "identified", "at_bound", "tied_to")
    fit = {
        "scenarios": found.scenarios,
        "notice": why_unfitted(found),
        "gaps": [asdict(match) for match in found.matches],
        "unexplained": [asdict(run) for run in found.unexplained],
    }
    return {"calibration": {v.name: {key: getattr(v, key) for key in keys} for v in found.values}, "fit": fit}


def _rate(found: Findings | CampaignFindings) -> dict[str, Any] | None:
    sample = found.rate
    if not sample.rate:
        return None
    return asdict(sample.rate) | {
        "runs": sample.runs,
        "guided": sample.guided,
        "unresolved": sample.unresolved,
        "level": side_of_level(sample, found.campaign.search),
        "proxy": None,
        "more_runs": [{"under": level, "runs": runs} for level, runs in sample.more_runs.items()],
        "model": asdict(found.model_rate) if found.model_rate else None,
    }


def _requirement(found: Findings) -> dict[str, Any]:
    closest = int(found.severity.argmax()) if found.runs and not found.failed.any() else None
    return {
        "runs": len(found.runs),
        "failures": int(found.failed.sum()),
        "kinds": {kind: int(runs.sum()) for kind, runs in found.failures_by_kind.items() if kind},
        "closest": None
        if closest is None
        else {"id": found.runs[closest].id, "value": found.scores[closest]},
        "unexplained": asdict(found.unexplained),
        "no_rule_beats_chance": found.no_rule_beats_chance,
        "surprises": [asdict(surprise) for surprise in found.surprises],
        "hidden_share": found.hidden_share,
        "rate": _rate(found),
        "proxies": {proxy.name: _proxy(found, proxy) for proxy in found.proxies},
    }


def _comparison(snapshot: Snapshot) -> dict[str, Any] | None:
    if not snapshot.campaign.compare or snapshot.state.replay:
        return None
    found = ComparisonFinding(snapshot)
    return {
        "verdict": found.verdict,
        "best": found.best,
        "scenes": found.standing.race.scenes,
        "candidates": {c.name: {k: v for k, v in asdict(c).items() if k != "name"} for c in found.candidates},
        "worse": list(map(asdict, found.worse)),
    }


def _envelope(snapshot: Snapshot) -> dict[str, Any] | None:
    if not snapshot.state.envelopes:
        return None
    found = EnvelopeFinding(snapshot)
    return {
        "rule": found.rule,
        "share": found.last.frozen.share,
        "runs": found.last.runs,
        "failures": len(found.last.failed),
        "unresolved": found.last.unresolved,
        "high": found.last.high,
        "shown": found.last.shown,
        "other_failures": found.other_failures,
        "tries": len(found.earlier) + 1,
        "pairs": [asdict(pair) | {"names": list(pair.names)} for pair in found.pairs],
    }


def figures(found: CampaignFindings) -> dict[str, Any]:
    return {
        "name": found.campaign.name,
        "notice": untested_notice(found.snapshot.state),
        "runs": len(found.runs),
        "failures": int(found.failed.sum()),
        "requirements": {name: _requirement(part) for name, part in found.by_requirement.items()},
        "modes": [
            {
                "requirement": mode.requirement,
                "kind": mode.kind or None,
                "rule": mode.rule,
                "runs": mode.runs,
                "worst": mode.worst,
                "typical": mode.typical,
                "mildest": mode.mildest,
                "chance": asdict(mode.chance) if mode.chance else None,
                "share": mode.share,
                "matching": len(mode.detail.matching),
                "matching_failures": mode.detail.failing,
                "thin": mode.detail.thin,
            }
            for mode in found.modes
        ],
        "error_regions": [
            {
                "rule": region.rule,
                "share": region.share,
                "systems": {name: {"errors": n, "runs": runs} for name, (n, runs) in region.systems.items()},
            }
            for region in found.error_regions
        ],
        "factors": [
            {"requirement": name, **asdict(factor)}
            for name, part in found.by_requirement.items()
            for factor in part.factors
        ],
        "rate": _rate(found),
        "proxies": {
            proxy.name: _proxy(found, proxy) | _calibration(found.calibrations.get(proxy.name))
            for proxy in found.proxies
        },
        "comparison": _comparison(found.snapshot),
        "envelope": _envelope(found.snapshot),
        "outlook": {
            "verdict": found.outlook.verdict,
            "runs_since_new_mode": found.outlook.quiet_runs,
            "hidden_share": found.outlook.hidden_share,
            "untested": [{"rule": str(gap.rule), "share": gap.share} for gap in found.untested],
        },
    }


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
    values = new.domain.values(run.stored, single_features(new.domain))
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
