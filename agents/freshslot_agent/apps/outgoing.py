"""A program hands its agent a reliable message in this form."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple


class OutgoingMessage(NamedTuple):
    topic: str
    payload: bytes
    sampled_us: int
    lifetime_us: int
    """With 0, the message never expires."""
    on_receipt: Callable[[str | None], None]
    """This is called with None once the message is confirmed, and with each failure's reason."""
