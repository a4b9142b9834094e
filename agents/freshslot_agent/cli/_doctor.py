"""`freshslot-agent doctor`: can this node hold its slots, and if not, what to change."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from freshslot_agent._errors import RunError
from freshslot_agent.node._config import _SHARE_OF_WINDOW_ON_AIR
from freshslot_agent.protocol._frame import OVERHEAD_BYTES
from freshslot_agent.radios._base import Radio
from freshslot_agent.runtime._durations import positive_seconds
from freshslot_agent.runtime._reactor import Reactor, monotonic_us

_NETWORK_INTERFACES = "/sys/class/net"
_TIMER_PERIOD_US = 2000
_TIMER_SAMPLES = 500
_ROUND_TRIPS = 50
# A scenario's default: this share of the slot stays silent at each end.
_GUARD_SHARE = 0.1
_SMALL_PAYLOAD_BYTES = 32
# Power save holds frames until a beacon, which comes every 102 ms by default.
_SLEEPY_ROUND_TRIP_US = 40_000


class Finding(NamedTuple):
    check: str
    status: str
    """`ok`, `warning` (it works, but worse than it could), `failed` or `skipped`."""
    detail: str
    remedies: Sequence[str] = ()


def configure(parser: argparse.ArgumentParser) -> None:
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
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run(args: argparse.Namespace) -> int:
    from freshslot_agent.radios._registry import make_radio
    from freshslot_agent.runtime._keys import load_key
    from freshslot_agent.runtime._link import measure_round_trips

    slot_us = round(args.slot * 1e6)
    radio = make_radio(args.radio) if args.radio else None
    key = load_key(args.key) if args.key else None
    round_trip = Finding("round trip", "skipped", "give --controller to check it")
    if args.controller:
        try:
            trips_us = measure_round_trips(args.controller, key, args.insecure, _ROUND_TRIPS)
            round_trip = judge_round_trips(trips_us, slot_us)
        except RunError as error:
            round_trip = Finding("round trip", "failed", "no answer", [str(error)])
    findings = [
        judge_timer(measure_lateness_us(), slot_us),
        check_power_save(),
        check_radio(radio, slot_us),
        round_trip,
    ]
    healthy = all(finding.status != "failed" for finding in findings)
    if args.json:
        checks = [finding._asdict() for finding in findings]
        print(json.dumps({"ok": healthy, "slot_seconds": args.slot, "checks": checks}))
    else:
        print("\n".join(line for finding in findings for line in _lines(finding)))
    return 0 if healthy else 1


def measure_lateness_us() -> list[int]:
    """Waits in the way that the agent waits for its slot."""
    lateness_us = []
    with contextlib.closing(Reactor()) as reactor:
        for _ in range(_TIMER_SAMPLES):
            due_us = monotonic_us() + _TIMER_PERIOD_US
            while (left_us := due_us - monotonic_us()) > 0:
                reactor.wait(left_us)
            lateness_us.append(-left_us)
    return lateness_us


def judge_timer(lateness_us: Sequence[int], slot_us: int) -> Finding:
    guard_us = slot_us * _GUARD_SHARE
    late = sum(each > guard_us for each in lateness_us) / len(lateness_us)
    detail = f"wakes late by {_spread(lateness_us)}"
    if late <= 0.01:
        return Finding("timer", "ok", detail)
    enough_ms = math.ceil(_quantile(lateness_us, 0.99) / _GUARD_SHARE / 1000)
    return Finding(
        "timer",
        "warning" if late <= 0.25 else "failed",
        f"{detail}; {late:.0%} of wake-ups overran a guard time of {_ms(guard_us)}",
        [
            "Start the agent with --realtime 20, and stop other busy programs. "
            "To see the effect first, run this check under: sudo chrt --fifo 20",
            f"Or lengthen the slot to {enough_ms} ms.",
        ],
    )


def check_power_save() -> Finding:
    """Every Wi-Fi interface, since the one that reaches the controller matters as well."""
    from freshslot_agent.radios._wifi import _iw

    states = {name: _iw("dev", name, "get", "power_save") or "" for name in _wifi_interfaces()}
    if not states:
        return Finding("power save", "ok", "this machine has no Wi-Fi interface")
    if on := [name for name, state in states.items() if "save: on" in state]:
        remedies = [f"Run: sudo iw dev {name} set power_save off" for name in on]
        remedies.append(
            "To keep it off under NetworkManager: "
            "sudo nmcli connection modify NAME 802-11-wireless.powersave disable"
        )
        detail = f"on for {', '.join(on)}, which can hold a grant or a frame for 100 ms"
        return Finding("power save", "warning", detail, remedies)
    if unknown := [name for name, state in states.items() if "save: off" not in state]:
        remedy = f"Install iw, and see what `iw dev {unknown[0]} get power_save` says."
        return Finding("power save", "warning", f"unknown for {', '.join(unknown)}", [remedy])
    return Finding("power save", "ok", f"off for {', '.join(states)}")


def _wifi_interfaces() -> list[str]:
    try:
        names = sorted(os.listdir(_NETWORK_INTERFACES))
    except OSError:
        return []
    return [name for name in names if os.path.exists(f"{_NETWORK_INTERFACES}/{name}/phy80211")]


def check_radio(radio: Radio | None, slot_us: int) -> Finding:
    if radio is None:
        return Finding("radio", "skipped", "give --radio to check it")
    try:
        radio.open()
        advice = radio.advice()
    except OSError as error:
        remedy = "Check the --radio options, and that no running agent holds the device."
        return Finding("radio", "failed", f"cannot open it: {error.strerror or error}", [remedy])
    finally:
        radio.close()
    share_on_air = (1 - 2 * _GUARD_SHARE) * _SHARE_OF_WINDOW_ON_AIR
    room_s = slot_us * share_on_air / 1e6
    fitting = next((size for size in range(radio.mtu, 0, -1) if radio.airtime_s(size) <= room_s), 0)
    carried = max(0, fitting - OVERHEAD_BYTES)
    detail = f"opens; a slot of {_ms(slot_us)} carries {carried} bytes of payload"
    if radio.mtu <= OVERHEAD_BYTES:
        advice = [f"Raise the MTU: header and tag alone take {OVERHEAD_BYTES} bytes.", *advice]
    elif fitting < (small := min(OVERHEAD_BYTES + _SMALL_PAYLOAD_BYTES, radio.mtu)):
        needed_ms = math.ceil(1000 * radio.airtime_s(small) / share_on_air)
        remedy = (
            f"For {small - OVERHEAD_BYTES} bytes in one frame, lengthen the slot to "
            f"{needed_ms} ms, or raise the bit rate."
        )
        advice = [remedy, *advice]
    status = "failed" if not carried else "warning" if advice else "ok"
    return Finding("radio", status, detail, advice)


def judge_round_trips(trips_us: Sequence[int], slot_us: int) -> Finding:
    detail = _spread(trips_us)
    usual_worst_us = _quantile(trips_us, 0.9)
    remedies = []
    if usual_worst_us > slot_us:
        remedies.append(
            f"That spans {math.ceil(usual_worst_us / slot_us)} slots, so the controller must grant "
            "ahead on predicted ages. Wire the control path, or lengthen the slot."
        )
    if usual_worst_us > _SLEEPY_ROUND_TRIP_US:
        remedies.append("Delays this long suggest Wi-Fi power save, here or at the controller.")
    return Finding("round trip", "warning" if remedies else "ok", detail, remedies)


def _quantile(values: Sequence[int], share: float) -> int:
    return sorted(values)[math.ceil(share * len(values)) - 1]


def _spread(values_us: Sequence[int]) -> str:
    median, high, worst = (_ms(_quantile(values_us, share)) for share in (0.5, 0.9, 1))
    return f"{median} (median), {high} (90%), {worst} (worst)"


def _ms(microseconds: float) -> str:
    return f"{microseconds / 1000:.2f}".rstrip("0").rstrip(".") + " ms"


def _lines(finding: Finding) -> list[str]:
    indent = " " * 20
    lines = [f"{finding.status:<8}{finding.check:<12}{finding.detail}"]
    for remedy in finding.remedies:
        lines += textwrap.wrap(
            remedy, 100, initial_indent=f"{indent}- ", subsequent_indent=f"{indent}  "
        )
    return lines
