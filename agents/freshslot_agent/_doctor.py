"""Can this node hold its slots, and if not, what to change."""

from __future__ import annotations

import contextlib
import math
import os
import select
import time
from collections.abc import Sequence
from typing import NamedTuple

from freshslot_agent._errors import RunError
from freshslot_agent.node._config import _SHARE_OF_WINDOW_ON_AIR
from freshslot_agent.protocol import _frame
from freshslot_agent.protocol._frame import OVERHEAD_BYTES
from freshslot_agent.radios import _wifi
from freshslot_agent.radios._base import Radio
from freshslot_agent.radios._examined import ExaminedRadio
from freshslot_agent.runtime._keys import Key
from freshslot_agent.runtime._link import measure_round_trips
from freshslot_agent.runtime._reactor import Reactor, monotonic_us

_NETWORK_INTERFACES = "/sys/class/net"
_TIMER_PERIOD_US = 2000
_TIMER_SAMPLES = 500
_ROUND_TRIPS = 50
_DEVICE_CHECK_S = 1.0
DEFAULT_LISTEN_S = 3.0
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


def examine(
    slot_us: int,
    radio: Radio | None,
    controller: str | None,
    key: Key | None,
    insecure: bool,
    listen_s: float = DEFAULT_LISTEN_S,
) -> list[Finding]:
    round_trip = Finding("round trip", "skipped", "give --controller to check it")
    if controller:
        try:
            trips_us = measure_round_trips(controller, key, insecure, _ROUND_TRIPS)
            round_trip = judge_round_trips(trips_us, slot_us)
        except RunError as error:
            round_trip = Finding("round trip", "failed", "no answer", [str(error)])
    timer = judge_timer(measure_lateness_us(), slot_us)
    # Listening comes first, because a radio's advice draws on what it has heard.
    reception = check_reception(radio, listen_s)
    findings = [timer, check_power_save(), check_radio(radio, slot_us), round_trip, reception]
    if isinstance(radio, ExaminedRadio) and radio.is_lora:
        remedy = (
            "Put your band's limit in the scenario, as in `duty_cycle: 1%` for most of the "
            "868 MHz band in Europe. The doctor cannot see whether it is there."
        )
        detail = "unless the scenario limits it, one LoRa node may get every slot"
        findings.append(Finding("duty cycle", "warning", detail, [remedy]))
    return findings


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
    states = {name: _wifi.iw("dev", name, "get", "power_save") or "" for name in _wifi_interfaces()}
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


def check_reception(radio: Radio | None, listen_s: float) -> Finding:
    if radio is None or not listen_s:
        return Finding("reception", "skipped", "give --radio, and time to --listen, to check it")
    with contextlib.closing(radio):
        try:
            radio.open()
        except OSError:
            return Finding("reception", "skipped", "the radio does not open")
        try:
            ours, others = _listen(radio, listen_s)
        except OSError as error:
            return Finding(
                "reception", "failed", "the radio failed", [error.strerror or str(error)]
            )
    detail = f"{ours} freshslot frames in {listen_s:g} s"
    if isinstance(radio, ExaminedRadio) and (defects := radio.defects()):
        return Finding("reception", "failed", detail, defects)
    if garbage := others + radio.malformed:
        remedy = (
            "Check that nothing else uses this channel or port, and that the device hands over "
            "exactly the bytes that were sent."
        )
        detail += f", and {garbage} messages of garbage or from other networks"
        status = (
            "ok" if ours > garbage else "failed" if radio.malformed > ours + others else "warning"
        )
        return Finding("reception", status, detail, [] if status == "ok" else [remedy])
    if not ours:
        remedy = (
            "That is as it should be if no other node sends. Otherwise check the channel, the "
            "antenna and the modem's mode, or --listen for longer."
        )
        return Finding("reception", "warning", f"the radio was silent for {listen_s:g} s", [remedy])
    return Finding("reception", "ok", detail)


def _listen(radio: Radio, listen_s: float) -> tuple[int, int]:
    """How many frames had freshslot's form, and how many did not."""
    ours = others = 0
    end_s = time.monotonic() + listen_s
    check_s = time.monotonic() + _DEVICE_CHECK_S
    while (now_s := time.monotonic()) < end_s:
        if now_s >= check_s:
            radio.check_device()
            check_s = now_s + _DEVICE_CHECK_S
        if select.select([radio.fileno()], [], [], min(end_s, check_s) - now_s)[0]:
            for frame in radio.receive():
                known = _frame.parse(frame) is not None
                ours, others = ours + known, others + (not known)
    return ours, others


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
