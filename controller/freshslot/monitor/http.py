"""The observer's read-only HTTP routes. `/api/state` is public; `/page` serves the live page."""

import ipaddress
import json
import logging
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlsplit

from freshslot.accounting.feed import APPLICATION_EVENTS, CAUSES, FATES
from freshslot.accounting.service import target_age
from freshslot.accounting.totals import finite, grant_counts, total_cost
from freshslot.accounting.units import as_written, weighted_age_s
from freshslot.monitor.live import (
    RECENT_S,
    RECENT_SLOTS,
    LiveRun,
    PairFigures,
    find_problems,
    pair_figures,
)
from freshslot.scenario.model import Destination
from freshslot.text import policy_label

STATE_VERSION = 1
MAX_TRACES = 24
# A sender keeps its lane for a while, so that the lanes do not jump about.
_LANE_SLOTS = 20 * RECENT_SLOTS
_MOST_STEADY_LANES = 64
Json = dict[str, Any]
MAX_CONNECTIONS = 64
_IDLE_TIMEOUT_S = 20.0
_RENDER_SHARE = 0.2
_TEXT = "text/plain; charset=utf-8"
_JSON = "application/json"
_FILE_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}

log = logging.getLogger("freshslot.telemetry")


def state(live: LiveRun) -> Json:
    totals, pairs = live.totals, pair_figures(live)
    cost = finite(total_cost([pair.summary for pair in pairs]))
    statuses = live.latest.nodes if live.latest else [None] * len(totals.scenario.nodes)
    return {
        "version": STATE_VERSION,
        "run_id": live.run_id,
        "scenario": totals.scenario.name,
        "policy": totals.policy,
        "algorithm": totals.algorithm,
        "has_slots": totals.scenario.policy.has_slots,
        "policy_label": policy_label(totals.policy, totals.algorithm),
        "encrypted": totals.scenario.is_encrypted,
        "phase": live.phase,
        "healthy": not live.silent,
        "slots": totals.slots,
        "slot_seconds": live.slot_s,
        "choosing_slot": totals.scenario.slot_is_auto,
        "slot_choice": choice.as_json() if (choice := totals.scenario.slot_choice) else None,
        "mode_choice": mode.as_json() if (mode := totals.scenario.mode_choice) else None,
        "policy_choice": totals.scenario.policy.origin.auto_reason or None,
        "warmup_slots": totals.warmup_slots,
        "lag": live.lag,
        "batch": live.grant_batch,
        "carried": totals.carried,
        "grants_word": live.grants_word,
        "packing": totals.scenario.packing,
        "slot_zero_unix_seconds": live.slot_zero_unix_s,
        "timetable_slots": live.latest.table_slots if live.latest else 0,
        "changes": totals.changes,
        "cost": cost,
        "weighted_age_seconds": weighted_age_s(cost, totals.scenario),
        **grant_counts(totals.fates, totals.missed_by_cause),
        "recent": {
            "seconds": RECENT_S,
            **grant_counts(*live.recent_counts()),
            "receptions": dict(zip(FATES, live.recent_receptions(), strict=True)),
        },
        **totals.discovery(),
        "problems": [problem._asdict() for problem in find_problems(live, pairs)],
        "pairs": [
            {
                "flow": pair.flow,
                "destination": pair.destination,
                "condition": pair.condition,
                "age": pair.age,
                "mean_age": pair.summary["mean_age"],
                "mean_cost": finite(pair.summary["mean_cost"]),
                "measured_age_seconds": pair.summary["measured_age_seconds"],
                "updates": pair.summary["updates"],
                "debt": pair.debt,
                "target": pair.target,
                "target_met": pair.summary["target_met"],
                "judged_cost": finite(pair.summary["judged_cost"]),
                "target_text": _as_written(pair.target, pair.goal, live.slot_s),
                "reached_text": _as_written(pair.summary["judged_cost"], pair.goal, live.slot_s),
                "recent": _recent_verdict(pair, live.slot_s),
                "starved_reason": pair.starved_reason,
            }
            for pair in pairs
        ],
        "nodes": [
            {
                "name": node.name,
                "state": status.state if status else "unknown",
                "simulated": status.simulated if status else None,
                "clock_error_seconds": finite(status.clock_error_s) if status else None,
                "round_trip_seconds": finite(status.round_trip_s) if status else None,
                "duty_cycle": status.duty_cycle if status else None,
                "duty_used": status.duty_used if status else None,
                **{e: status.counters.get(e, 0) if status else 0 for e in APPLICATION_EVENTS},
                "unlisted_neighbours": list(status.unlisted) if status else [],
            }
            for node, status in zip(totals.scenario.nodes, statuses, strict=True)
        ],
    }


def _as_written(cost: float | None, goal: Destination, slot_s: float) -> str | None:
    return None if cost is None or goal.target is None else as_written(cost, goal, slot_s)


def _recent_verdict(pair: PairFigures, slot_s: float) -> Json | None:
    if pair.recent is None:
        return None
    return {
        "seconds": pair.recent.slots * slot_s,
        "target_met": pair.is_met_lately,
        "reached_text": as_written(pair.recent.mean_cost, pair.goal, slot_s),
    }


def network(live: LiveRun) -> Json:
    """Return what changes only with the scenario."""
    scenario = live.totals.scenario
    place = {node.name: index for index, node in enumerate(scenario.nodes)}
    return {
        "run_id": live.run_id,
        "changes": live.totals.changes,
        "interference": scenario.interference.type,
        "guard_seconds": live.guard_s,
        "discovers_links": scenario.discovers_links,
        "bounds": live.movement and live.movement.bounds,
        "range_metres": live.movement and live.movement.range_m,
        "nodes": [{"name": node.name, "position": node.position} for node in scenario.nodes],
        "links": [(place[k.sender], place[k.receiver], k.reliability) for k in scenario.links],
        "flows": [{"name": flow.name, "source": place[flow.source]} for flow in scenario.flows],
        "pairs": [
            {"flow": index, "node": place[to.node], "target_age": target_age(to)}
            for index, flow in enumerate(scenario.flows)
            for to in flow.destinations
        ],
    }


def activity(live: LiveRun, traced_pairs: Sequence[int] | None, window_slots: int) -> Json:
    """Return the recent past, with the updates of the pairs whose charts are on the screen.

    A picture that is to be frozen names no pairs, and gets the updates of all.
    """
    slot, status = live.totals.slots, live.latest
    senders = [node for node, at in live.last_granted.items() if at > slot - _LANE_SLOTS]
    if len(senders) > _MOST_STEADY_LANES:
        senders = list({grant.sender for grant in live.grants})
    traces = {}
    for pair in range(len(live.histories)) if traced_pairs is None else traced_pairs[:MAX_TRACES]:
        if 0 <= pair < len(live.histories):
            updates = list(live.histories[pair].updates)
            before = sum(first_slot <= slot - window_slots for first_slot, _ in updates)
            traces[pair] = updates[max(before - 1, 0) :]
    return {
        "changes": live.totals.changes,
        "slots": slot,
        "recent_slots": RECENT_SLOTS,
        "window_slots": window_slots,
        "traces": traces,
        "reliabilities": [finite(round(p, 3)) for p in status.reliabilities] if status else None,
        "positions": live.positions(),
        "routes": status.routes if status else [],
        "senders": senders,
        "grants": [
            (
                g.slot,
                g.flow,
                g.sender,
                FATES[g.fate],
                CAUSES[g.cause],
                g.receivers,
                g.more_flows,
                [FATES[outcome] for outcome in g.outcomes],
            )
            for g in live.grants
        ],
        "stalled": [at for at in live.stalled if at >= slot - RECENT_SLOTS],
        "notes": [(note.slot, note.kind, note.subject, note.detail) for note in live.notes],
    }


class Response(NamedTuple):
    content_type: str
    body: bytes
    status: HTTPStatus = HTTPStatus.OK


_WRONG_HOST = Response(
    _TEXT,
    b"This page is on loopback, and answers only to localhost or a loopback address.\n",
    HTTPStatus.FORBIDDEN,
)


class _CachedResponse:
    """A response is served again for a time that is in proportion to the CPU that it took.

    So however often it is asked for, it takes a bounded share of a core.
    """

    def __init__(self, render: Callable[[], Response]) -> None:
        self._render = render
        self._lock = threading.Lock()
        self._response: Response | None = None
        self._good_until_s = 0.0

    def __call__(self) -> Response:
        with self._lock:
            if self._response is None or time.monotonic() >= self._good_until_s:
                started_s, cpu_s = time.monotonic(), time.thread_time()
                self._response = self._render()
                self._good_until_s = started_s + (time.thread_time() - cpu_s) / _RENDER_SHARE
            return self._response


class Routes:
    def __init__(self, live: LiveRun) -> None:
        self._live = live
        self._fixed: dict[str, Callable[[], Response]] = {
            "/metrics": _CachedResponse(self._metrics),
            "/api/state": _CachedResponse(lambda: self._json(state)),
            "/page/network": _CachedResponse(lambda: self._json(network)),
            "/healthz": lambda: self._probe(must_run=False),
            "/readyz": lambda: self._probe(must_run=True),
        }
        self._files = {
            f"/page/{file.name}": Response(_FILE_TYPES[suffix], file.read_bytes())
            for file in (resources.files("freshslot.monitor") / "page").iterdir()
            if (suffix := file.name.rpartition(".")[2]) in _FILE_TYPES
        }
        self._files["/"] = self._files.pop("/page/index.html")

    def get(self, target: str) -> Response:
        path, _, query = target.partition("?")
        if path in self._fixed:
            return self._fixed[path]()
        if path == "/page/activity":
            return self._activity(parse_qs(query))
        known = b"Not found. Try /, /metrics, /api/state, /healthz or /readyz.\n"
        return self._files.get(path, Response(_TEXT, known, HTTPStatus.NOT_FOUND))

    def _metrics(self) -> Response:
        from freshslot.monitor import metrics  # Most short runs are never scraped.

        with self._live.lock:
            exposition = metrics.Exposition(self._live)
        return Response(metrics.CONTENT_TYPE, exposition.text())

    def _json(self, read: Callable[[LiveRun], object]) -> Response:
        with self._live.lock:
            data = read(self._live)
        return Response(_JSON, json.dumps(data, allow_nan=False, separators=(",", ":")).encode())

    def _activity(self, query: dict[str, list[str]]) -> Response:
        try:
            pairs = None if "frozen" in query else [int(word) for word in query.get("pair", [])]
            window = int(query.get("window", ["200"])[0])
        except ValueError:
            return Response(_TEXT, b"pair and window are whole numbers\n", HTTPStatus.BAD_REQUEST)
        return self._json(lambda live: activity(live, pairs, window))

    def _probe(self, must_run: bool) -> Response:
        live = self._live
        words = f"silent for {live.feed_age_s:.0f} s" if live.silent else live.phase
        if must_run and not live.silent:
            words = "\n".join([words, *(wait.text for wait in live.waits)])
        good = not live.silent and (live.phase == "running" or not must_run)
        status = HTTPStatus.OK if good else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(_TEXT, f"{words}\n".encode(), status)


class _Handler(BaseHTTPRequestHandler):
    server: "_HttpServer"
    protocol_version = "HTTP/1.1"
    timeout = _IDLE_TIMEOUT_S
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self.wfile.write(self._send_head())

    def do_HEAD(self) -> None:
        self._send_head()

    def _send_head(self) -> bytes:
        is_ours = self.server.answers_to(self.headers.get("Host"))
        response = self.server.routes.get(self.path) if is_ours else _WRONG_HOST
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", "default-src 'self'")
        self.end_headers()
        return response.body

    def version_string(self) -> str:
        return "freshslot"

    def log_message(self, format: str, *args: Any) -> None:
        """Ten scrapes a second would bury the daemon's log."""


class _HttpServer(ThreadingHTTPServer):
    def __init__(self, listener: socket.socket, routes: Routes, name: str) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.routes = routes
        self._places = threading.Semaphore(MAX_CONNECTIONS)
        self._failed_before = False
        self._names = {"localhost", name.lower()}
        self._is_on_loopback = ipaddress.ip_address(listener.getsockname()[0]).is_loopback

    def answers_to(self, host: str | None) -> bool:
        """Any web site could read the page by pointing a name of its own at loopback."""
        if host is None or not self._is_on_loopback:  # A browser always names the host.
            return True
        try:
            name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
            return name in self._names or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client that leaves is no news, and a fault of ours would come back with each scrape.
        if not isinstance(sys.exception(), OSError) and not self._failed_before:
            self._failed_before = True
            log.exception("cannot answer an HTTP request")


def serve(listener: socket.socket, live: LiveRun, name: str = "localhost") -> ThreadingHTTPServer:
    """Answer from threads that end with the process. `name` is the host in `--metrics`."""
    server = _HttpServer(listener, Routes(live), name)
    threading.Thread(target=server.serve_forever, args=[60], name="http", daemon=True).start()
    return server
