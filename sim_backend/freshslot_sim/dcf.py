"""802.11a's distributed coordination function (DCF): carrier sense, back-off, ACKs and retries.

The figures are ns-3's defaults. There is no RTS/CTS and no capture: a station that hears two frames
at once gets neither. ACKs collide, but do not fade.
"""

import heapq
import itertools
import math
import random
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from freshslot_agent.internal import wire
from freshslot_sim.air import Air, Ends, Signal

_BROADCAST_MBITS, _UNICAST_MBITS = 6, 54
HEADER_BYTES = 64  # IP, UDP, LLC and MAC
_BACKOFF_SLOT_US, _SIFS_US, _DIFS_US, _ACK_US = 9, 16, 34, 28
_SENSING_US = 4
"""A station needs this long to notice that a frame has begun."""
_LEAST_WINDOW, _LARGEST_WINDOW = 16, 1024
_TRIES = 7
_QUEUE_FRAMES, _QUEUE_US = 500, 500_000
_END, _START = 0, 1
"""Of two events at one time, an end comes first, so that frames may touch without colliding."""


def duration_us(size: int, is_unicast: bool) -> int:
    """A preamble is followed by symbols of 4 µs, which also hold 22 service and tail bits."""
    mbits = _UNICAST_MBITS if is_unicast else _BROADCAST_MBITS
    return 20 + 4 * math.ceil((22 + 8 * (size + HEADER_BYTES)) / (4 * mbits))


def mean_try_us(size: int, is_unicast: bool) -> float:
    """Return the mean time for which a first try holds the channel."""
    wait_us = _DIFS_US + (_LEAST_WINDOW - 1) / 2 * _BACKOFF_SLOT_US
    return wait_us + duration_us(size, is_unicast) + (_SIFS_US + _ACK_US if is_unicast else 0)


@dataclass(slots=True, eq=False)
class _Mac:
    """This is the state of one station's medium access."""

    hearers: dict[str, "_Mac"] = field(default_factory=dict)
    queue: deque[Signal] = field(default_factory=deque)
    slot: int = 0
    """The links' state is that of the latest frame's slot, even for one that has long waited."""
    tries: int = 0
    is_delivered: bool = False
    """The first frame in the queue has arrived, so a retry after a lost ACK is a duplicate."""
    backoff_slots: int = 0
    count_from_us: int = 0
    """The back-off runs down from this time, unless the channel becomes busy."""
    is_committed: bool = False
    """A frame has begun too late for this station to notice before its own."""
    is_waiting: bool = False
    noise_until_us: int = 0
    """Until then the station sends or hears something."""
    contended_until_us: int = 0
    """This is the same, without the frames of slots."""
    sent_from_us: int = 0
    sent_until_us: int = 0
    decoding: "_Mac | None" = None
    """Nothing has overlapped the latest frame that the station has heard from this sender."""

    @property
    def access_us(self) -> int:
        return self.count_from_us + self.backoff_slots * _BACKOFF_SLOT_US

    def defer(self, now_us: int, until_us: int) -> None:
        """Freeze the back-off while the channel is busy."""
        if now_us + _SENSING_US > self.count_from_us:
            passed = (now_us + _SENSING_US - self.count_from_us) // _BACKOFF_SLOT_US
            self.is_committed |= self.is_waiting and passed >= self.backoff_slots
            self.backoff_slots = max(0, self.backoff_slots - passed)
        self.count_from_us = max(self.count_from_us, until_us + _DIFS_US)


class Dcf:
    def __init__(
        self, air: Air, paths: Collection[Ends], rng: random.Random, slot_frames: Sequence[Signal]
    ) -> None:
        """The caller keeps `slot_frames` to those that are on the air."""
        self._air, self._rng, self._slot_frames = air, rng, slot_frames
        self._macs: defaultdict[str, _Mac] = defaultdict(_Mac)
        self._fixed_hearers: defaultdict[str, list[str]] = defaultdict(list)
        for sender, hearer in paths:
            self._fixed_hearers[sender].append(hearer)
            self._macs[sender].hearers[hearer] = self._macs[hearer]
        self._events: list[tuple[int, int, int, Callable[[_Mac], None], _Mac]] = []
        self._order = itertools.count()
        self._now_us = 0
        self._is_in_use = False
        self._landed: list[tuple[str, Signal]] = []

    @property
    def deadline_us(self) -> int:
        if self._landed:
            return self._now_us
        return self._events[0][0] if self._events else wire.NEVER

    def enqueue(self, signal: Signal) -> None:
        if not self._is_in_use:
            self._is_in_use = True
            for slot_frame in self._slot_frames:
                self.note_slot_frame(slot_frame)
        self._run_until(signal.start_us)
        mac = self._macs[signal.sender]
        mac.slot = signal.slot
        if len(mac.queue) >= _QUEUE_FRAMES:
            self._air.frames["dropped"] += 1
            return
        mac.queue.append(signal)
        if len(mac.queue) > 1:
            return
        if mac.access_us <= self._now_us:
            mac.backoff_slots, mac.count_from_us = 0, self._now_us + _DIFS_US
        elif not mac.backoff_slots:
            mac.backoff_slots = self._rng.randrange(_LEAST_WINDOW)
        self._await_access(mac)

    def note_slot_frame(self, signal: Signal) -> None:
        """Let the stations hear a frame that does not contend. A run in slots alone skips this."""
        if not self._is_in_use:
            return
        self._run_until(signal.start_us)
        for receiver in signal.receivers:
            if self._macs[receiver].contended_until_us > signal.start_us:
                signal.spoilt[receiver] = "collisions"
        self._find_hearers(signal.sender, signal.slot)
        self._occupy(self._macs[signal.sender], signal.end_us, signal.end_us)

    def land(self, now_us: int) -> list[tuple[str, Signal]]:
        self._run_until(now_us)
        landed, self._landed = self._landed, []
        return landed

    def _find_hearers(self, sender: str, slot: int) -> None:
        """Those in range as a frame begins hear all of it."""
        if self._air.roaming:
            names = (*self._fixed_hearers[sender], *self._air.in_range(sender, slot))
            self._macs[sender].hearers = {name: self._macs[name] for name in names}

    def _at(self, time_us: int, rank: int, action: Callable[[_Mac], None], mac: _Mac) -> None:
        heapq.heappush(self._events, (time_us, rank, next(self._order), action, mac))

    def _run_until(self, end_us: int) -> None:
        events = self._events
        while events and events[0][0] <= end_us:
            self._now_us, _, _, action, mac = heapq.heappop(events)
            action(mac)
        self._now_us = max(self._now_us, end_us)

    def _await_access(self, mac: _Mac) -> None:
        mac.is_waiting = True
        self._at(mac.access_us, _START, self._access, mac)

    def _access(self, mac: _Mac) -> None:
        """A busy channel only ever puts access off, so the event is renewed and never cancelled."""
        now_us, frames = self._now_us, self._air.frames
        if mac.access_us > now_us and not mac.is_committed:
            self._await_access(mac)
            return
        mac.is_waiting = mac.is_committed = False
        while mac.queue and not mac.tries and mac.queue[0].start_us < now_us - _QUEUE_US:
            mac.queue.popleft()
            frames["dropped"] += 1
        if not mac.queue:
            return
        signal = mac.queue[0]
        frames["retries" if mac.tries else "sent"] += 1
        frames["deferred"] += not mac.tries and now_us > signal.start_us + _DIFS_US
        mac.tries += 1
        end_us = now_us + duration_us(len(signal.frame), signal.is_unicast)
        if not mac.is_delivered:
            signal.start_us, signal.end_us = now_us, end_us
        reserved_us = _SIFS_US + _ACK_US if signal.is_unicast else 0
        self._find_hearers(signal.sender, mac.slot)
        self._contend(mac, end_us, end_us + reserved_us)
        self._at(end_us, _END, self._end_frame, mac)

    def _contend(self, mac: _Mac, end_us: int, reserved_until_us: int) -> None:
        self._occupy(mac, end_us, reserved_until_us)
        disturbed = (mac, *mac.hearers.values())
        for each in disturbed:
            each.contended_until_us = max(each.contended_until_us, end_us)
        for signal in self._slot_frames:
            for receiver in signal.receivers:
                if signal.end_us > self._now_us and self._macs[receiver] in disturbed:
                    signal.spoilt.setdefault(receiver, "collisions")

    def _occupy(self, mac: _Mac, end_us: int, reserved_until_us: int) -> None:
        now_us = self._now_us
        for each in (mac, *mac.hearers.values()):
            each.decoding = mac if each.noise_until_us <= now_us else None
            each.noise_until_us = max(each.noise_until_us, end_us)
            each.defer(now_us, reserved_until_us)
        mac.sent_from_us, mac.sent_until_us, mac.is_committed = now_us, end_us, False

    def _end_frame(self, mac: _Mac) -> None:
        signal = mac.queue[0]
        if not signal.is_unicast:
            for name in mac.hearers:
                if self._receives(name, mac) and name not in signal.bridged:
                    self._landed.append((name, signal))
            self._end_try(mac, is_done=True)
        elif signal.receivers and self._receives(name := signal.receivers[0], mac):
            if not mac.is_delivered and name not in signal.bridged:
                self._landed.append((name, signal))
            mac.is_delivered = True
            self._at(self._now_us + _SIFS_US, _START, self._begin_ack, mac)
        else:
            self._at(self._now_us + _SIFS_US + _ACK_US, _END, self._end_try, mac)

    def _receives(self, name: str, sender: _Mac) -> bool:
        signal, mac = sender.queue[0], self._macs[name]
        channel = self._air.channels.get((signal.sender, name))
        if channel is None or name not in sender.hearers:
            fate = "faded"
        elif mac.decoding is not sender:
            fate = "half_duplex" if mac.sent_until_us > sender.sent_from_us else "collisions"
        elif name in signal.bridged:
            return True
        else:
            fate = "received" if channel.carries(sender.slot) else "faded"
        if name in signal.receivers:
            self._air.counts[fate] += 1
        return fate == "received"

    def _begin_ack(self, sender: _Mac) -> None:
        end_us = self._now_us + _ACK_US
        receiver = sender.queue[0].receivers[0]
        self._find_hearers(receiver, sender.slot)
        self._contend(self._macs[receiver], end_us, end_us)
        self._at(end_us, _END, self._end_ack, sender)

    def _end_ack(self, mac: _Mac) -> None:
        self._end_try(mac, is_done=mac.decoding is self._macs[mac.queue[0].receivers[0]])

    def _end_try(self, mac: _Mac, is_done: bool = False) -> None:
        """A station backs off after every try, even if it has nothing more to send."""
        if is_done or mac.tries == _TRIES:
            mac.queue.popleft()
            mac.tries, mac.is_delivered = 0, False
        mac.backoff_slots = self._rng.randrange(min(_LEAST_WINDOW << mac.tries, _LARGEST_WINDOW))
        if mac.queue:
            self._await_access(mac)
