"""The referee's rules for nodes that keep to a timetable by themselves."""

from freshslot.control.run_mode import TABLE_PING_US
from freshslot_agent.protocol import messages as wire
from support.harness.excuses import STEP
from support.harness.referee import Referee

# Clocks differ by up to 400 ppm, and an age is measured on one of them.
_PACE = 1 - 500e-6


def _is_on_lease(logic):
    return logic.run is not None and logic.run.config.welcome.lease_us > 0


class TableReferee(Referee):
    def __init__(self, bed):
        super().__init__(bed)
        self.age_allowance_us, self.age_checks_apart_us = 20, 130_000
        self._heard_of_lease, self._anchors = {}, {}
        self._last_unleased_frame = -1
        """Samples from before it were dated by pings, and so are held to a looser rule."""
        self._steps = []
        """When a clock has stepped, and by how much."""
        self._anchor_steps = []
        """The same for anchors that have stepped back, each with the line of its term."""
        self._term_jumps = []
        """When a term began, and how far ahead of the last one's time."""
        bed.world.at(0, self._check_ages)

    def stepped(self, name, step_us=0):
        super().stepped(name)
        self._steps.append((self.bed.world.now, abs(step_us)))
        clock = self.bed.agents[name].logic.clock
        if step_us < 0 and getattr(clock, "is_anchor", False):
            self._anchor_steps.append((self.bed.world.now, -step_us, clock._line))

    def _set_back_us(self, clock, from_us):
        """An anchor is never wrong by its own time, but a step misdates what it held before."""
        steps = self._anchor_steps
        return sum(by_us for at_us, by_us, line in steps if line is clock._line and at_us > from_us)

    def controller_sent(self, daemon, peer, message):
        super().controller_sent(daemon, peer, message)
        for each in message.schedules if isinstance(message, wire.Pong) else [message]:
            if isinstance(each, wire.Schedule) and each.lease:
                self._heard_of_lease[self.bed.peers[peer].name] = self.bed.world.now
                self.counts["tables"] += bool(each.table and each.cells is not None)

    def _error(self, agent):
        logic, local = agent.logic, agent.clock()
        if logic.clock is logic.pings:
            return super()._error(agent)
        run, own = logic.run.config.run, local + logic.clock.offset_us(local)
        for other in self.bed.agents.values():
            time = other.logic.clock
            if time is not other.logic.pings and time.is_anchor:
                self._note_anchor(other)
        if (run, logic.clock.term) not in self._anchors:
            return None
        return own - self._network_time_us(run, logic.clock.term)

    def _note_anchor(self, agent):
        run, term = agent.logic.run.config.run, agent.logic.clock.term
        is_new = (run, term) not in self._anchors
        self._anchors[run, term] = agent.logic.clock._line, agent.drift, agent.offset
        if is_new and (run, term - 1) in self._anchors:
            jump_us = self._network_time_us(run, term) - self._network_time_us(run, term - 1)
            self._term_jumps.append((self.bed.world.now, max(jump_us, 0)))

    def _network_time_us(self, run, term):
        line, drift, offset = self._anchors[run, term]
        anchor_local = int(self.bed.world.now * (1 + drift)) + offset
        return anchor_local + line.at(anchor_local)

    def jumped_ahead_us(self, since_us):
        """A term starts from the upper bound, and a node learns of it with its next ping."""
        return sum(by_us for at_us, by_us in self._term_jumps if at_us > since_us - TABLE_PING_US)

    def _tolerance_us(self, agent):
        logic = agent.logic
        if logic.clock is logic.pings:
            return super()._tolerance_us(agent)
        return logic.clock.error_us(agent.clock())

    def _is_stepped(self, agent):
        """Time passes from node to node, so a step also touches those whom it puts wrong."""
        logic, covers = agent.logic, self.excuses.covers
        if covers(STEP, agent.name):
            return True
        if self._steps and logic.clock is not logic.pings and logic.clock.synced:
            excess_us = abs(self._error(agent) or 0) - self._tolerance_us(agent)
            is_exposed = any(covers(STEP, name) for name in self.bed.paths)
            if excess_us > 0 and (is_exposed or excess_us <= self._hidden_steps_us(logic)):
                super().stepped(agent.name)
        return covers(STEP, agent.name)

    def _hidden_steps_us(self, logic):
        """A step within a node's bounds passes for a rate, and puts it wrong some rounds later."""
        since_us, slot_us = self.bed.world.now - logic.clock.holdover_us, logic.run.config.slot_us
        return sum(by_us for at_us, by_us in self._steps if at_us > since_us and by_us < slot_us)

    def acted(self, agent):
        self._is_stepped(agent)
        super().acted(agent)

    def transmitted(self, agent, frame, signal):
        logic, now = agent.logic, self.bed.world.now
        if logic.clock is logic.pings:
            self._last_unleased_frame = now
        if not _is_on_lease(logic):
            super().transmitted(agent, frame, signal)
            return
        key, config = (frame.run, frame.slot, frame.sender), logic.run.config
        what = f"{agent.name} sent in slot {frame.slot}"
        error, local = self._error(agent), agent.clock()
        in_error = error is None or abs(error) <= max(logic.clock.error_us(local), config.guard_us)
        is_by_air = logic.clock is not logic.pings
        is_stepped = is_by_air and self._is_stepped(agent)
        if is_by_air and not is_stepped:
            detail = f"{what} on a clock that is {error} µs out"
            self.require(in_error, "clock", detail)
        if not in_error:
            self._check_not_wrong_for_long(agent, what)
        trusted = in_error and not is_stepped
        self.require(key not in self._sent or not trusted, "grant", f"{what} twice")
        self._sent[key] = trusted
        self.counts["frames" if in_error else "frames_on_a_wrong_clock"] += 1
        unheard = now - self._heard_of_lease[agent.name]
        self.counts["frames_on_lease"] += unheard > 3_000_000
        lease_us = config.welcome.lease_us / _PACE + 2 * config.slot_us
        self.require(unheard <= lease_us or not trusted, "lease", f"{what}, after its lease")

        self._on_air = [each for each in self._on_air if each[0].end_us > signal.start_us]
        self._on_air.append((signal, trusted))
        if len(self._on_air) > 1 and all(trusted for _, trusted in self._on_air):
            self.counts["simultaneous"] += 1
            spoilt = [each.sender for each, _ in self._on_air if each.spoilt]
            is_foreseeable = not self._may_collide(agent)
            self.require(
                not (spoilt and is_foreseeable),
                "overlap",
                f"{what} and spoilt the frames of {spoilt}",
            )

    def delivered(self, agent, flow, payload, age_us):
        """Under a lease, time runs at the anchor's pace, which is not the true one."""
        super().delivered(agent, flow, payload, age_us / _PACE if self._anchors else age_us)

    def landed(self, agent, frame):
        super().landed(agent, frame)
        logic, key = agent.logic, (frame.run, frame.slot, frame.sender, agent.name)
        if _is_on_lease(logic) and logic.clock.synced:
            is_unsure = logic.clock is not logic.pings and self._is_stepped(agent)
            if is_unsure or abs(self._error(agent) or 0) > logic.run.config.slot_us / 10:
                self._misjudged.add(key)

    def _check_fates(self, daemon, grants, first_slot):
        super()._check_fates(daemon, grants, daemon.logic.network.first_slot)

    def _is_fate_excused(self, daemon, grant, names):
        """The page of a node whose clock has stepped may be of other slots than it says."""
        tables = daemon.tables
        if tables:
            key = (
                daemon.logic.sessions.run,
                grant.slot + daemon.logic.network.first_slot,
                grant.sender,
            )
            if not self._sent.get(key, True) and self.excuses.covers(STEP, names[0], 0):
                return True
        return super()._is_fate_excused(daemon, grant, names)

    def anchor_drift_us(self, age_us):
        return age_us * (1 - _PACE) if self._anchors else 0

    def _stamp_offset(self, daemon):
        tables = daemon.tables
        ahead = tables and tables.clock.ahead_us(daemon.clock())
        return daemon.offset + (sum(ahead) if ahead else 0)

    def _check_ages(self):
        """Under a lease, no update may look younger to its holder than it is."""
        world = self.bed.world
        world.at(world.now + self.age_checks_apart_us, self._check_ages)
        for agent in self.bed.agents.values():
            logic, local = agent.logic, agent.clock()
            is_sound = logic.stamps.name == "SOUND" and not self._is_stepped(agent)
            if logic.clock is not logic.pings and logic.clock.synced and is_sound:
                latest = local + logic.clock.offset_us(local) + logic.clock.error_us(local)
                for flow, update in logic.run.store.held.items():
                    row = logic.run.config.flows[flow]
                    sample = row.name, agent.sampled_at(flow)
                    is_touched = self.excuses.covers(STEP, row.source, sample[1], sample[1])
                    is_touched |= sample in self.excuses.samples
                    if is_touched or sample[1] <= self._last_unleased_frame:
                        continue
                    age = (world.now - agent.sampled_at(flow)) * _PACE
                    flattery = age - (latest - update.stamp_us)
                    if not self._is_in_touch(agent):
                        flattery -= self._set_back_us(logic.clock, sample[1])
                    self.counts["ages"] += 1
                    detail = f"{agent.name} takes flow {flow} for {flattery} µs younger than it is"
                    self.require(flattery <= self.age_allowance_us, "age", detail)
