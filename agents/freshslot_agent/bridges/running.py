"""Run a bridge's threads until it is told to stop, and keep it in touch with its agent."""

from __future__ import annotations

import contextlib
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Callable, NamedTuple

from freshslot_agent.apps.client import Client
from freshslot_agent.bridges.agent_side import (
    BridgeClient,
    BridgePublisher,
    BridgeSubscriber,
    choose_flows,
)
from freshslot_agent.bridges.base import POLL_S, BaseBridge, log
from freshslot_agent.errors import InputError
from freshslot_agent.runtime.reactor import system_us
from freshslot_agent.runtime.systemd import Notifier

_REPORT_EVERY_S = 1.0


class BridgeSettings(NamedTuple):
    node: str | None = None
    socket_path: str | None = None
    flow: str | None = None
    back: str | None = None
    lifetime_s: float | None = None


class BridgeRunner:
    def __init__(self, bridge: BaseBridge, settings: BridgeSettings) -> None:
        self._bridge, self._settings = bridge, settings
        self._publisher = BridgePublisher(bridge.drops, settings.lifetime_s)
        self._subscriber = BridgeSubscriber(bridge, settings.lifetime_s)
        self._stop = threading.Event()
        self._client: BridgeClient | None = None
        self._is_joined = False
        self._reported_drops = 0

    def run(self, should_stop: Callable[[], bool]) -> None:
        """The programs' side opens at once. The agent's waits until the agent is in a run."""
        notifier, report_at = Notifier(), 0.0
        with contextlib.ExitStack() as stack:
            stack.callback(self._close)
            threads = stack.enter_context(ThreadPoolExecutor(3))
            stack.callback(self._stop.set)
            tasks = [threads.submit(self._bridge.listen, self._publisher.offer, self._stop)]
            notifier.ready()
            while not should_stop():
                if not self._is_joined:
                    tasks += self._join(threads)
                elif time.monotonic() >= report_at:
                    report_at = time.monotonic() + _REPORT_EVERY_S
                    self._follow_agent()
                notifier.tick(system_us())
                for task in wait(tasks, POLL_S, FIRST_COMPLETED).done:
                    task.result()  # A thread ends early only by raising.
            notifier.stopping()

    def _join(self, threads: ThreadPoolExecutor) -> list[Future[None]]:
        """Only now is a wrong flow an error. Later the bridge is probably unattended."""
        node, path = self._settings.node, self._settings.socket_path
        links: list[BridgePublisher | BridgeSubscriber] = []
        links += [self._publisher] if self._bridge.publishes else []
        links += [self._subscriber] if self._bridge.subscribes else []
        try:
            self._client = self._client or BridgeClient(node, socket_path=path)
            if not self._report(self._client):
                raise ConnectionError("the agent has not joined a run yet")
            clients = [Client(node, socket_path=path) for _ in links]
        except ConnectionError as error:
            self._bridge.drops.warn("agent", f"{error}; waiting for it")
            return []
        self._is_joined = True
        log.info("ready")
        return [threads.submit(self._serve, *each) for each in zip(links, clients)]

    def _serve(self, link: BridgePublisher | BridgeSubscriber, client: Client) -> None:
        with client:
            link.run(client, self._stop)

    def _follow_agent(self) -> None:
        assert self._client is not None
        try:
            self._report(self._client)
        except (ConnectionError, InputError) as error:
            self._bridge.drops.warn("agent", f"{error}; waiting for it")

    def _report(self, client: BridgeClient) -> bool:
        """Return whether the agent is in a run."""
        drops = sum(self._bridge.drops.counts().values())
        node, flows = client.report(drops - self._reported_drops)
        self._reported_drops = drops
        if flows is not None:
            chosen = choose_flows(
                self._bridge, self._settings.flow, self._settings.back, node, flows
            )
            self._publisher.flow, self._subscriber.flows = chosen
        return flows is not None

    def _close(self) -> None:
        self._bridge.close()
        self._publisher.close()
        if self._client is not None:
            with self._client, contextlib.suppress(ConnectionError, InputError):
                self._report(self._client)
