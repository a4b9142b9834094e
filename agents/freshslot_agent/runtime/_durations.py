"""Times on the command lines, as argparse types."""

from __future__ import annotations

import argparse
import math
import re

# Both the micro sign and the Greek letter, which look alike.
_UNIT_SECONDS = {
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
}
_TIME = r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*(\w+)\s*"


def seconds(text: str) -> float:
    """From text such as `40ms` or `1.5 h`. Zero is allowed."""
    match = re.fullmatch(_TIME, text.lower())
    if match and match[2] in _UNIT_SECONDS:
        value = float(match[1]) * _UNIT_SECONDS[match[2]]
        if value * 1e6 < math.inf:  # callers count in whole microseconds
            return value
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a time; give a number and a unit, such as 10ms, 20s or 2h"
    )


def positive_seconds(text: str) -> float:
    value = seconds(text)
    if value < 1e-6:
        raise argparse.ArgumentTypeError(
            f"{text!r} is too short; give a positive time, such as 10ms, 20s or 2h"
        )
    return value
