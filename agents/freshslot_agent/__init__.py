"""The freshslot node agent. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from freshslot_agent.apps.protocol import DeliveryError, QueueFullError
from freshslot_agent.errors import InputError, RunError
from freshslot_agent.radios.base import Peer, Radio
from freshslot_agent.version import __version__

if TYPE_CHECKING:
    from freshslot_agent.apps.client import Client, Update

__all__ = [
    "Client",
    "DeliveryError",
    "InputError",
    "Peer",
    "QueueFullError",
    "Radio",
    "RunError",
    "Update",
    "__version__",
]


def __getattr__(name: str) -> object:
    """Load the client only for a program that uses it, since the agent itself does not."""
    if name not in ("Client", "Update"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from freshslot_agent.apps import client

    return getattr(client, name)
