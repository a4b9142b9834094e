"""The referee's rules for nodes that flood on lease, by carrier sense or in turns."""

from freshslot_agent.node.flood_loading import ALLOWANCE, NOTICE
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.frame import read_header
from support.harness.excuses import REPORTS, STEP
from support.harness.unicast_referee import UnicastReferee

_LEASE_WITH_DRIFT = 1.001
_REPORTED_WITHIN_US = 1_000_000
"""The controller learns of a flooded update only from the node's next condition."""
_DATED_BACK_US = 200_000
"""Allowances for the air, and a jump of the flood's clock, may date an update this far back."""
_ON_THE_AIR_US = 100_000
_TRUE_TIME_BYTES = 8


class FloodReferee(UnicastReferee):
    def __init__(self, bed):
        super().__init__(bed)
        self._leases_end_us, self._flood_nonces, self._latest_samples = {}, set(), {}
        self._contended_us = -_ON_THE_AIR_US
        self._steps_us = 0

    def stepped(self, name, step_us=0):
        super().stepped(name, step_us)
        self._steps_us += abs(step_us)

    def controller_sent(self, daemon, peer, message):
        super().controller_sent(daemon, peer, message)
        if isinstance(message, wire.Pong) and message.fallback and message.fallback.lease_us:
            key = message.run, self.bed.peers[peer].name
            end_us = self.bed.world.now + message.fallback.lease_us * _LEASE_WITH_DRIFT
            self._leases_end_us[key] = max(end_us, self._leases_end_us.get(key, 0))

    def transmitted(self, agent, frame, signal):
        if not frame.is_flooded:
            super().transmitted(agent, frame, signal)
            return
        now, what = self.bed.world.now, f"{agent.name} flooded"
        nonce = frame.run, frame.sender, read_header(signal.frame).salt, frame.slot, frame.sequence
        self.require(nonce not in self._flood_nonces, "nonce", f"{what} with a nonce used before")
        self._flood_nonces.add(nonce)
        is_leased = now <= self._leases_end_us.get((frame.run, agent.name), 0) + self._steps_us
        self.require(is_leased, "lease", f"{what} without a lease")
        self._allow_for_dating(agent, frame)
        self.counts["flooded_pieces"] += frame.items[0].out_of > 1
        if signal.contends:
            self.counts["flooded_frames"] += 1
            self._contended_us = now
            return
        self.counts["flooded_turns"] += 1
        is_trusted = not self.excuses.covers_clock(agent.name, self._renewed_us(agent))
        self._on_air = [each for each in self._on_air if each[0].end_us > signal.start_us]
        self._on_air.append((signal, is_trusted))
        if all(trusted for _, trusted in self._on_air):
            senders = [each.sender for each, _ in self._on_air]
            self.require(len(senders) == 1, "overlap", f"{senders} sent in one node's turn")

    def landed(self, agent, frame):
        if frame.is_flooded:
            self.excuses.touch(REPORTS, agent.name, _REPORTED_WITHIN_US)
        else:
            super().landed(agent, frame)

    def delivered(self, agent, flow, payload, age_us):
        super().delivered(agent, flow, payload, age_us)
        if self.truth is None or not agent.logic.fallback.has_had_terms:
            return
        key, sampled_us = (agent, flow, agent.logic.run.config.run), agent.true_time_of(payload)
        is_repeated = self._latest_samples.get(key) == payload
        if self.counts["flooded_frames"] and not self._steps_us:
            what = f"{agent.name} was handed the sample of {flow} from {sampled_us} µs again"
            self.require(not is_repeated or self._is_redated(), "payload", what)
        self._latest_samples[key] = payload

    def _is_redated(self):
        """Each node dates what it holds anew for another clock, so a sample may come once more."""
        return len(self._daemon_of_run) > 1

    def _may_collide(self, agent):
        is_contended = self.bed.world.now - self._contended_us < _ON_THE_AIR_US
        return super()._may_collide(agent) or is_contended

    def _renewed_us(self, agent):
        flood = agent.logic.fallback.floods[-1]
        ago_us = agent.clock() - flood.end_us + flood.terms.lease_us
        return self.bed.world.now - abs(ago_us) - self._steps_us

    def _allow_for_dating(self, agent, frame):
        if self.truth is None:
            return
        flood = next(each for each in agent.logic.fallback.floods if each.config.run == frame.run)
        for item in frame.items:
            if item.flow != NOTICE and item.number == 0:
                marked = item.body[ALLOWANCE.size :][:_TRUE_TIME_BYTES]
                sample = flood.config.flows[item.flow - 1].name, agent.true_time_of(marked)
                backdated_us = self.truth.backdated_us
                backdated_us[sample] = max(backdated_us[sample], _DATED_BACK_US + self._steps_us)
                if self.excuses.covers(STEP, agent.name, sample[1]):
                    self.excuses.samples.add(sample)
