"""One seed of the fault harness in which programs use topics and reliable messages."""

import itertools
from collections import Counter, defaultdict

from support.harness import faults, table_faults
from support.harness.messaging import WithPrograms, both_ways
from support.harness.trial import SIZES, Trial

_FAULTS_S, _SETTLING_S = 6, 120
_CLOCK_ALLOWANCE_US = 25_000
"""A node's clock may be out by a share of its control path's jitter."""


class MessageTrial(WithPrograms, Trial):
    def __init__(self, seed, plane=None):
        super().__init__(seed, plane, is_auto=False, duty=0, slot_us=10_000)
        self.referee.truth = None  # It reads a time in each payload. These are judged below.
        source, *others = self.rng.sample(sorted(self.written["nodes"]), len(self.written["nodes"]))
        self.source, self.destinations = source, others[: self.rng.choice([1, 1, 2, 3])]
        rival = {"name": "filler", "source": others[-1], "to": source}
        out, *returning = both_ways(source, *self.destinations)
        kept = [flow for flow in returning if self.rng.random() < 0.6]
        self.write(flows=[out, *kept, rival])
        self.befallen = set()

    def remove_node(self, rng):
        """The flows need all their nodes."""


def reload_in_another_order(bed, rng, name, span):
    faults.reload(bed, rng, name, span, ["order", "packing"])


def leave_unread(bed, rng, name, span):
    if agent := bed.agents.get(rng.choice(bed.destinations)):
        agent.is_subscribed = False
        bed.world.at(bed.world.now + span, agent.handle, setattr, agent, "is_subscribed", True)


def crash_an_end(bed, rng, name, span):
    faults.crash_agent(bed, rng, rng.choice([bed.source, *bed.destinations]), span)


FAULTS = (
    *(faults.delay, faults.drop, faults.duplicate, faults.partition, faults.stall),
    *(faults.step_clock, faults.break_radio, faults.readdress, faults.pause, faults.command),
    *(faults.crash_agent, faults.crash_controller, faults.crash_controller_unseen),
    *(table_faults.break_link, reload_in_another_order, leave_unread, crash_an_end),
)


def run_message_seed(seed, plane=None, only=(), settling_s=_SETTLING_S):
    return run_message_trial(MessageTrial(seed, plane), only, settling_s)


def run_message_trial(trial, only=(), settling_s=_SETTLING_S):
    """Raise BrokenRule, or return what was checked."""
    rng, world, source = trial.rng, trial.world, trial.source
    end_s = 2 + (_FAULTS_S if trial.plane in ("grants", "contention") else 18)
    for name in trial.paths:
        world.at(rng.randrange(500_000), trial.start_agent, name)
    world.at(rng.randrange(500_000), trial.start_daemon)
    kinds = only or rng.sample(FAULTS, rng.randint(2, 6))
    for _ in range(rng.randint(3, 8)):
        start_us = rng.randrange(1_500_000, (end_s - 1) * 10**6)
        span = rng.randrange(50_000, min(4_000_000, end_s * 10**6 - start_us))
        world.at(start_us, _befall, trial, rng.choice(kinds), rng.choice(sorted(trial.paths)), span)

    def publish(mean_gap_s, **keywords):
        trial.keep_publishing(
            source, "out", lambda: rng.expovariate(1 / mean_gap_s), end_s, **keywords
        )

    publish(0.1, reliable=True, size=lambda: rng.choice(SIZES), lifetime_s=lambda: _lifetime(rng))
    publish(0.05, topic="quick")
    publish(1, topic=lambda: rng.choice(["", "slow", "slower"]), size=lambda: rng.choice(SIZES))
    trial.run(end_s + 2)
    while (problem := _unfinished(trial)) and world.now < (end_s + settling_s) * 1e6:
        trial.run(0.5)
    trial.referee.require(not problem, "messages", problem)
    for name in trial.destinations:
        _judge_handed(trial, name)
    _judge_receipts(trial)
    trial.finish()
    return trial.referee.counts


def _lifetime(rng):
    return rng.choice([0, 0, 0, 0.3, 2])


def _befall(trial, fault, name, span):
    trial.story.append(f"{trial.world.now / 1e6:.3f} s: {fault.__name__} {name} {span / 1e6:.2f} s")
    trial.befallen.add(fault)
    fault(trial, trial.rng, name, span)


def _unfinished(trial):
    """Say what the source's present agent has published that is neither delivered nor failed."""
    own = [entry for entry in trial.published if entry.agent.alive]
    newest = {entry.topic: entry for entry in own if not entry.is_reliable}
    if trial.daemon.logic.network.planner.name == "csma":  # Plain Wi-Fi sends no sample twice.
        newest = {}
    for name in trial.destinations:
        ever = {each.published.serial for each in trial.handed[name]}
        now = {each.published.serial for each in trial.handed[name] if each.agent.alive}
        for entry in own:
            is_told = entry.failures or (entry.serial in ever and entry.receipts)
            if entry.is_reliable and not is_told:
                return f"message {entry.serial} is not at {name}, or has no receipt"
        for topic, entry in newest.items():
            if entry.serial not in now:
                return f"the newest sample of topic {topic!r} is not at {name}"
    return ""


def _judge_handed(trial, name):
    require, counts = trial.referee.require, trial.referee.counts
    has_true_clocks = not trial.befallen & {faults.step_clock, faults.delay, faults.duplicate}
    series = defaultdict(list)
    for each in trial.handed[name]:
        entry = each.published
        # A restarted agent gets the samples again, but never a message.
        series[entry.agent, entry.is_reliable or (each.agent, entry.topic)].append(entry.serial)
        counts["messages_handed" if entry.is_reliable else "samples_handed"] += 1
        if has_true_clocks:
            flattery_us = each.age_us - each.told_age_us
            require(flattery_us <= _CLOCK_ALLOWANCE_US, "age", f"{flattery_us} µs too young")
            is_late = entry.lifetime_us and each.age_us > entry.lifetime_us + _CLOCK_ALLOWANCE_US
            require(not is_late, "lifetime", f"message {entry.serial} was handed over late")
            counts["lifetimes_kept"] += bool(entry.lifetime_us)
    for serials in series.values():
        for earlier, later in itertools.pairwise(serials):
            require(earlier < later, "order", f"{name} was handed {later} after {earlier}")


def _judge_receipts(trial):
    """A confirmation must be true, and a failure must have a cause."""
    require, counts = trial.referee.require, trial.referee.counts
    copies = Counter(each.serial for name in trial.destinations for each in trial.got(name))
    may_have_restarted = any(trial.agents[name].started > 500_000 for name in trial.destinations)
    may_lose = may_have_restarted or faults.step_clock in trial.befallen
    for entry in trial.published:
        if entry.failures:
            require(entry.lifetime_us or may_lose, "messages", f"needless: {entry.failures}")
            counts["messages_expired" if entry.lifetime_us else "messages_in_doubt"] += 1
        elif entry.receipts and copies[entry.serial] < len(trial.destinations):
            # It was left unread until both its ends had restarted, so nobody is left to tell.
            is_orphan = may_have_restarted and not entry.agent.alive and not entry.lifetime_us
            is_excused = is_orphan and leave_unread in trial.befallen
            require(is_excused, "messages", f"message {entry.serial} was lost in silence")
            counts["messages_orphaned"] += 1
        elif entry.receipts:
            counts["messages_confirmed"] += 1
