"""Measure each real radio's delay by frame size, and find a slot in which all can probe."""

import logging
from bisect import bisect
from collections.abc import Iterable, Mapping, Sequence

from freshslot.accounting import feed
from freshslot.control.controller import Controller
from freshslot.control.sounding import Patience, Sounding, delay_range
from freshslot.scenario.delays import with_delays
from freshslot.scenario.limits import LEAST_FRAME_BYTES
from freshslot.scenario.model import Delay, Node, Scenario
from freshslot.survey.counting import Tally
from freshslot.survey.silences import Counts, Ends
from freshslot.survey.stage import JOINING_US, RunStage, Stage, probing_scenario, survey_source
from freshslot_agent.internal import NodeTiming, frames, shortest_slot

log = logging.getLogger("freshslot.survey")

USUAL_SLOT_S = 0.01
_FRAMES_AT_MAIN_SIZE, _FRAMES_AT_OTHER_SIZES = 30, 18
_PATIENCE = Patience(longest_delay_us=12_000_000, least_turn_us=500_000, joining_us=JOINING_US)
_SMALL_FRAME_BYTES = frames.OVERHEAD_BYTES + 32
_SHARE_OF_WINDOW = 0.8
"""An agent fills at least this much of a slot that it has been given."""
_AT_ONCE = (Delay(frame_bytes=2 * frames.MAX_PAYLOAD_BYTES, least_s=1e-6, most_s=1e-6),)
"""These delays have a node send in a short slot, whatever its driver states."""


class _TimingReports(Stage):
    """The agents say what their drivers state, and how good their clocks and timers are."""

    def __init__(self, nodes: Sequence[Node], payload_bytes: int) -> None:
        scenario = probing_scenario(nodes, payload_bytes, USUAL_SLOT_S)
        self.scenario = scenario.model_copy(update={"slot_is_auto": True})
        self.timings: list[NodeTiming] = []
        self.least_duty_share = 1.0

    def tick(self, controller: Controller, elapsed_us: int) -> None:
        assert controller.measuring is not None
        self.timings = controller.measuring.nodes or []
        duties = (session.duty for session in controller.sessions.by_node)
        self.least_duty_share = min((duty.share for duty in duties if duty), default=1.0)
        is_deserted = elapsed_us > JOINING_US and not any(controller.network.up)
        if self.timings or is_deserted:
            controller.stop()


class _SoundingStage(Stage):
    def __init__(self, scenario: Scenario, expected_us: dict[int, int], frames: int) -> None:
        self.scenario, self.tally = scenario, Tally()
        self._expected_us, self._frames = expected_us, frames

    def begin(self, controller: Controller) -> None:
        slot_us, duties = controller.progress.slot_us, controller.network.duties
        self.sounding = Sounding(self._expected_us, self._frames, slot_us, _PATIENCE, duties)
        survey_source(controller).watch(self.sounding.take, self.sounding)

    def tick(self, controller: Controller, elapsed_us: int) -> None:
        lag = controller.lag
        self.sounding.loop_us = lag.loop_us + lag.lag * controller.progress.slot_us
        if self.sounding.is_over():
            controller.stop()

    def slots_closed(self, closed: feed.ClosedSlots) -> None:
        self.tally.slots_closed(closed)
        for grant in closed.grants:
            if grant.fate == feed.MISSED:
                self.sounding.note_missed(grant.slot, grant.sender)


class RadioTimes:
    """This is what is known of the radios. Nodes are positions in the list given."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.timings: list[NodeTiming] = []
        """These timings are as the agents state them."""
        self.delays_us: dict[int, dict[int, list[int]]] = {}
        """Each real node has its measured delays, by frame size."""
        self.heard: dict[Ends, Counts] = {}
        """These count the frames of the first size, on each link that any of them crossed."""
        self.least_duty_share = 1.0
        """This is the least limit that any agent keeps, of which a scenario may know nothing."""
        self._nodes = nodes

    def nodes(self) -> list[Node]:
        """Return the nodes, each with what was measured of it."""
        nodes = list(self._nodes)
        for node, by_size in self.delays_us.items():
            rows = tuple(delay_range(size, each) for size, each in sorted(by_size.items()) if each)
            nodes[node] = nodes[node].model_copy(update={"delays": rows or nodes[node].delays})
        return nodes

    def measured(self) -> list[NodeTiming]:
        return with_delays(self.timings, self.nodes())

    def frame_bytes(self, payload_bytes: int) -> int:
        size = max(frames.OVERHEAD_BYTES + payload_bytes, LEAST_FRAME_BYTES)
        return min([size, *(timing.mtu for timing in self.timings)])

    def measure(self, run: RunStage, payloads_bytes: Sequence[int]) -> bool:
        """Time these payloads, of which the first matters most, and return whether to go on."""
        bare = [node.model_copy(update={"delays": ()}) for node in self._nodes]
        reports = _TimingReports(bare, payloads_bytes[0])
        if not run(reports):
            return False
        self.timings, self.least_duty_share = reports.timings, reports.least_duty_share
        position = {node.name: index for index, node in enumerate(self._nodes)}
        real = {position[each.name]: each for each in self.timings if not each.simulated}
        self.delays_us = {node: {} for node in real}
        sizes = dict.fromkeys(map(self.frame_bytes, (*payloads_bytes, frames.MAX_PAYLOAD_BYTES)))
        count = _FRAMES_AT_MAIN_SIZE
        for size in sizes:
            if real and size >= LEAST_FRAME_BYTES:
                if not self._sound(run, real, size, count):
                    return False
                real = {node: real[node] for node in real if any(self.delays_us[node].values())}
                count = _FRAMES_AT_OTHER_SIZES
        return True

    def add_delays(self, frame_bytes: int, delays_us: Mapping[int, Sequence[int]]) -> None:
        """Add the real nodes' delays from a later stage."""
        for node, by_size in self.delays_us.items():
            by_size.setdefault(frame_bytes, []).extend(delays_us.get(node, ()))

    def probing_slot(self, asked_s: float | None, payload_bytes: int) -> tuple[float, float | None]:
        """Return a slot and its guard. One that was asked for is kept if it holds a small frame."""
        size, timings = self.frame_bytes(payload_bytes), self.measured()
        if not timings:
            return asked_s or USUAL_SLOT_S, None
        if asked_s is not None and holds(timings, min(size, _SMALL_FRAME_BYTES), asked_s, None):
            return asked_s, None
        return _slot_for(timings, size)

    def holds_updates(self, slot_s: float, guard_s: float | None, payload_bytes: int) -> bool:
        """Return whether such a slot carries an update, or else a fair fragment of one."""
        size = min(self.frame_bytes(payload_bytes), _SMALL_FRAME_BYTES)
        return holds(self.measured(), size, slot_s, guard_s)

    def _sound(self, run: RunStage, real: dict[int, NodeTiming], size: int, count: int) -> bool:
        log.info("timing frames of %d bytes", size)
        nodes = [node.model_copy(update={"delays": _AT_ONCE}) for node in self._nodes]
        slot_s, guard_s = _slot_for(with_delays(self.timings, nodes), size)
        stated = with_delays(self.timings, self.nodes())
        guesses = {each.name: each.airtime_us(size) + each.latency_us for each in stated}
        expected_us = {node: guesses[timing.name] for node, timing in real.items()}
        scenario = probing_scenario(nodes, size - frames.OVERHEAD_BYTES, slot_s, guard_s)
        stage = _SoundingStage(scenario, expected_us, count)
        goes_on = run(stage)
        self.heard = self.heard or stage.tally.until_last_arrivals()
        for node, delays_us in stage.sounding.delays_us.items():
            self.delays_us[node][size] = delays_us
        return goes_on


def holds(timings: Iterable[NodeTiming], size: int, slot_s: float, guard_s: float | None) -> bool:
    window_us = (slot_s - 2 * (slot_s / 10 if guard_s is None else guard_s)) * 1e6
    return all(each.airtime_us(size) <= _SHARE_OF_WINDOW * window_us for each in timings)


def longest_payload(timings: Sequence[NodeTiming], slot_s: float, guard_s: float | None) -> int:
    """Return the longest payload that every radio sends in such a slot."""
    mtu = min([frames.MAX_PAYLOAD_BYTES, *(each.mtu for each in timings)])
    fits = bisect(range(1, mtu + 1), False, key=lambda n: not holds(timings, n, slot_s, guard_s))
    return fits - frames.OVERHEAD_BYTES


def _slot_for(timings: Sequence[NodeTiming], size: int) -> tuple[float, float]:
    """Return the shortest slot with room to spare, since a survey counts frames and not age."""
    parts = shortest_slot(timings, size)
    guard_s = max(2 * parts.guard_us / 1e6, USUAL_SLOT_S / 10)
    window_s = (parts.airtime_us + parts.spare_us) / 1e6 / _SHARE_OF_WINDOW
    return max(USUAL_SLOT_S, round(window_s + 2 * guard_s + 0.0005, 3)), guard_s
