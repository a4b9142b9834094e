"""The freshslot node agent. Only the names in `__all__` are public."""

from freshslot_agent.apps.client import Client, Update
from freshslot_agent.apps.protocol import DeliveryError, QueueFullError
from freshslot_agent.errors import InputError, RunError
from freshslot_agent.radios.base import Peer, Radio
from freshslot_agent.version import __version__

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
