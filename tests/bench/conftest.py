import numpy as np
import pytest

TABLE = """
name = "ramp"
[failure]
below = -0.9
[pool]
file = "ramp.csv"
features = ["a", "b"]
[proxy]
column = "cheap"
[target]
column = "real"
runs = 14
[search]
initial = 4
"""


@pytest.fixture
def ramp(tmp_path):
    """A pool of 200 rows that fails in its last tenth, with a perfect proxy and lower scores worse."""
    other = np.random.default_rng(0).random(200)
    rows = [f"{a},{b},{-a},{-a}" for a, b in zip((np.arange(200) + 0.5) / 200, other, strict=True)]
    (tmp_path / "ramp.csv").write_text("\n".join(["a,b,cheap,real", *rows]))
    (tmp_path / "ramp.toml").write_text(TABLE)
    return tmp_path / "ramp.toml"
