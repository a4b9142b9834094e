"""What a table or a plot carries, so that it can be made again."""

import json
from dataclasses import dataclass

from freshslot.scenario.data import to_data
from freshslot.scenario.model import Scenario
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


def one_line(scenario: Scenario) -> str:
    """Return the scenario as JSON, with its traces and movements in it. It loads as a file."""
    return json.dumps(to_data(scenario), ensure_ascii=False, separators=(",", ":"))
