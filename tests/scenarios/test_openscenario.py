import re

import numpy as np
import pytest
from scipy import stats

import weakspot
from orchestrator.campaign.load import load_campaign
from weakspot import InputError

SCENARIO = """<OpenSCENARIO><ParameterDeclarations>
<ParameterDeclaration name="lane" parameterType="string" value="-1"/>
<ParameterDeclaration name="cars" parameterType="int" value="2"/>
<ParameterDeclaration name="offset" parameterType="double" value="0.25"/>
</ParameterDeclarations></OpenSCENARIO>"""


def limits(low, high):
    return f'<Range lowerLimit="{low}" upperLimit="{high}"/>'


def single(name, inner):
    tag = "DeterministicSingleParameterDistribution"
    return f'<{tag} parameterName="{name}">{inner}</{tag}>\n'


def steps(name, low, high, step):
    return single(name, f'<DistributionRange stepWidth="{step}">{limits(low, high)}</DistributionRange>')


def listed(name, *values):
    elements = "".join(f'<Element value="{value}"/>' for value in values)
    return single(name, f"<DistributionSet>{elements}</DistributionSet>")


def value_sets(*sets):
    inner = "".join(
        "<ParameterValueSet>"
        + "".join(
            f'<ParameterAssignment parameterRef="{name}" value="{value}"/>' for name, value in one.items()
        )
        + "</ParameterValueSet>"
        for one in sets
    )
    tag = "DeterministicMultiParameterDistribution"
    return f"<{tag}><ValueSetDistribution>{inner}</ValueSetDistribution></{tag}>\n"


def variation(definition):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<OpenSCENARIO>\n'
        '<FileHeader revMajor="1" revMinor="3" date="2025-01-01T00:00:00" description="" author=""/>\n'
        f'<ParameterValueDistribution><ScenarioFile filepath="base.xosc"/>\n{definition}'
        "</ParameterValueDistribution></OpenSCENARIO>\n"
    )


def deterministic(*parts):
    return variation(f"<Deterministic>\n{''.join(parts)}</Deterministic>")


def stochastic(inner, name="v", runs=4000, seed=7):
    part = f'<StochasticDistribution parameterName="{name}">{inner}</StochasticDistribution>'
    return variation(f'<Stochastic numberOfTestRuns="{runs}" randomSeed="{seed}">{part}</Stochastic>')


def campaign_file(project, text, name="v.xosc", encoding="utf-8"):
    """A variation of other parameters than the scenario's stands alone."""
    varied = re.findall(r'parameter(?:Name|Ref)="\$?([^"]*)"', text)
    if all(f'name="{name}"' in SCENARIO for name in varied):
        project.write("base.xosc", SCENARIO)
    (project.path / name).write_text(text, encoding=encoding)
    return project.write(
        "c.toml", f'[failure]\nbelow = 1\n[pool]\nfile = "{name}"\n[target]\nmanual = true\nruns = 9'
    )


def columns(project, text, **file):
    return load_campaign(campaign_file(project, text, **file)).domain.table.to_pydict()


def test_sets_ranges_and_value_sets_are_combined(project):
    text = deterministic(
        listed("test", "CCRs"),
        steps("speed", 10, 25, 10),
        value_sets(
            {"actor": "car", "braking": "true", "offset": "${0.6/2-0.36}"},
            {"actor": "bike", "braking": "false"},
        ),
    )
    types = {"test": "string", "speed": "int", "actor": "string", "braking": "boolean"}
    more = "".join(
        f'<ParameterDeclaration name="{n}" parameterType="{t}" value="0"/>' for n, t in types.items()
    )
    project.write("base.xosc", SCENARIO.replace("</ParameterD", f"{more}</ParameterD"))
    assert columns(project, text) == {
        "test": ["CCRs"] * 4,
        "speed": [10, 10, 20, 20],
        "actor": ["car", "bike"] * 2,
        "braking": [True, False] * 2,
        "offset": [-0.06, 0.25] * 2,
    }
    assert load_campaign("c.toml").domain.feature_columns == ["speed", "actor", "braking", "offset"]


@pytest.mark.parametrize(
    ("range_", "values"),
    [
        ((0.1, 0.7, 0.2), [0.1, 0.3, 0.5, 0.7]),
        ((-0.3, 0, 0.1), [-0.3, -0.2, -0.1, 0]),
        ((0, 2, "${2/3}"), [0, 0.666666666666667, 1.333333333333334, 2]),
        ((5, 5, 0), [5]),
    ],
)
def test_a_range_keeps_its_last_value(project, range_, values):
    assert columns(project, deterministic(steps("v", *range_)))["v"] == values


@pytest.mark.parametrize(
    ("name", "texts", "values"),
    [
        ("lane", ["-1", "1"], ["-1", "1"]),
        ("v", ["-1", "1.5"], [-1, 1.5]),
        ("v", ["007", "008"], ["007", "008"]),
        (
            "v",
            ["${$speed * 2}", "${__import__(1)}", "${9**9**9}"],
            ["${$speed * 2}", "${__import__(1)}", "${9**9**9}"],
        ),
    ],
)
def test_a_value_has_its_declared_type_or_else_the_one_that_it_reads_as(project, name, texts, values):
    assert columns(project, deterministic(listed(name, *texts)))[name] == values


@pytest.mark.parametrize(
    ("declared", "encoding", "town"),
    [("UTF-16", "utf-16", "Köln"), ("UTF-8", "utf-8-sig", "Köln"), ("windows-1251", "cp1251", "Тверь")],
)
def test_it_is_read_in_the_encoding_that_it_declares(project, declared, encoding, town):
    text = deterministic(listed("town", town, "Ulm")).replace("utf-8", declared)
    assert columns(project, text, name="v.xml", encoding=encoding) == {"town": [town, "Ulm"]}


@pytest.mark.parametrize(
    ("declared", "message"), [("utf-8", "line 6: .*encoding"), ("Shift_JIS", "line 1"), ("ansi-9", "line 1")]
)
def test_an_encoding_that_is_wrongly_declared_or_unreadable_is_refused(project, declared, message):
    text = deterministic(listed("town", "Köln")).replace("utf-8", declared)
    with pytest.raises(InputError, match=message):
        columns(project, text, encoding="cp1252")


@pytest.mark.parametrize(
    ("inner", "law"),
    [
        (f"<UniformDistribution>{limits(2, 6)}</UniformDistribution>", stats.uniform(2, 4).cdf),
        ('<NormalDistribution expectedValue="10" variance="4"/>', stats.norm(10, 2).cdf),
        (
            f'<NormalDistribution expectedValue="10" variance="4">{limits(9, 16)}</NormalDistribution>',
            stats.truncnorm(-0.5, 3, 10, 2).cdf,
        ),
        (
            f'<Histogram><Bin weight="3">{limits(0, 1)}</Bin><Bin weight="1">{limits(1, 5)}</Bin></Histogram>',
            lambda x: np.interp(x, [0, 1, 5], [0, 0.75, 1]),
        ),
    ],
)
def test_draws_follow_their_distribution(project, inner, law):
    assert stats.kstest(columns(project, stochastic(inner))["v"], law).statistic < 0.03


def test_a_log_normal_has_the_given_mean_and_variance(project):
    values = columns(project, stochastic('<LogNormalDistribution expectedValue="10" variance="4"/>'))["v"]
    assert (np.mean(values), np.var(values)) == pytest.approx((10, 4), abs=0.3) and stats.skew(values) > 0.4


def test_discrete_draws_follow_their_weights(project):
    poisson = f'<PoissonDistribution expectedValue="2">{limits(1, 3)}</PoissonDistribution>'
    assert np.bincount(columns(project, stochastic(poisson))["v"]) / 4000 == pytest.approx(
        [0, 3 / 8, 3 / 8, 2 / 8], abs=0.03
    )
    elements = "".join(
        f'<Element value="{v}" weight="{w}"/>' for v, w in (("ice", 0), ("dry", 9), ("wet", 1))
    )
    roads = columns(
        project, stochastic(f"<ProbabilityDistributionSet>{elements}</ProbabilityDistributionSet>")
    )["v"]
    assert set(roads) == {"dry", "wet"} and roads.count("wet") == pytest.approx(400, abs=60)
    uniform = f"<UniformDistribution>{limits(0, 3)}</UniformDistribution>"
    cars = columns(project, stochastic(uniform, "cars"))["cars"]
    assert [cars.count(number) / len(cars) for number in range(4)] == pytest.approx([0.25] * 4, abs=0.04)


def test_the_seed_fixes_the_rows_so_a_campaign_resumes(project):
    text = stochastic('<NormalDistribution expectedValue="10" variance="4"/>', runs=20)
    first = weakspot.create(campaign_file(project, text)).ask()
    assert weakspot.create("c.toml").ask() == first
    with pytest.raises(InputError, match="this can't change"):
        weakspot.create(campaign_file(project, text.replace('randomSeed="7"', 'randomSeed="8"')))


def constrain(project, *groups, name="slower", kind="double"):
    """Gives the scenario a parameter with these groups, each a list of a rule and a value."""
    inner = "".join(
        "<ConstraintGroup>"
        + "".join(f'<ValueConstraint rule="{rule}" value="{value}"/>' for rule, value in group)
        + "</ConstraintGroup>"
        for group in groups
    )
    added = (
        '<ParameterDeclaration name="own" parameterType="double" value="40"/>'
        '<ParameterDeclaration name="half" parameterType="double" value="${$own / 2}"/>'
        f'<ParameterDeclaration name="{name}" parameterType="{kind}" value="30">{inner}</ParameterDeclaration>'
    )
    project.write(
        "base.xosc", SCENARIO.replace("</ParameterDeclarations>", f"{added}</ParameterDeclarations>")
    )


def allowed(*names):
    pool = load_campaign("c.toml").domain
    return [tuple(row[name] for name in names) for row in pool.scenarios(pool.members)]


TWO_SPEEDS = deterministic(steps("own", 20, 60, 20), steps("slower", 10, 50, 20))


@pytest.mark.parametrize(
    ("groups", "rows"),
    [
        ([[("lessThan", "$own")]], [(20, 10), (40, 10), (40, 30), (60, 10), (60, 30), (60, 50)]),
        (
            [[("lessOrEqual", "$half"), ("greaterThan", "${-$offset}")]],
            [(20, 10), (40, 10), (60, 10), (60, 30)],
        ),
        (
            [[("equalTo", "${$own / 3.6 * 3.6 - 30}")], [("greaterOrEqual", "${$own * 2}")]],
            [(20, 50), (40, 10), (60, 30)],
        ),
    ],
)
def test_only_the_rows_that_the_scenario_allows_are_scenarios(project, groups, rows):
    campaign_file(project, TWO_SPEEDS)
    constrain(project, *groups)
    assert allowed("own", "slower") == rows
    said = project.cli("check", "c.toml").out
    assert f"{len(rows)} scenarios" in said and f"rule out {9 - len(rows)} of" in said


def test_constraints_hold_for_texts_for_defaults_and_for_draws(project):
    campaign_file(project, deterministic(listed("side", "-1", "1", "left", "right")))
    constrain(project, [("equalTo", "-1")], [("equalTo", "left")], name="side", kind="string")
    assert allowed("side") == [("-1",), ("left",)]
    campaign_file(project, stochastic(f"<UniformDistribution>{limits(0, 60)}</UniformDistribution>", "own"))
    constrain(project, [("lessThan", "$own")])
    speeds = allowed("own")
    assert min(speeds) > (30,) and len(speeds) == pytest.approx(2000, abs=100)


def test_a_constraint_that_is_added_midway_withdraws_the_runs_that_it_forbids(project):
    campaign_file(project, TWO_SPEEDS)
    constrain(project)
    weakspot.create("c.toml", overrides={"search.initial": 9}).run()
    constrain(project, [("lessThan", "$own")])
    weakspot.create("c.toml", overrides={"search.initial": 9})
    runs = weakspot.open("runs/c").ask(9)
    assert len(runs) == 6 and all(run.scenario["slower"] < run.scenario["own"] for run in runs)


@pytest.mark.parametrize(
    ("rule", "value", "message"),
    [
        ("lesThan", "1", "Did you mean 'lessThan'"),
        ("lessThan", "$onw", "no parameter onw"),
        ("lessThan", "${$own ** 2}", "can't be computed"),
        ("lessThan", "fast", "no number"),
        ("lessThan", "0", "no combination"),
    ],
)
def test_a_constraint_that_cannot_be_obeyed_is_refused(project, rule, value, message):
    campaign_file(project, TWO_SPEEDS)
    constrain(project, [(rule, value)])
    with pytest.raises(InputError, match=f"base.xosc, line 5.*{message}"):
        load_campaign("c.toml")


def test_a_value_keeps_its_spelling_for_a_command_and_where_it_is_no_feature(project):
    text = deterministic(listed("offset", "0.50", "${1/4}"), listed("sw", "1.10"))
    pool = load_campaign(campaign_file(project, text)).domain
    assert pool.values(({}, 0)) == {"offset": 0.5, "sw": "1.10"}
    assert [pool.rows.spellings(row) for row in (0, 1)] == [{"offset": "0.50"}, {}]


ENTITIES = (
    '<!DOCTYPE a [<!ENTITY secret SYSTEM "file:c.toml"><!ENTITY b "&secret;&secret;">]>\n<OpenSCENARIO>'
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            deterministic(*(steps(name, 0, 1, 0.001) for name in "abcdef")),
            "line 8.* over 2,000,000 combinations",
        ),
        (deterministic(steps("a", 0, 1e300, 1e-300)), "over 2,000,000 combinations"),
        (stochastic("", runs=10**9), "from 1 to 2,000,000"),
        (deterministic(steps("a", 0, 1, 0)), "line 6, <DistributionRange>: stepWidth must be above 0"),
        (deterministic(steps("a", 2, 1, 1)), "must not lie above upperLimit"),
        (deterministic(steps("a", 0, "$top", 1)), "upperLimit is '\\$top'"),
        (deterministic(steps("a", 0, 1, "0,5")), "with a decimal point"),
        (deterministic(listed("a", 1), listed("a", 2)), "line 7.* a is varied twice"),
        (deterministic(listed("a")), "it is empty"),
        (deterministic(listed("a", 1).replace("Element", "Elemnt")), "Did you mean 'Element'"),
        (deterministic(listed("a", 1).replace("value", "val")), "lacks the attribute value"),
        (deterministic(value_sets({"a": 1, "b": 2}, {"a": 2})), "gives no b"),
        (deterministic(single("a", '<UserDefinedDistribution type="x"/>')), "only its own tool"),
        (stochastic('<NormalDistribution expectedValue="0" variance="-1"/>'), "no such distribution"),
        (
            stochastic(f'<PoissonDistribution expectedValue="2">{limits(0.2, 0.8)}</PoissonDistribution>'),
            "under a millionth",
        ),
        (
            stochastic(
                f'<NormalDistribution expectedValue="0" variance="1">{limits(5, 9)}</NormalDistribution>'
            ),
            "under a millionth",
        ),
        (deterministic(listed("a", "&b;")).replace("<OpenSCENARIO>", ENTITIES), "DOCTYPE"),
        (deterministic(listed("a", 1))[:-30], "line 7: this is no valid XML"),
        ("<OpenSCENARIO>" * 1000, "nested over 100 deep"),
        (SCENARIO, "single scenario"),
        ("<OpenDRIVE/>", "no OpenSCENARIO file"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_fault_is_named_with_its_line(project, text, message):
    with pytest.raises(InputError, match=message):
        load_campaign(campaign_file(project, text))


def test_a_varied_name_that_the_scenario_does_not_declare_is_refused(project):
    campaign_file(project, deterministic(listed("ofset", 1, 2)))
    project.write("base.xosc", SCENARIO)
    assert "Did you mean 'offset'" in project.refused("check", "c.toml")
