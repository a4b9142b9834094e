"""The referee's rules for nodes that keep to a timetable by themselves."""

from freshslot_agent.protocol import _messages as wire
from freshslot_agent.protocol._frame import short_run
from support.harness.referee import Referee

# Clocks differ by up to 400 ppm, and an age is measured on one of them.
_PACE = 1 - 500e-6


class TableReferee(Referee):
    def __init__(self, bed):
        super().__init__(bed)
        self.may_clocks_err = False
        """Whether a fault can put a clock out by more than its node can know."""
        self.age_allowance_us, self.age_checks_apart_us = 20, 130_000
        self._heard_of_lease, self._anchors, self._daemon_of_run = {}, {}, {}
        self._last_unleased_frame = -1
        """Samples from before it were dated by pings, and so are held to a looser rule."""
        bed.world.at(0, self._check_ages)

    def controller_sent(self, daemon, message):
        super().controller_sent(daemon, message)
        if isinstance(message, wire.Lease):
            names = {each.id: each.name for each in daemon.logic.sessions.by_node}
            self._heard_of_lease[names.get(message.session)] = self.bed.world.now
            self.counts["tables"] += len(message.tables)
        elif isinstance(message, wire.Welcome):
            self._daemon_of_run[message.run] = daemon

    def _error(self, agent):
        """How far out its clock is, or None if its anchor is no more."""
        logic, local = agent.logic, agent.clock()
        run, own = logic.slots.config.run, local + logic.time.offset_us(local)
        if logic.time is logic.clock:
            return own - self._daemon_of_run[run].clock()
        for other in self.bed.agents.values():
            time = other.logic.time
            if time is not other.logic.clock and time.is_anchor:
                key = other.logic.slots.config.run, time.era
                self._anchors[key] = time._line, other.drift, other.offset
        if (run, logic.time.era) not in self._anchors:
            return None
        line, drift, offset = self._anchors[run, logic.time.era]
        anchor_local = int(self.bed.world.now * (1 + drift)) + offset
        return own - anchor_local - line.at(anchor_local)

    def transmitted(self, agent, frame, signal):
        logic, now = agent.logic, self.bed.world.now
        if logic.time is logic.clock:
            self._last_unleased_frame = now
        if logic.tenancy is None:
            super().transmitted(agent, frame, signal)
            return
        key, config = (frame.run, frame.slot, frame.sender), logic.slots.config
        what = f"{agent.name} sent in slot {frame.slot}"
        error, local = self._error(agent), agent.clock()
        in_error = error is None or abs(error) <= max(logic.time.error_us(local), config.guard_us)
        is_by_air = logic.time is not logic.clock
        if is_by_air and not self.may_clocks_err:
            self._require(in_error, "clock", f"{what} on a clock that is {error} µs out")
        trusted = in_error and not (is_by_air and self.may_clocks_err)
        self._require(key not in self._sent or not trusted, "grant", f"{what} twice")
        self._sent[key] = trusted
        self.counts["frames" if in_error else "frames_on_a_wrong_clock"] += 1
        unheard = now - self._heard_of_lease[agent.name]
        self.counts["frames_on_lease"] += unheard > 3_000_000
        lease_us = config.welcome.lease_us / _PACE + 2 * config.slot_us
        self._require(unheard <= lease_us or not trusted, "lease", f"{what}, after its lease")

        self._on_air = [each for each in self._on_air if each[0].end_us > signal.start_us]
        self._on_air.append((signal, trusted))
        if len(self._on_air) > 1 and all(trusted for _, trusted in self._on_air):
            self.counts["simultaneous"] += 1
            spoilt = [each.sender for each, _ in self._on_air if each.spoilt]
            is_foreseeable = self.bed.scenario.air is None
            self._require(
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
        if logic.tenancy is not None and logic.time.synced:
            is_unsure = logic.time is not logic.clock and self.may_clocks_err
            if is_unsure or abs(self._error(agent) or 0) > logic.slots.config.slot_us / 10:
                self._misjudged.add(key)

    def closed(self, daemon, batch):
        tables = daemon.logic.tables
        first = tables.first_slot if tables else 0
        grants = [grant._replace(slot=grant.slot + first) for grant in batch.grants]
        if tables and self.may_clocks_err:  # a page may then be of other slots than it says
            run = short_run(daemon.logic.sessions.run)
            grants = [g for g in grants if self._sent.get((run, g.slot, g.sender), True)]
        super().closed(daemon, batch._replace(grants=grants))

    def _anchor_drift_us(self, age_us):
        return age_us * (1 - _PACE) if self._anchors else 0

    def _stamp_offset(self, daemon):
        tables = daemon.logic.tables
        ahead = tables and tables.clock.ahead_us(daemon.clock())
        return daemon.offset + (sum(ahead) if ahead else 0)

    def _check_ages(self):
        """Under a lease, no update may look younger to its holder than it is."""
        world = self.bed.world
        world.at(world.now + self.age_checks_apart_us, self._check_ages)
        for agent in self.bed.agents.values():
            logic, local = agent.logic, agent.clock()
            is_sound = logic.stamps.name == "SOUND" and not self.may_clocks_err
            if logic.time is not logic.clock and logic.time.synced and is_sound:
                latest = local + logic.time.offset_us(local) + logic.time.error_us(local)
                for flow, update in logic.slots.store.held.items():
                    if agent.sampled_at(flow) <= self._last_unleased_frame:
                        continue
                    age = (world.now - agent.sampled_at(flow)) * _PACE
                    flattery = age - (latest - update.stamp_us)
                    self.counts["ages"] += 1
                    detail = f"{agent.name} takes flow {flow} for {flattery} µs younger than it is"
                    self._require(flattery <= self.age_allowance_us, "age", detail)
