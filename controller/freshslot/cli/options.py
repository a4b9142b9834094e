"""Define the arguments that several commands share."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from freshslot.scenario.limits import LIVE_LAG, PAYLOAD_BYTES, SIMULATED_LAG
from freshslot_agent.internal import add_access_options, positive_seconds, quantities, seconds, wire

DEFAULT_METRICS = "127.0.0.1:9464"
duration = positive_seconds


def whole_number(least: int, most: int = 2**62) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            if least <= int(text) <= most:
                return int(text)
        except ValueError:
            pass
        bounds = f"of {least} or more" if most == 2**62 else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number {bounds}")

    return parse


def payload_size(text: str) -> int:
    if not 0 <= (count := quantities.byte_count(text)) <= PAYLOAD_BYTES:
        raise argparse.ArgumentTypeError(f"{text!r} is out of range; give from 0 to 1 MiB")
    return count


def slot(text: str) -> float | str:
    return "auto" if text.strip().lower() == "auto" else duration(text)


def host_and_port(text: str) -> tuple[str, int]:
    """Parse HOST:PORT. A bare port means loopback."""
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, such as {DEFAULT_METRICS}")
    return host.strip("[]") or "127.0.0.1", int(port)


def split_policies(text: str) -> list[str]:
    """Split a list of policies at each comma that no further parameter follows."""
    return re.split(r",(?![^,:=]*=)", text)


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        metavar="P",
        help="a policy name, `name:key=value,...` or `module:Class` (default: the scenario's)",
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="S", help="random seed (default: 0)"
    )


def add_simulated_lag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lag",
        type=whole_number(0, SIMULATED_LAG),
        metavar="L",
        help="slots whose outcome is still unknown when the next is chosen "
        "(default: 0, or under `slot: auto` the lag that usual hosts would need)",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def add_slot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--slot", type=slot, metavar="T", help="such as 10ms, or `auto` (default: the scenario's)"
    )


def named(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return these flags' values, as keyword arguments of the same names."""
    return {name: getattr(args, name) for name in names}


def add_bind_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind",
        default=wire.DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where agents connect (default: %(default)s)",
    )
    add_access_options(parser, "the controller's")


def add_control_delay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--control-delay",
        type=seconds,
        default=0.0,
        metavar="T",
        help="delay the simulated agents' control messages by this much each way",
    )


def add_run_options(parser: argparse.ArgumentParser, usual_duration: str) -> None:
    """Add the flags of any run of the real controller, in real or in virtual time."""
    add_policy(parser)
    add_slot(parser)
    add = parser.add_argument
    add(
        "--duration",
        type=duration,
        metavar="D",
        help=f"stop after this long, such as 90s or 8h (default: {usual_duration})",
    )
    add(
        "--lag",
        type=whole_number(0, LIVE_LAG),
        metavar="L",
        help="slots in flight when the next is chosen (default: the fewest that work)",
    )
    add("--record", type=Path, metavar="FILE", help="keep every grant and outcome in a new file")
    add(
        "--fixed-links",
        action="store_true",
        help="trust the scenario's reliabilities: no estimates and no probes",
    )
    add_seed(parser)
    add_json(parser)


def run_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of `DaemonOptions` that the file and `add_run_options` give."""
    plain = named(args, "file", "policy", "lag", "seed", "fixed_links", "record")
    return plain | {"slot_s": args.slot, "duration_s": args.duration}


def time_span(text: str) -> tuple[float, float]:
    """Parse LEAST..MOST, or one time for both."""
    least, has_two, most = text.partition("..")
    span = seconds(least), seconds(most if has_two else least)
    if span[0] > span[1]:
        raise argparse.ArgumentTypeError(f"{text!r} must rise, like 50us..150us")
    return span


def add_conditions(parser: argparse.ArgumentParser, about_air: str) -> None:
    """Add the flags that describe an emulated testbed. Each is None unless it is given."""
    add = parser.add_argument
    add(
        "--air",
        metavar="AIR",
        help=f"model, or wifi-2.4 or wifi-5 for a Pi's Wi-Fi in ns-3: {about_air}",
    )
    add(
        "--control-delay",
        type=seconds,
        metavar="T",
        help="how long a control message takes, each way (default: 100us)",
    )
    add(
        "--host-time",
        type=time_span,
        metavar="T[..T]",
        help="how long a node's host takes over each frame that it sends or reads "
        "(default: 50us..150us on Wi-Fi, and 0s on the model air)",
    )


def conditions(args: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of `Conditions` that the flags of `add_conditions` give."""
    fields = {"air": args.air, "control_delay_s": args.control_delay, "host_time_s": args.host_time}
    return {name: value for name, value in fields.items() if value is not None}


def add_length(parser: argparse.ArgumentParser, what: str, usual_duration: str) -> None:
    """Add the two ways to give a simulation's length."""
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--slots",
        type=whole_number(1, 10**12),
        metavar="N",
        help=f"slots in {what}; the first tenth is left out of the means "
        "(default: 100000, or as many as measure every change of the scenario's links)",
    )
    length.add_argument(
        "--duration",
        type=duration,
        metavar="D",
        help=f"the virtual time of {what}, such as 90s or 8h (default: {usual_duration})",
    )


def add_workers(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=whole_number(1, 4096),
        metavar="N",
        help="simulations to run at once (default: one for each core)",
    )
    where.add_argument(
        "--dask", metavar="ADDRESS", help="run on this Dask scheduler's workers: tcp://HOST:PORT"
    )
