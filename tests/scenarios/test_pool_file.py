import json
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from orchestrator.campaign.load import load_campaign
from tests.support.campaigns import pool
from tests.support.project import QUIET
from weakspot import InputError


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0008,", "0007,", r"cell A3 \(token\): the id '0007' stands twice"),
        ("0066,", "Total,", "cell A61 .*looks like a summary"),
        ("0008,0.", "0008,O.", r"cell B3 \(x\)"),
        ("token,x,y,sim,real", "token,x,y,sim,reel", "no column 'real'. Did you mean 'reel'"),
    ],
)
def test_a_fault_in_a_pool_is_named_by_its_cell(project, old, new, message):
    campaign = pool(project)
    project.write("pool.csv", (project.path / "pool.csv").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_campaign(campaign)


def test_a_parquet_list_column_is_an_embedding_and_results_stay_hidden(project):
    vectors = np.random.default_rng(0).normal(size=(30, 48))
    columns = {"emb": vectors.tolist(), "town": list("abc") * 10, "real": vectors[:, 0]}
    pq.write_table(pa.table(columns), "pool.parquet")
    project.write(
        "c.toml",
        'failure.above = 1\npool = { file = "pool.parquet", features = ["*"] }\ntarget = { column = "real", runs = 9 }',
    )
    domain = load_campaign("c.toml").domain
    assert [(feature.name, feature.kind) for feature in domain.features] == [
        ("emb", "embedding"),
        ("town", "category"),
    ]
    assert domain.values(({}, 4)) == {"emb": vectors[4].tolist(), "town": "b"}
    project.cli("run", "c.toml", "--no-mlflow")
    assert all(float(row["score"]) == vectors[int(row["row"]) - 1, 0] for row in project.rows())


def test_a_target_that_is_a_column_needs_its_features_named(project):
    rows = [f"{n / 40},{int(n < 20)},{int(n < 20)},{'ab'[n % 2]}" for n in range(40)]
    project.write("p.csv", "\n".join(['offset,real_ok,no_contact,"the ""rig"""', *rows]))
    text = 'failure.below = 0.5\ntarget = { column = "real_ok", runs = 16 }\n[pool]\nfile = "p.csv"\n'
    refusal = project.refused("run", project.write("c.toml", text), *QUIET)
    line = refusal[refusal.index("features = [") :]
    assert load_campaign(project.write("c.toml", text + line)).domain.feature_columns == [
        "offset",
        "no_contact",
        'the "rig"',
    ]
    project.cli("run", project.write("c.toml", text + 'features = ["offset"]'), *QUIET)
    (mode,) = json.loads(project.cli("report", "runs/c", "--json").out)["modes"]
    assert mode["rule"].startswith("offset >")


def test_an_embedding_stands_as_one_glob_in_the_list_to_paste(project):
    project.write(
        "p.csv", ",".join(["real", "x1", *(f"e{n}" for n in range(200))]) + "\n" + ",".join("1" * 202)
    )
    text = 'failure.below = 0.5\ntarget = { column = "real", runs = 1 }\npool.file = "p.csv"'
    assert 'features = ["x1", "e*"]' in project.refused("check", project.write("c.toml", text))


def parquet_pool(project, keys="", **columns):
    keys += "" if "features" in keys else '\nfeatures = ["*"]'
    pq.write_table(pa.table({"x": [1.0, 2.0], "real": [0.0, 1.0], **columns}), "pool.parquet")
    text = f'[failure]\nabove = 1\n[target]\ncolumn = "real"\nruns = 2\n[pool]\nfile = "pool.parquet"\n{keys}'
    return load_campaign(project.write("c.toml", text)).domain


@pytest.mark.parametrize(
    "scores",
    [pa.array([0.7, 0.35], pa.float32()), pa.array([Decimal("0.7"), Decimal("0.35")])],
    ids=lambda scores: str(scores.type),
)
def test_a_result_stays_on_the_threshold_that_it_was_written_on(project, scores):
    assert parquet_pool(project, real=scores).rows.results("real") == [0.7, 0.35]


@pytest.mark.parametrize("first", [2**53, 10**30])
def test_ids_that_a_database_stores_as_decimals_keep_their_digits(project, first):
    tokens = pa.array([Decimal(first), Decimal(first + 1)], pa.decimal128(38, 0))
    assert parquet_pool(project, 'id = "token"', token=tokens).rows.ids == [str(first), str(first + 1)]


@pytest.mark.parametrize(
    ("column", "value"),
    [
        (pa.array([1, 2**62], pa.timestamp("ns")), "1970-01-01 00:00:00.000000001"),
        (pa.array([0, 2**30], pa.date32()), "1970-01-01"),
        (pa.array(["wet", "dry"], pa.large_string()).dictionary_encode(), "wet"),
        (pa.array([[0.5], [1.0]], pa.list_(pa.float32())).cast(pa.list_(pa.float16(), 1)), [0.5]),
        (pa.array([b"\xff", None]), "ff"),
        (pa.array([{"a": 1}, None]), '{"a": 1}'),
        (pa.array([float("nan"), 1.0]), None),
    ],
    ids=lambda column: str(getattr(column, "type", "")),
)
def test_a_system_gets_a_plain_value_of_every_type(project, column, value):
    given = parquet_pool(project, 'features = ["x"]', other=column).values(({}, 0))["other"]
    assert repr(given) == repr(value)


def test_a_list_is_no_id(project):
    with pytest.raises(InputError, match="column 'token': a list is no id"):
        parquet_pool(project, 'id = "token"', token=[[1], [2]])


def test_the_row_index_that_pandas_saves_is_no_feature(project):
    assert list(parquet_pool(project, __index_level_0__=[7, 9]).layout.features) == ["x"]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.array([b"\xff", b"a"]).view(pa.string()), "can't be read as Parquet"),
        (pa.array([-1.7e308, 1.7e308]), "row 1, column 'other': a feature needs a finite number"),
        (pa.array([[2**62], [1]], pa.list_(pa.timestamp("ms"))), "can't be read as Parquet"),
        (pa.array([[1.0], [None]]), "row 2, column 'other': a feature needs a finite number"),
    ],
)
def test_a_fault_in_a_parquet_pool_is_named(project, column, message):
    with pytest.raises(InputError, match=message):
        parquet_pool(project, other=column)
