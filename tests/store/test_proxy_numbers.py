import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.store.proxy_runs import NumberSet


@given(st.lists(st.tuples(st.booleans(), st.lists(st.integers(1, 14), max_size=8)), max_size=8))
def test_it_behaves_as_a_set(changes):
    ours, plain, every = NumberSet(), set(), np.arange(17)
    for present, numbers in changes:
        (ours.add if present else ours.remove)(np.array(numbers, np.int64))
        plain = plain | set(numbers) if present else plain - set(numbers)
    assert (len(ours), ours.highest) == (len(plain), max(plain, default=0))
    assert {n for n in range(17) if n in ours} == plain == set(every[~ours.lacks(every)].tolist())
    for number in range(16):
        assert ours.unbroken_after(number) == next(n for n in range(number, 99) if n + 1 not in plain)
