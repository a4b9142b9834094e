"""One planner runs any policy, for the daemon and for `simulate` alike.

Nodes, links, flows and pairs are positions in the scenario. A stamp is the slot in which an
update was sampled, so its age in slot t is t - stamp. It is negative for a sample from before
slot 0.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from freshslot.planner.budgets import Budgets
from freshslot.planner.compiled.jit import Struct
from freshslot.planner.compiled.random import random_key
from freshslot.planner.core import EMPTY, Core, Segments, build_core
from freshslot.planner.layout import Layout
from freshslot.planner.routing import Route, Router
from freshslot.planner.rule import Rule, Setting
from freshslot.planner.sampling import SampleForecast, stated_forecast
from freshslot.planner.step import plan_slot, select_single
from freshslot.planner.transmission import Transmission, join_frames
from freshslot.scenario.model import Disturbance, PolicyChoice, Scenario
from freshslot.scenario.numbering import Network, has_duty_cycle
from freshslot.text import policy_label
from freshslot_agent.internal import frames

if TYPE_CHECKING:
    from freshslot.planner.overdue import Overdue
    from freshslot.planner.rationing import Rationing
    from freshslot.planner.transfers import Transfers

_RESHAPED_SHARE = 0.08
_NOTABLE_CHANGE = 0.05
"""A reliability must move by this share before routes are looked at again."""
_URGENT_LINK_VISITS = 3000
"""Broken flows are mended several to a call, while flows × links stays below this."""


def attach_selection(
    core: Core, network: Network, arcs: Segments, budget_s: float | None
) -> Struct | None:
    """Attach the interference rule's selection, and return its state if it has any.

    Imports are local so that only the kernels in use are compiled or loaded.
    """
    kind = network.scenario.interference.type
    if kind == "single":
        core.select = select_single.address
        return None
    if kind in ("groups", "actions"):
        from freshslot.planner import select_actions

        return select_actions.attach(core, network, arcs)
    from freshslot.planner import select_graph

    return select_graph.attach(core, network, arcs, budget_s)


class Planner:
    """A planner starts with every node up and empty, at the scenario's reliabilities."""

    def __init__(
        self,
        scenario: Scenario,
        choice: PolicyChoice,
        algorithm: str,
        rule: type[Rule],
        seed: int,
        budget_s: float | None,
        most_lag: int | None = None,
    ) -> None:
        self.name = choice.name
        self.algorithm = algorithm
        """This is what really runs: the rule under `age-debt`, otherwise the policy's name."""
        self.label = policy_label(choice.name, algorithm)
        """This gives both names for people to read, as in `age-debt (prices)`."""
        self.network = network = Network(scenario)
        self.core = core = build_core(network, most_lag)
        core.random_key = random_key(seed, "policy")
        for flow in range(len(network.flows)):
            self._sample_as_stated(flow)
        self._arcs = Layout(core)
        self._attach_selection(budget_s)
        self._routes = [Route() for _ in network.flows]
        self.budgets = Budgets(network)
        setting = Setting(
            name=choice.name,
            parameters=dict(choice.parameters),
            network=network,
            core=core,
            arcs=self._arcs,
            routes=self._routes,
            budgets=self.budgets,
            choice=choice,
            seed=seed,
        )
        self.rule = rule(setting)
        self._overdue: Overdue | None = None
        if self.rule.goes_by_costs and any(to.cost.type != "linear" for _, to in network.pairs):
            from freshslot.planner import overdue

            self._overdue = overdue.attach(setting)
        self._rationing: Rationing | None = None
        if has_duty_cycle(scenario):
            self.ration()
        self.needs_channel_state = self.rule.needs_channel_state
        self._router = Router(
            network,
            core.links.reliability,
            every_link=self.rule.every_link,
            overhears=self.rule.overhears,
        )

        # Memory views read and write single numbers faster than arrays do.
        self._held = core.buffers.held.data
        self._reliability: Any = core.links.reliability.data
        self._address: int = core.address
        self._nodes = len(scenario.nodes)
        self._sources = network.sources
        self._up = [True] * self._nodes
        self._estimates = [link.reliability for link in scenario.links]
        core.links.reliability[: len(scenario.links)] = list(
            map(self.rule.routing_reliability, self._estimates)
        )
        self._routed_at = list(self._estimates)
        self._flows_on: list[set[int]] = [set() for _ in scenario.links]
        self._cut_off: set[int] = set()
        self._urgent = set(range(len(network.flows)))
        self._next_review = 0
        self._reviews_left = 0
        self._may_reshape = scenario.discovers_links or scenario.moves
        self._scaled_by = [0.0] * len(network.flows)
        self._changed = True
        self._working = False
        self.transfers: Transfers | None = None
        if core.flows.fragments.max(initial=1) > 1:
            self.allow_fragments()
        self.catch_up()

    def allow_fragments(self) -> "Transfers":
        """Load the kernels for updates larger than a frame, which takes time."""
        from freshslot.planner.transfers import Transfers

        self.transfers = self.transfers or Transfers(self.rule)
        return self.transfers

    def _attach_selection(self, budget_s: float | None) -> None:
        """Set up the selection and keep its structs alive, since the core holds only addresses."""
        if not self.network.packs:
            self._selection = attach_selection(self.core, self.network, self._arcs, budget_s)
            return
        from freshslot.planner import packing

        link_core, links = packing.make_link_core(self.core, self.network)
        self._selection = attach_selection(link_core, self.network, links, budget_s)
        self._packing = packing.attach(self.core, self.network, self._arcs, link_core)

    def plan(self, slot: int, known_through: int) -> Sequence[Transmission]:
        """Choose a slot, given that outcomes up to `known_through` have been observed.

        Later slots are in flight, and are predicted. Neither argument ever decreases. Slots may
        be left out (probes, pauses, stalls of hours); nothing was scheduled in those.
        """
        count = plan_slot.call(self._address, slot, known_through)
        if count == 1:
            return [self._arcs.parts[self._arcs.chosen[0]]]
        if count < 0:
            raise self.rule.failure()
        return join_frames(map(self._arcs.parts.__getitem__, self._arcs.chosen[:count]))

    def ration(self) -> None:
        """Keep within `budgets` from now on. The first call loads kernels, which takes time."""
        from freshslot.planner.rationing import attach

        self._rationing = self._rationing or attach(self.core, self.budgets, self.network.packs)

    def empty_savings(self, node: int, slot: int) -> None:
        """Take it that the node has none of its duty cycle saved up in this slot."""
        if self._rationing is not None:
            self._rationing.empty(node, slot)

    def pay_for_probe(self, node: int, slot: int) -> bool:
        """Spend a frame of the node's duty cycle on a probe, and return whether it had one."""
        return self._rationing is None or self._rationing.pay_for_probe(self.core, node, slot)

    def withdraw(self, slot: int, sender: int) -> None:
        """A transmission in flight will complete no update, so stop predicting that it does."""
        core = self.core
        mask, slots, buffers = core.log.mask, core.log.slot.data, core.log.tail.data
        for position in range(core.log.end - 1, core.log.first - 1, -1):
            at = position & mask
            if slots[at] < slot:
                break
            if slots[at] == slot and buffers[at] % self._nodes == sender:
                core.log.chance[at] = 0
                if self.transfers is not None:
                    self.transfers.withdraw(at)

    def observe(self, flow: int, node: int, stamp: int) -> None:
        """Note that the node holds this update. Older news is ignored.

        At a source it means that sampling is not on demand, and this is the latest sample.
        """
        buffer = flow * self._nodes + node
        if node == self._sources[flow] and self.core.flows.on_demand[flow]:
            self.core.flows.on_demand[flow] = 0
            self._held[buffer] = EMPTY
        if stamp > self._held[buffer]:
            self._held[buffer] = stamp
            if stamp < 0 and stamp <= self.core.flows.empty_stamp[flow]:
                # A first update is worth the time spent without one, however old it is.
                self.core.flows.empty_stamp[flow] = stamp - 1 - max(0, self.core.slot)

    def forget(self, node: int) -> None:
        """The node restarted: it holds nothing, and samples as the scenario says."""
        core = self.core
        core.buffers.held[node :: self._nodes] = EMPTY
        if self._rationing is not None:
            self._rationing.forget(node)
        for flow, source in enumerate(self._sources):
            if source == node:
                self._sample_as_stated(flow)
        for at in self._unsettled():
            if node in (core.log.tail[at] % self._nodes, core.log.head[at] % self._nodes):
                core.log.chance[at] = 0

    def expect_samples(self, flow: int, forecast: SampleForecast) -> None:
        """Expect the source to sample at these times, and not on demand."""
        flows = self.core.flows
        flows.on_demand[flow] = False
        flows.sample_period[flow], flows.sample_chance[flow] = forecast.period, forecast.chance
        flows.sample_last[flow], flows.sample_delay[flow] = forecast.last, forecast.delay

    def _sample_as_stated(self, flow: int) -> None:
        sampling = self.network.scenario.flows[flow].sampling
        self.expect_samples(flow, stated_forecast(sampling))
        self.core.flows.on_demand[flow] = sampling.type == "on-demand"

    def forget_update(self, flow: int, node: int) -> None:
        """Forget what the node holds of the flow, since it has become worthless."""
        self._held[flow * self._nodes + node] = EMPTY

    def _unsettled(self) -> list[int]:
        """Have prediction start afresh, and return the log's entries that a change bears on."""
        mask, self.core.log.unpredicted = self.core.log.mask, -1
        return [position & mask for position in range(self.core.log.first, self.core.log.end)]

    def set_node_up(self, node: int, up: bool) -> None:
        """From the next `plan` on, a node that is down neither sends nor receives."""
        if up != self._up[node]:
            self._up[node] = up
            for link in self.network.links_from[node] + self.network.links_to[node]:
                self.set_reliability(link, self._estimates[link])

    def set_reliability(self, link: int, reliability: float) -> None:
        """Set a link's reliability. Zero means that the link is dead."""
        self._estimates[link] = reliability
        if not (self._up[self.network.sender[link]] and self._up[self.network.receiver[link]]):
            reliability = 0.0
        self._reliability[link] = self.rule.routing_reliability(reliability)
        before = self._routed_at[link]
        if abs(reliability - before) > _NOTABLE_CHANGE * before:
            self._routed_at[link] = reliability
            self._reviews_left = len(self._routes)
            self._changed = True
            if reliability == 0:
                self._urgent |= self._flows_on[link]
            elif before == 0:
                self._urgent |= self._cut_off

    def keep_apart(self, more: tuple[Disturbance, ...]) -> None:
        """Avoid these disturbances too, from the next `plan` on or from the next timetable.

        The interference rule must be pairwise.
        """
        self.network.add_disturbances(more)
        self._follow_interference()

    def keep_apart_only(self, disturbs: tuple[Disturbance, ...]) -> None:
        """Avoid these disturbances in place of all that were avoided so far."""
        self.network.keep_only_disturbances(disturbs)
        self._follow_interference()

    def set_audible(self, audible: list[set[int]]) -> None:
        """From the next `plan` on, each node may hear only these senders."""
        self.network.audible = audible
        self._follow_interference()

    def _follow_interference(self) -> None:
        from freshslot.planner.select_graph import Conflicts, set_marks

        if isinstance(self._selection, Conflicts):
            set_marks(self._selection, self.network)
        self._changed = True

    def set_frame_bytes(self, node: int, size: int) -> None:
        """Set the size of the largest frame that the node can send in a slot."""
        self.core.room_bytes[node] = size - frames.PACKED_OVERHEAD_BYTES

    def set_payload_bytes(self, flow: int, size: int) -> None:
        self.core.flows.item_bytes[flow] = frames.item_bytes(flow, size)

    def set_channel_state(self, link: int, on: bool | None) -> None:
        """Set the link's state in the next slot planned. None means that it is not known."""
        self.core.links.state[link] = -1 if on is None else int(on)

    def maintain(self) -> None:
        """Do a bounded share of the rerouting that changes call for. Call it after each slot."""
        if self._working:
            self._working = self.rule.work()
        if self.transfers is not None and self.transfers.take_resized():
            self.rule.resized()
            self._changed = True
        if not self._changed:
            return
        mended = 0
        while self._urgent and mended * len(self._estimates) < _URGENT_LINK_VISITS:
            self._reroute(self._urgent.pop())
            mended += 1
        if self._reviews_left:
            self._reviews_left -= 1
            self._reroute(self._next_review)
            self._next_review = (self._next_review + 1) % len(self._routes)
        # Estimates may never rest, so the end of each round counts as having caught up.
        if not self._urgent and (self._reviews_left == 0 or self._next_review == 0):
            self._changed = self._reviews_left > 0
            self._refresh()

    def catch_up(self) -> None:
        """Do all the rerouting and planning that is due, however long it takes."""
        if self._changed:
            self._urgent.clear()
            self._reviews_left, self._changed = 0, False
            for flow in range(len(self._routes)):
                self._reroute(flow)
            self._refresh()
        while self._working:
            self._working = self.rule.work()
        if job := self.rule.next_job():
            self.rule.finish_job(job())
            if self.transfers is not None:
                self.transfers.give_receipts(self.rule.own_arcs or slice(0))

    def _refresh(self) -> None:
        if not self._routes:  # The nodes that will have flows are yet to join.
            return
        if self._may_reshape:
            self._rescale_if_reshaped()
        if self._overdue is not None:
            self._overdue.measure_round(self.rule.setting)
        self.rule.refresh()
        self._working = True

    def _rescale_if_reshaped(self) -> None:
        """A rule scales itself by the routes' lengths, in expected transmissions."""
        chances = self._reliability
        lengths = [
            sum(1 / chances[link] for link in route.onward if chances[link])
            for route in self._routes
        ]
        change = sum(abs(new - old) for new, old in zip(lengths, self._scaled_by, strict=True))
        if change > _RESHAPED_SHARE * sum(self._scaled_by):
            self._scaled_by = lengths
            self.rule.resized()

    def _reroute(self, flow: int) -> None:
        old = self._routes[flow]
        route = self._router.route(flow, old)
        if route == old and (route.frames or flow in self._cut_off):
            return
        self._routes[flow] = route
        for link in old.onward:
            self._flows_on[link].discard(flow)
        for link in route.onward:
            self._flows_on[link].add(flow)
        core, shape = self.core, self.network.flows[flow]
        self._cut_off.discard(flow)
        if len(route.reached) < len(shape.destinations):
            self._cut_off.add(flow)
        reached = [node in route.reached for node in shape.destinations]
        core.pairs.reachable[shape.pairs.start : shape.pairs.stop] = reached
        core.flows.relayed[flow] = any(
            self.network.sender[link] != shape.source for link in route.onward
        )
        for at in self._unsettled():
            if core.log.flow[at] == flow:
                core.log.arc[at] = -1
        self._lay_out_arcs(flow, route)
        if self.transfers is not None:
            self.transfers.rerouted(flow)
        self.rule.rerouted(flow)

    def _lay_out_arcs(self, flow: int, route: Route) -> None:
        core, rows = self.core, self._arcs.place_arcs(flow, flow, route.links)
        core.flows.first_arc[flow], core.flows.end_arc[flow] = rows.start, rows.stop
        frames: list[int] = []
        for frame in route.frames:
            frames += [rows.start + len(frames)] * len(frame)
        core.arcs.frame[rows] = frames

    def routes(self) -> list[list[int]]:
        """Return the links that each flow now uses."""
        return [list(route.onward) for route in self._routes]

    def cut_off_nodes(self) -> set[int]:
        """Return the ends of the pairs that have no route although both ends are up."""
        up, nodes = {node for node, is_up in enumerate(self._up) if is_up}, set[int]()
        for flow in self._cut_off:
            shape = self.network.flows[flow]
            unreached = up.intersection(shape.destinations) - self._routes[flow].reached
            if unreached and shape.source in up:
                nodes |= {shape.source, *unreached}
        return nodes

    def reachable(self) -> list[bool]:
        """Return whether each pair has a route of live nodes and links."""
        return [bool(each) for each in self.core.pairs.reachable.tolist()]
