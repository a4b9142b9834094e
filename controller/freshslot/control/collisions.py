"""Find the senders that spoil others' frames although the scenario lets them share a slot.

What is found is kept by name, so it outlasts reloads and restarts.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from freshslot.accounting import feed
from freshslot.control.collision_evidence import LinkEvidence
from freshslot.control.configuration import Configuration
from freshslot.control.interruption import Interruption
from freshslot.control.links import LinkEstimates
from freshslot.node_sets import members
from freshslot.planner.planner import Planner
from freshslot.scenario.model import Disturbance

log = logging.getLogger("freshslot.daemon")

_SURPRISE_AT_FIRST = 14.0
"""This much evidence, as a log-likelihood, blames a sender beside which nothing has ever arrived.
That test is passed or failed once."""
_SURPRISE_ONCE_WRONG = 10.0
"""This much is enough once the scenario has already been shown wrong."""
_SURPRISE_LATER = 22.0
"""The tests that go on all night need this much, or chance would pass one in the end."""
_LIKELIHOOD_BY_HOPS = (1.0, 0.7, 0.5)
"""Senders that always come together cannot be told apart, so the nearer is blamed first."""
_ARRIVAL_BESIDE_NEIGHBOUR = -3.0
"""An arrival beside a neighbour adds this to the evidence that all neighbours disturb."""
_BEST_CHANCE = 0.8
_LEAST_RECEIVERS = 3
_MOVING_MEMORY_SLOTS = 6000
"""Where links are discovered the nodes may move, so what has been found lasts only this long."""

Row = tuple[str, str, str | None]
"""A row has a sender, the receiver that it disturbs, and the link's sender if only one suffers."""


class Collisions:
    def __init__(self, config: Configuration, planner: Planner, estimates: LinkEstimates) -> None:
        self.collided_frames = 0
        self.reported: Sequence[tuple[str, str]] = ()
        """These senders disturb these receivers, although the scenario does not say so."""
        self.news: list[str] = []
        self._config, self._planner, self._estimates = config, planner, estimates
        self._kind = config.scenario.interference.type
        self._found: dict[Row, None] = {}
        self._evidence: dict[int, LinkEvidence] = defaultdict(LinkEvidence)
        self._disturbers = [0] * len(config.ends)
        self._neighbours = [0] * len(config.names)
        for link, (sender, receiver) in enumerate(config.ends):
            if config.scenario.links[link].reliability:
                self._neighbours[receiver] |= 1 << sender
        self._against_neighbours, self._spoilt_receivers = 0.0, 0
        self._unplanned: list[Disturbance] = []
        self._misjudged: set[int] = set()
        self._expiry_slot: int | None = None

    def export_state(self, across: Interruption) -> dict[str, Any]:
        state: dict[str, Any] = {"collisions": list(self._found)}
        if across < Interruption.RESTART:
            state["collided_frames"] = self.collided_frames
            state["collision_news"] = self.news
            state["collision_evidence"] = self._evidence
        return state

    def import_state(self, state: Mapping[str, Any], is_numbered_alike: bool) -> None:
        self.collided_frames = state.get("collided_frames", 0)
        self.news = state.get("collision_news", [])
        if is_numbered_alike:  # The evidence has a bit for each node's number.
            self._evidence = state["collision_evidence"]
        index = self._config.node_index
        for sender, receiver, only_from in state.get("collisions", ()):
            if sender in index and receiver in index and (only_from is None or only_from in index):
                self._add(index[sender], index[receiver], only_from)
        self._misjudged.clear()
        self.act()

    def sift(self, grants: Sequence[feed.GrantOutcome]) -> Sequence[feed.GrantOutcome]:
        """Return the grants as link estimates may see them, without the losses to collisions."""
        if self._kind == "single":
            return grants
        senders: dict[int, int] = defaultdict(int)
        for grant in grants:
            if grant.fate != feed.MISSED:
                senders[grant.slot] |= 1 << grant.sender
        sifted, link_between = list(grants), self._config.link_between
        for position, grant in enumerate(grants):
            beside = senders[grant.slot] & ~(1 << grant.sender)
            for at, outcome in enumerate(grant.outcomes):
                link = link_between.get((grant.sender, grant.receivers[at]))
                if link is None or outcome not in (feed.DELIVERED, feed.LOST):
                    continue
                if not beside & self._disturbers[link]:
                    self._weigh(link, grant.receivers[at], beside, outcome == feed.DELIVERED)
                elif outcome == feed.LOST:
                    self.collided_frames += 1
                    outcomes = list(sifted[position].outcomes)
                    outcomes[at] = feed.UNKNOWN
                    sifted[position] = grant._replace(outcomes=outcomes)
        return sifted

    def act(self, slot: int | None = None) -> None:
        """Keep apart what has been found. Given a slot, take its losses out of the estimates."""
        if not self._unplanned:
            return
        for link in self._misjudged:
            arrived, frames = self._evidence[link].drop_frames_beside(self._disturbers[link])
            if slot is not None:
                self._estimates.start_again(link, arrived, frames, slot)
        if self._can_keep_apart():
            self._planner.keep_apart(tuple(self._unplanned))
        self._unplanned.clear()
        self._misjudged.clear()
        pairs = dict.fromkeys((sender, receiver) for sender, receiver, _ in self._found)
        self.reported = tuple(pairs)

    def expire(self, slot: int) -> None:
        """Forget what was found long ago. Call it only where links are discovered."""
        if self._expiry_slot is None:
            self._expiry_slot = slot + _MOVING_MEMORY_SLOTS if self._found else None
        elif slot >= self._expiry_slot:
            self._expiry_slot, self.reported, self._found = None, (), {}
            self._disturbers = [0] * len(self._disturbers)
            self._evidence.clear()
            self._planner.keep_apart_only(self._config.scenario.disturbs)

    def _can_keep_apart(self) -> bool:
        return self._kind not in ("groups", "actions")

    def _weigh(self, link: int, receiver: int, beside: int, arrived: bool) -> None:
        evidence = self._evidence[link]
        near = beside & self._neighbours[receiver]
        if near and arrived:
            self._against_neighbours += _ARRIVAL_BESIDE_NEIGHBOUR
        elif near & ~evidence.harmless and evidence.has_arrived:
            chance = min(evidence.clean_arrived / (evidence.clean + 1), _BEST_CHANCE)
            self._against_neighbours -= math.log1p(-chance)
            self._spoilt_receivers |= 1 << receiver
            is_widespread = self._spoilt_receivers.bit_count() >= _LEAST_RECEIVERS
            if is_widespread and self._against_neighbours > _SURPRISE_LATER:
                self._blame_all_neighbours()
        if (due := evidence.add(beside, arrived)) and not beside & self._disturbers[link]:
            self._test(link, due)
        elif not arrived and evidence.needs_probe():
            self._estimates.suspect(link, evidence.works_alone)

    def _test(self, link: int, due: int) -> None:
        evidence, config = self._evidence[link], self._config
        sender, receiver = config.ends[link]
        within_one_hop = within_two_hops = self._neighbours[receiver] | 1 << receiver
        for node in members(within_one_hop):
            within_two_hops |= self._neighbours[node]

        def likelihood(node: int) -> float:
            hops = 0 if within_one_hop >> node & 1 else 1 if within_two_hops >> node & 1 else 2
            return evidence.lost_beside(node) * _LIKELIHOOD_BY_HOPS[hops]

        suspect = max(members(evidence.suspects() | due), key=likelihood)
        contrast = evidence.contrast_for(suspect)
        needed = _SURPRISE_ONCE_WRONG if self._found else _SURPRISE_AT_FIRST
        if contrast.surprise < (_SURPRISE_LATER if evidence.harmless >> suspect & 1 else needed):
            return
        names = config.names
        others = [other for other in config.links_to[receiver] if other != link]
        is_narrow = self._harmless_on(others) >> suspect & 1
        self._add(suspect, receiver, names[sender] if is_narrow else None)
        self.collided_frames += contrast.trials_lost
        self._announce(
            f"{names[sender]!r} -> {names[receiver]!r} fails beside {names[suspect]!r}: "
            f"{contrast.trials_lost} of {contrast.trials} frames were lost when it sent too, and "
            f"{contrast.controls_lost} of {contrast.controls} when it did not",
            "`freshslot survey --interference` finds all such senders",
        )

    def _blame_all_neighbours(self) -> None:
        """Where `two-hop` is the truth, finding its pairs one by one would take minutes."""
        before = len(self._found)
        for receiver, links in enumerate(self._config.links_to):
            for sender in members(self._neighbours[receiver] & ~self._harmless_on(links)):
                self._add(sender, receiver, None)
        self._against_neighbours, self._spoilt_receivers = 0.0, 0
        self._announce(
            "frames are lost whenever a second neighbour of their receiver sends, which makes "
            f"{len(self._found) - before} pairs of sender and receiver",
            "`interference: two-hop` would say so from the start",
        )

    def _harmless_on(self, links: Iterable[int]) -> int:
        nodes = 0
        for link in links:
            nodes |= self._evidence[link].harmless
        return nodes

    def _add(self, disturber: int, receiver: int, only_from: str | None) -> None:
        """Note that a sender disturbs a receiver, unless the two are already kept apart."""
        config, names = self._config, self._config.names
        is_listed = not config.scenario.discovers_links
        if self._kind == "two-hop" and is_listed and (disturber, receiver) in config.link_between:
            return
        links = [
            link
            for link in config.links_to[receiver]
            if disturber not in config.ends[link]
            and only_from in (None, names[config.sender[link]])
            and disturber not in config.disturbers.get(link, ())
            and not self._disturbers[link] >> disturber & 1
        ]
        if links and self._kind != "single":
            for link in links:
                self._disturbers[link] |= 1 << disturber
            self._misjudged.update(links)
            self._found[names[disturber], names[receiver], only_from] = None
            self._unplanned.append(
                Disturbance(sender=names[disturber], receiver=names[receiver], only_from=only_from)
            )

    def _announce(self, finding: str, remedy: str) -> None:
        if self._can_keep_apart():
            text = f"{finding}. They are kept apart from now on; {remedy}"
        else:
            text = f"{finding}. Take that combination out of `{self._kind}`, and reload"
        log.warning("collision: %s", text)
        self.news.append(text)
