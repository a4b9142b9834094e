"""A set of nodes as an integer, with a bit for each."""

from collections.abc import Iterator


def members(nodes: int) -> Iterator[int]:
    """Yield the nodes of the set, from the lowest up."""
    while nodes:
        yield (nodes & -nodes).bit_length() - 1
        nodes &= nodes - 1
