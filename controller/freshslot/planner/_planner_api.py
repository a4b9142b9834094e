"""What the daemon asks of a policy.

Nodes, links, flows and pairs are positions in the scenario. A stamp is the slot in which an
update was sampled, so its age in slot t is t - stamp. It is negative for a sample from before
slot 0.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol


class Transmission(NamedTuple):
    flow: int
    sender: int
    receivers: tuple[int, ...]
    """Everyone at whom the frame counts. The interference rule protects them all."""


class Planner(Protocol):
    """Starts with every node up and empty, at the scenario's reliabilities."""

    name: str
    needs_channel_state: bool

    def plan(self, slot: int, known_through: int) -> Sequence[Transmission]:
        """Choose a slot, given that outcomes up to `known_through` have been observed.

        Later slots are in flight, and are predicted. Neither argument ever decreases. Slots may
        be left out (probes, pauses, stalls of hours); nothing was scheduled in those.
        """

    def withdraw(self, slot: int, sender: int) -> None:
        """A transmission in flight will complete no update, so stop predicting that it does."""

    def observe(self, flow: int, node: int, stamp: int) -> None:
        """The node holds this update; older news is ignored.

        At a source it means that sampling is not on demand, and this is the latest sample.
        """

    def forget(self, node: int) -> None:
        """The node restarted: it holds nothing, and samples as the scenario says."""

    def set_node_up(self, node: int, up: bool) -> None:
        """From the next `plan` on, a node that is down neither sends nor receives."""

    def set_reliability(self, link: int, reliability: float) -> None:
        """Zero means that the link is dead."""

    def set_channel_state(self, link: int, on: bool | None) -> None:
        """The link's state in the next slot planned, or None if it is not known."""

    def maintain(self) -> None:
        """Do a bounded share of the rerouting that changes call for. Called after each slot."""

    def routes(self) -> list[list[int]]:
        """The links that each flow now uses."""

    def debts(self) -> list[float] | None:
        """Per pair, for policies that keep debts."""

    def targets(self) -> list[float | None]:
        """Per pair: the given target, or the one that the policy now aims at."""

    def reachable(self) -> list[bool]:
        """Per pair: whether a route of live nodes and links exists."""

    def export_state(self) -> dict[str, Any]:
        """Debts and learnt targets, keyed by names, as plain JSON data."""

    def import_state(self, state: Mapping[str, Any]) -> None:
        """Take over what still applies of any policy's exported state; ignore the rest."""
