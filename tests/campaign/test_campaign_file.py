import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator import plugins
from orchestrator.campaign.load import load_campaign, parse_override
from tests.support.campaigns import BY_HAND
from tests.support.spaces import space_of
from weakspot import InputError


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs = 12", "rusn = 12", r"c.toml, line 11: target.rusn: .*Did you mean 'runs'"),
        ("[search]", "[serach]", "Did you mean 'search'"),
        ("runs = 12", "runs = 0", "line 11: target.runs"),
        ("runs = 12", 'runs = "12"', "line 11: target.runs"),
        ("below = 0.3", "below = 0,3", r"no valid TOML.*line 4"),
        ("below = 0.3", "below = nan", "failure.below"),
        ("below = 0.3", "below = 0.3\nabove = 1", "exactly one of `above` and `below`"),
        ("low = 5.0", "low = 50.0", "line 6: space.speed: `low` must be under `high`"),
        ("step = 0.5", "step = 99", "larger than the range"),
        (
            "step = 0.5",
            'distribution = { name = "normal" }',
            "line 6: space.speed.distribution: .*mean 'norm'",
        ),
        ("step = 0.5", 'distribution = { name = "describe" }', "has no distribution 'describe'"),
        ("step = 0.5", 'distribution = { name = "norm", mean = 9 }', "takes loc, scale, and no 'mean'"),
        ("step = 0.5", 'distribution = { name = "gamma" }', "gamma needs a"),
        ("step = 0.5", 'distribution = { name = "norm", scale = -1 }', "not valid for norm"),
        ("step = 0.5", 'distribution = { name = "uniform" }', "none of it lies between"),
        ("step = 0.5", 'distribution = { name = "norm", loc = 50, scale = 4 }', "under a millionth"),
        ("step = 0.5", 'distribution = { name = "poisson", mu = 9 }', "add `integer = true`"),
        ("step = 0.5", 'distribution = { loc = "9" }', "write `distribution` as"),
        ("step = 0.5", "weights = [1]", "a range takes a `distribution`"),
        ('"-ice"]', '"-ice"], weights = [1, 2]', "give 3 `weights`"),
        ("step = 0.5", "when = \"rod == 'dry'\"", "line 6: space.speed.when: .*Did you mean 'road'"),
        ("step = 0.5", "when = \"road == 'dyr'\"", "space.speed.when: .*Did you mean 'dry'"),
        ("step = 0.5", 'when = "speed > 9"', "depends on itself"),
        ("step = 0.5", 'when = "cars"', "space.speed.when: .*no condition"),
        ("integer = true", "log = true", "above 0"),
        ('"=wet"', '"dry"', "twice"),
        ("manual = true", 'manual = true\npython = "a:b"', "exactly one of"),
        ("manual = true", 'column = "real"', r"needs a \[pool\]"),
        ("[target]", '[proxy]\npython = "sim.py:height"\n[target]', "give it a budget"),
        ("[failure]", 'name = "../up"\n[failure]', "can't name a folder"),
        ("[failure]", 'constraints = ["sped < 9"]\n[failure]', "Did you mean 'speed'"),
        ("[failure]", 'constraints = ["speed < 1"]\n[failure]', "no scenario meets"),
        ("[failure]", "constraints = [\"open('made', 'w')\"]\n[failure]", "line 2: constraints"),
        ("[failure]", 'constraints = ["speed.real > 1"]\n[failure]', "line 2: constraints"),
        ("low = 5.0", "min = 5.0", "Did you mean 'low'"),
        ("runs = 12", "budget = 12", "Did you mean 'runs'"),
        ("[target]", 'tyres = ["new", "worn"]\n[target]', r"line 9: space.tyres: .*choices = \[...\]"),
        ("step = 0.5", "step = 1e-320", "too fine"),
        ("low = 5.0, high = 30.0, step = 0.5", "low = 1e-200, high = 1e200, log = true", "too wide"),
        ("runs = 12", f"runs = {'9' * 5000}", "no valid TOML"),
        ("runs = 12", "runs = 12\nconfirm = true", "`confirm` wouldn't hold"),
        ("runs = 12", "runs = 12\nseconds = 5", "`seconds` wouldn't hold"),
        ("runs = 12", 'runs = 12\nscorer = "score.py"', "write `scorer` as"),
        ("runs = 12", "runs = 12\ngpus = 0.00001", "from 0.0001"),
        ("runs = 12", 'runs = 12\nruntime_env.env_var.A = "1"', "Did you mean 'env_vars'"),
        ("runs = 12", "runs = 12\nruntime_env.env_vars.A = 1", "table of texts"),
        ("manual = true", 'command = ["a\\u0000"]', "line 10: target.command: it holds a NUL"),
        ("[target]", "[proxies]\na.manual = true\nA.manual = true\n[target]", "letter case"),
        ('"random"', '"scout"\nsettings.scout.epoch = 3', "Did you mean 'epochs'"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_is_named_with_its_place(project, old, new, message):
    with pytest.raises(InputError, match=message):
        load_campaign(project.write("c.toml", BY_HAND.replace(old, new))).strategy()
    assert not (project.path / "made").exists()


def test_a_campaign_file_is_utf_8_or_refused_at_the_stray_byte(project):
    path, text = project.path / "c.toml", BY_HAND.replace('"dry"', '"Straße"')
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_campaign(path).campaign.space["road"].choices[0] == "Straße"
    path.write_bytes(b"# rig\n# at 20 \xb0C\n" + text.encode())
    with pytest.raises(InputError, match=r"c\.toml, line 2: the byte 0xB0"):
        load_campaign(path)


def test_an_override_is_text_only_where_it_is_a_label(project):
    texts = ["target.version=2.10", "name=007", "target.options.version=3", "space.name={choices = [1]}"]
    path = project.write("c.toml", BY_HAND.replace("manual = true", 'python = "a:b"'))
    campaign = load_campaign(path, dict(map(parse_override, texts))).campaign
    assert (campaign.target.version, campaign.name) == ("2.10", "007")
    assert (campaign.target.options, campaign.space["name"].choices) == ({"version": 3}, [1])


@pytest.mark.parametrize("task", plugins.names("tasks"))
def test_every_built_in_task_loads(task):
    assert load_campaign(task).campaign.name == task


@given(
    low=st.integers(1, 5000),
    levels=st.integers(1, 300),
    step=st.sampled_from([0.001, 0.05, 0.1, 2.5, 7]),
    log=st.booleans(),
    seed=st.integers(0, 99),
)
def test_values_lie_on_their_steps_and_survive_encoding(low, levels, step, log, seed):
    low, high = low / 100, round(low / 100 + levels * step, 6)
    parameters = {"a": {"low": low, "high": high, "step": step, "log": log}, "b": {"low": -1, "high": 1}}
    space = space_of(parameters | {"c": {"choices": ["u", "v"]}}, "b > 0 or c == 'u'")
    points = space.draw(40, np.random.default_rng(seed), even=True)
    scenarios = space.scenarios(points)
    for scenario in scenarios:
        steps = (scenario["a"] - low) / step
        assert low <= scenario["a"] <= high and steps == pytest.approx(round(steps), abs=1e-6)
        assert scenario["a"] == round(scenario["a"], 3) and (scenario["b"] > 0 or scenario["c"] == "u")
    assert (
        space.encode({name: [s[name] for s in scenarios] for name in "abc"}).identities().tolist()
        == points.identities().tolist()
    )
