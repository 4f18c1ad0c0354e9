import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from orchestrator.scenarios.constraints import Constraint, spell_name
from weakspot import InputError


class CountingColumns(dict):
    reads = 0

    def __getitem__(self, name):
        self.reads += 1
        return super().__getitem__(name)


@pytest.mark.parametrize("level", ["0 < ({}) <= 1", "({}) in [1, 2]", "1 == ({}) != 0"])
def test_a_nested_comparison_reads_its_parameter_once(level):
    text = "a < 20"
    for _ in range(10):
        text = level.format(text)
    columns = CountingColumns(a=np.array([10.0, 30.0]))
    assert Constraint(text, {"a": None}).holds(columns).tolist() == [True, False]
    assert columns.reads == 1


def test_long_whole_numbers_are_equal_only_in_every_digit():
    columns = {"stamp": np.array([1700000000000000001, 1700000000000000002])}
    assert Constraint("stamp != 1700000000000000001", {"stamp": None}).holds(columns).tolist() == [
        False,
        True,
    ]


PIECES = [*"`'\"#\\. \n\0a2µμ²", "if", "true", "None", "abs", "anywhere", "quoted", "0", "Ｔｒｕｅ"]
NAMES = st.text(max_size=6) | st.lists(st.sampled_from(PIECES), max_size=4).map("".join)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True))
@example(["μ", "µ", "ego.µ"])
@example(["lead gap", "quoted0", "`"])
@example(["ego", "ego.speed", "ego.speed.max"])
@example(["abs", "true", "if"])
def test_any_name_is_read_back_from_its_spelling(names):
    first, second, third = map(spell_name, names)
    values = ([1.0, 5.0, 1.0, 1.0], [-7.0, -7.0, 0.0, -7.0], ["`a'", "`a'", "`a'", "b"])
    columns = dict(zip(names, map(np.array, values), strict=True))
    choices = dict(zip(names, (None, None, ["`a'", "b"]), strict=True))
    text = f"""{first} <= 3 and abs({second}) > 2*{first} and {third} in ["`a'"]"""
    assert Constraint(text, choices).holds(columns).tolist() == [True, False, False, False]


def test_only_names_that_need_backticks_get_them():
    bare = ["speed", "ego.speed", "abs", "µ", "match"]
    assert [spell_name(name) for name in bare] == bare
    quoted = {"lead gap": "`lead gap`", "if": "`if`", "2nd": "`2nd`", "a.in": "`a.in`", "a`b": "`a``b`"}
    assert {name: spell_name(name) for name in quoted} == quoted


@pytest.mark.parametrize(
    "text",
    [
        "road == '`a`'",
        "road == '''`a`''' # it's `a`",
        "road != 'it\\'s `a`'",
        "true > 1",
        "`true` > 1 and anywhere",
        "μ > 1",
    ],
)
def test_texts_comments_and_bare_names_keep_their_meaning(text):
    roads, numbers = ["`a`", "it's `a`"], np.array([2.0, 0.0])
    constraint = Constraint(text, {"road": roads, "true": None, "µ": None})
    assert constraint.holds({"road": np.array(roads), "true": numbers, "µ": numbers}).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("lead gap < 3", "between backticks"),
        ("`lead gap < 3", "between backticks"),
        ("`lead gap`.real < 3", "between backticks"),
        ("`lead gaps` < 3", "no parameter.*`lead gap`"),
        ("ego.sped < 3", "no parameter.*ego.speed"),
        ("`false`", "no parameter"),
        ("`abs`(ego.speed) < 3", "not allowed"),
    ],
)
def test_a_misspelt_name_is_refused_with_the_cure(text, cure):
    columns = {"lead gap": np.zeros(1), "ego.speed": np.zeros(1)}
    with pytest.raises(InputError, match=cure):
        Constraint(text, dict.fromkeys(columns)).holds(columns)
