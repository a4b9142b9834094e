"""The schedule source of `paced`: a model's rates to start from, and then what measurement says."""

import math
import random
from collections.abc import Mapping, Sequence

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.source import SourceContext
from freshslot.control.unslotted.lane_source import LaneSource
from freshslot.control.unslotted.open_frames import FrameArrival
from freshslot.control.unslotted.repeats import Repeats
from freshslot.control.unslotted.tuner import Tuner
from freshslot.policies.paced.airtime import HOST_US
from freshslot.policies.paced.phases import lanes_by_node
from freshslot.policies.paced.rates import RatePlan, best_plan
from freshslot.policies.paced.rule import PacedRule
from freshslot.policies.paced.waves import PaceInputs
from freshslot_agent.internal import frames, wire

_ROUNDS_FOR_SLOPES = 6
_SILENT_SAMPLES_PER_US = 1e-7
"""This is assumed of an application that is not publishing."""
_LEARNING_US = 500_000


class PacedSource(LaneSource):
    silence_us = 250_000

    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._tuner = Tuner(len(network.config.names))
        self._lost = Repeats()
        self._rng = random.Random(context.sessions.run)
        self._plan: RatePlan | None = None
        self._weights: list[float] = []

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        super().take_report(session, report, now_us)
        network = self._network
        for heard in report.events.heard if report.events and self.has_started else ():
            arrived_us = network.start_us(heard.slot) + heard.after_us
            for kept in heard.kept:
                pair = network.config.pair_index.get((kept.flow, session.node))
                if pair is not None and arrived_us - kept.age_us <= arrived_us <= self.deadline_us:
                    self._tuner.note_update(pair, arrived_us - kept.age_us, arrived_us)

    def follow(self, network: NetworkState) -> None:
        super().follow(network)
        self._tuner.add_nodes(len(network.config.names))
        self._plan = None

    def _lanes(self, now_us: int) -> Mapping[int, Sequence[wire.Lane]]:
        rule, tuner, inputs = self._network.planner.rule, self._tuner, self._inputs(now_us)
        assert isinstance(rule, PacedRule)
        if self._plan is None:
            self._plan = self._first_plan(inputs, rule)
            tuner.give_up_trial()
        elif inputs.differs_much_from(self._plan.inputs):
            tuner.give_up_trial()
        else:
            tuner.review(self._plan, self._weights, now_us)
        # A trial compares two halves of one plan, so lesser changes wait until it is over.
        if tuner.is_between_trials:
            rule.follow_ages(tuner.ages_us)
            tuner.ages_us = {}
            if (inputs, rule.weights()) != (self._plan.inputs, self._weights):
                self._weights = rule.weights()
                self._plan = best_plan(inputs, self._weights, self._plan)
        return lanes_by_node(self._plan, tuner.rates(self._plan, now_us), self._rng)

    def _repeats(
        self, lanes: Mapping[int, Sequence[wire.Lane]], now_us: int
    ) -> Mapping[int, Sequence[wire.Repeat]]:
        assert self._plan is not None
        return self._lost.due(self._plan.inputs, lanes, self._network.holdings.stamps_us, now_us)

    def _first_plan(self, inputs: PaceInputs, rule: PacedRule) -> RatePlan:
        """The slope of a cost depends on the age, which only the model can give as yet."""
        for _ in range(0 if rule.has_linear_costs() else _ROUNDS_FOR_SLOPES):
            rule.follow_ages(best_plan(inputs, rule.weights()).ages_us)
        self._weights = rule.weights()
        return best_plan(inputs, self._weights)

    def _inputs(self, now_us: int) -> PaceInputs:
        network, sessions = self._network, self._sessions
        config, flows = network.config, range(len(network.config.flows))
        frame_bytes = (each.frame_bytes or config.scenario.frame_bytes for each in sessions.by_node)
        return PaceInputs(
            network=config,
            parents=self._route_parents(),
            reliabilities=list(network.estimates.believed()),
            radios=self._radios(),
            capacities=[max(1, size - frames.OVERHEAD_BYTES) for size in frame_bytes],
            payload_bytes=[network.payload_bytes(flow) for flow in flows],
            samples_per_us=[self._expected_samples_per_us(flow, now_us) for flow in flows],
            duty_gaps_us=self._duty_gaps_us(),
            host_us=max([HOST_US, *(k.timing.work_us for k in sessions.by_node if k.timing)]),
        )

    def _expected_samples_per_us(self, flow: int, now_us: int) -> float:
        """An application that has only just begun to publish may turn out to do so at any rate."""
        network = self._network
        if learnt := self._samples_per_us(flow):
            return learnt
        stated = network.config.scenario.flows[flow].sampling
        if stated.model != "on-demand":
            return stated.probability / stated.period_slots / network.config.slot_us
        latest_us = network.holdings.stamps_us[network.config.sources[flow]].get(flow, wire.NO_TIME)
        return math.inf if now_us - latest_us < _LEARNING_US else _SILENT_SAMPLES_PER_US

    def _quiet_until_us(self, node: int) -> int:
        return self._tuner.quiet_until_us[node]

    def _note_arrival(self, link: int, arrival: FrameArrival) -> None:
        self._tuner.note_arrival(link, arrival)

    def _note_closed(self, closed: ClosedSlots) -> None:
        self._network.holdings.give_up_silent_publishers(closed.end_slot)
        start_us, drained_us = self._network.start_us, self._tuner.drained_us
        # A frame that a full queue dropped says nothing of its link.
        if self._links:
            self._links.count_losses(
                g for g in closed.grants if start_us(g.slot) >= drained_us[g.sender]
            )
