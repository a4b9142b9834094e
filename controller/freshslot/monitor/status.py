"""Fetch a daemon's state and show it in a terminal, once or as it changes."""

import http.client
import json
import math
import os
import textwrap
import time
from collections.abc import Callable
from typing import Any, TextIO

from freshslot.accounting.feed import APPLICATION_EVENTS
from freshslot.summary_text import (
    discovered_text,
    format_grants,
    grants_word,
    in_batches,
    pair_name,
)
from freshslot.text import (
    clip,
    encryption_text,
    host_and_port,
    number,
    printable,
    seconds,
    some_of,
    table,
    unlisted_text,
    width_of,
)
from freshslot_agent import RunError

State = dict[str, Any]
_READABLE_VERSION = 1
_MAX_STATE_BYTES = 2**28
_BAR_COLUMNS = 6, 40
_BADGES = {
    "unreachable": "NO ROUTE",
    "starved": "STARVED",
    "target-missed": "MISSED",
    "underserved": "STALE",
}
_SEVERITY = {"unreachable": 4, "starved": 3, "target-missed": 2, "underserved": 1}
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_REDRAW_EVERY_S = 0.25
LINE_EVERY_S = 2.0
_FETCH_TIMEOUT_S = 2.0
_LINES_BESIDE_PAIRS = 10
_MOST_HEARD_SHOWN = 3


class NoAnswerError(RunError):
    """Nothing serves at the address, which may yet change."""


def fetch_state(address: tuple[str, int], timeout_s: float = 5.0) -> State:
    place = host_and_port(address)
    host = _WILDCARDS.get(address[0], address[0])
    try:
        connection = http.client.HTTPConnection(host, address[1], timeout=timeout_s)
        try:
            connection.request("GET", "/api/state")
            body = connection.getresponse().read(_MAX_STATE_BYTES)
        finally:
            connection.close()
    except TimeoutError:
        raise NoAnswerError(
            f"no answer from {printable(place)} within {timeout_s:g} s. The daemon may be starting "
            "or its machine overloaded; try again, or check the --metrics address"
        ) from None
    except (OSError, UnicodeError, http.client.InvalidURL, http.client.IncompleteRead) as error:
        raise NoAnswerError(
            f"no daemon answers at {printable(place)} ({getattr(error, 'strerror', '') or error}). "
            "Start one with `freshslot run`, or give its --metrics address"
        ) from None
    except http.client.HTTPException:
        body = b""
    try:
        state: State = json.loads(body)
        version, _ = int(state["version"]), state["run_id"]
    except (ValueError, TypeError, KeyError):
        raise RunError(
            f"what answers at {place} is not a freshslot daemon's HTTP port. "
            "Give the address of its --metrics, not of its --bind"
        ) from None
    if version > _READABLE_VERSION:
        raise RunError(f"the daemon at {place} is newer than this command; upgrade freshslot here")
    return state


def status_lines(state: State, most_pairs: int, columns: int = 0) -> list[str]:
    """Describe the run, its pairs and its problems.

    With more pairs than `most_pairs`, those in trouble and the costliest are shown. Given a
    terminal's `columns`, each age gets a bar in the room that is left.
    """
    pairs, slot_s = state["pairs"], state["slot_seconds"]
    phase = state["phase"] if state["healthy"] else "STALLED"
    lines = [
        f"{state['scenario']}: {phase}, {state['policy_label']}, slot {state['slots']:,} "
        f"({seconds(slot_s)} each), lag {state['lag']}{in_batches(state)}, {_nodes_up(state)}",
    ]
    if state["choosing_slot"]:
        lines = [f"{state['scenario']}: {phase}, measuring to choose the slot, {_nodes_up(state)}"]
    elif state["slot_choice"]:
        text = f"slot: auto chose {state['slot_choice']['text']}"
        lines += textwrap.wrap(text, columns or len(text), subsequent_indent="  ")
    if state.get("mode_choice"):
        text = state["mode_choice"]["text"]
        lines += textwrap.wrap(text, columns or len(text), subsequent_indent="  ")
    if state.get("policy_choice"):
        text = f"policy: auto chose {state['policy_choice']}"
        lines += textwrap.wrap(text, columns or len(text), subsequent_indent="  ")
    if "discovered_links" in state:
        lines.append(discovered_text(state))
    heard = ((node["name"], node.get("unlisted_neighbours")) for node in state["nodes"])
    if unlisted := [(name, others) for name, others in heard if others]:
        text = unlisted_text(unlisted)
        lines += textwrap.wrap(text, columns or len(text), subsequent_indent="  ")
    if text := _applications_text(state):
        lines += textwrap.wrap(text, columns or len(text), subsequent_indent="  ")
    if not state.get("encrypted", True):
        lines.append(encryption_text(False))
    if state["slots"]:
        ranked = sorted(
            range(len(pairs)),
            key=lambda i: (-_SEVERITY.get(pairs[i]["condition"], 0), -(pairs[i]["mean_cost"] or 0)),
        )
        shown = [pairs[index] for index in sorted(ranked[:most_pairs])]
        lines += ["", *_pair_table(shown, slot_s, columns)]
        if len(shown) < len(pairs):
            lines.append(f"... and {len(pairs) - len(shown):,} pairs that fare better")
        lines.append("Ages are the model's, in whole slots; --json has the measured mean too.")
        lines += ["", f"cost {number(state['cost'])}; {format_grants(state)}"]
    return [printable(line) for line in lines] + problem_lines(state, columns)


def problem_lines(state: State, columns: int = 0) -> list[str]:
    lines = [printable(f"{each['severity']}: {each['text']}") for each in state["problems"]]
    if not columns:
        return lines
    return [part for line in lines for part in textwrap.wrap(line, columns, subsequent_indent="  ")]


def status_line(state: State) -> str:
    """Describe the run in one line, for a log."""
    if not state["slots"]:
        return printable(f"{state['phase']}: {_nodes_up(state)}")
    pairs, slot_s = state["pairs"], state["slot_seconds"]
    oldest = sorted(range(len(pairs)), key=lambda index: -pairs[index]["age"])[:4]
    ages = ", ".join(
        f"{pair_name(pairs[index])} {seconds(pairs[index]['age'] * slot_s)}"
        for index in sorted(oldest)
    )
    grants = grants_word(state.get("has_slots", True))
    parts = [
        f"slot {state['slots']:,}",
        f"cost {number(state['cost'])}",
        f"{'' if len(oldest) == len(pairs) else 'oldest '}model ages: {ages}",
        f"{state['missed']:,} of {state['grants']:,} {grants} missed",
        *(problem["text"] for problem in state["problems"]),
    ]
    return printable(" | ".join(parts))


def node_lines(state: State) -> list[str]:
    rows = [["node", "state", "radio", "clock error", "round trip"]]
    for node in state["nodes"]:
        times = seconds(node["clock_error_seconds"]), seconds(node["round_trip_seconds"])
        radio = "simulated" if node["simulated"] else "real"
        known = node["state"] not in ("absent", "unknown")
        rows.append([node["name"], node["state"], radio if known else "-", *times])
    if any(node["duty_cycle"] for node in state["nodes"]):
        for row, airtime in zip(rows, ["airtime", *map(_airtime, state["nodes"])], strict=True):
            row.append(airtime)
    alignments = "<<<".ljust(len(rows[0]), ">")
    if "discovered_links" not in state:
        return table(rows, alignments)
    heard: dict[str, list[str]] = {node["name"]: [] for node in state["nodes"]}
    for link in sorted(state["discovered_links"], key=lambda link: -link["reliability"]):
        heard[link["receiver"]].append(f"{link['sender']} {link['reliability']:.0%}")
    for row, senders in zip(rows, [["hears"], *heard.values()], strict=True):
        row.append(some_of(senders, _MOST_HEARD_SHOWN) or "nobody")
    return table(rows, f"{alignments}<")


def _applications_text(state: State) -> str:
    """Count what programs have done, and name the nodes at which they did it."""
    parts = []
    for event in APPLICATION_EVENTS:
        counts = {node["name"]: node[event] for node in state["nodes"] if node.get(event)}
        if counts:
            places = some_of(list(counts), _MOST_HEARD_SHOWN)
            parts.append(f"{event.replace('_', ' ')} {sum(counts.values()):,} at {places}")
    return f"applications: {'; '.join(parts)}" if parts else ""


def _airtime(node: State) -> str:
    limit = node["duty_cycle"]
    return f"{100 * node['duty_used']:.3g}% of {100 * limit:g}%" if limit else "-"


def _nodes_up(state: State) -> str:
    states = [node["state"] for node in state["nodes"]]
    leased = f" and {states.count('on-lease')} on lease" if "on-lease" in states else ""
    flooding = f" and {states.count('flooding')} flooding" if "flooding" in states else ""
    return f"{states.count('up')} of {len(states)} nodes up{leased}{flooding}"


def _pair_table(pairs: list[State], slot_s: float, columns: int) -> list[str]:
    with_targets = any(pair["target"] is not None for pair in pairs)
    headings = ["flow", "to", "model age", "mean", "mean cost"]
    if with_targets:
        headings += ["reached", "target"]
    rows = [[*headings, ""]]
    for pair in pairs:
        row = [
            printable(pair["flow"]),
            printable(pair["destination"]),
            seconds(pair["age"] * slot_s),
            seconds(None if pair["mean_age"] is None else pair["mean_age"] * slot_s),
            number(pair["mean_cost"]),
        ]
        if pair["target"] is not None:
            row += [pair["reached_text"] or "-", pair["target_text"]]
        elif with_targets:
            row += ["-", "-"]
        rows.append([*row, _BADGES.get(pair["condition"], "")])
    alignments = "<<".ljust(len(headings), ">") + "<"

    # Room is kept for the longest badge, so that the bars hold still when one appears.
    widths = [max(width_of(row[column]) for row in rows) for column in range(len(headings))]
    widths.append(max(map(len, _BADGES.values())))
    least, most = _BAR_COLUMNS
    room = min(columns - sum(width + 2 for width in widths), most)
    if room >= least:
        for row, bar in zip(rows, ["", *_age_bars(pairs, room)], strict=True):
            row.insert(3, bar)
        alignments = f"{alignments[:3]}<{alignments[3:]}"
    return table(rows, alignments)


def _age_bars(pairs: list[State], columns: int) -> list[str]:
    """Draw each pair's age, on a scale that ends at three times the largest mean."""
    full_age = max(3 * max(pair["mean_age"] or 1 for pair in pairs), 1)
    lengths = (math.ceil(columns * min(pair["age"] / full_age, 1)) for pair in pairs)
    return [("#" * length).ljust(columns, ".") for length in lengths]


def watch(address: tuple[str, int], stream: TextIO, keep_going: Callable[[], bool]) -> None:
    """Show the ages until `keep_going` says no. Nothing is shown until the daemon first answers."""
    moving = stream.isatty() and os.environ.get("TERM") != "dumb"
    view = _MovingView(stream) if moving else _PlainView(stream)
    answered_s: float | None = None
    try:
        while keep_going():
            asked_s = time.monotonic()
            try:
                state = fetch_state(address, _FETCH_TIMEOUT_S)
            except NoAnswerError:
                # A run that has just ended is no news: its summary is about to follow.
                if answered_s is not None and time.monotonic() - answered_s > LINE_EVERY_S:
                    view.show_line(f"no answer from {host_and_port(address)}; still trying")
            else:
                answered_s = time.monotonic()
                view.show(state)
                # A big network's state is costly to make, so ask for it less often.
                asked_s += min(4 * (answered_s - asked_s), LINE_EVERY_S)
            next_s = asked_s + (_REDRAW_EVERY_S if moving else LINE_EVERY_S / 4)
            while (left_s := next_s - time.monotonic()) > 0 and keep_going():
                time.sleep(min(left_s, 0.05))
    finally:
        view.close()


class _PlainView:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._next_line_s = 0.0
        self._last_line = ""

    def show(self, state: State) -> None:
        # Until the daemon's first status has reached the observer, there is nothing true to say.
        if state["phase"] != "starting" and time.monotonic() >= self._next_line_s:
            self._next_line_s = time.monotonic() + LINE_EVERY_S
            self.show_line(status_line(state))

    def close(self) -> None:
        pass

    def show_line(self, line: str) -> None:
        if line != self._last_line:
            self._last_line = line
            print(line, file=self._stream, flush=True)


class _MovingView:
    """A view that is redrawn in place, with the cursor resting on a blank line above it.

    The demo's other processes log their errors to the same terminal. Those lines land above the
    view and are kept, whereas rich's `Live` would erase them.
    """

    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console

        self._console = Console(file=stream, force_terminal=True, color_system=None)
        self._rows_drawn = 0

    def show(self, state: State) -> None:
        columns = max(self._console.width - 1, 20)
        room = self._console.height - _LINES_BESIDE_PAIRS - len(problem_lines(state, columns))
        self._draw(status_lines(state, max(room, 1), columns))

    def show_line(self, line: str) -> None:
        self._draw([line])

    def close(self) -> None:
        self._draw([])

    def _draw(self, lines: list[str]) -> None:
        from rich.control import Control
        from rich.segment import ControlType

        console = self._console
        width, height = console.size
        erase_rest_of_line = Control((ControlType.ERASE_IN_LINE, 0))
        stale_rows = [""] * max(self._rows_drawn - len(lines), 0)
        rows = [*lines, *stale_rows][: max(height - 1, 1)]
        with console:  # The whole view goes out in one write, so that it does not flicker.
            console.control(Control.move_to_column(0), erase_rest_of_line)
            for row in rows:
                # The stream would write a letter that it lacks as an escape, which is wider.
                row = row.encode(console.encoding, "replace").decode(console.encoding)
                console.out(f"\n{clip(row, width - 1)}", end="", highlight=False)
                console.control(erase_rest_of_line)
            console.control(Control.move_to_column(0, y=-len(rows)))
        self._rows_drawn = len(lines)
