"""How long the timing of frames waits for one that does not arrive."""

from types import SimpleNamespace

from freshslot.control.sounding import Patience, Sounding
from freshslot.control.survey_source import ProbeArrival

NO_DUTY_CYCLES = SimpleNamespace(waited_slots=0, must_wait=lambda senders, slot: False)


def wait_after_us(delays_us):
    """Return how long a frame is awaited once frames have taken these times."""
    patience = Patience(longest_delay_us=400_000, least_turn_us=0, joining_us=0)
    sounding, now_us = Sounding({0: 20_000}, 200, 1, patience, NO_DUTY_CYCLES), 0
    for delay_us in delays_us:
        assert sounding.choose(now_us, [True, True])
        sounding.take(ProbeArrival(now_us, 0, now_us, now_us + delay_us))
        now_us += delay_us
    assert sounding.choose(now_us, [True, True])
    return sounding.next_slot - now_us


def test_one_stalled_frame_lengthens_the_wait_only_for_a_while():
    assert wait_after_us([20_000, 900_000, 20_000]) > 900_000
    assert wait_after_us([20_000, 900_000, *[20_000] * 20]) == wait_after_us([20_000]) < 50_000
