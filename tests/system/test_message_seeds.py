"""Seeds of the fault harness with topics and reliable messages, and proof that they can fail."""

import pytest

from freshslot_agent.apps.inbox import Inbox
from freshslot_agent.apps.outbox import Outbox
from freshslot_agent.apps.receive_buffer import ReceiveBuffer
from freshslot_agent.apps.topics import Topics
from freshslot_agent.protocol.messages import NEVER
from support.harness import faults
from support.harness.message_trial import crash_an_end, leave_unread, run_message_seed
from support.harness.referee import BrokenRule

pytestmark = pytest.mark.computing


def twice(put, buffer, message):
    put(buffer, message)
    put(buffer, message)


def dropped_but_confirmed(put, buffer, message):
    if message.sampled_us % 5:
        put(buffer, message)
    else:
        message.on_end(True)


def newest_first(put, buffer, message):
    put(buffer, message)
    buffer._messages = dict(sorted(buffer._messages.items(), reverse=True))


def for_ever(put, buffer, message):
    put(buffer, message._replace(expires_us=NEVER))


def ageless(load, topics, *times):
    samples, acks = load(topics, *times)
    return tuple(row._replace(age_us=0) for row in samples), acks


# Each is the rule that it breaks, the fault that shows it, a method, and a stand-in that is handed
# that method first.
SABOTAGE = {
    "repeats": ("order", faults.drop, ReceiveBuffer, "put_message", twice),
    "reorders": ("order", leave_unread, ReceiveBuffer, "put_message", newest_first),
    "loses": ("messages", faults.drop, ReceiveBuffer, "put_message", dropped_but_confirmed),
    "is late": ("lifetime", leave_unread, ReceiveBuffer, "put_message", for_ever),
    "flatters a topic": ("age", faults.drop, Topics, "load", ageless),
    "hides failures": (
        "messages",
        leave_unread,
        Outbox,
        "_fail",
        lambda _, __, m, ___: m.sent.on_receipt(None),
    ),
    "forgets a restart": (
        "order",
        crash_an_end,
        Inbox,
        "take",
        lambda take, *a: take(*a[:-1], -NEVER),
    ),
}


@pytest.mark.parametrize("plane", ["grants", "leases", "contention"])
def test_no_message_is_lost_repeated_or_reordered(plane):
    assert run_message_seed(1, plane)["messages_handed"] > 10


@pytest.mark.parametrize("name", SABOTAGE)
def test_the_seeds_notice_an_agent_that(name, monkeypatch):
    rule, fault, owner, method, stand_in = SABOTAGE[name]
    real = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *args: stand_in(real, *args))
    with pytest.raises(BrokenRule) as caught:
        for seed in range(12):
            run_message_seed(seed, "grants", only=(fault,), settling_s=15)
    assert caught.value.rule == rule
