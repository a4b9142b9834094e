"""Which nodes that the scenario does not list may join a run, and which give up their places."""

from freshslot.scenario import limits

FORGOTTEN_AFTER_US = 600_000_000
"""A node that has joined may lose its place once it has been away for this long, and its lease."""
_MOST_REMEMBERED = 2 * limits.PAIRED_NODES


class Admission:
    """An unlisted node repeats its hello until it has been added to the scenario, or is refused."""

    def __init__(self, admits_keyless: bool) -> None:
        self.admits_keyless = admits_keyless
        self._applicants: dict[str, None] = {}
        self._refusals: dict[str, tuple[str, str]] = {}

    @property
    def has_applicants(self) -> bool:
        return bool(self._applicants)

    def apply(self, name: str) -> tuple[str, str] | None:
        """Return the cause and the reason if the node's last application was refused."""
        if name not in self._refusals and len(self._applicants) < _MOST_REMEMBERED:
            self._applicants[name] = None
        return self._refusals.pop(name, None)

    def take_applicants(self) -> list[str]:
        names, self._applicants = list(self._applicants), {}
        return names

    def refuse(self, name: str, cause: str, why: str) -> None:
        self._applicants.pop(name, None)
        self._refusals[name] = cause, why
        if len(self._refusals) > _MOST_REMEMBERED:
            del self._refusals[next(iter(self._refusals))]
