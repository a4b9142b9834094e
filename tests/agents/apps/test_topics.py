"""A flow carries many topics. The nodes and the controller are real, and time is virtual."""

import pytest

from freshslot_agent import InputError
from freshslot_agent.apps.protocol import ENVELOPE_MARK, MAX_TOPICS
from support.harness.messaging import line_bed, running_bed
from support.harness.networks import TIMETABLE


def newest(bed, node):
    return {entry.topic: entry for entry in bed.got(node)}


@pytest.mark.parametrize("policy", ["age-debt", TIMETABLE, "paced"])
def test_a_quick_topic_hides_no_slow_one_and_each_has_its_true_age(policy):
    bed = line_bed(policy=policy)
    bed.keep_publishing("a", "out", lambda: 0.004, until_s=4, topic="quick")
    slow = [bed.run(0.3).publish("a", "out", f"slow/{n}", age_s=n / 10) for n in range(5)]
    bed.run(1.5)
    assert [entry for entry in bed.got("d") if entry.topic != "quick"] == slow
    assert newest(bed, "d")["quick"] is bed.published[-1]
    assert all(abs(each.told_age_us - each.age_us) < 2000 for each in bed.handed["d"])


def test_a_payload_that_is_quickly_repeated_arrives_each_time_beside_a_flood():
    bed = line_bed("abc", 1, has_return=False, lease="10min")
    bed.paths["c"].cut_until = bed.world.now + 700_000
    source, payload = bed.agents["a"], bed.run(1).publish("a", "out").serial.to_bytes(4, "big")
    handed = len(bed.run(0.5).handed["c"])
    for _ in range(30):
        source.dispatcher.publish("out", "", payload, source.clock(), source.clock())
        source.handle(lambda: None)
        bed.run(0.04)
    assert bed.run(0.5).referee.counts["flooded_frames"]
    assert len(bed.handed["c"]) - handed == 30


def test_a_topic_that_has_not_changed_takes_no_more_airtime():
    def bytes_in_a_second(still_bytes):
        bed = line_bed("ab", 1)
        bed.publish("a", "out", "still", size=still_bytes)
        bed.keep_publishing("a", "out", lambda: 0.02, topic="quick")
        before = bed.run(1).bytes_on_air
        assert "still" in newest(bed, "b")
        return bed.run(1).bytes_on_air - before

    assert bytes_in_a_second(5000) == pytest.approx(bytes_in_a_second(4), rel=0.05)


def test_a_restarted_destination_gets_every_topic_again_with_its_age():
    bed = line_bed()
    entries = [bed.publish("a", "out", "map"), bed.run(1).publish("a", "out", "pose")]
    bed.run(1).start_agent("d")
    bed.handed.clear()
    bed.run(3)
    assert list(newest(bed, "d").values()) in (entries, entries[::-1])
    assert all(abs(each.told_age_us - each.age_us) < 2000 for each in bed.handed["d"])


def test_a_plain_sample_is_neither_lost_nor_repeated_when_topics_join_it():
    bed = line_bed()
    entries = [bed.publish("a", "out"), bed.publish("a", "out", "t")]
    entries.append(bed.run(1).publish("a", "out"))
    assert bed.run(1).got("d") == entries


def test_a_sample_that_looks_like_an_envelope_arrives_as_it_is():
    bed, got = line_bed("ab", 1), []
    bed.note_handed = lambda _, sample: got.append(sample.payload)
    agent = bed.agents["a"]
    payload = ENVELOPE_MARK + b"mine"
    agent.handle(agent.dispatcher.publish, "out", "", payload, agent.clock(), agent.clock())
    bed.run(1)
    assert got == [payload]


def test_topics_past_the_limits_are_refused_and_the_others_still_arrive():
    bed = line_bed("ab", 1)
    for number in range(MAX_TOPICS):
        bed.publish("a", "out", str(number))
    with pytest.raises(InputError, match="256 topics in use"):
        bed.publish("a", "out", "one more")
    with pytest.raises(InputError, match="bytes together"):
        bed.publish("a", "out", "0", size=900_000)
    assert len(newest(bed.run(1), "b")) == MAX_TOPICS


@pytest.mark.parametrize("policy", ["age-debt", "paced"])
def test_every_node_of_a_swarm_with_discovered_links_reaches_every_other(policy):
    places = {name: {"position": [40 * index, 0]} for index, name in enumerate("abc")}
    flow = {"name": "talk", "sources": "all", "to": "all", "sampling": "application"}
    written = {"slot": "10ms", "policy": policy, "links": "discover", "air": {"range": 60}}
    bed = running_bed(written | {"nodes": places, "flows": [flow]}).run(2)
    for name in "abc":
        bed.publish(name, f"talk/{name}", "pose")
        for _ in range(5):
            bed.publish(name, f"talk/{name}", reliable=True)
    bed.run(4)
    for name, other in ((x, y) for x in "abc" for y in "abc" if x != y):
        sent = [entry for entry in bed.published if entry.flow == f"talk/{other}"]
        got = [entry for entry in bed.got(name) if entry.flow == f"talk/{other}"]
        assert [entry for entry in got if entry.is_reliable] == sent[1:]
        assert sent[0] in got
    assert all(entry.receipts == [None] for entry in bed.published if entry.is_reliable)
