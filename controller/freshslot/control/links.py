"""Link reliabilities from deliveries and losses, and probes for the links that traffic leaves out.

Missed, late and unknown outcomes never count.
"""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from freshslot.accounting import feed
from freshslot.control.configuration import Configuration
from freshslot.control.interruption import Interruption
from freshslot.control.link_estimate import YOUNG_TRIALS, LinkEstimate
from freshslot.planner.planner import Planner
from freshslot.planner.transmission import Transmission

_SETTLED_TRIALS = 24.0
"""An estimate that rests on fewer trials has just been cut back, so its link is probed."""
_WORTH_TELLING = 0.04
"""The planner hears of a reliability only when it has moved by this share."""
_CHANCE_ERRORS = 3.0
"""Policies go by the scenario's reliability until the estimate is this many standard errors from
it. An estimate is looked at so often that chance alone would soon exceed two."""
_LEAST_GAP_SLOTS = 20
"""Links that seem dead or changed get a probe in at most one of this many slots."""
_COLLIDING_GAP_SLOTS = 3
"""Probes come this often while links work alone but not beside other senders, since the other slots
are then mostly wasted."""
_IDLE_GAP_SLOTS = 100
"""Links that traffic leaves idle get a probe in at most one of this many slots."""
_LONGEST_DOUBT_GAP_SLOTS = 300
_IDLE_AFTER_SLOTS = 500


class LinkEstimates:
    def __init__(self, config: Configuration, planner: Planner) -> None:
        self._config, self._planner = config, planner
        self._given = [link.reliability for link in config.scenario.links]
        listed = () if config.scenario.discovers_links else config.scenario.links
        self._estimates = [LinkEstimate(link.reliability, link.burst) for link in listed]
        self._told = list(self._given)
        self.reliabilities = list(self._given)
        self.doubted: dict[int, int] = {}
        """These links have seemed dead, much worse than given, or changed, since these slots."""
        self.suspected: dict[int, bool] = {}
        """These links may be failing only beside other senders, and are probed in this order.

        The value says whether the link still works alone.
        """

    def learn(
        self,
        grants: Iterable[feed.GrantOutcome],
        disturbed: Container[int] = (),
        enough: float = math.inf,
    ) -> None:
        """Nothing is learnt at the receivers in `disturbed`.

        After `enough` of a link's outcomes, the next delivery is the last that is taken.
        """
        link_between = self._config.link_between
        taken: dict[int, int] = {}
        finished: set[int] = set()
        for grant in grants:
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                link = link_between.get((grant.sender, receiver))
                if link is None or link in finished:
                    continue
                if outcome in (feed.DELIVERED, feed.LOST) and receiver not in disturbed:
                    self._estimates[link].add(grant.slot, outcome == feed.DELIVERED)
                    taken[link] = count = taken.get(link, 0) + 1
                    if count >= enough and outcome == feed.DELIVERED:
                        finished.add(link)
        for link in taken:
            self._publish(link, self.measured_slot(link))

    def start_again(self, link: int, arrived: int, frames: int, slot: int) -> None:
        """Restart an estimate from the stated figure and these frames, the rest having collided."""
        stated = self._config.scenario.links[link]
        self._estimates[link] = estimate = LinkEstimate(stated.reliability, stated.burst)
        estimate.start_from(estimate.best.successes + arrived, estimate.best.trials + frames)
        self._publish(link, slot)

    def forget_losses(self, links: Iterable[int], since_slot: int) -> None:
        for link in links:
            self._estimates[link].forget_losses(since_slot)
            self._publish(link, since_slot)

    def suspect(self, link: int, works_alone: bool) -> None:
        """Ask for a probe of a link that may be failing only beside other senders."""
        self.suspected[link] = works_alone

    def take_suspect(self) -> int:
        """Return the link that has been suspected for longest, which is now to be probed."""
        link = next(iter(self.suspected))
        del self.suspected[link]
        return link

    def believed(self) -> Sequence[float]:
        """Return the reliabilities that the planner goes by."""
        return self._told

    def overrule(self, link: int, reliability: float) -> None:
        """Take a figure from frames that contend, of which the link's estimate learns nothing."""
        self._told[link] = self.reliabilities[link] = reliability
        self._planner.set_reliability(link, reliability)

    def measured_slot(self, link: int) -> int:
        return self._estimates[link].measured_slot

    def export_state(self, across: Interruption) -> dict[str, Any]:
        """Return each link's totals, and its whole estimate if the slots keep their numbers."""
        links = list(zip(self._config.scenario.links, self._estimates, strict=True))
        state: dict[str, Any] = {
            "links": [
                (k.sender, k.receiver, k.reliability, estimate.best.successes, estimate.best.trials)
                for k, estimate in links
            ]
        }
        if across < Interruption.RESTART:
            state["estimates"] = {(k.sender, k.receiver): estimate for k, estimate in links}
        return state

    def import_state(self, state: Mapping[str, Any], slot: int) -> None:
        """A link whose stated figures have been edited starts again from the new ones."""
        index, estimates = self._config.node_index, state.get("estimates", {})
        for sender, receiver, given, successes, trials in state["links"]:
            link = self._config.link_between.get((index.get(sender, -1), index.get(receiver, -1)))
            if link is None or given != self._given[link]:
                continue
            estimate = estimates.get((sender, receiver))
            if estimate is None:
                self._estimates[link].start_from(successes, trials)
            elif estimate.stated_burst == self._estimates[link].stated_burst:
                self._estimates[link] = estimate
            else:
                continue
            self._publish(link, slot)

    def _fits_scenario(self, link: int) -> bool:
        """Return whether chance explains the estimate. Routes that followed noise would wander.

        Once the scenario's figure has been given up, it takes a closer fit to go back to it.
        """
        given, reliability = self._given[link], self.reliabilities[link]
        error = math.sqrt(given * (1 - given) / self._estimates[link].best.trials)
        errors = _CHANCE_ERRORS if self._told[link] == given else 1
        return abs(reliability - given) < min(errors * error, given / 2)

    def _publish(self, link: int, slot: int) -> None:
        estimate, told = self._estimates[link], self._told[link]
        self.reliabilities[link] = reliability = estimate.reliability()
        believed = self._given[link] if self._fits_scenario(link) else reliability
        if abs(believed - told) > _WORTH_TELLING * told:
            self._told[link] = believed
            self._planner.set_reliability(link, believed)
        given, is_new = self._given[link], estimate.best.trials < _SETTLED_TRIALS
        may_be_healing = (
            link in self.doubted
            and estimate.best.trials < YOUNG_TRIALS
            and reliability < 0.8 * given
        )
        if (is_new and reliability > told == 0) or (
            may_be_healing and estimate.deliveries_in_a_row > 1
        ):
            self.doubted[link] = slot
        elif is_new or may_be_healing or reliability <= given / 2:
            self.doubted.setdefault(link, slot)
        else:
            self.doubted.pop(link, None)


class Prober:
    """A probe is one frame to a node's neighbours, alone in its slot, so it meets any rule."""

    def __init__(self, config: Configuration, estimates: LinkEstimates, every_slot: bool) -> None:
        self.next_slot = 0 if every_slot else _LEAST_GAP_SLOTS
        """No probe is due before this slot."""
        self._config, self._estimates, self._every_slot = config, estimates, every_slot
        self._next_idle_slot = 0
        self._turn = 0
        self._probed_slots = [0] * len(config.names)
        self._link_slots: dict[int, int] = {}
        """Each of these links was last probed by unicast in this slot."""

    def choose(self, slot: int, up: Sequence[bool]) -> Transmission | None:
        if not self._every_slot:
            is_colliding = any(self._estimates.suspected.values())
            self.next_slot = slot + (_COLLIDING_GAP_SLOTS if is_colliding else _LEAST_GAP_SLOTS)
        sender = None if self._every_slot else self._most_overdue_doubt(slot, up)
        if sender is None and (self._every_slot or slot >= self._next_idle_slot):
            self._next_idle_slot = slot + _IDLE_GAP_SLOTS
            sender = self._next_in_turn(slot, up)
        if sender is None:
            return None
        self._probed_slots[sender] = slot
        config = self._config
        links = [link for link in config.probed_links(sender) if up[config.receiver[link]]]
        if config.scenario.is_unicast and links:
            links = [self._next_link(links, slot)]
        return Transmission(feed.PROBE, sender, tuple(config.receiver[link] for link in links))

    def _next_link(self, links: Sequence[int], slot: int) -> int:
        """A unicast tests one link, so take the useful one that has gone longest without a try."""

        def order(link: int) -> tuple[bool, int]:
            tried_slot = max(self._estimates.measured_slot(link), self._link_slots.get(link, -1))
            return link not in self._config.useful_links, tried_slot

        chosen = min(links, key=order)
        self._link_slots[chosen] = slot
        return chosen

    def _most_overdue_doubt(self, slot: int, up: Sequence[bool]) -> int | None:
        """The longer a link has been in doubt, the less often it is tried."""
        chosen, most_overdue = None, -1
        while self._estimates.suspected:
            sender, receiver = self._config.ends[self._estimates.take_suspect()]
            if up[sender] and up[receiver]:
                return sender
        for link, since_slot in self._estimates.doubted.items():
            sender, receiver = self._config.ends[link]
            if up[sender] and up[receiver] and link in self._config.useful_links:
                gap = min(max((slot - since_slot) // 8, _LEAST_GAP_SLOTS), _LONGEST_DOUBT_GAP_SLOTS)
                tried_slot = max(self._estimates.measured_slot(link), self._probed_slots[sender])
                if slot - tried_slot - gap > most_overdue:
                    chosen, most_overdue = sender, slot - tried_slot - gap
        return chosen

    def _next_in_turn(self, slot: int, up: Sequence[bool]) -> int | None:
        config = self._config
        for _ in config.names:
            sender = self._turn
            self._turn = (sender + 1) % len(config.names)
            if up[sender] and any(
                up[config.ends[link][1]] and (self._every_slot or self._is_idle(link, slot))
                for link in config.links_from[sender]
            ):
                return sender
        return None

    def _is_idle(self, link: int, slot: int) -> bool:
        unmeasured_slots = slot - self._estimates.measured_slot(link)
        return link in self._config.useful_links and unmeasured_slots >= _IDLE_AFTER_SLOTS
