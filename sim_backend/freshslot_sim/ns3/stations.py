"""The Wi-Fi stations that an ns-3 program is to set up. `stations.h` reads their description."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from freshslot_sim.air import Ends

STRONG_DB = 70.0
"""This path loss leaves a signal well above the level at which a station senses it."""
UNHEARD_DB = 1000.0


class Band(NamedTuple):
    standard: str
    """This is the letter after 802.11, which is `a` or `g`."""
    broadcast_mbits: int
    unicast_mbits: int
    unicast_exponent: float = 1.0
    """A unicast gets through with the link's reliability to this power."""


BANDS = {"wifi-2.4": Band("g", 1, 54), "wifi-5": Band("a", 6, 54)}


class Stations(NamedTuple):
    band: Band
    names: Sequence[str]
    loss_db: Mapping[Ends, float]
    """Stations without a path loss between them hear nothing of each other."""

    def numbers(self) -> dict[str, int]:
        """ns-3 knows stations only by number, so no text of a user's ever reaches it."""
        return {name: number for number, name in enumerate(self.names)}

    def describe(self, seed: int, reliabilities: Mapping[Ends, float]) -> str:
        """A path that has no reliability disturbs its receiver, but carries no frame."""
        numbers = self.numbers()
        lines = [" ".join(map(str, [*self.band, seed, len(self.names), len(self.loss_db)]))]
        lines += [
            f"{numbers[sender]} {numbers[hearer]} {loss} {reliabilities.get((sender, hearer), 0)}"
            for (sender, hearer), loss in self.loss_db.items()
        ]
        return "\n".join(lines) + "\n"
