"""Read the movement file that `air` names, and match its nodes to the scenario's."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from freshslot.scenario import limits, spelling, values
from freshslot.scenario.importers.ns2 import read_movement
from freshslot.scenario.importers.topology import natural_order
from freshslot.scenario.model import Node, Tracks
from freshslot.scenario.problems import Problem, counted, listing, quote, too_many
from freshslot.scenario.text import read_text
from freshslot.scenario.tree import Item


class MovementFile:
    def __init__(self, item: Item, folder: Path | None) -> None:
        if folder is None:
            raise item.problem("a stored scenario cannot refer to a file; write out `waypoints`")
        # A scenario written on Windows separates folders with backslashes.
        self._item, self._path = item, folder / values.text(item, "a path").replace("\\", "/")
        with self._blamed():
            self._scripted = read_movement(read_text(self._path, limits.TRACE_BYTES))

    def nodes(self) -> dict[str, Node]:
        """Return the file's nodes, for a scenario that lists none."""
        names = []
        with self._blamed():
            for label in sorted(self._scripted, key=natural_order):
                try:
                    names.append(spelling.name(label))
                except spelling.Misspelt as error:
                    raise Problem(str(error), self._scripted[label].line) from None
        return {name: Node(name=name) for name in names}

    def tracks(self, nodes: Mapping[str, Node], is_ordered: bool) -> Tracks:
        """Return each node's waypoints. With `is_ordered`, numbers may count the nodes from 0."""
        tracks, count = [], 0
        with self._blamed():
            for label, name in self._names(list(nodes), is_ordered).items():
                scripted = self._scripted[label]
                tracks.append((name, track := scripted.waypoints(nodes[name].position)))
                count += len(track)
                if count > limits.WAYPOINTS:
                    remedy = "write a shorter movement, or one with longer steps"
                    raise too_many("waypoints", limits.WAYPOINTS, remedy, scripted.line)
        return tuple(tracks)

    def _names(self, names: list[str], is_ordered: bool) -> dict[str, str]:
        labels = sorted(self._scripted, key=natural_order)
        if set(names).issuperset(labels):
            return {label: label for label in labels}
        by_number = {str(number): name for number, name in enumerate(names)}
        are_numbers = all(label.isdecimal() for label in labels)
        known = by_number if are_numbers and is_ordered else names
        for label in labels:
            if label in known:
                continue
            if not are_numbers:
                remedy = f"its nodes are {listing(names)}"
            elif is_ordered:
                remedy = f"numbers count its {counted(len(names), 'node')} from 0, so list more"
            else:
                remedy = "list `nodes` in the order of the file's numbers"
            message = f"the scenario has no node {quote(label)}; {remedy}"
            raise Problem(message, self._scripted[label].line)
        return {label: by_number[label] for label in labels}

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Problem as problem:
            raise self._item.problem(problem.describe(str(self._path))) from None
