"""What `weakspot report --json` prints."""

from dataclasses import asdict
from typing import Any

from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.findings.findings import Findings, ProxyFinding
from orchestrator.views.status import untested_notice


def _proxy(found: Findings | CampaignFindings, proxy: ProxyFinding) -> dict[str, Any]:
    trust = proxy.trust
    return {
        "verdict": trust.verdict,
        "pairs": trust.pairs,
        "correlation": trust.correlation,
        "missed": found.ids(trust.missed),
        "false_alarms": found.ids(trust.false_alarms),
    }


def _rate(found: Findings | CampaignFindings) -> dict[str, Any] | None:
    sample = found.rate
    if not sample.rate:
        return None
    return asdict(sample.rate) | {
        "runs": sample.runs,
        "guided": sample.guided,
        "unresolved": sample.unresolved,
        "proxy": sample.proxy,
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
        "rate": _rate(found),
        "proxies": {proxy.name: _proxy(found, proxy) for proxy in found.proxies},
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
        "proxies": {proxy.name: _proxy(found, proxy) for proxy in found.proxies},
        "outlook": {
            "verdict": found.outlook.verdict,
            "runs_since_new_mode": found.outlook.quiet_runs,
            "untested": [{"rule": str(gap.rule), "share": gap.share} for gap in found.untested],
        },
    }
