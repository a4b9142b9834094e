"""Run `freshslot-agent bridge`."""

from __future__ import annotations

import argparse
import os
import socket
import zlib
from pathlib import Path

from freshslot_agent.apps.protocol import checked_topic
from freshslot_agent.bridges.base import BaseBridge, Drops, HostPort, log
from freshslot_agent.bridges.libraries import LIBRARIES, load_library
from freshslot_agent.bridges.running import BridgeRunner, BridgeSettings
from freshslot_agent.bridges.udp import UdpBridge
from freshslot_agent.cli.commands import add_agent
from freshslot_agent.errors import InputError
from freshslot_agent.quantities import positive_seconds
from freshslot_agent.runtime.logs import configure_logging
from freshslot_agent.runtime.process import StopRequest
from freshslot_agent.runtime.streams import name_argument

_LOOPBACK = "127.0.0.1"
_EITHER_FLOW = "a flow that starts or ends at this node (default: the only one that starts here)"


def configure_bridge(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", metavar="KIND", required=True)

    def add_kind(name: str, summary: str, lifetime: str | None = None) -> argparse.ArgumentParser:
        kind = kinds.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        kind.epilog = f"An address without a host, such as 5000, is on {_LOOPBACK}."
        add_agent(kind, "the flow" if name == "udp" else _EITHER_FLOW)
        if name != "udp":
            kind.add_argument(
                "--back",
                type=name_argument,
                metavar="NAME",
                help="the flow for the other direction (default: found from --flow)",
            )
        kind.add_argument(
            "--lifetime",
            type=positive_seconds,
            default=lifetime,
            metavar="TIME",
            help=f"pass on nothing that is older than this (default: {lifetime or 'no limit'})",
        )
        kind.add_argument("--log-json", action="store_true", help="log one JSON object a line")
        kind.set_defaults(back=None)
        return kind

    _configure_udp(add_kind("udp", "datagrams in on one node, and out on another"))
    _configure_mavlink(add_kind("mavlink", "MAVLink over UDP, in both directions", "30s"))
    _configure_mqtt(add_kind("mqtt", "chosen topics between MQTT brokers"))
    _configure_zenoh(add_kind("zenoh", "chosen keys between Zenoh networks"))


def _configure_udp(parser: argparse.ArgumentParser) -> None:
    _add_addresses(parser, listen="publish the datagrams that come here", send="send updates here")
    parser.add_argument(
        "--topic", type=name_argument, default="", metavar="T", help="use this topic of the flow"
    )
    parser.add_argument(
        "--reliable", action="store_true", help="with --listen: deliver every datagram, in order"
    )


def _configure_mavlink(parser: argparse.ArgumentParser) -> None:
    _add_addresses(
        parser,
        listen="the program sends here (its `udpout`), and is answered",
        send="the program listens here (its `udpin`)",
    )
    _add_list(parser, "--reliable", "MESSAGE", "carry this kind reliably too, by name or number")


def _configure_mqtt(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--broker",
        type=_address,
        default="1883",
        metavar="HOST:PORT",
        help="an MQTT 5 broker (default: %(default)s)",
    )
    _add_list(parser, "--topic", "FILTER", "carry these topics away from this broker")
    parser.add_argument("--username", metavar="NAME", help="log in to the broker")
    parser.add_argument("--password-file", metavar="FILE", help="its first line is the password")


def _configure_zenoh(parser: argparse.ArgumentParser) -> None:
    _add_addresses(parser, listen="be a router here", connect="be a client of this router")
    _add_list(parser, "--key", "EXPR", "carry the newest sample of these keys away from here")
    _add_list(parser, "--reliable", "EXPR", "carry every sample of these keys, in order")


def _add_addresses(parser: argparse.ArgumentParser, **helps: str) -> None:
    either = parser.add_mutually_exclusive_group(required=True)
    for name, text in helps.items():
        either.add_argument(f"--{name}", type=_address, metavar="HOST:PORT", help=text)


def _add_list(parser: argparse.ArgumentParser, flag: str, metavar: str, text: str) -> None:
    parser.add_argument(
        flag,
        type=name_argument,
        action="append",
        default=[],
        metavar=metavar,
        help=f"{text}; may be repeated",
    )


def _address(text: str) -> HostPort:
    host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]") or _LOOPBACK
    try:
        host.encode("idna")
        # An IPv6 address has several colons, and `udp:HOST` only one.
        if 0 < int(port) < 2**16 and "/" not in host and host.count(":") != 1:
            return HostPort(host, int(port))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an address, such as 127.0.0.1:14550")


def run_bridge(args: argparse.Namespace) -> int:
    stop, drops = StopRequest(), Drops()
    configure_logging(args.log_json)
    if args.back is not None and args.flow is None:
        raise InputError("--back names the flow that opposes --flow; give both")
    settings = BridgeSettings(args.node, args.socket, args.flow, args.back, args.lifetime)
    BridgeRunner(_make_bridge(args, drops), settings).run(lambda: stop.requested)
    counts = ", ".join(f"{cause} {count}" for cause, count in sorted(drops.counts().items()))
    log.info("stopped%s", counts and f"; dropped {counts}")
    return 0


def _make_bridge(args: argparse.Namespace, drops: Drops) -> BaseBridge:
    if args.kind in LIBRARIES:
        load_library(args.kind)
    if args.kind == "mqtt":
        from freshslot_agent.bridges.mqtt import MqttBridge

        return MqttBridge(drops, args.broker, args.topic, _client_id(args), _login(args))
    is_listening = args.listen is not None
    if args.kind == "zenoh":
        from freshslot_agent.bridges.zenoh import ZenohBridge

        address = args.listen or args.connect
        return ZenohBridge(drops, address, is_listening, args.key, args.reliable)
    if args.kind == "mavlink":
        from freshslot_agent.bridges.mavlink import MavlinkBridge

        return MavlinkBridge(drops, args.listen or args.send, is_listening, args.reliable)
    topic = checked_topic(args.topic)
    return UdpBridge(drops, args.listen or args.send, is_listening, topic, args.reliable)


def _client_id(args: argparse.Namespace) -> str:
    """The same command finds its session at the broker again, and any other gets its own."""
    identity = socket.gethostname(), args.node, args.socket, args.flow, sorted(args.topic)
    return f"freshslot-{zlib.crc32(os.fsencode(repr(identity))):08x}"


def _login(args: argparse.Namespace) -> tuple[str, str | None] | None:
    if args.password_file is None:
        return None if args.username is None else (args.username, None)
    if args.username is None:
        raise InputError("--password-file needs --username")
    try:
        return args.username, Path(args.password_file).read_text("utf-8").partition("\n")[0]
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"--password-file {args.password_file}: {cause}") from None
