"""The slots in which a node without carrier sense may be taking its turn, and so must stay free.

Invariant: a node's turns are reserved from the end of the last renewal that it has confirmed,
until the end of the last lease that it was given. Times are the controller's.
"""

from dataclasses import dataclass

from freshslot_agent.internal import wire

_CLOCK_MARGIN_US = 10_000
_LEASE_WITH_DRIFT = 1.001


@dataclass
class _Reservation:
    node: int
    from_us: int
    rounds: dict[int, int]
    """The node may be counting its turns among any of these numbers of nodes. Each maps to the end
    of the renewal that first named it."""
    renewed_until_us: int = 0
    """The latest renewal ends at this time."""
    until_us: int = 0


class ReservedTurns:
    """Nodes are known by name, since a later run must wait for them."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Reservation] = {}
        self._first_us = wire.NEVER
        """No turn is reserved before this time."""

    def issue(
        self, name: str, node: int, terms: wire.FallbackTerms, now_us: int
    ) -> wire.FallbackTerms:
        """Return the terms to send. No renewal may end sooner than an earlier one."""
        turns = self._by_name.setdefault(name, _Reservation(node, now_us + terms.after_us, {}))
        turns.renewed_until_us = max(turns.renewed_until_us, now_us + terms.after_us)
        turns.until_us = max(turns.until_us, now_us + int(terms.lease_us * _LEASE_WITH_DRIFT))
        turns.rounds.setdefault(terms.turns, turns.renewed_until_us)
        self._first_us = min(self._first_us, turns.from_us)
        return terms._replace(after_us=min(turns.renewed_until_us - now_us, wire.LONGEST_SPAN_US))

    def confirm(self, name: str, from_us: int | None) -> None:
        """The node takes no turn before this time."""
        turns = self._by_name.get(name)
        if turns is None or from_us is None or from_us <= turns.from_us:
            return
        turns.from_us = min(from_us, turns.renewed_until_us)
        nodes, told_us = max(turns.rounds.items(), key=lambda each: each[1])
        if turns.from_us > told_us:
            turns.rounds = {nodes: told_us}
        self._first_us = min(each.from_us for each in self._by_name.values())

    def release(self, name: str) -> None:
        self._by_name.pop(name, None)

    def release_if_outdated(self, name: str, from_us: int | None) -> None:
        """A node that confirms a later renewal than any with turns has been given other terms."""
        if name in self._by_name and (from_us or 0) > self._by_name[name].renewed_until_us:
            self.release(name)

    def release_all(self) -> None:
        self._by_name.clear()

    def is_reserved(self, slot: int, start_us: int, slot_us: int) -> bool:
        end_us = start_us + slot_us + _CLOCK_MARGIN_US
        return end_us > self._first_us and any(
            slot // wire.SLOTS_PER_TURN % nodes == turns.node
            for turns in self._by_name.values()
            if turns.from_us < end_us and start_us < turns.until_us
            for nodes in turns.rounds
        )

    def left_us(self, now_us: int) -> dict[str, int]:
        """Return for how long each node may take turns if it hears no more."""
        leases = self._by_name.items()
        return {name: each.until_us - now_us for name, each in leases if each.until_us > now_us}

    def absent_us(self, now_us: int) -> dict[str, int]:
        """Return `left_us` for only the nodes that may be taking turns now."""
        left_us = self.left_us(now_us).items()
        return {name: us for name, us in left_us if self._by_name[name].from_us <= now_us}
