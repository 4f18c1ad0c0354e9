"""All that is read from a folder, as plain data. Its keys stay as they are when the source's names change."""

import json
from dataclasses import asdict

from orchestrator.driver.folder import Folder
from orchestrator.driver.views.status import status
from orchestrator.ledger.journal import FileJournal
from orchestrator.ledger.state import State

AT_THE_END = "uid created_at runs changes series requests chosen training_seconds replay judged"
OF_THE_SETTINGS = "home home_from_folder file task digest layout"
AFTER_EACH_RECORD = "batch distribution draws stages exhausted filled driver stop_requested stop_reason"
OF_A_PROXY = "kind number batch series seed row score seconds counted version error reason kept"


def plain(value):
    return json.loads(
        json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else asdict(item))
    )


def ledger_facts(records):
    state, history = State(), []
    for record in records:
        state.apply(record)
        history.append(json.dumps([getattr(state, name) for name in AFTER_EACH_RECORD.split()]))
    origin = {key: state.configuration.get(key) for key in OF_THE_SETTINGS.split()}
    return plain(
        {"history": history, **origin, **{name: getattr(state, name) for name in AT_THE_END.split()}}
    )


def facts(path):
    folder = Folder.open(path)
    proxies = {name: folder.ledger.proxy_runs(name) for name in folder.ledger.proxy_names}
    return {
        "ledger": ledger_facts(FileJournal(path / "ledger.jsonl").read_new()),
        "campaign": folder.campaign.as_table(),
        "status": status(folder),
        "proxies": {
            # As text, since an error's score is NaN, which equals nothing.
            name: {key: json.dumps(plain(getattr(runs, key))) for key in [*OF_A_PROXY.split(), "x"]}
            for name, runs in proxies.items()
        },
        "replays": {replay.name: facts(replay) for replay in sorted(path.glob("replays/*"))},
    }
