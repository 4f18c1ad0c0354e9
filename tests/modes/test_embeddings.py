import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.campaigns import findings

CAMPAIGN = """
failure.above = 0.5
pool = { file = "frames.parquet", id = "token", features = ["emb"] }
proxy.column = "cheap"
target = { column = "real", runs = 150 }
search.strategy = "random"
"""
WEATHER = ["fog", "night", "sun", "rain", "snow", "dusk", "cloud", "hail"]


@pytest.fixture
def frames(play, tmp_path):
    def frames(described):
        rng = np.random.default_rng(0)
        kind = rng.integers(0, 8, 800)
        embedding = rng.standard_normal((8, 128))[kind] + rng.standard_normal((800, 128))
        real = (kind < 2) + 0.05 * rng.standard_normal(800)
        table = {"token": [f"{WEATHER[k]}-{row}" for row, k in enumerate(kind)], "emb": embedding.tolist()}
        table |= {"real": real, "cheap": real + 0.2 * rng.standard_normal(800)}
        if described:
            table |= {"weather": np.array(WEATHER)[kind], "cars": rng.integers(0, 9, 800)}
            table |= {"file": [f"{row}.png" for row in range(800)], "gaps": [None, 1.0] * 400}
        pq.write_table(pa.table(table), tmp_path / "frames.parquet")
        return play(CAMPAIGN)

    return frames


def test_modes_of_an_embedding_are_described_by_the_pools_other_columns(frames):
    assert {mode.rule for mode in findings(frames(True)).modes} == {'weather == "fog"', 'weather == "night"'}


def test_without_such_columns_they_are_described_by_an_example(frames):
    folder = frames(False)
    modes = findings(folder).modes
    kinds = [
        {folder.domain.rows.ids[folder.state.runs[run].row].split("-")[0] for run in mode.runs}
        for mode in modes
    ]
    assert sorted(map(list, kinds)) == [["fog"], ["night"]]
    assert all(mode.rule.startswith("distance(emb, t0") and not mode.detail.thin for mode in modes)


@pytest.mark.slow
@pytest.mark.parametrize("described", [True, False])
def test_the_map_shows_a_projection(frames, show, described):
    assert "emb: main axis 1" in show(frames(described)).locator("#map img").first.get_attribute("alt")
