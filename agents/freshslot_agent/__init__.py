"""The freshslot node agent. Only the names in `__all__` are public."""

from freshslot_agent._errors import InputError, RunError
from freshslot_agent._version import __version__
from freshslot_agent.apps._client import Client, Update
from freshslot_agent.radios._base import Peer, Radio

__all__ = ["Client", "InputError", "Peer", "Radio", "RunError", "Update", "__version__"]
