import random

import pytest

from freshslot_agent.node.ping_clock import PingClock

GUARD_US = 1000


class Pinger:
    def __init__(self, drift=0.0, jitter_us=300, trip_us=200, seed=0):
        self.estimate = PingClock()
        self.local_us, self.offset_us = 10**9, -(10**9)
        self.drift, self.jitter_us, self.rng = drift, jitter_us, random.Random(seed)
        self.trip_us = trip_us

    def controller_us(self, local_us):
        return round(local_us + self.offset_us + self.drift * (local_us - 10**9))

    def ping(self, times=1, wrong_by_us=0):
        steps = 0
        for _ in range(times):
            jitters_us = (int(self.jitter_us * self.rng.random() ** 3) for _ in "ab")
            out, back = (self.trip_us // 2 + each for each in jitters_us)
            sent_us = self.local_us = self.local_us + 250_000
            told_us = self.controller_us(sent_us + out) + wrong_by_us
            steps += self.estimate.add(sent_us, told_us, sent_us + out + back, GUARD_US)
        return steps

    def error_us(self, later_us=0):
        local_us = self.local_us + later_us
        return abs(local_us + self.estimate.offset_us(local_us) - self.controller_us(local_us))


def test_sync_takes_several_pings():
    pinger = Pinger()
    pinger.ping(5)
    assert not pinger.estimate.synced
    pinger.ping()
    assert pinger.estimate.synced


def test_a_noisy_path_takes_more_pings_but_syncs_in_the_end():
    pinger = Pinger(jitter_us=200_000)
    pinger.ping(6)
    assert not pinger.estimate.synced
    pinger.ping(12)
    assert pinger.estimate.synced


@pytest.mark.parametrize("drift", [-200e-6, 0, 200e-6])
@pytest.mark.parametrize("seed", range(5))
def test_offset_and_drift_are_found_within_the_stated_error(drift, seed):
    pinger = Pinger(drift, seed=seed)
    assert pinger.ping(60) == 0
    for later_us in (0, 2_000_000):
        stated_us = pinger.estimate.error_us(pinger.local_us + later_us)
        assert pinger.error_us(later_us) <= stated_us < 300
        assert pinger.error_us(later_us) < 30


@pytest.mark.parametrize("step_us", [-1200, 1200])
@pytest.mark.parametrize("seed", range(5))
def test_a_step_too_small_for_an_outlier_is_not_taken_for_drift(step_us, seed):
    pinger = Pinger(jitter_us=2000, trip_us=4000, seed=seed)
    pinger.ping(20)
    pinger.offset_us += step_us
    pinger.ping(8)
    for _ in range(40):
        pinger.ping()
        assert pinger.error_us() <= pinger.estimate.error_us(pinger.local_us)


def test_one_bad_timestamp_does_not_ruin_sync():
    """Reported against Contiki's time synchronisation."""
    pinger = Pinger()
    pinger.ping(20)
    assert pinger.ping(wrong_by_us=5_000_000) == 0
    assert not pinger.estimate.synced
    assert pinger.ping() == 0
    assert pinger.estimate.synced
    assert pinger.error_us() < 50


@pytest.mark.parametrize("step_us", [5_000, -5_000, 3600 * 10**6])
def test_a_step_silences_the_node_until_it_is_followed(step_us):
    pinger = Pinger()
    pinger.ping(20)
    pinger.offset_us += step_us
    pinger.ping()
    assert not pinger.estimate.synced
    assert pinger.ping(8) == 1
    assert pinger.estimate.synced
    assert pinger.error_us() < 200


def test_a_backlog_of_pongs_does_not_lengthen_the_round_trip():
    pinger = Pinger()
    pinger.ping(20)
    healed_us = pinger.local_us + 1_200_000
    for sent_us in range(pinger.local_us + 250_000, healed_us, 200_000):
        pinger.estimate.add(sent_us, pinger.controller_us(healed_us), healed_us + 100, GUARD_US)
    assert pinger.estimate.round_trip_us() < 1000


def test_a_few_quick_trips_keep_the_error_small_while_most_are_retransmitted():
    estimate, rng = PingClock(), random.Random(0)
    for number in range(30):
        out, back = (200 + 200_000 * (number % 4 in lost) for lost in ((1, 3), (2, 3)))
        sent_us = number * 850_000 + rng.randrange(1000)
        estimate.add(sent_us, sent_us + out, sent_us + out + back, GUARD_US)
    assert estimate.synced
    assert abs(estimate.offset_us(sent_us)) <= estimate.error_us(sent_us) < GUARD_US


def test_a_clock_whose_pings_have_stopped_dates_by_its_bounds():
    clock = PingClock()
    for sent_us in range(0, 1_000_000, 100_000):
        clock.add(sent_us, sent_us + 15_000, sent_us + 30_000, guard_us=5000)
    pinged, alone = clock.read(2_000_000), clock.read(50_000_000)
    assert pinged.earliest_us == pinged.time_us == pinged.latest_us
    assert alone.latest_us - alone.time_us == alone.time_us - alone.earliest_us == alone.error_us
    assert alone.error_us > 1000
