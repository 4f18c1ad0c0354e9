import numpy as np
import pytest

from orchestrator.campaign.constraints import Constraint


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
