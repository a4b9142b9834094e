"""Have several nodes probe at once, to find who may really send together."""

import logging
import math
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from freshslot.accounting import feed
from freshslot.control.controller import Controller
from freshslot.control.sounding import delay_range
from freshslot.control.survey_source import ProbeArrival
from freshslot.node_sets import members
from freshslot.planner.transmission import Transmission
from freshslot.scenario.model import Scenario
from freshslot.survey.counting import Counting
from freshslot.survey.found_rule import sensed_nodes
from freshslot.survey.link_trials import LinkTrials
from freshslot.survey.liveness import Liveness
from freshslot.survey.silences import DEAF, MUTE, Counts, Ends, Silence, describe
from freshslot.survey.stage import JOINING_US, RunStage, Stage, slots_offered, survey_source
from freshslot.text import seconds
from freshslot_agent.internal import RateLimitedLog

log = logging.getLogger("freshslot.survey")

USUAL_FRAMES = 400
"""This many frames usually find the links. With more, the tests may take longer too."""
_FRAMES_ALONE = 100
_SLOTS_PER_ROOT_OF_NODES = 2800
"""A larger network has more tests, but also runs more of them in a slot."""
_LINK_VISITS = 500
"""This bounds the search for one slot's senders."""
_CANDIDATES = 12


class _Trial(NamedTuple):
    """A trial is one slot with several senders."""

    slot: int
    senders: int
    arrivals: list[tuple[Ends, bool]]


def try_together(
    run: RunStage, scenario: Scenario, heard: Mapping[Ends, Counts], sensing: bool, frames: int
) -> tuple[list[LinkTrials], list[str]]:
    """Return the tests of each link, and a sentence for each time that a radio was silent.

    `scenario` links all nodes, and `frames` is what each sent to find those that are `heard`. The
    links are first counted again with nobody else sending, since these probes may be longer.
    """
    index, effort = {n.name: at for at, n in enumerate(scenario.nodes)}, frames / USUAL_FRAMES
    links = tuple(k for k in scenario.links if (index[k.sender], index[k.receiver]) in heard)
    frames = min(frames, round(_FRAMES_ALONE * max(1, effort)))
    duration = seconds(frames * len(index) * scenario.slot_s)
    log.info("interference: each node first probes alone, for about %s in all", duration)
    alone = Counting(scenario.model_copy(update={"links": links}), frames, lambda _: None)
    if not run(alone):
        return [], []
    silences = alone.leave_out_silences("the long probes", heard, {})
    together = InterferenceTests(scenario, alone, sensing, max(1, effort))
    run(together)
    silences += describe(together.liveness.silences(), scenario, "the tests of interference")
    return together.result(), silences


class InterferenceTests(Stage):
    """This stage ends when every test has, or when its slots are used up."""

    def __init__(self, scenario: Scenario, alone: Counting, sensing: bool, effort: float) -> None:
        """With `sensing`, linked nodes never send together anyway, so they are not tried."""
        reliabilities = alone.tally.reliabilities()
        self.scenario, nodes = scenario, len(scenario.nodes)
        self._allowed = round(_SLOTS_PER_ROOT_OF_NODES * math.sqrt(nodes) * effort)
        self._present = sum(1 << node for node in {end for ends in reliabilities for end in ends})
        self._senses = sensed_nodes(nodes, reliabilities if sensing else ())
        self._due_us = {node: _due_us(each) for node, each in alone.delays_us.items() if each}
        self._prompt: set[tuple[int, int]] = set()
        """The frames of these slots and senders took no longer than they do alone."""
        self._reliabilities, self.liveness = reliabilities, Liveness(reliabilities)
        self._trials: list[_Trial] = []
        self._judge_again([])
        self._tests = self._open_tests()
        self._draw = random.Random(0)
        self._used = self._idle_slots = 0
        self._has_no_test = False
        self._lines = RateLimitedLog(log, logging.INFO)
        self._shown_us = 0

    def begin(self, controller: Controller) -> None:
        survey_source(controller).watch(self._note_delay, sounder=self)
        log.info("interference: testing who may send together, for at most %s", self._time_left())

    def tick(self, controller: Controller, elapsed_us: int) -> None:
        is_idle = self._idle_slots * self.scenario.slot_s * 1e6 > JOINING_US
        is_done = self._used >= self._allowed or not any(self._open_from)
        # Missed slots are made up for, within reason.
        is_overdue = slots_offered(controller) >= 3 * self._allowed
        if is_idle or is_overdue or (is_done and not self.liveness.is_in_doubt()):
            controller.stop()
        elif self._used and elapsed_us >= self._shown_us + 1_000_000:
            self._shown_us, done = elapsed_us, 1 - self._open_tests() / self._tests
            words = "interference: %d%% of the tests are settled; at most %s left"
            self._lines.warn("progress", elapsed_us, words, 100 * done, self._time_left())

    def choose(self, slot: int, up: Sequence[bool]) -> Sequence[Transmission]:
        if check := self.liveness.check(slot, up, is_idle=False):
            if self._has_no_test:
                self._idle_slots += 1
            return [check]
        alive = sum(1 << node for node, is_up in enumerate(up) if is_up) & self._present
        for silence in self._silences:
            if silence.last_slot is None:
                alive &= ~(1 << silence.node)
        probes = self._choose_test(alive) if self._used < self._allowed else []
        self._has_no_test = not probes
        if probes:
            return probes
        self._idle_slots += 1
        check = self.liveness.check(slot, up, is_idle=True)
        return [check] if check else []

    def result(self) -> list[LinkTrials]:
        """A radio that was still in doubt when the tests were cut short counts as silent."""
        self._judge_again(self.liveness.silences(with_doubts=True))
        return list(self.links.values())

    def _choose_test(self, alive: int) -> list[Transmission]:
        """Draw an open test at random, and then add whoever makes the slot worth more."""
        draw, candidates = self._draw, list(members(alive))
        draw.shuffle(candidates)
        links: list[LinkTrials] = []
        for node in candidates:
            links += [
                k for k in self._open_from[node] if alive >> k.receiver & 1 and k.open & alive
            ]
            if len(links) > _LINK_VISITS // 10:
                break
        if not links:
            return []
        (link,) = draw.choices(links, [each.priority for each in links])
        sender, other = link.sender, draw.choice(list(members(link.open & alive)))
        senders = 1 << sender | 1 << other
        best_worth, listeners = self._listeners(senders, alive)
        visits = 0
        draw.shuffle(candidates)
        for node in candidates[:_CANDIDATES]:
            if senders & (self._senses[node] | 1 << node):
                continue
            more = senders | 1 << node
            visits += sum(len(self._open_from[each]) for each in members(more))
            if visits > _LINK_VISITS:
                break
            worth, more_listeners = self._listeners(more, alive)
            if worth > best_worth:
                senders, best_worth, listeners = more, worth, more_listeners
        # A frame needs an addressee, and one who is sending too cannot be harmed by it.
        return [
            Transmission(
                feed.PROBE,
                node,
                tuple(listeners.get(node) or [other if node == sender else sender]),
            )
            for node in members(senders)
        ]

    def slots_closed(self, closed: feed.ClosedSlots) -> None:
        by_slot: dict[int, list[feed.GrantOutcome]] = defaultdict(list)
        for grant in closed.grants:
            if grant.fate != feed.MISSED:
                by_slot[grant.slot].append(grant)
        for grants in by_slot.values():
            self.liveness.learn(grants)
            if len(grants) > 1:
                self._used += 1
                self._learn(grants)
        self.liveness.close(closed.end_slot)
        if (silences := self.liveness.silences()) != self._silences:
            self._judge_again(silences)
        self._prompt = {frame for frame in self._prompt if frame[0] >= closed.end_slot}

    def _note_delay(self, heard: ProbeArrival) -> None:
        if heard.delay_us <= self._due_us.get(heard.sender, 0):
            self._prompt.add((heard.slot, heard.sender))

    def _listeners(self, senders: int, alive: int) -> tuple[float, dict[int, list[int]]]:
        """Return what the slot is worth, and each sender's listeners. A node listens to one."""
        chosen: dict[int, tuple[float, int]] = {}
        free = alive & ~senders
        for sender in members(senders):
            for link in self._open_from[sender]:
                if link.open & senders and free >> link.receiver & 1:
                    worth = link.priority * link.worth(senders)
                    if worth > chosen.get(link.receiver, (0,))[0]:
                        chosen[link.receiver] = worth, sender
        listeners: dict[int, list[int]] = defaultdict(list)
        for receiver, (_, sender) in chosen.items():
            listeners[sender].append(receiver)
        return sum(worth for worth, _ in chosen.values()), listeners

    def _learn(self, grants: Sequence[feed.GrantOutcome]) -> None:
        """A frame whose radio waited for another has failed: a run's slot holds only one."""
        senders = sum(1 << grant.sender for grant in grants)
        if any(grant.fate == feed.UNKNOWN for grant in grants):
            return  # A sender that may have been silent must not be cleared.
        arrivals = []
        for grant in grants:
            is_prompt = (grant.slot, grant.sender) in self._prompt
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                ends = grant.sender, receiver
                if ends in self.links and outcome != feed.UNKNOWN and not senders >> receiver & 1:
                    arrivals.append((ends, is_prompt and outcome == feed.DELIVERED))
        self._trials.append(_Trial(grants[0].slot, senders, arrivals))
        self._judge(self._trials[-1])

    def _judge(self, trial: _Trial) -> None:
        silent = {MUTE: 0, DEAF: 0}
        for node, kind, first_slot, last_slot in self._silences:
            if first_slot <= trial.slot and (last_slot is None or trial.slot <= last_slot):
                silent[kind] |= 1 << node
        if trial.senders & silent[MUTE]:
            return
        for (sender, receiver), arrived in trial.arrivals:
            link = self.links[sender, receiver]
            if link.open and not silent[DEAF] >> receiver & 1:
                link.add(trial.senders ^ 1 << sender, arrived)
                if not link.open:
                    self._open_from[sender].remove(link)

    def _judge_again(self, silences: list[Silence]) -> None:
        """Start every test afresh, with the trials so far that no silence has spoilt."""
        self._silences = silences
        self.links: dict[Ends, LinkTrials] = {}
        self._open_from: list[list[LinkTrials]] = [[] for _ in self.scenario.nodes]
        for (sender, receiver), reliability in self._reliabilities.items():
            others = self._present & ~(1 << sender | 1 << receiver | self._senses[sender])
            link = self.links[sender, receiver] = LinkTrials(sender, receiver, reliability, others)
            if others:
                self._open_from[sender].append(link)
        for trial in self._trials:
            self._judge(trial)

    def _open_tests(self) -> int:
        return sum(link.open.bit_count() for links in self._open_from for link in links)

    def _time_left(self) -> str:
        return seconds((self._allowed - self._used) * self.scenario.slot_s)


def _due_us(delays_us: Sequence[int]) -> float:
    """Return the usual delay, and half of what waiting for another frame would add."""
    usual = delay_range(0, delays_us)
    return (usual.most_s + usual.least_s / 2) * 1e6
