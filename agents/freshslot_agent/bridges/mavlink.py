"""Carry MAVLink both ways: telemetry as topics, and all that must arrive as reliable messages.

Packets pass byte for byte. pymavlink only finds and checks them, and names their kinds.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from pymavlink.dialects.v20 import all as dialect

from freshslot_agent.bridges.base import Drops, HostPort, Outgoing
from freshslot_agent.bridges.datagrams import DatagramBridge
from freshslot_agent.errors import InputError

_PREFIX = "mav/"
_STREAMED = """
    PING RC_CHANNELS_OVERRIDE RADIO_RC_CHANNELS SET_*_TARGET* *GIMBAL* MOUNT_STATUS
    GLOBAL_POSITION_SENSOR OPEN_DRONE_ID_LOCATION OPEN_DRONE_ID_SYSTEM* RANGING_BEACON MLRS_*
"""
"""A kind that names a target system is reliable, but of these only the newest matters."""
_ANSWERS_AND_EVENTS = """
    PARAM_* LOG_* *_ACK *_REPLY *_RESPONSE *_INFORMATION *EVENT *_REQUEST AUTH_KEY
    MISSION_ITEM_REACHED STATUSTEXT SERIAL_CONTROL GPS_RTCM_DATA TERRAIN_DATA ENCAPSULATED_DATA
    DATA_TRANSMISSION_HANDSHAKE CAMERA_TRIGGER CAMERA_IMAGE_CAPTURED BUTTON_CHANGE
    MESSAGE_INTERVAL AVAILABLE_MODES
"""
"""These name no target, and are reliable all the same."""
_INSTANCE_FIELDS = {"ADSB_VEHICLE": "ICAO_address", "AIS_VESSEL": "MMSI"}
"""The dialect marks most of the fields that tell instances apart, but not these."""


class MavlinkBridge(DatagramBridge):
    topic = f"{_PREFIX}*"

    def __init__(
        self, drops: Drops, address: HostPort, is_listening: bool, reliable: Sequence[str] = ()
    ) -> None:
        """`reliable` has further kinds to carry reliably, by name or number."""
        self._reliable = _reliable_kinds() | {_kind_number(name) for name in reliable}
        self._parser = _new_parser()
        super().__init__(drops, address, is_listening)

    def translate(self, datagram: bytes, sampled_at: float) -> Iterator[Outgoing]:
        # A packet may span datagrams, but one that was cut short must not swallow the next ones.
        if self._parser.buf_len() and _begins_with_packet(datagram):
            self.drops.note("malformed", "dropped a packet that was cut short")
            self._parser = _new_parser()
        for message in self._parser.parse_buffer(datagram) or ():
            if isinstance(message, dialect.MAVLink_bad_data):
                self.drops.note("malformed", f"dropped what is not MAVLink: {message.reason}")
                continue
            packet = bytes(message.get_msgbuf())
            system, component, kind, is_signed = _header(packet)
            # A receiver rejects a signed packet that a later one has overtaken.
            if kind in self._reliable or is_signed:
                yield Outgoing(_PREFIX, packet, sampled_at, is_reliable=True)
            else:
                parts = system, component, kind, *_instance(message)
                yield Outgoing(_PREFIX + "/".join(map(str, parts)), packet, sampled_at)


def _new_parser() -> Any:
    parser = dialect.MAVLink(None)
    parser.robust_parsing = True
    return parser


def _begins_with_packet(datagram: bytes) -> bool:
    """Only a known kind has its checksum checked."""
    first = _new_parser().parse_char(datagram)
    return first is not None and first.get_msgId() in dialect.mavlink_map


def _header(packet: bytes) -> tuple[int, int, int, bool]:
    """pymavlink does not read the header of a kind that it does not know."""
    if packet[0] == dialect.PROTOCOL_MARKER_V1:
        return packet[3], packet[4], packet[5], False
    is_signed = bool(packet[2] & dialect.MAVLINK_IFLAG_SIGNED)
    return packet[5], packet[6], int.from_bytes(packet[7:10], "little"), is_signed


def _instance(message: Any) -> list[object]:
    """Two batteries, or setpoints for two vehicles, must not replace each other."""
    own = _INSTANCE_FIELDS.get(message.get_type(), message.instance_field)
    fields = (own, "target", "target_system", "target_component")
    return [getattr(message, field) for field in fields if field in message.get_fieldnames()]


def _reliable_kinds() -> set[int]:
    return {
        number
        for number, kind in dialect.mavlink_map.items()
        if _is_among(kind.msgname, _ANSWERS_AND_EVENTS.split())
        or ("target_system" in kind.fieldnames and not _is_among(kind.msgname, _STREAMED.split()))
    }


def _is_among(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _kind_number(name: str) -> int:
    if name.isdecimal():
        return int(name)
    for number, kind in dialect.mavlink_map.items():
        if kind.msgname == name.upper():
            return int(number)
    raise InputError(f"--reliable: pymavlink knows no message {name!r}; give its name or number")
