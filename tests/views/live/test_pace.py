from pathlib import Path

import pytest

from orchestrator.store.folder import Folder
from orchestrator.views.status import time_left
from tests.support.live import track


@pytest.mark.parametrize(
    ("hours", "left"),
    [
        ([1, 2], None),
        ([1, 1, 1, 1], None),  # one sheet says nothing of the pace
        ([1, 2, 3, 7], 16 * 2),
        ([1, 1, 3, 3, 5, 5], 14 * 1),
    ],
)
def test_the_time_left_follows_the_pace_of_the_results(project, hours, left):
    campaign = track(target__runs=20)
    for run in campaign.ask(len(hours)):
        campaign.tell(run, {"margin": 1, "jerk": 1})
    state = Folder.open(Path("runs/c")).state
    state.timeline = [
        (f"2030-01-01T{h:02d}:00:00+00:00", i) for h, i in zip(hours, state.results, strict=True)
    ]
    found = time_left(state)
    assert (found and found.seconds / 3600) == left
