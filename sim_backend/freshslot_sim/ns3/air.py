"""An air that ns-3 simulates, in lock-step with the caller's virtual time.

ns-3 cannot go back, so it never runs past the caller's time. It is asked only when a frame could
have ended, and answers with the next such time. `lent_air.cc` describes what the two say.
"""

import itertools
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from freshslot_agent import RunError
from freshslot_agent.internal import RadioLimits, wire
from freshslot_sim.air import Air, Channel, Ends, Signal
from freshslot_sim.dcf import HEADER_BYTES
from freshslot_sim.ns3.build import SOURCES, compiled
from freshslot_sim.ns3.stations import STRONG_DB, UNHEARD_DB, Stations
from freshslot_sim.radios import PiRadio

_EVERYONE = -1
_SHORTEST_PREAMBLE_US = 20
_LONGEST_DIFS_US = 50
_LARGEST_FRAME_BYTES = 2268
"""An 802.11 frame holds no larger datagram."""


@dataclass(slots=True)
class _Device:
    """This is what ns-3 has been told and has said of one station."""

    number: int
    chances: dict[str, float] = field(default_factory=dict)
    """Each neighbour gets a frame with this chance."""
    queue: dict[int, Signal] = field(default_factory=dict)
    sending: int = -1
    """This is the number of the frame that was last on the air."""


class Ns3Air(Air):
    def __init__(
        self,
        stations: Stations,
        channels: Mapping[Ends, Channel],
        seed: int,
        radio: RadioLimits | None = None,
        roaming: Sequence[str] = (),
    ) -> None:
        super().__init__(channels, roaming)
        self._band, self._names = stations.band, stations.names
        self._radio = radio or PiRadio(stations.band.broadcast_mbits * 1e6)
        self._devices = {name: _Device(number) for name, number in stations.numbers().items()}
        for sender, hearer in stations.loss_db:
            self._devices[sender].chances[hearer] = 0.0
        self._fixed_paths = stations.loss_db
        self._numbers = itertools.count()
        self._commands = [stations.describe(seed, {})]
        self._undecoded: dict[str, tuple[Signal, set[str]]] = {}
        """Each sender on the air has its frame here, with the receivers that have yet to get it."""
        self._landed: list[tuple[str, Signal]] = []
        # In a session of its own, ns-3 outlives a Ctrl-C for as long as the run needs to end.
        self._ns3 = subprocess.Popen(
            [compiled(SOURCES / "lent_air.cc")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def radio(self, node: str) -> RadioLimits:
        return self._radio

    def transmit(self, signal: Signal) -> None:
        device, size, now_us = self._devices[signal.sender], len(signal.frame), signal.start_us
        if size > _LARGEST_FRAME_BYTES or (signal.is_unicast and not signal.receivers):
            self.frames["dropped"] += 1
            return
        if self.roaming:
            # The receiver of a unicast answers, so its own paths matter too.
            for node in (signal.sender, *(signal.receivers if signal.is_unicast else ())):
                self._update_paths(node, signal)
        self._update_links(device, signal)
        to = self._devices[signal.receivers[0]].number if signal.is_unicast else _EVERYONE
        mbits = self._band.unicast_mbits if signal.is_unicast else self._band.broadcast_mbits
        least_us = _SHORTEST_PREAMBLE_US + 8 * (size + HEADER_BYTES) // mbits
        number = next(self._numbers)
        device.queue[number] = signal
        self._commands.append(f"send {now_us} {device.number} {to} {number} {size} {least_us}\n")
        self.deadline_us = min(self.deadline_us, now_us + least_us)

    def land(self, now_us: int) -> list[tuple[str, Signal]]:
        if now_us < self.deadline_us:
            return []
        for event, *words in map(str.split, self._run_until(now_us)):
            self._note(event, *map(int, words))
        for sender, (signal, _) in list(self._undecoded.items()):
            if signal.end_us <= now_us:
                self._count_collisions(sender)
        landed, self._landed = self._landed, []
        return landed

    def close(self) -> None:
        self._ns3.kill()
        with suppress(OSError), self._ns3:
            pass

    def _update_paths(self, sender: str, signal: Signal) -> None:
        device, near = self._devices[sender], self.in_range(sender, signal.slot)
        for hearer in self.roaming:
            is_near = hearer in near
            if is_near == (hearer in device.chances) or (sender, hearer) in self._fixed_paths:
                continue
            ends = f"{signal.start_us} {device.number} {self._devices[hearer].number}"
            self._commands.append(f"path {ends} {STRONG_DB if is_near else UNHEARD_DB}\n")
            self._commands.append(f"link {ends} 0\n")
            if is_near:
                device.chances[hearer] = 0.0
            else:
                del device.chances[hearer]

    def _update_links(self, device: _Device, signal: Signal) -> None:
        """ns-3 draws each loss, at the chance that the link had when a frame was last handed in."""
        for hearer, told in device.chances.items():
            channel = self.channels.get((signal.sender, hearer))
            chance = channel.delivery_chance(signal.slot) if channel else 0.0
            if chance != told:
                device.chances[hearer] = chance
                ends = f"{device.number} {self._devices[hearer].number}"
                self._commands.append(f"link {signal.start_us} {ends} {chance}\n")

    def _run_until(self, now_us: int) -> list[str]:
        commands, answers = self._ns3.stdin, self._ns3.stdout
        assert commands is not None and answers is not None
        with suppress(BrokenPipeError):
            commands.write(f"{''.join(self._commands)}until {now_us}\n")
            commands.flush()
        self._commands.clear()
        events: list[str] = []
        for line in answers:
            if line.startswith("next"):
                next_us = int(line.split()[1])
                self.deadline_us = wire.NEVER if next_us < 0 else next_us
                return events
            events.append(line)
        raise RunError(f"ns-3 has ended with status {self._ns3.wait()}; try `--air model`")

    def _note(self, event: str, node: int, *facts: int) -> None:
        sender = self._names[node]
        device = self._devices[sender]
        match event, facts:
            case "began", (number, start_us, end_us):
                self._begin(sender, number, start_us, end_us)
            case "decoded", (hearer, is_kept):
                undecoded = self._undecoded[sender][1]
                if self._names[hearer] in undecoded:
                    undecoded.remove(self._names[hearer])
                    self.counts["received" if is_kept else "faded"] += 1
            case "heard", (hearer,):
                self._landed.append((self._names[hearer], device.queue[device.sending]))
            case "dropped", (number,) if number != device.sending:
                self.frames["dropped"] += device.queue.pop(number, None) is not None

    def _begin(self, sender: str, number: int, start_us: int, end_us: int) -> None:
        device = self._devices[sender]
        signal = device.queue[number]
        self._count_collisions(sender)
        if number == device.sending:
            self.frames["retries"] += 1
        else:
            device.queue.pop(device.sending, None)
            device.sending = number
            self.frames["sent"] += 1
            self.frames["deferred"] += start_us > signal.start_us + _LONGEST_DIFS_US
        signal.start_us, signal.end_us = start_us, end_us
        self._undecoded[sender] = signal, {n for n in signal.receivers if n in device.chances}
        self.counts["faded"] += len(signal.receivers) - len(self._undecoded[sender][1])

    def _count_collisions(self, sender: str) -> None:
        """ns-3 does not say why a frame was not decoded, so half duplex counts as a collision."""
        if sender in self._undecoded:
            self.counts["collisions"] += len(self._undecoded.pop(sender)[1])
