"""Settle what a scenario leaves open, `auto` and `targets_from`, for the lag and the radios.

Settling is slow, so `settle_slot`, `settle` and `adopt` run on the builder's thread.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from freshslot.control.controller import Controller
from freshslot.daemon.platform import Platform
from freshslot.daemon.reported_radios import kinds_of, reported_radios
from freshslot.planner.planner import Planner
from freshslot.policies.registry import has_slots
from freshslot.scenario.auto_slot import as_chosen, counts_slots, with_choices
from freshslot.scenario.model import Scenario
from freshslot.study.radios import Radios

if TYPE_CHECKING:
    from freshslot.slot.mode import Choices

log = logging.getLogger("freshslot.daemon")

_NOTABLE_CHANGE_OF_FEEDBACK = 0.02
"""Two lags differ notably if 1 / (lag + 1) differs by this, as for 5 and 6, or 20 and 40."""
_FIRST_PATIENCE_US, _LONGEST_PATIENCE_US = 250_000, 300_000_000
"""A new lag must hold this long before `targets_from` and `auto` are settled again. The wait
doubles each time, so that a wavering lag does not keep the trials running."""
_MEASURED_PATIENCE_US = 8_000_000
"""The first wait is longer after `slot: auto`, whose trials can raise the lag for a while."""


def _are_alike(lag: int, other: int) -> bool:
    """A loss can be answered once in lag + 1 slots, so trials cannot tell long lags apart."""
    return abs(1 / (lag + 1) - 1 / (other + 1)) < _NOTABLE_CHANGE_OF_FEEDBACK


class AutoSettings:
    def __init__(
        self,
        controller: Controller,
        stated: Scenario,
        prepare: Callable[[Scenario, int, Radios | None], tuple[Scenario, Planner]],
        warn_if_stale: Callable[[Scenario, int, Radios], None],
        platform: Platform,
    ) -> None:
        self.newest = controller.network.config.scenario
        """The next edit applies to this scenario. Only the builder's thread touches it."""
        self.stated = stated
        """This is the same scenario, with `targets_from` and `auto` still to be settled."""
        self._controller, self._prepare, self._builder = controller, prepare, platform.builder
        self._needs_simulation = stated != self.newest
        self._lag = self._settled_lag = controller.lag.lag
        self._lag_since_us = 0
        self._patience_us = _FIRST_PATIENCE_US
        self._radios: Radios | None = None
        """The policy is settled for these radios."""
        self._warn_if_stale, self._has_judged = warn_if_stale, False
        self._announced = ""
        self.announce(self.newest)

    def settle_slot(self, choices: "Choices") -> Planner:
        """If `auto` then takes pacing, a shorter slot counts ages and periods more finely.

        No run can go back to slots from there, so the slot stays while any radio is unknown.
        """
        from freshslot.slot.choice import unit_of_accounts  # It is slow to load.

        unsettled, radios = self.stated, self._radios
        self.stated = with_choices(unsettled, choices.slot, choices.mode)
        self._settled_lag, self._patience_us = choices.lag, _MEASURED_PATIENCE_US
        self.newest, planner = self._prepare(self.stated, choices.lag, radios)
        policy = self.newest.policy
        is_paced = bool(policy.origin.auto_reason) and not has_slots(policy.name)
        knows_all = radios is not None and len(radios.by_node) == len(unsettled.nodes)
        if is_paced and knows_all and unsettled.slot_is_auto and not counts_slots(unsettled):
            self.stated = as_chosen(unsettled, unit_of_accounts(unsettled))
            paced = self.stated.model_copy(update={"policy": policy})
            self.newest, planner = self._prepare(paced, 0, radios)
        self._needs_simulation = self.newest != self.stated
        self._judge_named_policy(choices.lag)
        return planner

    def settle(self, asked: Scenario) -> tuple[Scenario, Planner]:
        """Return the scenario as settled for the present lag and radios, and its planner."""
        lag = self._controller.lag.lag
        scenario, planner = self._prepare(asked, lag, self._radios)
        if scenario != asked:
            self._settled_lag = lag
        return scenario, planner

    def adopt(self, stated: Scenario, settled: Scenario) -> None:
        self.stated, self.newest = stated, settled
        self._needs_simulation = settled != stated

    def read_radios(self) -> bool:
        """Take in what the nodes have said of their radios, and return whether the kinds differ."""
        before, self._radios = self._radios, reported_radios(self._controller.sessions.by_node)
        return kinds_of(self._radios) != kinds_of(before)

    def follow_radios(self) -> bool:
        """Return whether to settle `auto` again for a new kind of radio.

        A policy that the user has named is only judged.
        """
        self._controller.is_choosing = is_new = self.read_radios()
        if is_new and self.stated.policy.name != "auto":
            self._builder.submit(partial(self._judge_named_policy, self._controller.lag.lag))
            return False
        return is_new and not self.stated.slot_holds_no_frame

    def follow_lag(self, now_us: int) -> bool:
        """Return whether to settle again, because a new lag has come to stay."""
        if not self._controller.lag.loop_us:  # No node has told its round trip.
            return False
        if self.stated.slot_holds_no_frame:
            return False
        lag = self._controller.lag.lag
        if lag != self._lag:
            self._lag, self._lag_since_us = lag, now_us
        is_stale = self._needs_simulation and not _are_alike(lag, self._settled_lag)
        has_held = now_us - self._lag_since_us >= self._patience_us
        if not (is_stale and has_held) or self._builder.unfinished:
            return False
        self._settled_lag = lag  # A failure is not tried again.
        self._patience_us = min(2 * self._patience_us, _LONGEST_PATIENCE_US)
        return True

    def announce(self, scenario: Scenario) -> None:
        reason = scenario.policy.origin.auto_reason
        if reason and reason != self._announced:
            log.info("policy: auto chose %s", reason)
            self._controller.status.note("policy", reason)
        self._announced = reason

    def announce_mode(self, scenario: Scenario) -> None:
        if mode := scenario.mode_choice:
            log.info("%s", mode.describe())
            self._controller.status.note("mode", mode.describe())

    def _judge_named_policy(self, lag: int) -> None:
        if self._radios and self.stated.policy.name != "auto" and not self._has_judged:
            self._has_judged = True
            self._warn_if_stale(self.newest, lag, self._radios)
