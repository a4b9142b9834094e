"""What became of each link and node during a run."""

from array import array
from collections import Counter
from dataclasses import dataclass, field


class LinkCounts:
    """This counts a link's outcomes in each bin. Probes count too, since they measure it."""

    def __init__(self, bins: int) -> None:
        self.delivered, self.lost = array("I", bytes(4 * bins)), array("I", bytes(4 * bins))
        self.estimate: float | None = None
        """The controller estimated this reliability at the last sample."""

    @property
    def frames(self) -> int:
        return sum(self.delivered) + sum(self.lost)

    @property
    def reliability(self) -> float | None:
        return sum(self.delivered) / self.frames if self.frames else None


@dataclass(slots=True)
class NodeHistory:
    grants: int = 0
    missed: int = 0
    state: str | None = None
    simulated: bool | None = None
    worst_clock_error_s: float | None = None
    round_trip_s: float | None = None
    edges: list[int] = field(default_factory=list)
    """In these slots the node went down and came up, in turn."""
    noted: bool = False
    applications: Counter[str] = field(default_factory=Counter)
    """These count what the node's programs did, over all of its agents."""
    _of_present_agent: Counter[str] = field(default_factory=Counter)

    def count_application(self, event: str, since_agent_started: int) -> None:
        """A count that has fallen is a new agent's, even if no restart was noted."""
        before = self._of_present_agent[event]
        if since_agent_started < before:
            before = 0
        self.applications[event] += since_agent_started - before
        self._of_present_agent[event] = since_agent_started

    def restart(self) -> None:
        self._of_present_agent.clear()

    def outages(self, end_slot: int) -> list[tuple[int, int]]:
        """Return the first slot of each outage, and the first after it."""
        return list(zip(self.edges[::2], [*self.edges[1::2], end_slot], strict=False))


class LinkOutages:
    """This keeps when the controller took each link for dead, by the link's name."""

    def __init__(self) -> None:
        self._ended: dict[str, list[tuple[int, int]]] = {}
        self._since: dict[str, int] = {}

    def note(self, name: str, slot: int, begins: bool) -> None:
        if begins:
            self._since.setdefault(name, slot)
        else:
            self._ended.setdefault(name, []).append((self._since.pop(name, 0), slot))

    def spans(self, name: str, end_slot: int) -> list[tuple[int, int]]:
        """Return the first slot of each outage, and the first after it."""
        lasting = [(self._since[name], end_slot)] if name in self._since else []
        return [*self._ended.get(name, ()), *lasting]

    def slots(self, name: str, end_slot: int) -> int:
        return sum(end - first for first, end in self.spans(name, end_slot))
