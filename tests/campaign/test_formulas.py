import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from actors.judging import judged
from actors.robustness import signals_of
from orchestrator.campaign.formulas import MAX_CHARACTERS, MAX_DEPTH, likely_mistake, limits_of, parse_formula


def test_a_formula_is_plain_data_that_no_caller_can_spoil():
    expected = ["always", [0.0, 2.5], ["<", ["signal", "gap"], ["number", -1.0]]]
    parse_formula("G[0:2.5] gap<-1;").clear()
    assert parse_formula("G[0:2.5] gap<-1;") == expected


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("always a > 0 and b > 0", "(always(a > 0)) and (b > 0)"),
        ("!a U b & c | d -> e <-> f", "(((((not a) until b) and c) or d) implies e) iff f"),
        ("a -> b -> c", "(a -> b) -> c"),
        ("a - b + c/d*-e > 0", "((a - b) + ((c / d) * (-e))) > 0"),
        ("a != 1 && b || c", "((a !== 1) and b) or c"),
        ("F\n  [0, 1] flag", "eventually[0,1](flag > 0)"),
    ],
)
def test_precedence_and_spellings(text, meaning):
    assert parse_formula(text) == parse_formula(meaning)


def test_signals_may_look_like_operators():
    names = ["Gap", "order", "android", "notch", "ego.speed", "or.x", "S", "exp", "größe"]
    formula = parse_formula(" + ".join([*names, "`lead gap`", "`F`", "Gap"]) + " > 0")
    assert signals_of(formula) == [*names, "lead gap", "F"]


def test_limits_are_the_constants_that_a_signal_is_compared_with():
    formula = parse_formula("G(gap < 5 and 2 < gap -> F[0,2](accel < -1 and abs(jerk) < 4 and a + b > 3))")
    assert limits_of(formula) == {"gap": [2, 5], "accel": [-1], "jerk": [-4, 4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column 1: the formula ends too soon"),
        ("always(x > 0", r"column 13: .* missing '\)'"),
        ("x > 0)", r"column 6: .* missing '\('"),
        ("always(x >)", "column 11: .* Put a signal"),
        ("x > 0 and\n y = 1", "line 2, column 4: .* ==,"),
        ("0 < x < 5", "column 3: .* `and`"),
        ("always(x + 1)", "column 10: .* Compare it"),
        ("alwys(x > 0)", "column 1: .* Did you mean 'always'"),
        ("alwys[0,1](x > 0)", "column 6: .* Did you mean 'always'"),
        ("always[3,1](x > 0)", r"column 8: .* \[1,3\]"),
        ("always[0,2s](x > 0)", "column 11: .* in seconds"),
        ("always[-1,2](x > 0)", "column 8: .* from 0 up"),
        ("once(x > 0)", "column 1: RTAMT's 'once' is not supported"),
        ("G(H[0,1] x > 0)", "column 3: RTAMT's 'H' is not supported"),
        ("x > 0 since y > 0", "column 7: RTAMT's 'since' is not supported"),
        ("F < 3", "column 3: .* backticks"),
        ("x ** 2 > 1", r"column 4: .* pow\(x, 2\)"),
        ("pow(x) > 1", r"column 1: .* pow\(x, 2\)"),
        ("x > 1e999", "column 5: .* too large"),
        ("1 < 2", "uses no signal"),
        ("__import__('os')", "column 12: "),
        ("not " * MAX_DEPTH + "x > 0", "nested more than 100 deep"),
        pytest.param("-" * 1990 + "x > 0", "nested more than 100 deep", id="signs"),
        pytest.param("(" * MAX_CHARACTERS, "ends too soon", id="parentheses"),
        pytest.param("(" * 10**6, "2000 characters at most", id="long"),
    ],
)
def test_a_mistake_is_named_with_its_column_and_cure(text, message):
    with pytest.raises(ValueError, match=message):
        parse_formula(text)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"x1()[],:;<>=!-*&|`GFUS\n ", "abs", " until ", "x>0"]), max_size=12))
def test_any_text_is_a_formula_or_a_value_error(pieces):
    try:
        assert signals_of(parse_formula("".join(pieces)))
    except ValueError as error:
        assert "column " in str(error)


@pytest.mark.parametrize(
    ("text", "likely"),
    [
        ("gap > 2", "always (gap > 2)"),
        ("always (a > 0) implies b > 0", "always ((a > 0) implies b > 0)"),
        ("G[0,5] a > 0 and b > 0", "G[0,5] (a > 0 and b > 0)"),
        ("a > 0 implies eventually[0,2] b", "always (a > 0 implies eventually[0,2] b)"),
        ("always (a) implies eventually[0,2] (b)", "always ((a) implies eventually[0,2] (b))"),
        ("always (a) implies always[0,2] (b)", "always ((a) implies always[0,2] (b))"),
        ("(always a) implies eventually b", None),
        ("always[0,30] (a) implies always[0,4] (b)", None),
        ("always[0,0] (a) implies always (b)", None),
        ("(speed < 0.5) until shut", None),
    ],
)
def test_a_formula_that_reads_the_first_sample_alone_gets_the_likely_one(text, likely):
    if likely:
        assert f"`{likely}`" in likely_mistake(text)
    assert likely_mistake(likely or text) is None


def test_such_a_formula_in_an_old_folder_can_fail_a_run_but_never_pass_it():
    needs = {
        "metrics": [],
        "formulas": {"f": parse_formula("gap > 2")},
        "names": {"f": "apart"},
        "log": {"names": ["gap"]},
    }
    near, far = (
        judged({"metrics": {}, "trace": {"time": [0, 1], "gap": [start, 0]}}, needs) for start in (1, 9)
    )
    assert near["metrics"] == {"f": -1} and "error" not in near
    assert far["metrics"] == {} and "error" in far
