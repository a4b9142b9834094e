"""Tells a policy that wants to know what came of each of its grants, as soon as that is sure."""

from collections.abc import Callable

from freshslot.accounting._feed import GrantOutcome
from freshslot.control._outcomes import OpenTransmission, Outcomes


class Feedback:
    def __init__(self, listener: Callable[[GrantOutcome], None]) -> None:
        self._listener = listener
        self._untold: list[tuple[int, int, OpenTransmission]] = []

    def expect(self, slot: int, sender: int, transmission: OpenTransmission) -> None:
        self._untold.append((slot, sender, transmission))

    def tell(self, outcomes: Outcomes) -> None:
        """A grant whose reports never come is told of when its slot is closed, as unknown."""
        waiting, self._untold = self._untold, []
        for slot, sender, each in waiting:
            is_sure = each.is_settled() and (each.result is not None or each.was_sent())
            if is_sure or slot < outcomes.closed_through:
                self._listener(each.closed(slot, sender))
            else:
                self._untold.append((slot, sender, each))
