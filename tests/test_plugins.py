from importlib.metadata import EntryPoint

import pytest

import weakspot
from orchestrator import plugins
from tests.support.campaigns import rows, table


def test_a_campaign_may_name_the_code_of_any_built_in_task(project):
    campaign = table(target={"python": "task:toy-2d/systems.py:target_2d", "runs": 2}, proxy={"runs": 2})
    campaign.run()
    assert [row["state"] for row in rows(campaign)] == ["done"] * 2
    with pytest.raises(weakspot.InputError, match="Did you mean 'quadruped'"):
        table("other", target={"python": "task:quadrupet/systems.py:Proxy"}).run()


def test_a_strategy_whose_package_is_broken_is_named(project, monkeypatch):
    broken = EntryPoint("theirs", "no_such_package:Strategy", "weakspot.strategies")
    monkeypatch.setitem(plugins._registered("strategies"), "theirs", broken)
    with pytest.raises(weakspot.InputError, match=r"'theirs' can't be loaded.*no_such_package"):
        table(search={"strategy": "theirs"})
