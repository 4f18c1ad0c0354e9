from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from orchestrator.driver.workers.cluster import Claim, Place, pack

CPU = {"CPU": 1}
RIG = {"CPU": 1, "rig": 1}
A, B = Place("a"), Place("b")


def test_proxies_give_way_on_the_node_that_the_target_needs():
    target, proxy = Claim(True, RIG, 1, 1), Claim(False, CPU, 99, 4, placed=[A, A, B, B])
    pack({"a": {"CPU": 2}, "b": {"CPU": 2, "rig": 1}}, [proxy, target])
    assert (target.granted, proxy.granted) == ({B: 1}, {A: 2, B: 1})


def test_an_idle_target_gives_the_only_cpu_to_the_proxy_that_it_waits_for():
    target, proxy = Claim(True, CPU, 0, 1, placed=[A]), Claim(False, CPU, 99, 1)
    pack({"a": CPU}, [target, proxy])
    assert (target.size, proxy.size) == (0, 1)


def test_campaigns_get_equal_shares():
    claims = [Claim(False, CPU, 99, 0, placed=[A] * 9), Claim(False, CPU, 99, 0), Claim(False, CPU, 1, 0)]
    pack({"a": {"CPU": 9}}, claims)
    assert [claim.size for claim in claims] == [4, 4, 1]


def test_a_rig_goes_to_the_campaign_that_has_had_it_least():
    holder, other = Claim(True, RIG, 1, 1, turn=2, placed=[A]), Claim(True, RIG, 1, 1, turn=1)
    pack({"a": {"CPU": 8, "rig": 1}}, [holder, other])
    assert (holder.size, other.size) == (0, 1)


def test_a_share_of_a_gpu_must_fit_on_one_device():
    most, rest = Claim(False, {"GPU": 0.6}, 99, 0), Claim(False, {"GPU": 0.4}, 2, 0)
    pack({"a": {"GPU": 3}}, [most, rest])
    assert (most.size, rest.size) == (3, 2)


def test_a_target_gets_room_on_one_of_the_gpus_that_ray_has_filled():
    first, second = Place("a", ("4",)), Place("a", ("7",))
    target, proxy = (
        Claim(True, {"GPU": 0.6}, 1, 1),
        Claim(False, {"GPU": 0.25}, 99, 0, placed=[first, second] * 4),
    )
    pack({"a": {"GPU": 2}}, [target, proxy])
    assert (target.granted, proxy.granted) == ({first: 1}, {first: 1, second: 4})


def amounts(*sizes):
    return st.dictionaries(st.sampled_from(["CPU", "GPU"]), st.sampled_from(sizes), min_size=1)


@given(
    st.lists(amounts(1, 2, 4), max_size=4),
    st.lists(st.tuples(st.booleans(), amounts(0.1, 0.5, 0.6, 1, 2), st.integers(0, 12)), max_size=4),
)
def test_no_node_is_overbooked_and_a_settled_plan_stays(sizes, wishes):
    nodes = {str(number): size for number, size in enumerate(sizes)}
    claims = [Claim(is_target, request, busy, 0) for is_target, request, busy in wishes]
    pack(nodes, claims)
    booked = Counter()
    for claim in claims:
        for place in claim.granted.elements():
            booked.update({(place.node, name): amount for name, amount in claim.request.items()})
            booked.update({(place.node, gpu): min(1, claim.request["GPU"]) for gpu in place.gpus})
    assert all(
        amount <= nodes[node].get(name, "unused" in name) + 1e-6 for (node, name), amount in booked.items()
    )
    again = [Claim(c.is_target, c.request, c.busy, 0, placed=list(c.granted.elements())) for c in claims]
    pack(nodes, again)
    assert [Counter(c.granted) for c in again] == [Counter(c.granted) for c in claims]
