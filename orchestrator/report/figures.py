"""What `weakspot report --json` prints."""

from dataclasses import asdict
from typing import Any

from orchestrator.findings.findings import Findings, ProxyFinding
from orchestrator.views.status import untested_notice


def _proxy(found: Findings, proxy: ProxyFinding) -> dict[str, Any]:
    trust = proxy.trust
    return {
        "verdict": trust.verdict,
        "pairs": trust.pairs,
        "correlation": trust.correlation,
        "missed": found.ids(trust.missed),
        "false_alarms": found.ids(trust.false_alarms),
    }


def figures(found: Findings) -> dict[str, Any]:
    rate = found.rate
    counts = {"runs": rate.runs, "unresolved": rate.unresolved, "proxy": rate.proxy}
    return {
        "name": found.campaign.name,
        "notice": untested_notice(found.snapshot.state),
        "runs": len(found.runs),
        "failures": int(found.failed.sum()),
        "modes": [
            {
                "rule": mode.rule,
                "runs": mode.runs,
                "worst": mode.worst,
                "typical": mode.typical,
                "matching": len(mode.detail.matching),
                "matching_failures": mode.detail.failing,
                "thin": mode.detail.thin,
            }
            for mode in found.modes
        ],
        "rate": asdict(rate.rate) | counts if rate.rate else None,
        "proxies": {proxy.name: _proxy(found, proxy) for proxy in found.proxies},
        "outlook": {
            "verdict": found.outlook.verdict,
            "runs_since_new_mode": found.outlook.quiet_runs,
            "untested": [{"rule": str(gap.rule), "share": gap.share} for gap in found.untested],
        },
    }
