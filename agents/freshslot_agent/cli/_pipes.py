"""`freshslot-agent publish` and `subscribe`: the application socket for shell pipes."""

from __future__ import annotations

import argparse
import base64
import contextlib
import fcntl
import json
import math
import os
import select
import stat
import sys
import termios
import time
from collections.abc import Iterator

from freshslot_agent._errors import InputError, RunError
from freshslot_agent.apps._client import Client, Update
from freshslot_agent.apps._protocol import MAX_PAYLOAD_BYTES
from freshslot_agent.runtime._durations import seconds

# An agent started on the line before needs a moment to open its socket.
_STARTUP_GRACE_S = 3.0
_RETRY_S = 0.1
_READER_POLL_S = 0.002


def configure_publish(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without TEXT or --file, each line of standard input is a sample."
    sample = parser.add_mutually_exclusive_group()
    sample.add_argument("text", nargs="?", metavar="TEXT", help="publish this text, once")
    sample.add_argument(
        "--file", metavar="FILE", help="publish a whole file, once; - is standard input"
    )
    _add_agent(parser, "the flow (default: the only one that starts at this node)")
    parser.add_argument(
        "--age",
        type=seconds,
        default=0.0,
        metavar="TIME",
        help="how old a sample already is when it is read, such as 40ms (default: 0s)",
    )


def run_publish(args: argparse.Namespace) -> int:
    if args.text is None and args.file is None:
        with _connect(args) as client:
            _publish_lines(client, args.flow, args.age)
        return 0
    payload = os.fsencode(args.text) if args.file is None else _read_file(args.file)
    sampled_at = time.monotonic() - args.age
    with _connect(args) as client:
        client.publish(payload, args.flow, sampled_at=sampled_at)
    return 0


def configure_subscribe(parser: argparse.ArgumentParser) -> None:
    _add_agent(parser, "the flow (default: all that end at this node)")
    parser.add_argument(
        "--format",
        choices=("line", "raw", "json"),
        default="line",
        help="line: the payload and a newline; raw: the payload alone; "
        "json: one object a line, with the flow and the age (default: line)",
    )
    parser.add_argument("--count", type=_count, metavar="N", help="end after N updates")
    parser.add_argument(
        "--timeout",
        type=seconds,
        default=math.inf,
        metavar="TIME",
        help="fail if no update comes for this long, such as 5s (default: wait for ever)",
    )


def run_subscribe(args: argparse.Namespace) -> int:
    written = 0
    with _connect(args) as client:
        while written != args.count:
            _wait_for_reader()
            update = _receive(client, args.flow, args.timeout)
            sys.stdout.buffer.write(_formatted(update, args.format, sys.stdout.isatty()))
            sys.stdout.buffer.flush()
            written += 1
    return 0


def _add_agent(parser: argparse.ArgumentParser, flow_help: str) -> None:
    agent = parser.add_mutually_exclusive_group()
    agent.add_argument("--node", metavar="NAME", help="the agent's node, if several run here")
    agent.add_argument("--socket", metavar="PATH", help="the socket, if the agent was given one")
    parser.add_argument("--flow", metavar="NAME", help=flow_help)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _connect(args: argparse.Namespace) -> Client:
    deadline = time.monotonic() + _STARTUP_GRACE_S
    while True:
        try:
            return Client(args.node, socket_path=args.socket)
        except ConnectionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_RETRY_S)


def _read_file(path: str) -> bytes:
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            payload = file.read(MAX_PAYLOAD_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"{path}: a payload has at most {MAX_PAYLOAD_BYTES} bytes")
    return payload


def _lines() -> Iterator[bytes]:
    while line := sys.stdin.buffer.readline(MAX_PAYLOAD_BYTES + 2):
        yield line.removesuffix(b"\n").removesuffix(b"\r")


def _publish_lines(client: Client, flow: str | None, age_s: float) -> None:
    """Outlives a restart of the agent. Samples from meanwhile are dropped: they would be stale."""
    away: ConnectionError | None = None
    for number, line in enumerate(_lines(), start=1):
        try:
            client.publish(line, flow, sampled_at=time.monotonic() - age_s)
            away = None
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        except ConnectionError as error:
            if away is None:
                _warn(f"{error}; dropping samples until it is back")
            away = error
    if away is not None:
        raise RunError(f"the last sample was not published: {away}")


def _receive(client: Client, flow: str | None, timeout_s: float) -> Update:
    deadline = time.monotonic() + timeout_s
    warned = False
    while True:
        try:
            if update := client.receive(flow, timeout_s=deadline - time.monotonic()):
                return update
        except ConnectionError as error:
            if not warned:
                _warn(f"{error}; waiting for it")
            warned = True
            time.sleep(_RETRY_S)
        if time.monotonic() >= deadline:
            raise RunError(
                f"no update in {timeout_s:g} s; check that an application publishes at the "
                "source, and see `freshslot status`"
            )


def _wait_for_reader() -> None:
    """A pipe would queue 64 kB of ageing updates for a slow reader; let it hold only one."""
    try:
        pipe = sys.stdout.fileno()
    except OSError:
        return
    if stat.S_ISFIFO(os.fstat(pipe).st_mode):
        reader_left = select.poll()
        reader_left.register(pipe, select.POLLERR)
        while any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4))):
            if reader_left.poll(_READER_POLL_S * 1000):
                raise BrokenPipeError


def _formatted(update: Update, style: str, terminal: bool) -> bytes:
    if style == "json":
        try:
            text: str | None = update.payload.decode()
        except UnicodeDecodeError:
            text = None
        fields = {
            "flow": update.flow,
            "age_seconds": round(update.age_s, 6),
            "text": text,
            "base64": base64.b64encode(update.payload).decode(),
        }
        return json.dumps(fields).encode() + b"\n"
    payload = update.payload
    if terminal:
        # Bytes from another machine must not drive this one's terminal.
        shown = payload.decode(errors="backslashreplace")
        payload = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown).encode()
    return payload + b"\n" if style == "line" else payload


def _warn(message: str) -> None:
    print(f"freshslot-agent: {message}", file=sys.stderr)
