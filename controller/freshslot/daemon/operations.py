"""Carry out reloads and commands. Workers do the slow part of each, off the timed path."""

import logging
import queue
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

from freshslot.control.configuration import Configuration
from freshslot.control.controller import Controller
from freshslot.control.measuring import Measuring
from freshslot.daemon.auto_settings import AutoSettings
from freshslot.daemon.edits import edited, why_targets_fail
from freshslot.daemon.joining import droppable, joined_names, next_membership_change
from freshslot.daemon.key_list import keep_keys
from freshslot.daemon.platform import Platform
from freshslot.daemon.reload_outcome import write_reload_outcome
from freshslot.planner.planner import Planner
from freshslot.policies.registry import has_slots, needs_carrier_sense
from freshslot.scenario.auto_slot import with_choices
from freshslot.scenario.discovery import with_joined
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.unicast import unicast_obstacle
from freshslot.scenario.write import time_text
from freshslot.text import encryption_text, some_of
from freshslot_agent import InputError
from freshslot_agent.internal import wire

if TYPE_CHECKING:
    from freshslot.slot.mode import Choices

log = logging.getLogger("freshslot.daemon")

_MOST_WAITING_CHANGES = 8

Edit = Callable[[Scenario], tuple[Scenario, str]]
"""An edit returns the new scenario, and the change in words."""
ChooseSlot = Callable[[Scenario, Measuring], "Choices"]
TakeSlot = Callable[[Configuration, Planner], None]


class _AcceptedChange(NamedTuple):
    peer: bytes | None
    reason: str
    result: str
    warning: str | None


def _slot_text(scenario: Scenario) -> str:
    return "auto" if scenario.slot_is_auto or scenario.slot_choice else time_text(scenario.slot_s)


def _raise(error: BaseException) -> None:
    raise error


class Operations:
    def __init__(
        self,
        controller: Controller,
        auto: AutoSettings,
        load: Callable[[], Scenario],
        platform: Platform,
    ) -> None:
        self._controller, self._auto, self._load = controller, auto, load
        self._builder, self._writer = platform.builder, platform.writer
        self._now_us = platform.now_us
        self._freeze_heap, self._read_keys = platform.freeze_heap, platform.read_keys
        self._done: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._choose_slot: Callable[[Measuring], None] | None = None
        self._unanswered: list[_AcceptedChange] = []

    def choose_slot_with(self, choose: ChooseSlot, take: TakeSlot) -> None:
        """Choose the slot and its mode once the nodes are measured. `tick` raises any failure, as
        no run can follow."""

        def build(measuring: Measuring) -> None:
            try:
                planner = self._auto.settle_slot(choose(self._auto.stated, measuring))
                self._freeze_heap()
                self._done.put(partial(take, Configuration(self._auto.newest), planner))
                self._done.put(partial(self._auto.announce_mode, self._auto.newest))
                self._done.put(partial(self._auto.announce, self._auto.newest))
            except BaseException as error:
                self._done.put(partial(_raise, error))

        self._choose_slot = build

    @property
    def is_idle(self) -> bool:
        """Say whether every change that was asked for has been handed over or refused."""
        return not (self._controller.commands or self._builder.unfinished) and self._done.empty()

    def reload(self, peer: bytes | None = None) -> None:
        dropped = droppable(self._controller, self._now_us())

        @cache
        def load() -> Scenario:
            newest = self._auto.newest
            scenario = with_joined(self._load(), joined_names(newest, dropped))
            return with_choices(scenario, newest.slot_choice, newest.mode_choice)

        self._change(peer, lambda _: (load(), "reload"), is_reload=True)

    def tick(self, now_us: int) -> None:
        while self._controller.commands:
            self._command(*self._controller.commands.pop(0))
        while not self._done.empty():
            self._done.get()()
        if self._unanswered:
            self._answer_changes()
        if self._controller.sessions.admission.has_applicants:
            self._admit(now_us)
        measuring = self._controller.measuring
        if measuring is None:
            is_handed_over = not self._builder.unfinished and self._done.empty()
            if is_handed_over and self._auto.follow_radios():
                self._settle_again("the nodes' radios")
            if self._auto.follow_lag(now_us):
                self._settle_again(f"lag {self._controller.lag.lag}")
        elif measuring.modes is not None and self._choose_slot:
            self._auto.read_radios()
            self._builder.submit(partial(self._choose_slot, measuring))
            self._choose_slot = None

    def _admit(self, now_us: int) -> None:
        """The applicants are judged by the scenario in force, so no other may be on its way."""
        controller = self._controller
        is_settled = controller.measuring is not None or not controller.is_changing
        if self.is_idle and is_settled and (change := next_membership_change(controller, now_us)):
            self._change(None, change.apply, is_reload=False, joining=change.joining)

    def _command(self, peer: bytes, command: wire.Command) -> None:
        if command.action in ("pause", "resume"):
            self._reply(peer, True, self._set_paused(command.action == "pause"))
        elif command.action == "proceed":
            self._reply(peer, True, self._proceed())
        elif command.action == "reload":
            self.reload(peer)
        elif self._controller.measuring is not None:
            self._reply(peer, False, "the slot or its mode has yet to be chosen; try after slot 0")
        else:
            self._change(peer, lambda scenario: edited(scenario, command), is_reload=False)

    def _set_paused(self, paused: bool) -> str:
        if paused == self._controller.paused:
            return "already paused" if paused else "already running"
        word = "paused" if paused else "resumed"
        self._controller.set_paused(paused)
        log.info("%s", word)
        return word

    def _proceed(self) -> str:
        if not (names := self._controller.proceed()):
            return "no node is being waited for"
        outcome = f"going on, with the awaited agents taken to be off: {some_of(names)}"
        log.warning("%s", outcome)
        return outcome

    def _settle_again(self, reason: str) -> None:
        self._change(None, lambda _: (self._auto.stated, reason), is_reload=False)

    def _change(
        self, peer: bytes | None, edit: Edit, is_reload: bool, joining: Sequence[str] = ()
    ) -> None:
        def build() -> None:
            modules = len(sys.modules)
            try:
                take_keys = self._read_keys() if is_reload else keep_keys
                apply = self._build(edit)
            except BaseException as error:  # A third party's policy may even call sys.exit.
                why = str(error) if isinstance(error, InputError) else repr(error)
                self._done.put(partial(self._refuse, peer, why, is_reload, joining))
            else:
                self._done.put(lambda: self._controller.shut_out(take_keys()))
                self._done.put(partial(apply, peer, is_reload))
            if len(sys.modules) > modules:
                self._freeze_heap()  # Every later collection would walk them, and cost slots.

        if self._builder.unfinished <= _MOST_WAITING_CHANGES:
            self._builder.submit(build)
        else:
            self._refuse(peer, "too many changes are waiting; try again shortly", is_reload)

    def _build(self, edit: Edit) -> Callable[[bytes | None, bool], None]:
        newest = self._auto.newest
        asked, reason = edit(newest)
        if (_slot_text(asked), asked.slot_s) != (
            _slot_text(newest),
            newest.slot_s,
        ):
            raise InputError(
                "the slot length cannot change during a run; put it back to "
                f"{_slot_text(newest)}, or restart the daemon"
            )
        self._check_mode(asked)
        self._check_can_switch(asked)
        scenario, planner = self._auto.settle(asked)
        config, warning = Configuration(scenario), why_targets_fail(scenario)
        self._auto.adopt(edit(self._auto.stated)[0], scenario)
        return partial(self._apply, config, planner, reason, warning)

    def _check_mode(self, asked: Scenario) -> None:
        """A run's frames were timed in one mode, and its slot may hold no others."""
        newest = self._auto.newest
        is_settled = self._controller.measuring is None or newest.mode_choice is not None
        if is_settled and asked.unicast not in (None, newest.unicast, newest.is_unicast):
            raise InputError("`unicast` cannot change during a run; restart the daemon")
        if asked.is_unicast and (obstacle := unicast_obstacle(asked)):
            raise InputError(f"{obstacle}, but this run's slots carry unicasts; restart the daemon")

    def _check_can_switch(self, asked: Scenario) -> None:
        """The nodes would decline such a run, and nothing would be sent at all."""
        policy = asked.policy
        if asked.slot_holds_no_frame and policy.name == "auto":
            policy = PolicyChoice(name="paced")
        if asked.slot_holds_no_frame and has_slots(policy.name):
            raise InputError(
                f"policy {policy.name} needs slots that hold a frame, and this run's are "
                "only to count ages in; restart the daemon with that policy, or a longer `slot`"
            )
        sessions = self._controller.sessions.by_node if needs_carrier_sense(policy) else []
        deaf = [s.name for s in sessions if s.contention and not s.contention.senses_carrier]
        if deaf := [name for name in deaf if any(node.name == name for node in asked.nodes)]:
            insist = (
                f", or insist with `{policy.name}:force=true`" if policy.name != "paced" else ""
            )
            raise InputError(
                f"policy {policy.name} needs radios that sense the carrier, and that of "
                f"{some_of(deaf)} does not; keep to a policy with slots{insist}"
            )

    def _apply(
        self,
        config: Configuration,
        planner: Planner,
        reason: str,
        warning: str | None,
        peer: bytes | None,
        is_reload: bool,
    ) -> None:
        was_encrypted = self._controller.network.config.scenario.is_encrypted
        self._controller.change(config, planner, reason)
        self._auto.announce(config.scenario)
        if is_reload:
            self._controller.status.note_reload(None)
            self._writer.submit(partial(write_reload_outcome, None))
        policy = config.scenario.policy.name if config.scenario.slot_is_auto else planner.label
        if reason.startswith("target") and planner.name not in ("age-debt", "paced"):
            policy += ", which does not aim at targets (age-debt does)"
        result = f"the policy is {policy}"
        if config.scenario.is_encrypted != was_encrypted:
            result += f"; {encryption_text(config.scenario.is_encrypted)}"
        self._unanswered.append(_AcceptedChange(peer, reason, result, warning))
        self._answer_changes()

    def _answer_changes(self) -> None:
        """Answer once the changes are in force, or once it is known what they wait for."""
        waits = [wait.text for wait in self._controller.waits()]
        is_pending = self._controller.is_changing and self._controller.measuring is None
        if is_pending and not waits:
            return
        state = "accepted, but not yet in force" if is_pending else "done"
        for change in self._unanswered:
            outcome = f"{change.reason}: {state}; {change.result}"
            log.info("%s", outcome)
            if change.warning:
                log.warning("%s", change.warning)
            warnings = [f"warning: {text}" for text in (change.warning, *waits) if text]
            self._reply(change.peer, True, "\n".join([outcome, *warnings]))
        self._unanswered.clear()

    def _refuse(
        self, peer: bytes | None, why: str, is_reload: bool, joining: Sequence[str] = ()
    ) -> None:
        if joining:
            for name in joining:
                self._controller.sessions.admission.refuse(name, "unfit", why)
        elif is_reload:
            self._controller.status.note_reload(why)
            self._writer.submit(partial(write_reload_outcome, why))
            log.error("reload failed, and the old scenario runs on: %s", why.replace("\n", " "))
        elif peer is None:
            log.error("the targets and the policy stay as they were chosen: %s", why)
        else:
            log.info("a change by `ctl` was refused: %s", why.replace("\n", " "))
        self._reply(peer, False, why)

    def _reply(self, peer: bytes | None, ok: bool, text: str) -> None:
        if peer is not None:
            self._controller.outbox.append((peer, wire.Reply(ok, text)))
