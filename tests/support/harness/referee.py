"""Watches a virtual testbed from outside, with true time, and raises when a rule is broken."""

from collections import Counter
from typing import NamedTuple

from freshslot.accounting import feed
from freshslot_agent.protocol import messages as wire
from support.harness.ages import AgeJudge, Truth
from support.harness.excuses import FRAMES, PINGS, REPORTS, STEP, Excuses

# Whole microseconds, and drift between a decision and the end of its frame.
_ROUNDING_US = 20
CHECK_EVERY_US = 50_000
_SETTLING_US = 2_000_000
"""For how long a touched clock must have been right before it is trusted again."""
_LONGEST_WRONG_US = 10_000_000
"""For how long it may be beyond its margin and go on sending, while it can hear the time."""
BROKEN_RELIABILITY = 0.001


class BrokenRule(AssertionError):
    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


class _Issued(NamedTuple):
    daemon: object
    flows: list
    start: int
    end: int


def cells_of(schedule):
    """Yield each slot in which a schedule lets its node send, with the cell."""
    for slot in range(schedule.first_slot, schedule.end_slot):
        for cell in schedule.cells:
            if slot % schedule.period in cell.offsets:
                yield slot, cell


class Referee:
    def __init__(self, bed):
        self.bed = bed
        self.counts = Counter()
        """What was checked, so that a test can tell that the checks had work to do."""
        self.stamp_allowance_us = None
        """How far a stamp may flatter the true sampling time, once `judge_ages` is called."""
        self.excused = set()
        """Nodes that a test makes lie, or lies to, throughout. No seed has any."""
        self.excuses, self.truth = Excuses(bed.world), None
        self._age_judge, self._daemon_of_run, self._wrong_us = None, {}, Counter()
        self._wrong_frame_us = {}
        self._issued, self._sent, self._landed, self._closed = {}, {}, set(), set()
        self._on_air, self._published, self._misjudged = [], set(), set()
        self._carried = {}
        bed.world.at(0, self._check_beliefs)

    def require(self, holds, rule, detail):
        if not holds:
            raise BrokenRule(rule, f"at {self.bed.world.now / 1e6:.6f} s, {detail}")

    def judge_ages(self, stamp_allowance_us):
        """From the start. Every sample must be marked with its true time."""
        self.stamp_allowance_us, self.truth = stamp_allowance_us, Truth(self)

    def began(self, daemon):
        self._age_judge = self.truth and AgeJudge(self, daemon)

    def changed(self, daemon):
        if self._age_judge:
            self._age_judge.follow_scenario()

    def summed_up(self, daemon):
        if self._age_judge:
            self._age_judge.summary(daemon.totals.summary())

    def acted(self, agent):
        if self.truth:
            self.truth.look_at(agent)

    def killed(self, agent):
        self.excuses.touch(REPORTS, agent.name, 0)
        if self.truth:
            self.truth.killed(agent)

    def stepped(self, name, step_us=0):
        self.excuses.touch(STEP, name, _SETTLING_US)

    def _error(self, agent):
        """How far out its clock is, or None if what it follows is no more."""
        logic, local = agent.logic, agent.clock()
        own = local + logic.pings.offset_us(local)
        return own - self._daemon_of_run[logic.run.config.run].clock()

    def _follow_clock(self, agent):
        """A touched clock is excused until it is right again, which must not take long."""
        name, logic, local = agent.name, agent.logic, agent.clock()
        ways = [way for way in (STEP, PINGS) if self.excuses.covers(way, name)]
        if not ways:
            self._wrong_us[name, True] = self._wrong_us[name, False] = 0
            return
        is_synced = logic.slots is not None and logic.clock.synced
        error = abs(self._error(agent) or 0) if is_synced else None
        if error is None or error > self._tolerance_us(agent) or logic.stamps.name != "SOUND":
            for way in ways:
                self.excuses.touch(way, name, _SETTLING_US)
        if error and error > max(logic.clock.error_us(local), logic.run.config.guard_us):
            is_sending = self.bed.world.now - self._wrong_frame_us.get(name, 0) < _SETTLING_US
            is_in_touch = self._is_in_touch(agent)
            if is_sending and (is_in_touch or self._is_in_earshot(agent)):
                self._wrong_us[name, is_in_touch] += CHECK_EVERY_US
        elif is_synced:
            self._wrong_us[name, True] = self._wrong_us[name, False] = 0

    def _is_in_touch(self, agent):
        daemon = self.bed.daemon
        is_in_run = daemon is not None and daemon.logic.sessions.run == agent.logic.run.config.run
        return is_in_run and not self.excuses.covers(REPORTS, agent.name)

    def _is_in_earshot(self, agent):
        """Whether a neighbour's beacons could reach it, if its own frames left room for them."""
        bed, name = self.bed, agent.name
        return agent.radio_ok and any(
            other.radio_ok
            and bed.islands.get(sender) == bed.islands.get(name)
            and (sender, name) in bed.air.channels
            and bed.air.channels[sender, name].reliability(0) > BROKEN_RELIABILITY
            for sender, other in bed.agents.items()
        )

    def _check_not_wrong_for_long(self, agent, what):
        """A node cannot know that its clock is wrong until it hears the time."""
        is_in_touch = self._is_in_touch(agent)
        self._wrong_frame_us[agent.name] = self.bed.world.now
        if is_in_touch or agent.logic.clock is not agent.logic.pings:
            is_recent = self._wrong_us[agent.name, is_in_touch] < _LONGEST_WRONG_US
            self.require(is_recent, "clock", f"{what} on a clock that has long been wrong")

    def _tolerance_us(self, agent):
        return (self.stamp_allowance_us or 0) / 2

    def controller_sent(self, daemon, peer, message):
        if isinstance(message, wire.Welcome):
            self._daemon_of_run[message.run] = daemon
        if not isinstance(message, wire.Schedule) or message.lease:
            return
        slot_us, now = daemon.logic.progress.slot_us, self.bed.world.now
        sender = daemon.logic.sessions.by_peer[peer].node
        self.counts["batched"] += message.batch > 1
        for slot, cell in cells_of(message):
            start = message.epoch_us + slot * slot_us - daemon.offset
            self.require(now < start + slot_us, "burst", f"slot {slot} was granted after its end")
            ahead = start + slot_us - now
            horizon_us = daemon.logic.sessions.horizon_us
            self.require(ahead <= horizon_us, "horizon", f"a grant {ahead} µs ahead")
            issued = _Issued(daemon, list(cell.flows or [wire.PROBE]), start, start + slot_us)
            self._issued[message.run, slot, sender] = issued

    def reported(self, agent, report):
        for heard in report.events.heard if report.events else ():
            if heard.result == wire.NOTHING:
                self.judged(agent, report.run, heard.slot, heard.sender)

    def transmitted(self, agent, frame, signal):
        key = frame.run, frame.slot, frame.sender
        grant = self._issued.get(key)
        what = f"{agent.name} sent in slot {frame.slot}"
        flows = [item.flow for item in frame.items]
        granted = grant and flows == [flow for flow in grant.flows if flow in flows]
        self.require(flows and granted, "grant", f"{what} without a grant")
        self.counts["packed"] += len(flows) > 1
        self._carried[key] = set(flows) - {wire.PROBE}
        self.require(key not in self._sent, "grant", f"{what} twice")

        clock, local = agent.logic.pings, agent.clock()
        error = local + clock.offset_us(local) - grant.daemon.clock()
        in_error = abs(error) <= max(clock.error_us(local), agent.logic.run.config.guard_us)
        # A clock that is out by more than it knows is held to what it shows.
        shift = 0 if in_error else error
        start, end = signal.start_us + shift + _ROUNDING_US, signal.end_us + shift - _ROUNDING_US
        self.require(grant.start <= start and end <= grant.end, "grant", f"{what}, outside it")
        self._sent[key] = in_error
        if not in_error:
            is_touched = self.excuses.covers_clock(agent.name) or not self.truth
            self.require(is_touched, "clock", f"{what} on a clock that is {error} µs out")
            self._check_not_wrong_for_long(agent, what)
        self.counts["frames" if in_error else "frames_on_a_wrong_clock"] += 1

        self._on_air = [each for each in self._on_air if each[0].end_us > signal.start_us]
        self._on_air.append((signal, in_error))
        is_foreseeable = not self._may_collide(agent) and all(each for _, each in self._on_air)
        if len(self._on_air) > 1 and is_foreseeable:
            self.counts["simultaneous"] += 1
            spoilt = [each.sender for each, _ in self._on_air if each.spoilt]
            detail = f"{what} and spoilt the frames of {spoilt}"
            self.require(not spoilt, "overlap", detail)

    def _may_collide(self, agent):
        return self.bed.has_unknown_disturbers()

    def landed(self, agent, frame):
        key = frame.run, frame.slot, frame.sender
        self._landed.add((*key, agent.name))
        if agent.logic.pings.synced:
            self.judged(agent, *key)

    def judged(self, agent, run, slot, sender):
        """On a wrong clock a node may turn a frame away, or give up on it too soon."""
        key, clock, local = (run, slot, sender), agent.logic.pings, agent.clock()
        if grant := self._issued.get(key):
            error = local + clock.offset_us(local) - grant.daemon.clock()
            if abs(error) > (grant.end - grant.start) / 10:
                self._misjudged.add((*key, agent.name))

    def published(self, flow, payload):
        self._published.add((flow, payload))
        if self.truth:
            self.truth.fed.add(flow)

    def delivered(self, agent, flow, payload, age_us):
        if not self._published:
            return
        what = f"{agent.name} was handed a sample of {flow}"
        self.require((flow, payload) in self._published, "payload", f"{what} that nobody gave")
        self.counts["payloads"] += 1
        if self.truth:
            self.truth.delivered(agent, flow, payload)
            is_doubted = (flow, agent.true_time_of(payload)) in self.excuses.samples
            if is_doubted or self.excuses.covers_clock(agent.name):
                return
            flattery = self.bed.world.now - agent.true_time_of(payload) - age_us
            detail = f"{what} as {flattery} µs younger than it is"
            self.require(flattery <= 2 * self.stamp_allowance_us, "payload", detail)

    def closed(self, daemon, batch):
        if self._age_judge:
            self._age_judge.slots_closed(batch)
        self._check_fates(daemon, batch.grants, 0)

    def _check_fates(self, daemon, grants, first_slot):
        """`first_slot` is the number on the air of the feed's slot 0."""
        run, names = daemon.logic.sessions.run, daemon.logic.network.config.names
        for grant in grants:
            key = run, grant.slot + first_slot, grant.sender
            what = f"slot {grant.slot} of {names[grant.sender]} is {feed.FATES[grant.fate]}"
            self.require(key not in self._closed, "fate", f"{what}, a second fate")
            self._closed.add(key)
            self.counts[feed.FATES[grant.fate]] += 1
            if self._is_fate_excused(
                daemon, grant, [names[n] for n in (grant.sender, *grant.receivers)]
            ):
                self.counts["fates_excused"] += 1
                continue
            sent = key in self._sent
            unlisted = self._carried.pop(key, set()) - set(grant.flows)
            self.require(not unlisted, "fate", f"{what}, and also carried flows {unlisted}")
            self.require(grant.fate != feed.MISSED or not sent, "fate", f"{what} but was sent")
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                landed = (*key, names[receiver]) in self._landed
                self.require(outcome != feed.DELIVERED or landed, "fate", f"{what} but not heard")
                if outcome == feed.LOST:
                    self.require(sent, "fate", f"{what} but was never sent")
                    is_misjudged = (*key, names[receiver]) in self._misjudged or not self._sent[key]
                    detail = f"{what}, and lost at {names[receiver]} where it landed"
                    is_imposed = self.bed.settings.impose is not None
                    self.require(not landed or is_misjudged or is_imposed, "fate", detail)
                    self.counts["lost_on_a_wrong_clock"] += landed

    def _is_fate_excused(self, daemon, grant, names):
        start_us = self._start_us(daemon, grant.slot)
        return any(name in self.excused for name in names) or any(
            self.excuses.covers(FRAMES, name, start_us)
            for name in names[1:]
            if grant.flow == feed.PROBE
        )

    @staticmethod
    def _start_us(daemon, slot):
        """When a slot of the feed began, in truth."""
        return daemon.logic.progress.epoch_us - daemon.offset + slot * daemon.logic.progress.slot_us

    def finished(self, daemon):
        self.require(daemon.logic.finished, "fate", "the run did not finish")
        left = [k for k, g in self._issued.items() if g.daemon is daemon and k not in self._closed]
        left = [key for key in left if key[1] < daemon.logic.progress.end_slot]  # probes go ahead
        self.require(not left, "fate", f"grants {left[:3]} have no fate")

    def _check_beliefs(self):
        world, daemon = self.bed.world, self.bed.daemon
        world.at(world.now + CHECK_EVERY_US, self._check_beliefs)
        for agent in self.bed.agents.values():
            self._follow_clock(agent)
        if daemon is None:
            return
        logic = daemon.logic
        for session in logic.sessions.by_node:
            agent = self.bed.agents.get(session.name)
            if agent is None or not self._has_caught_up(logic, session, agent.logic):
                continue
            if session.name in self.excused:
                continue
            held, holdings = agent.logic.run.store.held, logic.network.holdings
            for flow, believed in holdings.stamps_us[session.node].items():
                is_sample = flow in held and held[flow].from_application
                if is_sample and session.node in holdings._filler_at[flow]:
                    continue  # it outranks the filler, whatever its stamp
                self.counts["beliefs"] += 1
                what = f"{session.name} is believed to hold flow {flow} from {believed}"
                truth = held[flow].stamp_us if flow in held else None
                self.require(truth is not None and believed <= truth, "belief", f"{what}: {truth}")
                # Under a lease, ages are judged at their holders, on a clock that drifts from this.
                if self.truth and not logic.sessions.mode.is_timed_by_air:
                    sampled = agent.sampled_at(flow)
                    if (agent.logic.run.config.flows[flow].name, sampled) in self.excuses.samples:
                        continue
                    flattery = believed - self._stamp_offset(daemon) - sampled
                    flattery -= self.anchor_drift_us(world.now - sampled)
                    detail = f"{what}, which is {flattery} µs after it was sampled"
                    self.require(flattery <= self.stamp_allowance_us, "belief", detail)

    def anchor_drift_us(self, age_us):
        """Of an age that was partly counted in an anchor's seconds."""
        return 0

    def jumped_ahead_us(self, since_us):
        """By the run's present time, what happened then seems so much earlier than it was."""
        return 0

    def _stamp_offset(self, daemon):
        """How far the clock of the stamps is ahead of true time."""
        return daemon.offset

    @staticmethod
    def _has_caught_up(controller, session, node):
        """Whether the controller has had the news of the node's latest session."""
        return (
            session.id == node.session.number
            and node.slots is not None
            and node.run.config.run == controller.sessions.run
        )

    def recovered(self, since, published):
        """Every destination has what was `published`, or else filler made after `since`.

        The controller knows it, and runs the latest scenario.
        """
        daemon = self.bed.daemon
        config, holdings = daemon.logic.network.config, daemon.logic.network.holdings

        def is_fresh(flow, node):
            agent, name = self.bed.agents[config.names[node]], config.scenario.flows[flow].name
            believed = holdings.stamps_us[node].get(flow, wire.NO_TIME) - self._stamp_offset(daemon)
            if name in published:
                has_it = any(each[:2] == (name, published[name]) for each in agent.deliveries)
                return has_it and believed > wire.NO_TIME // 2
            return (agent.sampled_at(flow) or 0) > since and believed > since

        is_current = daemon.real.is_idle
        return is_current and all(is_fresh(*pair) for pair in config.pair_index)
