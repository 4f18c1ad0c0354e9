"""Reading the records of format 1 as those of today's format.

Nothing on disk is rewritten. The first record that is added to an old ledger begins with a `Migrated` event,
and a record is written whole or not at all, so a kill at any moment leaves a folder that opens.
"""

from collections import Counter
from typing import Any

from orchestrator.store.events import Numbering, Purpose
from orchestrator.store.storage import Record

# Format 1 marked a proxy's pairing run by this reason alone.
PAIRING_REASON = "the target runs this scenario too"


def _request_purpose(reason: str) -> Purpose:
    return Purpose.PAIRING if reason == PAIRING_REASON else Purpose.SCREENING


def upgrade_outcome(fields: dict[str, Any], metric: str) -> dict[str, Any]:
    """Format 1 kept the campaign's metric apart from the others, as `score`."""
    outcome = dict(fields)
    others, score = outcome.pop("metrics", None) or {}, outcome.pop("score", None)
    return outcome if score is None else {**outcome, "metrics": {metric: score, **others}}


def upgrade_chunk(chunk: Record, metric: str) -> Record:
    """A proxy's log may hold chunks of both formats. Those of format 1 have `scores`."""
    if "scores" not in chunk:
        return chunk
    new = dict(chunk)
    new["numbering"], new["period"] = Numbering(new.pop("kind")), new.pop("series")
    new["metrics"] = {metric: new.pop("scores")}
    new["purposes"] = {place: _request_purpose(text) for place, text in new.get("reasons", {}).items()}
    return new


class Format1:
    """Translates a ledger's events. It must see them in order, as they leave out what earlier ones imply."""

    def __init__(self) -> None:
        self._metric = ""
        self._attempts: Counter[str] = Counter()
        self._first_replicate: str | None = None

    def upgrade(self, old: dict[str, Any]) -> dict[str, Any]:
        event = dict(old)
        match event["event"]:
            case "configured":
                self._metric = event["campaign"]["failure"]["metric"]
                event["periods"] = event.pop("series")
            case "proposed":
                self._add_purpose(event)
            case "requested":
                event["runs"] = [self._request(dict(run)) for run in event["runs"]]
            case "started":
                self._attempts[event["id"]] += 1
                if event.pop("shared"):
                    event["receipt"] = f"{event['id']}.{self._attempts[event['id']]}"
            case "finished":
                name, run_id = event.pop("event"), event.pop("id")
                return {"event": name, "id": run_id, "outcome": upgrade_outcome(event, self._metric)}
            case "amended":
                score = event.pop("score")
                event["metrics"] = None if score is None else {self._metric: score}
        return event

    def _add_purpose(self, event: dict[str, Any]) -> None:
        origin, retried = event.pop("origin"), event.pop("retry_of", None)
        if retried:
            event["purpose"], event["parent"] = Purpose.RETRY, retried
        elif event["id"].startswith("r"):
            event["purpose"], event["parent"] = Purpose.REPLAY, event["id"].partition("-")[2]
        elif event.get("replicate"):
            event["purpose"], event["parent"] = origin, self._first_replicate
        else:
            event["purpose"], self._first_replicate = origin, event["id"]

    @staticmethod
    def _request(run: dict[str, Any]) -> dict[str, Any]:
        run["numbering"], run["purpose"] = run.pop("kind"), _request_purpose(run.get("reason", ""))
        return run
