"""The ns-3 program, and the paths between its stations."""

import hashlib
import itertools
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
BUILD = HERE.parents[2] / "build" / "ns3"
LIBRARIES = ("wifi", "propagation", "mobility", "network", "core")
STRONG_DB = 70
"""A loss that leaves a signal well above the level at which a station senses the channel busy."""


@cache
def program():
    """Compiled on first use. Debian's pkg-config files for ns-3 do not work."""
    sources = b"".join(path.read_bytes() for path in sorted([*HERE.glob("*.h"), HERE / "main.cc"]))
    binary = BUILD / hashlib.sha256(sources).hexdigest()[:16]
    if not binary.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        unfinished = binary.with_suffix(".part")
        command = ["g++", "-std=c++17", "-O1", HERE / "main.cc", "-o", unfinished]
        subprocess.run([*command, *(f"-lns3-{name}" for name in LIBRARIES)], check=True)
        unfinished.rename(binary)
    return binary


class RadioPath(NamedTuple):
    loss_db: float
    reliability: float = 1.0
    """The share of frames kept, of those that ns-3 decodes."""


class Air(NamedTuple):
    """Stations without a path between them hear nothing of each other."""

    names: list[str]
    paths: dict[tuple[str, str], RadioPath]

    @classmethod
    def of(cls, scenario, all_sense=False):
        """Linked nodes sense and disturb each other in full, however lossy their link is."""
        names = [node.name for node in scenario.nodes]
        everyone = itertools.permutations(names, 2) if all_sense else ()
        paths = dict.fromkeys(everyone, RadioPath(STRONG_DB))
        for link in scenario.links:
            paths[link.sender, link.receiver] = RadioPath(STRONG_DB, link.reliability)
        return cls(names, paths)

    def among(self, names):
        paths = {ends: path for ends, path in self.paths.items() if set(ends) <= set(names)}
        return Air([name for name in self.names if name in names], paths)

    def describe(self, seed):
        number = self.names.index
        lines = [f"{seed} {len(self.names)} {len(self.paths)}"]
        lines += [
            f"{number(sender)} {number(receiver)} {path.loss_db} {path.reliability}"
            for (sender, receiver), path in self.paths.items()
        ]
        return "\n".join(lines) + "\n"
