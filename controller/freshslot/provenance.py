"""What a table or a plot carries, so that it can be made again."""

import json
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from freshslot.scenario.data import to_data
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.policy import policy_text
from freshslot.scenario.write import time_text
from freshslot_agent import __version__

_CELL_CHARACTERS = 30_000
"""A spreadsheet's cell holds 32,767, and Python's `csv` reads 131,072."""


@dataclass(frozen=True, kw_only=True)
class Provenance:
    version: str = __version__
    command: str = ""
    """This leaves out the flags that change no figure, such as `--csv` and `--workers`."""
    seeds: tuple[int, ...] = ()
    scenario_text: str | None = None
    """This is a whole scenario file on one line, or None if the command generates the network."""

    @property
    def caption(self) -> str:
        seeds = f"seed {self.seeds[0]}" if self.seeds else "no seed"
        if len(self.seeds) > 1:
            seeds = f"seeds {self.seeds[0]} to {self.seeds[-1]}"
        return f"made by freshslot {self.version} with {seeds}: {self.command}"

    def cells(self) -> dict[str, str]:
        """Return CSV cells by column. A long text goes on in `NAME_2`, `NAME_3` and so on."""
        cells = {}
        for name, text in ("command", self.command), ("scenario_text", self.scenario_text or ""):
            for part, start in enumerate(range(0, len(text) or 1, _CELL_CHARACTERS), 1):
                cells[f"{name}_{part}" if start else name] = text[start : start + _CELL_CHARACTERS]
        return cells


def command_line(words: Iterable[str], flags: Mapping[str, object]) -> str:
    """A flag is left out if it is None or False, and stands alone if it is True."""
    line = ["freshslot", *words]
    for flag, value in flags.items():
        if value is True:
            line.append(f"--{flag}")
        elif value is not None and value is not False:
            line += [f"--{flag}", str(value)]
    return shlex.join(line)


def run_command(
    name: str, scenario: Scenario, policy: PolicyChoice, flags: Mapping[str, object]
) -> str:
    """The scenario is called FILE, so that a summary is the same wherever that was read from."""
    slot = "auto" if scenario.slot_is_auto else time_text(scenario.slot_s)
    return command_line([name, "FILE"], {"policy": policy_text(policy), "slot": slot, **flags})


def condition_flags(conditions: Mapping[str, Any]) -> dict[str, object]:
    """Return the flags for these fields of `Conditions`."""
    return {
        "air": conditions.get("air"),
        "control-delay": time_flag(conditions.get("control_delay_s")),
        "host-time": span_flag(conditions.get("host_time_s")),
    }


def time_flag(time_s: float | None) -> str | None:
    return None if time_s is None else time_text(time_s)


def span_flag(ends_s: Iterable[float] | None) -> str | None:
    return None if ends_s is None else "..".join(map(time_text, ends_s))


def one_line(scenario: Scenario) -> str:
    """Return the scenario as JSON, with its traces and movements in it. It loads as a file."""
    return json.dumps(to_data(scenario), ensure_ascii=False, separators=(",", ":"))
