"""Room in shared arrays for each flow's rows, which change in number when it is rerouted."""

from collections.abc import Sequence

import numpy as np

from freshslot.planner.compiled._jit import Struct


class Segments:
    def __init__(self) -> None:
        self._fields: list[tuple[Struct, str]] = []
        self._room: dict[int, range] = {}
        self._used = 0
        self._capacity = 0

    def add_fields(self, struct: Struct, names: Sequence[str]) -> None:
        """Have these arrays grow with the segments. Growing replaces them, so keep no copy."""
        for name in names:
            self._fields.append((struct, name))
            setattr(struct, name, np.zeros(self._capacity))

    def place(self, flow: int, rows: int) -> slice:
        room = self._room.get(flow, range(0))
        if rows > len(room):
            # Spare rows make moves rare, and bound what abandoned segments waste.
            room = self._room[flow] = range(self._used, self._used + rows + rows // 2 + 1)
            self._used = room.stop
        if self._used > self._capacity:
            self._capacity = 2 * self._used
            for struct, name in self._fields:
                old = getattr(struct, name)
                new = np.zeros(self._capacity, old.dtype)
                new[: len(old)] = old
                setattr(struct, name, new)
        return slice(room.start, room.start + rows)
