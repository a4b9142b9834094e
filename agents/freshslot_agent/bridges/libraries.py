"""Load the library that a bridge needs, or say how to install it."""

import importlib
import sys
from typing import NamedTuple

from freshslot_agent.errors import RunError


class BridgeLibrary(NamedTuple):
    requirement: str
    module: str
    """A version that is new enough has this module."""


LIBRARIES = {
    "mavlink": BridgeLibrary("pymavlink>=2.4.41", "pymavlink.dialects.v20.all"),
    "mqtt": BridgeLibrary("paho-mqtt>=2.1", "paho.mqtt.enums"),
    "zenoh": BridgeLibrary("eclipse-zenoh>=1.10", "zenoh"),
}


def load_library(kind: str) -> None:
    requirement, module = LIBRARIES[kind]
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise RunError(
            f"the {kind} bridge lacks its library ({error}); "
            f"run: {sys.executable} -m pip install '{requirement}'"
        ) from None
