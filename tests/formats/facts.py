"""All that is read from a folder, as plain data. Its keys stay as they are when the source's names change."""

import json
from dataclasses import asdict

from orchestrator.store.disk import DiskJournal
from orchestrator.store.folder import read_folder
from orchestrator.store.ledger import RecordReader
from orchestrator.store.state import State
from orchestrator.views.status import status

AT_THE_END = (
    "uid created_at changes chosen training_seconds replay judged set_aside earlier reruns posteriors"
)
OF_THE_SETTINGS = "home home_from_folder file task digest layout"
AFTER_EACH_RECORD = "batch distribution draws stages exhausted filled driver stop_requested stop_reason"
OF_A_PROXY = "number purpose batch seed row seconds counted version error reason kept metrics x physics"


def plain(value):
    def simpler(item):
        return item.tolist() if hasattr(item, "tolist") else dict(item)

    return json.loads(json.dumps(value, default=simpler))


def run_facts(state, run):
    failure = state.requirements.first
    amendments = [
        asdict(a) | {"old_score": failure.value(a.old_outcome) if a.old_state == "done" else None}
        for a in run.amendments
    ]
    return {
        **asdict(run),
        "retry_of": run.retry_of,
        "score": state.score(run),
        "metrics": {name: value for name, value in run.outcome.metrics.items() if name != failure.metric},
        "error": run.outcome.error,
        "seconds": run.outcome.seconds,
        "shared": bool(run.receipt),
        "amendments": amendments,
    }


def ledger_facts(records):
    state, reader, history = State(), RecordReader(), []
    sampled = []  # the state drops these when the frame changes
    for record in records:
        state.apply(reader.events(record), record["at"], record["by"])
        history.append(json.dumps([getattr(state, name) for name in AFTER_EACH_RECORD.split()]))
        sampled += [event for event in state.sampled if event not in sampled]
    requests = {
        name: [dict(run, kind=run.numbering) for run in state.requests.get(name, ())]
        for name in state.periods
    }
    return plain(
        {
            "history": history,
            "runs": {run.id: run_facts(state, run) for run in state.runs.values()},
            "series": state.periods,
            "shrinks": [
                {**shrink.plan.model_dump(), "exhausted": sorted(shrink.exhausted)}
                for shrink in state.shrinks.values()
            ],
            "sampled": sampled,
            "scenes": state.scenes,
            "envelopes": state.envelopes,
            "decided": state.decided,
            "made_before": sorted(state.made_before),
            "builds": [[*key, build.model_dump()] for key, build in state.builds.items()],
            "requests": requests,
            **{key: getattr(state.configuration, key) for key in OF_THE_SETTINGS.split()},
            **{name: getattr(state, name) for name in AT_THE_END.split()},
        }
    )


def proxy_facts(snapshot, runs):
    columns = {key: getattr(runs, key) for key in OF_A_PROXY.split()}
    columns |= {
        "kind": runs.numbering,
        "kinds": runs.kind,
        "series": runs.period,
        "score": runs.values(snapshot.state.requirements)[:, 0],
    }
    # As text, since an error's score is NaN, which equals nothing.
    return {key: json.dumps(plain(column)) for key, column in columns.items()}


def facts(path):
    snapshot = read_folder(path)
    return {
        "ledger": ledger_facts(DiskJournal(path / "ledger.jsonl").read_new()),
        "campaign": snapshot.campaign.as_table(),
        "status": status(snapshot),
        "proxies": {name: proxy_facts(snapshot, snapshot.proxy_runs(name)) for name in snapshot.proxy_names},
        "reruns": {
            name: proxy_facts(snapshot, snapshot.proxy_reruns(name)) for name in snapshot.campaign.calibrated
        },
        "replays": {replay.name: facts(replay) for replay in sorted(path.glob("replays/*"))},
    }
