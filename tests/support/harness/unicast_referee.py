"""The referee's rules for probes that are timed before slot 0, and for unicasts in slots."""

from collections import Counter
from dataclasses import replace

from freshslot_agent.protocol.frame import read_header
from freshslot_agent.protocol.parts import MOST_PARTS
from support.harness.contention_referee import ContentionReferee

_CLOCK_ERROR_US = 5000


class UnicastReferee(ContentionReferee):
    def __init__(self, bed):
        super().__init__(bed)
        self._probes_until_us = {}
        self._parts_sent, self._parts_landed, self._parts = Counter(), Counter(), {}

    def controller_sent(self, daemon, peer, message):
        if probe := getattr(message, "probe", None):
            sender = daemon.logic.sessions.by_peer[peer].node
            self._probes_until_us[message.run, sender] = probe.until_us - daemon.offset
        super().controller_sent(daemon, peer, message)

    def transmitted(self, agent, frame, signal):
        key, now = (frame.run, frame.slot, frame.sender), self.bed.world.now
        if (until_us := self._probes_until_us.get((frame.run, frame.sender))) is not None:
            what, is_touched = f"{agent.name} sent a probe", self.excuses.covers_clock(agent.name)
            self.require(frame.is_probe, "grant", f"{agent.name} sent an update before slot 0")
            self.require(now <= until_us + _CLOCK_ERROR_US or is_touched, "grant", f"{what} late")
            is_granted = any(each.start <= now < each.end for each in self._issued.values())
            self.require(not is_granted or is_touched, "overlap", f"{what} into another run")
            self.counts["timed_probes"] += 1
            return
        if signal.contends or not signal.is_unicast:
            super().transmitted(agent, frame, signal)
            return
        header, what = read_header(signal.frame), f"{agent.name} sent in slot {frame.slot}"
        self.require(len(signal.frame) <= self.bed.radio.mtu, "grant", f"{what} beyond its MTU")
        self._parts[key] = signal.frame[header.size] % MOST_PARTS + 1 if header.is_part else 1
        self._parts_sent[key] += 1
        if self._parts_sent[key] >= self._parts[key]:
            # The air decides when a unicast ends, so the node answers for the time that it allows.
            end_us = now + signal.frame.transmit.airtime_us
            super().transmitted(agent, frame, replace(signal, start_us=now, end_us=end_us))
            self.counts["unicasts"] += 1
            self.counts["frames_in_parts"] += header.is_part

    def landed(self, agent, frame):
        key = frame.run, frame.slot, frame.sender
        self._parts_landed[key, agent.name] += key in self._parts
        if self._parts_landed[key, agent.name] >= self._parts.get(key, 0):
            super().landed(agent, frame)
