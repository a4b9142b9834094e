"""Notice when a trouble begins and ends, and when a route changes, so that records keep both.

Nothing here steers the run. Subjects are names, so a trouble outlasts a change of scenario.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from freshslot.accounting.feed import CONTROLLER, Note, Status, link_name
from freshslot.accounting.service import sample_gap
from freshslot.control.configuration import Configuration
from freshslot.control.progress import Progress
from freshslot.control.session import Session
from freshslot.text import seconds, some_of

_CALM_US = 3_000_000
"""A host or a control path must be well for this long before its trouble counts as over."""
_BUSY_SHARE = 0.2
_LEAST_BUSY_US = 100_000
_REPORT_GAP_US = 1_000_000
_SLOW_US = 200_000
_MOST_DRIFT = 0.001
_STALE_FACTOR, _STALE_MARGIN_US = 3, 500_000
_FIRST_SAMPLES, _FIRST_PATIENCE_US = 4, 5_000_000
_GAPS_BY_CHANCE = 5
_PEAKS_REMEMBERED = 16
_LINKS_NAMED = 16


class Trouble(NamedTuple):
    since_us: int
    """Times count from the start of slot 0."""
    detail: str = ""


class _SampleAges:
    """This learns how old an application's latest sample usually gets before the next comes."""

    def __init__(self, stated_gap_us: float) -> None:
        self.stale_since_us: int | None = None
        self._stated_gap_us = stated_gap_us
        self._peaks_us: deque[int] = deque(maxlen=_PEAKS_REMEMBERED)
        self._stamp_us: int | None = None
        self._peak_us = self._fresh_stamp_us = 0

    def follow(self, stamp_us: int | None, heard_us: int) -> None:
        age_us = heard_us - (self._fresh_stamp_us if stamp_us is None else stamp_us)
        if age_us > self._limit_us(has_sample=stamp_us is not None):
            self.stale_since_us = self._fresh_stamp_us
        elif stamp_us is not None:
            if self._stamp_us not in (None, stamp_us):
                self._peaks_us.append(self._peak_us)
                self._peak_us = 0
            self.stale_since_us, self._fresh_stamp_us = None, stamp_us
            self._stamp_us = stamp_us
        self._peak_us = max(self._peak_us, age_us)

    def _limit_us(self, has_sample: bool) -> float:
        if len(self._peaks_us) < _FIRST_SAMPLES:
            # An application's pace takes time to learn, but it is plain if it has yet to start.
            margin_us = _FIRST_PATIENCE_US if has_sample else _STALE_MARGIN_US
            return _STALE_FACTOR * self._stated_gap_us + margin_us
        return _STALE_FACTOR * max(median(self._peaks_us), self._stated_gap_us) + _STALE_MARGIN_US


class _PingDelays:
    """This follows how much longer a node's pings take than its quickest did.

    The round trip that a node reports is the least of many, and so hides a short spell.
    """

    def __init__(self) -> None:
        self.delay_us = self.slow_by_us = 0
        self.slow_us: int | None = None
        """A ping was last slow at this time."""
        self._clock: object = None
        self._least_offset_us = self._local_us = 0

    def note_ping(self, clock: object, local_us: int, now_us: int, time_us: int) -> None:
        """`clock` differs once the node has said that its own was set."""
        offset_us, passed_us = now_us - local_us, local_us - self._local_us
        least_us = self._least_offset_us + round(_MOST_DRIFT * passed_us)
        if clock != self._clock or passed_us < 0:
            least_us = offset_us
        self._clock, self._local_us = clock, local_us
        self._least_offset_us = min(least_us, offset_us)
        self.delay_us = offset_us - self._least_offset_us
        if self.delay_us > _SLOW_US:
            self.slow_us, self.slow_by_us = time_us, self.delay_us


class Troubles:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._config: Configuration | None = None
        self._present: dict[str, Mapping[str, Trouble]] = {}
        self._routes: Sequence[Sequence[int]] = ()
        self._named_routes: dict[str, list[str]] = {}
        self._unheard_links: set[int] = set()
        """The scenario does not say that these links work, and they have not been seen to."""
        self._found: set[str] = set()
        """These links were unheard until they worked."""
        self._overslept_ms: dict[str, int] = {}
        self._busy_us: dict[str, tuple[int, int]] = {}
        """Each of these hosts was busy from the first time until the second."""
        self._paths: dict[str, _PingDelays] = defaultdict(_PingDelays)
        self._samples: dict[str, _SampleAges] = {}

    def note_stall(self, due_us: int, now_us: int) -> None:
        """The controller itself woke far too late."""
        if self._progress.started:
            epoch_us = self._progress.epoch_us
            self._note_busy(CONTROLLER, due_us - epoch_us, now_us - epoch_us)

    def note_ping(self, session: Session, local_us: int, now_us: int) -> None:
        if self._progress.started:
            clock = session.id, session.counters.get("clock_steps")
            time_us = now_us - self._progress.epoch_us
            self._paths[session.name].note_ping(clock, local_us, now_us, time_us)

    def news(
        self, status: Status, config: Configuration, sessions: Sequence[Session], now_us: int
    ) -> Iterator[Note]:
        """Yield what has changed since the last status."""
        if config is not self._config:
            self._adopt(config)
        time_us = now_us - self._progress.epoch_us
        yield from self._found_links(status, config, time_us)
        leased = (each for each in sessions if each.up and not each.alive)
        present = {
            "link-out": self._dead_links(status, config, time_us),
            "on-lease": {each.name: Trouble(self._heard_us(each)) for each in leased},
            "fallback": {each.name: Trouble(time_us) for each in sessions if each.is_flooding},
            "busy-host": self._busy_hosts(sessions, time_us),
            "slow-control": self._slow_paths(time_us),
            "stale-source": self._stale_sources(status, config, sessions),
        }
        for kind, troubles in present.items():
            before = self._present.get(kind, {})
            for subject in sorted(before.keys() - troubles.keys()):
                yield self._note(self._end_us(kind, subject, time_us), f"{kind}-over", subject)
            for subject in sorted(troubles.keys() - before.keys()):
                since_us, detail = troubles[subject]
                yield self._note(since_us, kind, subject, detail)
        self._present = dict(present)
        yield from self._reroutes(status, config, time_us)

    def _adopt(self, config: Configuration) -> None:
        self._config, self._routes = config, ()
        for name in self._paths.keys() - set(config.names):
            del self._paths[name]
        self._overslept_ms = {
            n: ms for n, ms in self._overslept_ms.items() if n in config.node_index
        }
        flows = {flow.name for flow in config.scenario.flows}
        self._samples = {name: ages for name, ages in self._samples.items() if name in flows}
        self._named_routes = {n: hops for n, hops in self._named_routes.items() if n in flows}
        names = {
            number: link_name(link.sender, link.receiver)
            for number, link in enumerate(config.scenario.links)
            if not link.reliability
        }
        self._found.intersection_update(names.values())
        known = self._found.union(self._present.get("link-out", {}))
        self._unheard_links = {number for number, name in names.items() if name not in known}

    def _note(self, time_us: int, kind: str, subject: str, detail: str = "") -> Note:
        return Note(max(time_us // self._progress.slot_us, 0), kind, subject, detail=detail)

    def _heard_us(self, session: Session) -> int:
        return session.heard_us - self._progress.epoch_us

    def _end_us(self, kind: str, subject: str, time_us: int) -> int:
        if kind == "busy-host":
            return self._busy_us.pop(subject)[1]
        path = self._paths.get(subject) if kind == "slow-control" else None
        return path.slow_us if path and path.slow_us is not None else time_us

    def _found_links(self, status: Status, config: Configuration, time_us: int) -> Iterator[Note]:
        for number in sorted(each for each in self._unheard_links if status.reliabilities[each]):
            link = config.scenario.links[number]
            self._unheard_links.remove(number)
            self._found.add(name := link_name(link.sender, link.receiver))
            yield self._note(time_us, "link-found", name)

    def _dead_links(
        self, status: Status, config: Configuration, time_us: int
    ) -> dict[str, Trouble]:
        dead = {number for number, share in enumerate(status.reliabilities) if not share}
        links = (config.scenario.links[number] for number in dead - self._unheard_links)
        return {link_name(link.sender, link.receiver): Trouble(time_us) for link in links}

    def _busy_hosts(self, sessions: Sequence[Session], time_us: int) -> dict[str, Trouble]:
        for session in sessions:
            total_ms = session.overslept_ms
            late_us = 1000 * (total_ms - self._overslept_ms.get(session.name, total_ms))
            self._overslept_ms[session.name] = total_ms
            is_known = session.name in self._busy_us
            if late_us >= (_LEAST_BUSY_US if is_known else _BUSY_SHARE * _REPORT_GAP_US):
                self._note_busy(session.name, time_us - late_us - _REPORT_GAP_US, time_us)
        return {
            name: Trouble(since_us)
            for name, (since_us, until_us) in self._busy_us.items()
            if time_us < until_us + _CALM_US
        }

    def _note_busy(self, name: str, since_us: int, until_us: int) -> None:
        if name in self._busy_us:
            since_us, _ = self._busy_us[name]
        self._busy_us[name] = since_us, until_us

    def _slow_paths(self, time_us: int) -> dict[str, Trouble]:
        """Messages also wait while the controller is busy, which is no fault of their paths."""
        known, slow = self._present.get("slow-control", {}), {}
        for name, path in self._paths.items():
            if CONTROLLER in self._busy_us and name not in known:
                path.slow_us = None
            elif path.slow_us is not None and time_us < path.slow_us + _CALM_US:
                detail = f"its messages take {seconds(path.slow_by_us / 1e6)} longer than usual"
                slow[name] = Trouble(path.slow_us - 2 * path.slow_by_us, detail)
        return slow

    def _stale_sources(
        self, status: Status, config: Configuration, sessions: Sequence[Session]
    ) -> dict[str, Trouble]:
        stale = {}
        for number, stamp_us in status.samples_us:
            flow, session = config.scenario.flows[number], sessions[config.sources[number]]
            if flow.name not in self._samples:
                gaps = _GAPS_BY_CHANCE if flow.sampling.model == "random" else 1
                self._samples[flow.name] = _SampleAges(gaps * sample_gap(flow) * config.slot_us)
            ages = self._samples[flow.name]
            if session.is_ready():
                ages.follow(stamp_us, self._heard_us(session) - self._paths[session.name].delay_us)
            if ages.stale_since_us is not None:
                detail = f"the application at {flow.source} hands over no fresh sample"
                stale[flow.name] = Trouble(ages.stale_since_us, detail)
        return stale

    def _reroutes(self, status: Status, config: Configuration, time_us: int) -> Iterator[Note]:
        before, self._routes = self._routes, status.routes
        links = config.scenario.links
        for number, route in enumerate(status.routes):
            if before and route == before[number]:
                continue
            flow = config.scenario.flows[number].name
            hops = [link_name(links[link].sender, links[link].receiver) for link in route]
            if set(self._named_routes.get(flow, hops)) != set(hops):
                yield self._note(time_us, "route", flow, some_of(hops, _LINKS_NAMED) or "none")
            self._named_routes[flow] = hops
