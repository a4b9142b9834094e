"""The messages that `ctl` and `doctor` exchange with the controller, without joining."""

from typing import NamedTuple, Optional


class Command(NamedTuple):
    protocol: int
    action: str
    policy: Optional[str] = None
    flow: Optional[str] = None
    to: Optional[str] = None
    value: Optional[str] = None


class Echo(NamedTuple):
    number: int


class Reply(NamedTuple):
    ok: bool
    text: str
