"""The newest stamp that each node has reported for each flow.

Keeping only the newest makes duplicate, reordered and lost reports harmless. The one step back
is when an application takes a flow over: from then on filler counts as nothing, even if the source
restarts and makes it again.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from freshslot.accounting.feed import Fresh
from freshslot.control.configuration import Configuration
from freshslot.control.interruption import Interruption
from freshslot.control.publishing import Publisher
from freshslot.planner.planner import Planner
from freshslot.planner.sampling import SampleForecast
from freshslot.scenario.model import Flow
from freshslot_agent.internal import wire

_PATIENCE_SLOTS = 100
"""An application's sample counts as ever fresher once it has waited this long and the lag."""


class _SavedStamp(NamedTuple):
    flow: Flow
    node: str
    stamp_us: int
    arrived_us: int
    is_filler: bool
    is_at_destination: bool


class Holdings:
    """This passes the stamps on to the planner, and turns those at destinations into deliveries."""

    def __init__(self, config: Configuration, planner: Planner) -> None:
        self.stamps_us: list[dict[int, int]] = [{} for _ in config.names]
        """Each node has the stamp of its newest update of each flow."""
        self._config, self._planner = config, planner
        self._epoch_us: int | None = None
        self._arrivals_us: dict[tuple[int, int], int] = {}
        """This gives the time at which each stamp arrived, by flow and node."""
        self._best_us = [wire.NO_TIME] * len(config.pair_index)
        self._fresh: list[Fresh] = []
        self._last_sent_us = [wire.NO_TIME] * len(config.sources)
        self._promoted: dict[int, tuple[int, int]] = {}
        """Each flow's updates from this stamp on count, for the planner, as of this later slot."""
        self._filler_at: list[set[int]] = [set() for _ in config.sources]
        """Each flow has the set of nodes whose stamp is that of filler."""
        self._expected_slots: dict[int, int] = {}
        self._publishers: dict[int, Publisher] = {}
        """These flows wait for an application, because they say so or have had one."""
        self._published: set[int] = set()
        """These flows have carried an application's sample."""
        self._waited_slots: dict[int, int] = {}
        """Each sample that may be under way has waited this long since a node last got it."""
        for flow, stated in enumerate(config.scenario.flows):
            if stated.sampling.type == "application":
                self._hand_to_application(flow)

    def start(self, epoch_us: int) -> None:
        """Slots exist from now on, so pass on what was learnt before."""
        self._epoch_us = epoch_us
        for node, stamps_us in enumerate(self.stamps_us):
            for flow, stamp_us in stamps_us.items():
                self._pass_on(flow, node, stamp_us, self._arrivals_us[flow, node], 0)

    def export_state(self, across: Interruption) -> dict[str, Any]:
        flows = self._config.scenario.flows
        published = (flows[flow] for flow in sorted(self._published))
        # A flow that the scenario gives to an application makes no filler anyway.
        state: dict[str, Any] = {
            "published": [(f.name, f.source) for f in published if f.sampling.type != "application"]
        }
        if across < Interruption.NEW_CLOCK:
            state["stamps"] = self._saved_stamps()
            state["stamps_epoch_us"] = self._epoch_us
            state["best_us"], state["fresh"] = self._best_us, self._fresh
            state["last_sent_us"], state["promoted"] = self._last_sent_us, self._promoted
        return state

    def import_state(self, state: Mapping[str, Any]) -> None:
        flows = self._config.scenario.flows
        numbers = {(flow.name, flow.source): number for number, flow in enumerate(flows)}
        for name, source in state.get("published", ()):
            if (name, source) in numbers:
                self._note_published(numbers[name, source])
        if "stamps" not in state:
            return
        for saved in state["stamps"]:
            flow = numbers.get((saved.flow.name, saved.flow.source))
            node = self._config.node_index.get(saved.node)
            if flow is not None and node is not None and self._is_still_held(saved, flow, node):
                self.stamps_us[node][flow] = saved.stamp_us
                self._arrivals_us[flow, node] = saved.arrived_us
                if saved.is_filler:
                    self._filler_at[flow].add(node)
        # Otherwise the feed starts over, and is told every stamp again.
        if self._config.keeps_numbers_of(state["config"]):
            pairs = [self._config.pair_index[ends] for ends in state["config"].pair_index]
            for pair, best_us in zip(pairs, state["best_us"], strict=True):
                self._best_us[pair] = best_us
            self._fresh = [fresh._replace(pair=pairs[fresh.pair]) for fresh in state["fresh"]]
            self._last_sent_us[: len(state["last_sent_us"])] = state["last_sent_us"]
            self._promoted = state["promoted"]
        if state["stamps_epoch_us"] is not None:
            self.start(state["stamps_epoch_us"])

    def report(
        self, flow: int, node: int, stamp_us: int, arrived_us: int, slot: int, origin: int
    ) -> None:
        """Note an update that a node holds. `slot` is that of the frame which brought it, or -1."""
        stamps_us, filler_at = self.stamps_us[node], self._filler_at[flow]
        if origin == wire.FILLER and flow in self._publishers:
            return
        if origin == wire.APPLICATION and flow not in self._published:
            self._note_published(flow)
        if stamp_us <= stamps_us.get(flow, wire.NO_TIME):
            return
        stamps_us[flow], self._arrivals_us[flow, node] = stamp_us, arrived_us
        if origin == wire.FILLER:
            filler_at.add(node)
        else:
            filler_at.discard(node)
        if self._epoch_us is None:
            return
        self._pass_on(flow, node, stamp_us, arrived_us, slot + 1)
        if node == self._config.sources[flow] and (publisher := self._publishers.get(flow)):
            slot_us, epoch_us = self._config.slot_us, self._epoch_us
            publisher.note_sample(
                (stamp_us - epoch_us) / slot_us, (arrived_us - epoch_us) / slot_us
            )
            self._planner.expect_samples(flow, publisher.forecast)

    def latest_samples_us(self) -> list[tuple[int, int | None]]:
        """Return each flow that waits for an application, and its last sample's earliest stamp."""
        held = (
            (flow, self.stamps_us[self._config.sources[flow]].get(flow))
            for flow in self._publishers
        )
        epoch_us = self._epoch_us or 0
        return [(f, us if us is None else self._earliest_copy_us(us) - epoch_us) for f, us in held]

    def give_up_silent_publishers(self, reported_through: int) -> None:
        for flow, publisher in self._publishers.items():
            if publisher.is_silent(reported_through):
                self._planner.expect_samples(flow, SampleForecast())

    def expect_sample(self, flow: int, node: int, slot: int) -> None:
        """A slot is decided before it begins, too soon for a report of its own sample."""
        if flow in self.stamps_us[node] and node == self._config.sources[flow]:
            self._expected_slots[flow] = slot

    def count_samples_through(self, slot: int) -> None:
        for flow in [flow for flow, due in self._expected_slots.items() if due <= slot]:
            source, due = self._config.sources[flow], self._expected_slots.pop(flow)
            if due >= 0 and source in self._filler_at[flow]:
                self._planner.observe(flow, source, due)

    def press_waiting_samples(self, slots: int, lag: int) -> None:
        """Have the planner take a sample that makes no headway for ever fresher.

        Its gain does not grow by itself, as it would if more samples came, so a policy could
        prefer busy flows for good.
        """
        for flow, waited in list(self._waited_slots.items()):
            shape = self._config.flows[flow]
            stamp_us = self.stamps_us[shape.source].get(flow)
            if stamp_us is None or all(self._holds(n, flow, stamp_us) for n in shape.destinations):
                del self._waited_slots[flow]
                continue
            self._waited_slots[flow] = waited + slots
            if waited > _PATIENCE_SLOTS + lag and self._epoch_us is not None:
                stamp = self._planner_stamp(flow, stamp_us, self._epoch_us) + slots
                self._promoted[flow] = self._earliest_copy_us(stamp_us), stamp
                for node in self._config.members[flow]:
                    if self._holds(node, flow, stamp_us):
                        self._planner.observe(flow, node, stamp)

    def source_sent(self, flow: int, stamp_us: int) -> None:
        self._last_sent_us[flow] = stamp_us

    def forget(self, node: int) -> None:
        for flow in self.stamps_us[node]:
            self._filler_at[flow].discard(node)
        self._waited_slots = dict.fromkeys(self._published, 0) | self._waited_slots
        self.stamps_us[node].clear()
        self._planner.forget(node)
        for flow in self._publishers:
            if self._config.sources[flow] == node:
                self._planner.expect_samples(flow, SampleForecast())

    def take_fresh(self, first_slot: int, end_slot: int) -> list[Fresh]:
        """Return the deliveries that count by `end_slot`. None counts before `first_slot`."""
        due = sorted(fresh for fresh in self._fresh if fresh.slot <= end_slot)
        self._fresh[:] = [fresh for fresh in self._fresh if fresh.slot > end_slot]
        if first_slot == 0:  # A pair starts with the last of its updates from before the run.
            last = {fresh.pair: fresh for fresh in due if fresh.arrived_us < 0}
            due = [f for f in due if f.arrived_us >= 0 or f is last[f.pair]]
        return [f if f.slot >= first_slot else f._replace(slot=first_slot) for f in due]

    def _saved_stamps(self) -> list[_SavedStamp]:
        config = self._config
        return [
            _SavedStamp(
                flow=config.scenario.flows[flow],
                node=name,
                stamp_us=stamp_us,
                arrived_us=self._arrivals_us[flow, node],
                is_filler=node in self._filler_at[flow],
                is_at_destination=(flow, node) in config.pair_index,
            )
            for node, name in enumerate(config.names)
            for flow, stamp_us in self.stamps_us[node].items()
        ]

    def _is_still_held(self, saved: _SavedStamp, flow: int, node: int) -> bool:
        """Return whether the node keeps that update under this scenario."""
        config = self._config
        if node not in config.members[flow]:
            return False
        if (flow, node) in config.pair_index and not saved.is_at_destination:
            return False  # A new destination drops it, since its subscribers never got it.
        is_resampled = (
            node == config.sources[flow]
            and config.scenario.flows[flow].sampling != saved.flow.sampling
        )
        return not (saved.is_filler and (is_resampled or flow in self._publishers))

    def _holds(self, node: int, flow: int, stamp_us: int) -> bool:
        return self.stamps_us[node].get(flow, wire.NO_TIME) >= self._earliest_copy_us(stamp_us)

    def _earliest_copy_us(self, stamp_us: int) -> int:
        """Each node has redated its copy of an update from before this controller by itself."""
        return stamp_us - self._config.slot_us if stamp_us < 0 else stamp_us

    def _note_published(self, flow: int) -> None:
        self._published.add(flow)
        if flow not in self._publishers:
            self._hand_to_application(flow)

    def _hand_to_application(self, flow: int) -> None:
        self._publishers[flow] = Publisher(self._config.scenario.flows[flow].sampling)
        self._planner.expect_samples(flow, SampleForecast())
        self._planner.forget_update(flow, self._config.sources[flow])
        while self._filler_at[flow]:
            node = self._filler_at[flow].pop()
            del self.stamps_us[node][flow]
            self._planner.forget_update(flow, node)

    def _pass_on(self, flow: int, node: int, stamp_us: int, arrived_us: int, earliest: int) -> None:
        assert self._epoch_us is not None
        epoch_us, slot_us = self._epoch_us, self._config.slot_us
        if node == self._config.sources[flow]:
            # The planner sees whole slots, so a sample taken in the slot of one already sent
            # would look no fresher and might never leave. It is counted to the next slot.
            sent_slot = self._planner_stamp(flow, self._last_sent_us[flow], epoch_us)
            if (
                stamp_us > self._last_sent_us[flow]
                and (stamp_us - epoch_us) // slot_us <= sent_slot
            ):
                self._promoted[flow] = stamp_us, sent_slot + 1
        self._planner.observe(flow, node, self._planner_stamp(flow, stamp_us, epoch_us))
        if flow in self._published:
            self._waited_slots[flow] = 0
        pair = self._config.pair_index.get((flow, node))
        if pair is not None and stamp_us > self._best_us[pair]:
            self._best_us[pair] = stamp_us
            arrived_us = max(arrived_us, stamp_us) - epoch_us
            slot = max(earliest, arrived_us // slot_us + 1)
            self._fresh.append(Fresh(slot, pair, stamp_us - epoch_us, arrived_us))

    def _planner_stamp(self, flow: int, stamp_us: int, epoch_us: int) -> int:
        slot = (stamp_us - epoch_us) // self._config.slot_us
        promoted = self._promoted.get(flow)
        return max(slot, promoted[1]) if promoted and stamp_us >= promoted[0] else slot
