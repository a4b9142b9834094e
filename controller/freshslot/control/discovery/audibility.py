"""Which senders each node may hear, and so which may spoil what it receives.

Invariant: a sender counts as audible until several of its broadcasts in a row have gone unheard
although nothing disturbed them. It counts as audible again once that finding is out of date.

A set of nodes is an integer, with a bit for each.
"""

from freshslot.node_sets import members

_MISSES_IF_UNKNOWN, _MISSES_IF_HEARD, _MISSES_IF_OUTDATED = 8, 12, 2
"""A sender is out of range after so many misses in a row, once any link from it is dead."""


class Audibility:
    def __init__(self) -> None:
        self.senders: list[int] = []
        """Each node may hear this set of senders."""
        self.has_grown = self.has_shrunk = False
        self._misses_left: list[dict[int, int]] = []
        self._confirmed: list[int] = []
        """Each node has lately failed to hear these senders, or has heard others through them."""

    def add_nodes(self, nodes: int) -> None:
        """Make room for this many nodes in all. Nothing is known of the new ones."""
        known, everyone = len(self.senders), (1 << nodes) - 1
        newcomers = everyone & ~((1 << known) - 1)
        self.senders = [senders | newcomers for senders in self.senders]
        self.senders += [everyone & ~(1 << node) for node in range(known, nodes)]
        self._misses_left += [{} for _ in range(known, nodes)]
        self._confirmed += [0] * (nodes - known)
        self.has_grown = True

    def has_been_missed(self, sender: int, receiver: int) -> bool:
        """Say whether anything speaks against a link that has never been heard."""
        return sender in self._misses_left[receiver] or not self.senders[receiver] >> sender & 1

    def note_heard(self, sender: int, receiver: int) -> None:
        self._misses_left[receiver][sender] = _MISSES_IF_HEARD
        if not self.senders[receiver] >> sender & 1:
            self.senders[receiver] |= 1 << sender
            self.has_grown = True

    def note_missed(self, sender: int, receiver: int) -> bool:
        """Return whether the sender is now out of range."""
        left = self._misses_left[receiver].pop(sender, _MISSES_IF_UNKNOWN) - 1
        if left:
            self._misses_left[receiver][sender] = left
            return False
        self.senders[receiver] &= ~(1 << sender)
        self._confirmed[receiver] |= 1 << sender
        self.has_shrunk = True
        return True

    def confirm(self, senders: int, receiver: int) -> None:
        """These senders have broadcast without troubling the receiver."""
        self._confirmed[receiver] |= senders

    def expire_unconfirmed(self) -> None:
        """Count as audible all that have not been confirmed since the last call."""
        everyone = (1 << len(self.senders)) - 1
        for node, confirmed in enumerate(self._confirmed):
            if outdated := everyone & ~(self.senders[node] | confirmed | 1 << node):
                self.senders[node] |= outdated
                self._misses_left[node] |= dict.fromkeys(members(outdated), _MISSES_IF_OUTDATED)
                self.has_grown = True
        self._confirmed = [0] * len(self.senders)
