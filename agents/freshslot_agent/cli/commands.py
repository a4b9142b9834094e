"""Run `freshslot-agent publish`, `subscribe` and `doctor`."""

from __future__ import annotations

import argparse
import base64
import json
import math
import os
import sys
import textwrap
import time
from functools import partial

from freshslot_agent.apps import pipes
from freshslot_agent.apps.client import Update
from freshslot_agent.doctor import DEFAULT_LISTEN_S, Finding, examine
from freshslot_agent.errors import InputError
from freshslot_agent.quantities import positive_seconds, seconds
from freshslot_agent.radios.registry import make_radio
from freshslot_agent.runtime.keys import load_key
from freshslot_agent.runtime.streams import name_argument

_HEADWAY_S = 30.0


def configure_publish(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without TEXT or --file, each line of standard input is a sample."
    sample = parser.add_mutually_exclusive_group()
    sample.add_argument("text", nargs="?", metavar="TEXT", help="publish this text, once")
    sample.add_argument(
        "--file", metavar="FILE", help="publish a whole file, once; - is standard input"
    )
    add_agent(parser, "the flow (default: the only one that starts at this node)")
    parser.add_argument(
        "--age",
        type=seconds,
        default=0.0,
        metavar="TIME",
        help="how old a sample already is when it is read, such as 40ms (default: 0s)",
    )
    parser.add_argument(
        "--topic", type=name_argument, metavar="T", help="replace only this topic's sample"
    )
    parser.add_argument(
        "--reliable",
        action="store_true",
        help="deliver each one once and in order, and wait until that is confirmed",
    )
    parser.add_argument(
        "--lifetime",
        type=positive_seconds,
        metavar="TIME",
        help="with --reliable: no subscriber gets a message that is older than this",
    )
    parser.add_argument(
        "--timeout",
        type=seconds,
        metavar="TIME",
        help=f"with --reliable: fail after this long without headway (default: {_HEADWAY_S:g}s)",
    )


def run_publish(args: argparse.Namespace) -> int:
    if not args.reliable and (args.lifetime, args.timeout) != (None, None):
        raise InputError("--lifetime and --timeout are for reliable messages; add --reliable")
    payload = None
    if args.text is not None or args.file is not None:
        payload = os.fsencode(args.text) if args.file is None else pipes.read_file(args.file)
    sampled_at = time.monotonic() - args.age
    with pipes.connect(args.node, args.socket) as client:
        publish = partial(
            client.publish,
            flow=args.flow,
            topic=args.topic,
            reliable=args.reliable,
            lifetime_s=args.lifetime,
        )
        if args.reliable:
            pipe = pipes.MessagePipe(client, _HEADWAY_S if args.timeout is None else args.timeout)
            pipe.send_all(
                (partial(publish, x, sampled_at=time.monotonic() - args.age) for x in pipes.lines())
                if payload is None
                else [partial(publish, payload, sampled_at=sampled_at)]
            )
        elif payload is None:
            pipes.publish_lines(client, args.flow, args.topic, args.age)
        else:
            pipes.once_started(partial(publish, payload, sampled_at=sampled_at))
    return 0


def configure_subscribe(parser: argparse.ArgumentParser) -> None:
    add_agent(parser, "the flow (default: all that end at this node)")
    parser.add_argument(
        "--topic",
        type=name_argument,
        metavar="T",
        help="only this topic; a final * stands for any ending (default: all)",
    )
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
    with pipes.connect(args.node, args.socket) as client:
        while written != args.count:
            pipes.wait_for_reader()
            update = pipes.receive(client, args.flow, args.topic, args.timeout)
            sys.stdout.buffer.write(_formatted(update, args.format, sys.stdout.isatty()))
            sys.stdout.buffer.flush()
            written += 1
    return 0


def add_agent(parser: argparse.ArgumentParser, flow_help: str) -> None:
    agent = parser.add_mutually_exclusive_group()
    agent.add_argument(
        "--node", type=name_argument, metavar="NAME", help="the agent's node, if several run here"
    )
    agent.add_argument("--socket", metavar="PATH", help="the socket, if the agent was given one")
    parser.add_argument("--flow", type=name_argument, metavar="NAME", help=flow_help)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _formatted(update: Update, style: str, terminal: bool) -> bytes:
    if style == "json":
        try:
            text: str | None = update.payload.decode()
        except UnicodeDecodeError:
            text = None
        fields = {
            "flow": update.flow,
            "topic": update.topic,
            "reliable": update.reliable,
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


def configure_doctor(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Nothing is transmitted. The exit status is 1 if a check fails."
    parser.add_argument("--controller", metavar="ENDPOINT", help="time round trips to this daemon")
    access = parser.add_mutually_exclusive_group()
    access.add_argument("--key", metavar="FILE", help="this node's key")
    access.add_argument("--insecure", action="store_true", help="reach the daemon without a key")
    parser.add_argument("--radio", metavar="SPEC", help="open this radio and check its settings")
    parser.add_argument(
        "--slot",
        type=positive_seconds,
        default=0.01,
        metavar="TIME",
        help="the slot length to judge against (default: 10ms)",
    )
    parser.add_argument(
        "--listen",
        type=seconds,
        default=DEFAULT_LISTEN_S,
        metavar="TIME",
        help=f"how long to listen to the radio; 0s skips it (default: {DEFAULT_LISTEN_S:g}s)",
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run_doctor(args: argparse.Namespace) -> int:
    radio = make_radio(args.radio) if args.radio else None
    key = load_key(args.key) if args.key else None
    findings = examine(
        round(args.slot * 1e6), radio, args.controller, key, args.insecure, args.listen
    )
    healthy = all(finding.status != "failed" for finding in findings)
    if args.json:
        checks = [finding._asdict() for finding in findings]
        print(json.dumps({"ok": healthy, "slot_seconds": args.slot, "checks": checks}))
    else:
        print("\n".join(line for finding in findings for line in _lines(finding)))
    return 0 if healthy else 1


def _lines(finding: Finding) -> list[str]:
    indent = " " * 23
    lines = [f"{finding.status:<8}{finding.check:<15}{finding.detail}"]
    for remedy in finding.remedies:
        lines += textwrap.wrap(
            remedy, 100, initial_indent=f"{indent}- ", subsequent_indent=f"{indent}  "
        )
    return lines
