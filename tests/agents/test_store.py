import itertools

import pytest

from freshslot_agent.node.store import HeldUpdate, Store
from freshslot_agent.protocol.frame import Fragment


def fragment(stamp_us, index, count, sender=0):
    return sender, Fragment(0, stamp_us, True, index, count, b"%d.%d " % (sender, index))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_an_update_counts_only_when_whole(order):
    store = Store()
    results = [store.receive(*fragment(10, index, 3), 99) for index in (order[0], *order)]
    assert results == [None, None, None, HeldUpdate(10, 99, True, b"0.0 0.1 0.2 ")]


def test_fragments_of_different_updates_or_senders_do_not_mix():
    store = Store()
    assert store.receive(*fragment(10, 0, 2), 0) is None
    assert store.receive(*fragment(10, 1, 2, sender=5), 0) is None
    assert store.receive(*fragment(20, 1, 2), 0) is None
    assert store.held == {}


def test_an_older_update_never_replaces_a_fresher():
    store = Store()
    store.receive(*fragment(20, 0, 1), 30)
    assert store.receive(*fragment(10, 0, 1), 40) is None
    assert not store.offer(0, HeldUpdate(20, 50, False, b""))
    assert store.held[0].arrived_us == 30


def test_an_update_under_way_is_not_overtaken():
    store = Store()
    store.offer(0, first := HeldUpdate(10, 10, True, b"a"))
    assert store.outgoing(0, start_afresh=True) is first
    store.offer(0, second := HeldUpdate(20, 20, True, b"b"))
    assert store.outgoing(0, start_afresh=False) is first
    assert store.outgoing(0, start_afresh=True) is second


def test_a_sample_taken_on_a_wrong_clock_keeps_its_age_but_loses_the_step():
    store = Store()
    store.offer(0, HeldUpdate(9_000, 9_100, True, b""))
    store.offer(1, HeldUpdate(400, 400, True, b""))
    assert store.distrust([0, 1, 2], since_us=500)
    assert [update.stamp_us for update in store.held.values()] == [400, 400]


def test_an_update_from_a_flood_is_backdated_too_since_this_node_dated_it():
    store = Store()
    store.take_flooded(0, HeldUpdate(900, 950, False, b""))
    store.take_flooded(1, HeldUpdate(900, 950, False, b""))
    store.offer(1, HeldUpdate(920, 960, False, b""))
    assert store.distrust([], since_us=500)
    assert [store.held[flow].stamp_us for flow in (0, 1)] == [450, 920]
