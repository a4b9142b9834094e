"""Reads a driver's `key=value` options, with errors that name the option and its bounds."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from freshslot_agent.errors import InputError

_NUMBER_AND_UNIT = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(.*)", re.ASCII)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_BITS_PER_SECOND = {
    prefix + unit: scale
    for prefix, scale in _PREFIXES.items()
    for unit in ("", "bit", "bit/s", "bps")
}
_HERTZ = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "hz")}


def suggest(word: str, known: Iterable[str]) -> str:
    import difflib

    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]}?)" if close else ""


class Options:
    def __init__(self, radio: str, given: Mapping[str, str], known: Sequence[str]) -> None:
        self._radio = radio
        self._given = given
        for key in given:
            if key not in known:
                raise self.error(
                    f"unknown option {key!r}{suggest(key, known)}. "
                    f"Its options are {', '.join(known)}"
                )

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def error(self, message: str) -> InputError:
        return InputError(f"radio {self._radio}: {message}")

    def refuse(self, key: str, wanted: str) -> InputError:
        return self.error(f"{key} must be {wanted}, not {self._given[key]!r}")

    def text(self, key: str, default: str) -> str:
        value = self._given.get(key, default)
        if not value.isprintable():
            raise self.refuse(key, "printable text")
        return value

    def required(self, key: str, example: str) -> str:
        if key not in self._given:
            raise self.error(f"{key} is missing. Write --radio {self._radio}:{key}={example}")
        return self.text(key, example)

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """Return one of `choices`, of which the first is the default."""
        value = self._given.get(key, choices[0]).lower()
        if value not in choices:
            raise self.refuse(key, f"one of {', '.join(choices)}")
        return value

    def integer(self, key: str, default: int, lowest: int, highest: int) -> int:
        if key not in self._given:
            return default
        text = self._given[key]
        if not (re.fullmatch(r"[0-9]{1,12}", text) and lowest <= int(text) <= highest):
            raise self.refuse(key, f"a whole number from {lowest} to {highest}")
        return int(text)

    def dbm(self, key: str, default: int, lowest: int, highest: int) -> int:
        match = re.fullmatch(r"([0-9]{1,3})\s*(dbm)?", self._given.get(key, str(default)).lower())
        if not (match and lowest <= int(match[1]) <= highest):
            raise self.refuse(key, f"a whole number of dBm from {lowest} to {highest}")
        return int(match[1])

    def seconds(self, key: str, default: float) -> float:
        if key not in self._given:
            return default
        from freshslot_agent.quantities import Misspelt, seconds  # Its decimals take 0.4 MB.

        with suppress(Misspelt):
            if (value := seconds(self._given[key])) <= 60:
                return value
        raise self.refuse(key, "a time of at most 60 s with its unit, such as 5ms")

    def bits_per_second(self, key: str, default: float, lowest: float = 10) -> float:
        wanted = f"at least {lowest:.0f} bits a second, written like 9600, 50k or 6M"
        return self._quantity(key, default, _BITS_PER_SECOND, lowest, 1e12, wanted)

    def hertz(self, key: str, default: float) -> float:
        wanted = "a frequency of at least 1 kHz, such as 125k"
        return self._quantity(key, default, _HERTZ, 1e3, 1e12, wanted)

    def _quantity(
        self,
        key: str,
        default: float,
        units: Mapping[str, float],
        lowest: float,
        highest: float,
        wanted: str,
    ) -> float:
        if key not in self._given:
            return default
        match = _NUMBER_AND_UNIT.fullmatch(self._given[key].lower())
        if match and (match[2] in units or match[0] == "0"):
            value = float(match[1]) * units.get(match[2], 0)
            if lowest <= value <= highest:
                return value
        raise self.refuse(key, wanted)
