from freshslot_agent.apps.receive_buffer import (
    ReceiveBuffer,
    ReceivedMessage,
    Subscriber,
    Subscription,
)
from freshslot_agent.protocol.messages import NEVER

EVERYTHING = Subscription()


def put_message(buffer, payload):
    buffer.put_message(ReceivedMessage("f", "orders", payload, 0, NEVER, lambda is_taken: None))


def drain(buffer, subscriber, subscription=EVERYTHING):
    return [each.payload for each in iter(lambda: buffer.take(subscriber, subscription, 0), None)]


def test_a_slow_subscriber_gets_a_quiet_topic_and_a_message_among_busy_samples():
    buffer, subscriber, got = ReceiveBuffer(), Subscriber(), []
    buffer.put_sample("f", "busy", b"busy", 0)
    buffer.put_sample("f", "quiet", b"quiet", 0)
    put_message(buffer, b"message")
    for _ in range(3):
        buffer.put_sample("f", "busy", b"busy", 0)
        got.append(buffer.take(subscriber, EVERYTHING, 0).payload)
    assert sorted(got) == [b"busy", b"message", b"quiet"]


def test_a_final_star_stands_for_any_ending():
    buffer = ReceiveBuffer()
    for topic in ("", "a", "a/b", "b"):
        buffer.put_sample("f", topic, topic.encode(), 0)
    for wanted, expected in (("a*", [b"a", b"a/b"]), ("a", [b"a"]), ("", [b""])):
        assert drain(buffer, Subscriber(), Subscription(topic=wanted)) == expected


def test_each_present_subscriber_gets_each_message_or_learns_how_many_it_missed():
    buffer, quick, slow = ReceiveBuffer(), Subscriber(), Subscriber()
    assert drain(buffer, slow) == []
    payloads = [b"%d" % number for number in range(1030)]
    for payload in payloads:
        put_message(buffer, payload)
        assert drain(buffer, quick) == [payload]
    assert (slow.missed, drain(buffer, slow)) == (6, payloads[6:])
    assert drain(buffer, Subscriber()) == []
