"""The referee's rules for frames that contend for the channel, in slots or without them."""

from collections import Counter, defaultdict

from freshslot.accounting import feed
from freshslot_agent.protocol.frame import read_header
from support.harness.excuses import STEP
from support.harness.table_referee import TableReferee

_CLOCK_ERROR_US = 5000


class ContentionReferee(TableReferee):
    def __init__(self, bed):
        super().__init__(bed)
        self._lanes_end_us, self._lanes = {}, defaultdict(set)
        """These are by run and node. Each lane ever issued counts, as a flow and its receivers."""
        self._nonces, self._aloha_runs = set(), set()
        self._frames, self._arrivals = Counter(), Counter()
        """These count a sender's frames in a slot, by each receiver that they were meant for."""
        self._meant_for = {}
        self._last_signals = {}
        """Each sender's last frame without a slot, whose end the air keeps up to date."""

    def controller_sent(self, daemon, peer, message):
        if daemon.logic.sessions.mode.contention == "aloha":
            self._aloha_runs.add(daemon.logic.sessions.run)
        if not getattr(message, "pace", None):
            super().controller_sent(daemon, peer, message)
            return
        key = message.run, daemon.logic.sessions.by_peer[peer].node
        end_us = message.epoch_us + message.end_slot * daemon.logic.progress.slot_us - daemon.offset
        ahead_us = end_us - self.bed.world.now
        horizon_us = daemon.logic.sessions.horizon_us + daemon.logic.sessions.longest_grace_us
        self.require(ahead_us <= horizon_us, "horizon", f"{ahead_us} µs")
        self._lanes_end_us[key] = end_us
        for lane in message.pace.lanes:
            self._lanes[key] |= {(flow, lane.receivers) for flow in lane.flows}

    def transmitted(self, agent, frame, signal):
        now, is_touched = self.bed.world.now, self.excuses.covers_clock(agent.name)
        if not signal.contends:
            early = [name for name, each in self._last_signals.items() if each.end_us > now]
            self.require(not early or is_touched, "overlap", f"{early} sent into a slotted run")
            super().transmitted(agent, frame, signal)
            return
        key, what = (frame.run, frame.sender), f"{agent.name} sent in slot {frame.slot}"
        nonce = *key, read_header(signal.frame).salt, frame.slot, frame.sequence
        self.require(nonce not in self._nonces, "nonce", f"{what} with a nonce used before")
        self._nonces.add(nonce)
        is_in_time = now <= self._lanes_end_us.get(key, 0) + _CLOCK_ERROR_US
        self.require(is_in_time or is_touched, "grant", f"{what}, after its schedule")
        receivers = signal.frame.transmit.report.departure.receivers
        hops = {(item.flow, receivers) for item in frame.items}
        self.require(frame.is_probe or hops <= self._lanes[key], "grant", f"{what}, off its lanes")
        if not is_touched:
            self._last_signals[agent.name] = signal
        self._meant_for[*key, frame.slot, frame.sequence] = receivers
        self._frames.update((*key, frame.slot, node) for node in receivers)
        self.counts["unslotted_frames"] += 1
        self.counts["later_frames_of_a_slot"] += frame.sequence > 0
        self.counts["packed"] += frame.is_packed

    def landed(self, agent, frame):
        receivers = self._meant_for.get((frame.run, frame.sender, frame.slot, frame.sequence))
        if receivers is None:
            super().landed(agent, frame)
        elif (run := agent.logic.run) and run.config.run == frame.run:
            node = run.config.node
            self._arrivals[frame.run, frame.sender, frame.slot, node] += node in receivers

    def _may_collide(self, agent):
        return super()._may_collide(agent) or agent.logic.run.config.run in self._aloha_runs

    def _check_fates(self, daemon, grants, first_slot):
        if daemon.logic.sessions.mode.contention in ("", "aloha"):
            super()._check_fates(daemon, grants, first_slot)
            return
        told, names = defaultdict(Counter), daemon.logic.network.config.names
        for grant in grants:
            self.counts[feed.FATES[grant.fate]] += 1
            for node, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                told[daemon.logic.sessions.run, grant.sender, grant.slot, node][outcome] += 1
        for key, fates in told.items():
            _, sender, slot, node = key
            what = f"of the frames from {names[sender]} to {names[node]} in slot {slot}"
            sent, landed = self._frames.pop(key, 0), self._arrivals[key]
            self.require(fates[feed.DELIVERED] <= landed, "fate", f"{what}, fewer were heard")
            self.require(not fates[feed.ARRIVED_LATE], "fate", f"{what}, one is called late")
            # A node turns away frames that seem to come from the future.
            since_us = self._start_us(daemon, slot)
            if not any(self.excuses.covers(STEP, names[n], since_us) for n in (sender, node)):
                self.require(fates[feed.LOST] <= sent - landed, "fate", f"{what}, fewer were lost")
