"""Reloads, commands and checkpoints. The slow part of each runs in a thread, off the timed path."""

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from freshslot.control._configuration import Configuration
from freshslot.control._controller import Controller
from freshslot.daemon._checkpoint import write_checkpoint
from freshslot.daemon._verdict import leave_verdict
from freshslot.planner._planner import Planner
from freshslot.scenario import _values
from freshslot.scenario._model import Destination, Flow, Scenario
from freshslot.scenario._policy import parse_policy, policy_text
from freshslot.scenario._problems import Problem, listing, quote, suggest
from freshslot.scenario._read_flows import read_target, read_unit, read_weight
from freshslot.scenario._tree import Item
from freshslot.scenario._write import time_text
from freshslot_agent import InputError
from freshslot_agent._internal import RateLimitedLog, freeze_heap, wire

log = logging.getLogger("freshslot.daemon")

_CHECKPOINT_US = 2_000_000
_MOST_WAITING_CHANGES = 8


class _Worker:
    def __init__(self) -> None:
        self.jobs: queue.Queue[Callable[[], None]] = queue.Queue()
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        # At the loop's real-time priority this thread could keep the loop off its core.
        with contextlib.suppress(OSError, AttributeError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        while True:
            self.jobs.get()()  # each job reports its own failure
            self.jobs.task_done()


class Operations:
    def __init__(
        self,
        controller: Controller,
        load: Callable[[], Scenario],
        prepare: Callable[[Scenario], tuple[Scenario, Planner]],
        checkpoint: Path | None,
    ) -> None:
        self._controller, self._load, self._prepare = controller, load, prepare
        self._checkpoint = checkpoint
        self._checkpoint_due_us = _CHECKPOINT_US
        self._newest = controller.scheduler.config.scenario
        """What the next edit applies to. Only the builder's thread touches it."""
        self._builder, self._writer = _Worker(), _Worker()
        self._done: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._log = RateLimitedLog(log)

    def reload(self, peer: bytes | None = None) -> None:
        self._change(peer, lambda _: (self._load(), "reload"), is_reload=True)

    def tick(self, now_us: int) -> None:
        while self._controller.commands:
            self._command(*self._controller.commands.pop(0))
        while not self._done.empty():
            self._done.get()()
        if now_us >= self._checkpoint_due_us and not self._writer.jobs.unfinished_tasks:
            self._checkpoint_due_us = now_us + _CHECKPOINT_US
            self._save(now_us)

    def close(self, now_us: int) -> None:
        self._save(now_us)
        written = threading.Event()
        self._writer.jobs.put(written.set)
        if not written.wait(5):
            log.error("the last checkpoint was not written: %s does not respond", self._checkpoint)

    def _command(self, peer: bytes, command: wire.Command) -> None:
        if command.action in ("pause", "resume"):
            self._reply(peer, True, self._set_paused(command.action == "pause"))
        elif command.action == "reload":
            self.reload(peer)
        else:
            self._change(peer, lambda scenario: edited(scenario, command), is_reload=False)

    def _set_paused(self, paused: bool) -> str:
        if paused == self._controller.paused:
            return "already paused" if paused else "already running"
        word = "paused" if paused else "resumed"
        self._controller.set_paused(paused)
        log.info("%s", word)
        return word

    def _change(
        self, peer: bytes | None, edit: Callable[[Scenario], tuple[Scenario, str]], is_reload: bool
    ) -> None:
        def build() -> None:
            modules = len(sys.modules)
            try:
                scenario, reason = edit(self._newest)
                if scenario.slot_s != self._newest.slot_s:
                    raise InputError(
                        "the slot length cannot change during a run; put it back to "
                        f"{time_text(self._newest.slot_s)}, or restart the daemon"
                    )
                scenario, planner = self._prepare(scenario)
                config = Configuration(scenario)
            except BaseException as error:  # a third party's policy may even call sys.exit
                why = str(error) if isinstance(error, InputError) else repr(error)
                self._done.put(partial(self._refuse, peer, why, is_reload))
            else:
                self._newest = scenario
                self._done.put(partial(self._apply, peer, config, planner, reason, is_reload))
            if len(sys.modules) > modules:
                freeze_heap()  # or every later collection would walk them, and cost slots

        if self._builder.jobs.qsize() < _MOST_WAITING_CHANGES:
            self._builder.jobs.put(build)
        else:
            self._refuse(peer, "too many changes are waiting; try again shortly", is_reload)

    def _apply(
        self,
        peer: bytes | None,
        config: Configuration,
        planner: Planner,
        reason: str,
        is_reload: bool,
    ) -> None:
        self._controller.change(config, planner, reason)
        if is_reload:
            self._controller.note_reload(None)
            self._writer.jobs.put(partial(leave_verdict, None))
        outcome = f"{reason}: done; the policy is {planner.name}"
        if reason.startswith("target") and planner.name != "age-debt":
            outcome += ", which does not aim at targets (age-debt does)"
        log.info("%s", outcome)
        self._reply(peer, True, outcome)

    def _refuse(self, peer: bytes | None, why: str, is_reload: bool) -> None:
        if is_reload:
            self._controller.note_reload(why)
            self._writer.jobs.put(partial(leave_verdict, why))
            log.error("reload failed, and the old scenario runs on: %s", why.replace("\n", " "))
        self._reply(peer, False, why)

    def _reply(self, peer: bytes | None, ok: bool, text: str) -> None:
        if peer is not None:
            self._controller.outbox.append((peer, wire.Reply(ok, text)))

    def _save(self, now_us: int) -> None:
        path = self._checkpoint
        if path is None or not self._controller.pacer.started:
            return
        state = self._controller.scheduler.export_state()

        def write() -> None:
            try:
                write_checkpoint(path, state)
            except Exception as error:
                message = "cannot write the checkpoint %s: %s; scheduling goes on"
                cause = error.strerror if isinstance(error, OSError) else error
                self._log.warn("write", now_us, message, path, cause)

        self._writer.jobs.put(write)


def edited(scenario: Scenario, command: wire.Command) -> tuple[Scenario, str]:
    """The scenario after a `policy`, `target` or `weight` command, and the change in words."""
    action = command.action
    if action == "policy":
        policy = parse_policy(command.policy or "")
        return scenario.model_copy(update={"policy": policy}), f"policy {policy_text(policy)}"
    if action not in ("target", "weight"):
        raise InputError(f"this controller has no command {quote(action)}; upgrade the controller")
    try:
        flow = _flow(scenario, _item(command.flow))
        node = None if command.to is None else _node(flow, _item(command.to))
        value = _item(command.value)
        destinations = tuple(
            _set(goal, action, value, scenario.slot_s) if node in (None, goal.node) else goal
            for goal in flow.destinations
        )
    except Problem as problem:
        raise InputError(problem.describe(action)) from None
    changed = flow.model_copy(update={"destinations": destinations})
    flows = tuple(changed if other is flow else other for other in scenario.flows)
    where = quote(flow.name) + ("" if node is None else f" to {quote(node)}")
    return scenario.model_copy(update={"flows": flows}), f"{action} of {where} = {value.value}"


def _item(text: str | None) -> Item:
    return Item(text or "", 0, None)


def _flow(scenario: Scenario, item: Item) -> Flow:
    flows, name = {flow.name: flow for flow in scenario.flows}, _values.name(item)
    if name not in flows:
        raise item.problem(f"there is no flow {quote(name)}; {suggest(name, flows, 'flows')}")
    return flows[name]


def _node(flow: Flow, item: Item) -> str:
    nodes, name = [goal.node for goal in flow.destinations], _values.name(item)
    if name not in nodes:
        raise item.problem(
            f"flow {quote(flow.name)} does not go to {quote(name)}; it goes to {listing(nodes)}"
        )
    return name


def _set(goal: Destination, action: str, item: Item, slot_s: float) -> Destination:
    if action == "target":
        if _values.text(item).strip().lower() == "none":
            return goal.model_copy(update={"target": None})
        asked = read_target(item, goal.weight, goal.cost, slot_s)
        return goal.model_copy(update={"target": asked, "target_unit": read_unit(item)})
    weight = read_weight(item)
    # A target bounds weight × cost, so unless it follows, it would ask for another age.
    target = None if goal.target is None else goal.target * weight / goal.weight
    return goal.model_copy(update={"weight": weight, "target": target})
