"""Reliable messages arrive once and in order, or their publisher is told. Time is virtual."""

import pytest

from freshslot_agent import InputError, QueueFullError
from freshslot_agent.apps.envelope import MOST_MESSAGES, Envelope, Stream, pack_envelope
from support.harness.messaging import both_ways, line_bed, median_delay_s, running_bed
from support.harness.networks import TIMETABLE


def send(bed, count=1, **keywords):
    return [bed.publish("a", "out", reliable=True, **keywords) for _ in range(count)]


def assert_delivered(bed, node="d"):
    messages = [entry for entry in bed.published if entry.is_reliable]
    assert [entry for entry in bed.got(node) if entry.is_reliable] == messages
    assert all(entry.receipts == [None] for entry in messages)


@pytest.mark.parametrize("has_return", [True, False])
@pytest.mark.parametrize("policy", ["age-debt", TIMETABLE, "paced"])
def test_a_burst_crosses_three_lossy_hops(policy, has_return):
    bed = line_bed(policy=policy, has_return=has_return)
    send(bed, 60)
    send(bed, size=4000)
    assert_delivered(bed.run(3 if has_return else 9))


def test_messages_outlast_a_dead_relay_and_a_restart_of_the_controller():
    ends = [("a", "good", 0.95), ("good", "d", 0.95), ("a", "poor", 0.6), ("poor", "d", 0.6)]
    links = [{"between": [x, y], "reliability": share} for x, y, share in ends]
    bed = running_bed({"slot": "10ms", "links": links, "flows": both_ways("a", "d")})
    bed.keep_publishing("a", "out", lambda: 0.05, until_s=6, reliable=True)
    bed.run(1).kill_agent("good")
    bed.run(1.5).start_daemon()
    assert_delivered(bed.run(8))


def test_messages_and_topics_go_on_while_nodes_flood_without_a_controller():
    bed = line_bed(lease="10min")
    bed.publish("a", "out", "early")
    bed.run(1).kill_daemon()
    bed.run(2)
    send(bed, 60)
    late = bed.publish("a", "out", "late")
    assert_delivered(bed.run(6))
    assert bed.referee.counts["flooded_frames"]
    assert [entry for entry in bed.got("d") if entry.topic] == [bed.published[0], late]


def test_acknowledgements_cross_a_flood_on_a_flow_that_has_carried_a_message():
    bed = line_bed(lease="10min")
    bed.publish("d", "back-d", reliable=True)
    bed.run(1).kill_daemon()
    sent = send(bed.run(2), 100)
    while not sent[-1].receipts and bed.world.now < 15e6:
        bed.run(0.5)
    assert bed.got("d") == sent and sent[-1].receipts == [None]


def test_a_message_is_not_handed_over_after_its_lifetime():
    bed = line_bed()
    bed.agents["d"].is_subscribed = False
    (late,), (lasting,) = send(bed, lifetime_s=1), send(bed)
    bed.run(1.1).agents["d"].is_subscribed = True
    assert bed.run(1).got("d") == [lasting]
    assert late.failures == ["expired before a subscriber on 'd' took it"]


def test_a_restarted_destination_is_reported_and_gets_nothing_twice():
    bed = line_bed()
    bed.agents["d"].is_subscribed = False
    (unread,) = send(bed)
    bed.run(1).start_agent("d")
    later = send(bed.run(2))
    assert bed.run(3).got("d") == later
    assert unread.failures == ["may have been lost: the agent of 'd' restarted"]


def test_a_destination_that_is_away_holds_up_no_other():
    links = [{"between": ["a", name]} for name in "bc"]
    bed = running_bed({"slot": "10ms", "links": links, "flows": both_ways("a", "b", "c")})
    bed.kill_agent("c")
    sent = send(bed, 100)
    assert bed.run(2).got("b") == sent
    assert not any(entry.receipts for entry in sent)


def test_a_dead_destination_costs_the_others_no_second_frame():
    links = [{"between": ["a", name]} for name in "bc"]
    bed = running_bed({"slot": "10ms", "links": links, "flows": both_ways("a", "b", "c")})
    bed.kill_agent("c")
    send(bed, 100)
    send(bed.run(2), 20)
    run = bed.run(0.001).agents["a"].logic.run
    assert len(run.store.held[0].payload) <= run.config.capacity
    send(bed, MOST_MESSAGES - 120)
    with pytest.raises(QueueFullError, match="'c' does not answer"):
        send(bed.run(3))


def test_a_flow_with_several_sources_goes_by_its_name_in_the_scenario():
    flow = {"name": "pose", "sources": "all", "to": "all", "sampling": "application"}
    links = [{"between": ["a", name]} for name in "bc"]
    bed = running_bed({"slot": "10ms", "links": links, "flows": [flow]})
    agent = bed.agents["a"]
    assert agent.logic.sources.resolve("pose", 0) == "pose/a"
    assert agent.dispatcher.incoming_named("pose") == ["pose/b", "pose/c"]
    assert agent.dispatcher.incoming_named("pose/b") == ["pose/b"]


def test_a_full_queue_refuses_with_the_remedy_and_loses_nothing():
    bed = line_bed("ab", 1)
    bed.agents["b"].is_subscribed = False
    send(bed, MOST_MESSAGES)
    with pytest.raises(QueueFullError, match="publish more slowly"):
        send(bed)
    with pytest.raises(QueueFullError, match="no subscriber on 'b'"):
        send(bed.run(3))
    with pytest.raises(InputError, match="at most 65536 bytes"):
        send(bed, size=65537)
    bed.agents["b"].is_subscribed = True
    send(bed.run(1))
    assert_delivered(bed.run(1), "b")


@pytest.mark.parametrize("reliable", [False, True])
def test_an_acknowledgement_does_not_make_a_program_s_flow_look_fresh(reliable):
    bed = line_bed("ab", 1)
    bed.publish("b", "back-b", reliable=reliable)
    store = bed.run(0.5).agents["a"].logic.run.store
    before_us = store.held[1].stamp_us
    sent = send(bed, 5)
    assert bed.run(2).got("b") == sent and sent[-1].receipts == [None]
    assert store.held[1].stamp_us - before_us < 1000


@pytest.mark.parametrize("is_other_dead", [False, True])
def test_polls_and_their_answers_make_no_flow_look_fresh(is_other_dead):
    links = [{"between": ["a", name]} for name in "bc"]
    bed = running_bed({"slot": "10ms", "links": links, "flows": both_ways("a", "b", "c")})
    bed.agents["b"].is_subscribed = False
    if is_other_dead:
        bed.kill_agent("c")
        bed.run(2)
    bed.publish("b", "back-b", reliable=True)
    send(bed)
    holdings = bed.run(0.8).daemon.logic.network.holdings

    def stamps_us():
        return holdings.stamps_us[1][0], holdings.stamps_us[0][1]

    before_us = stamps_us()
    bed.run(5)
    assert before_us != stamps_us() == pytest.approx(before_us, abs=2000)


@pytest.mark.parametrize("lease", [{}, {"lease": "10min"}])
def test_polls_find_a_lost_acknowledgement_after_a_restart_of_the_controller(lease):
    bed = line_bed("abc", 1, has_return=False, **lease)
    bed.agents["c"].is_subscribed = False
    send(bed)
    bed.run(1.5).kill_daemon()
    bed.agents["c"].is_subscribed = True
    bed.agents["c"].handle(lambda: None)
    bed.run(1).agents["c"].logic.sources.delivery._acks.clear()
    bed.start_daemon()
    assert not bed.run(14).agents["a"].dispatcher._multiplexer._own["out"].outbox


def test_a_destination_forgets_all_but_the_latest_flows_that_have_left():
    bed = line_bed("ab", 1)
    (first,) = send(bed)
    dispatcher = bed.run(0.5).agents["b"].dispatcher
    update = pack_envelope(Envelope(1, (), (), Stream(0, 0, ())))
    for number in range(500):
        dispatcher.deliver(f"gone/{number}", update, 0, bed.agents["b"].clock())
    dispatcher.configure(dispatcher.config)
    kept = dispatcher._multiplexer._inboxes
    assert len(kept) < 100 and {"out", "gone/499"} <= kept.keys()
    (second,) = send(bed)
    assert bed.run(1).got("b") == [first, second]


def test_a_stream_needs_no_flow_back_although_a_timetable_pings_seldom():
    bed = line_bed(policy=TIMETABLE, has_return=False)
    assert median_delay_s(bed, True, 60, 4) < 0.15
    assert_delivered(bed)


def test_a_message_takes_at_most_twice_as_long_as_a_plain_update():
    plain_s, reliable_s = (median_delay_s(line_bed(), kind, 10, 6) for kind in (False, True))
    assert reliable_s <= 2 * plain_s
