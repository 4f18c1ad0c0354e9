from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from orchestrator.driver.workers.packing import Claim, pack

CPU = {"CPU": 1}
RIG = {"CPU": 1, "rig": 1}


def test_proxies_give_way_on_the_node_that_the_target_needs():
    target, proxy = Claim(True, RIG, 1, 1), Claim(False, CPU, 99, 4, placed=["a", "a", "b", "b"])
    pack({"a": {"CPU": 2}, "b": {"CPU": 2, "rig": 1}}, [proxy, target])
    assert (target.granted, proxy.granted) == ({"b": 1}, {"a": 2, "b": 1})


def test_an_idle_target_gives_the_only_cpu_to_the_proxy_that_it_waits_for():
    target, proxy = Claim(True, CPU, 0, 1, placed=["a"]), Claim(False, CPU, 99, 1)
    pack({"a": CPU}, [target, proxy])
    assert (target.size, proxy.size) == (0, 1)


def test_campaigns_get_equal_shares():
    claims = [Claim(False, CPU, 99, 0, placed=["a"] * 9), Claim(False, CPU, 99, 0), Claim(False, CPU, 1, 0)]
    pack({"a": {"CPU": 9}}, claims)
    assert [claim.size for claim in claims] == [4, 4, 1]


def test_a_rig_goes_to_the_campaign_that_has_had_it_least():
    holder, other = Claim(True, RIG, 1, 1, turn=2, placed=["a"]), Claim(True, RIG, 1, 1, turn=1)
    pack({"a": {"CPU": 8, "rig": 1}}, [holder, other])
    assert (holder.size, other.size) == (0, 1)


amounts = st.dictionaries(st.sampled_from(["CPU", "GPU"]), st.sampled_from([0.1, 0.5, 1, 2, 4]), min_size=1)


@given(
    st.lists(amounts, max_size=4), st.lists(st.tuples(st.booleans(), amounts, st.integers(0, 12)), max_size=4)
)
def test_no_node_is_overbooked_and_a_settled_plan_stays(sizes, wishes):
    nodes = {str(number): size for number, size in enumerate(sizes)}
    claims = [Claim(is_target, request, busy, 0) for is_target, request, busy in wishes]
    pack(nodes, claims)
    for node, size in nodes.items():
        for name in ("CPU", "GPU"):
            assert sum(c.granted[node] * c.request.get(name, 0) for c in claims) <= size.get(name, 0) + 1e-6
    again = [Claim(c.is_target, c.request, c.busy, 0, placed=list(c.granted.elements())) for c in claims]
    pack(nodes, again)
    assert [Counter(c.granted) for c in again] == [Counter(c.granted) for c in claims]
