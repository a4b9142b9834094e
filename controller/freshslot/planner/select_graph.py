"""Select under `primary`, `two-hop` and `conflicts`, through a conflict graph of wanted arcs.

Arcs of one frame share a sender without conflict, so a frame may go to any subset of its
receivers.
"""

import numpy as np

from freshslot.planner.compiled.jit import Floats, Ints, Struct, call, entry, kernel
from freshslot.planner.core import Core, Segments, flatten
from freshslot.planner.independent_set import (
    MAX_VERTICES,
    ConflictGraph,
    build_graph,
    find_heaviest_set,
    now_ns,
)
from freshslot.planner.step import fold_ties
from freshslot.scenario.numbering import Network


class Conflicts(Struct):
    """The interference rule is kept as marks on places, which `conflict_marks` describes.

    Each link has two places, and puts marks on others. It conflicts with every link that has marked
    one of its own two.
    """

    first_mark: Ints
    marks: Ints
    first_place: Ints
    second_place: Ints
    """A link's first place is its sender, and its second is its inlet or the link itself."""
    sibling_places: int
    """Marks on places below this do not hold between arcs of one frame."""
    place_row: Ints
    """Each place has this row of `place_bits` in this slot, or -1."""
    place_bits: Ints
    best_on_link: Ints
    vertex_of: Ints
    key: Floats
    """Each arc is sorted by this, which is the weight of its whole frame."""
    graph: ConflictGraph
    solve: int
    """This is the address of `find_heaviest_set`."""


def conflict_marks(network: Network) -> tuple[list[int], list[int], list[int], int]:
    """Return `first_mark`, `marks`, `second_place` and `sibling_places` of `Conflicts`.

    Places are nodes as senders, then inlets, or under `conflicts` links. An inlet is the links
    into one node that have the same disturbers.
    """
    nodes, kind = len(network.links_from), network.scenario.interference.type
    as_sender = [{node} for node in range(nodes)]
    if kind == "conflicts":
        second_place = list(range(nodes, nodes + len(network.ends)))
        as_second = [{nodes + other for other in others} for others in network.link_conflicts()]
        apart = [(place, network.disturbers.get(place - nodes, set())) for place in second_place]
    else:
        second_place, as_second, apart = [0] * len(network.ends), [], []
        for node in range(nodes):
            first, inlets = nodes + len(as_second), _inlets(network, node)
            for place, (disturbers, links) in enumerate(inlets.items(), first):
                as_second.append(set(range(first, first + len(inlets))))
                apart.append((place, {node, *disturbers}))
                for link in links:
                    second_place[link] = place
    for place, senders in apart:
        as_second[place - nodes] |= senders
        for sender in senders:
            as_sender[sender].add(place)
    if network.scenario.carrier_sense:
        for one, others in enumerate(network.audible):
            for other in others:
                as_sender[one].add(other)
                as_sender[other].add(one)
    first_mark, marks = flatten([sorted(each) for each in as_sender + as_second])
    sibling_places = nodes if kind == "conflicts" else len(first_mark) - 1
    return first_mark, marks, second_place, sibling_places


def _inlets(network: Network, node: int) -> dict[frozenset[int], list[int]]:
    """Return the links into a node, grouped by the nodes that may not send beside them."""
    links, is_two_hop = network.links_to[node], network.scenario.interference.type == "two-hop"
    heard = frozenset(network.audible[node] if is_two_hop else ())
    if links and not network.disturbers:
        return {heard: links}
    inlets: dict[frozenset[int], list[int]] = {}
    for link in links:
        more = network.disturbers.get(link)
        # A sender's marks never hold against its own frame, and listing it lets links share.
        senders = heard.union(more, [network.sender[link]]) if more else heard
        inlets.setdefault(senders, []).append(link)
    return inlets


def set_marks(conflicts: Conflicts, network: Network) -> None:
    """Work out the marks. Call it again whenever the network has other disturbers."""
    first_mark, marks, second_place, conflicts.sibling_places = conflict_marks(network)
    conflicts.first_mark, conflicts.marks = np.array(first_mark), np.array(marks)
    places = len(first_mark) - 1
    conflicts.second_place, conflicts.place_row = np.array(second_place), np.full(places, -1)
    conflicts.place_bits = np.zeros(min(places, 2 * MAX_VERTICES) * (MAX_VERTICES // 64), np.int64)


def attach(core: Core, network: Network, arcs: Segments, budget_s: float | None) -> Struct:
    conflicts = Conflicts(
        first_place=network.sender,
        best_on_link=np.full(len(network.sender), -1),
        graph=build_graph(budget_s),
        solve=find_heaviest_set.address,
    )
    set_marks(conflicts, network)
    arcs.add_fields(conflicts, ("vertex_of", "key"))
    core.select, core.select_state = _select.address, conflicts.address
    return conflicts


@kernel
def _rank(c: Core, s: Conflicts) -> int:
    """Sort `wanted` by the weight of whole frames, dropping lone arcs beaten on their link."""
    count, first = 0, 0
    while first < c.arcs.wanted_count:
        end, weight = first, 0.0
        while (
            end < c.arcs.wanted_count
            and c.arcs.frame[c.arcs.wanted[end]] == c.arcs.frame[c.arcs.wanted[first]]
        ):
            weight += c.arcs.weight[c.arcs.wanted[end]]
            end += 1
        for index in range(first, end):
            arc = c.arcs.wanted[index]
            s.key[arc] = weight
            place = s.best_on_link[c.arcs.link[arc]] if end == first + 1 else -1
            if place < 0:
                if end == first + 1:
                    s.best_on_link[c.arcs.link[arc]] = count
                c.arcs.wanted[count] = arc
                count += 1
            elif weight > s.key[c.arcs.wanted[place]]:
                c.arcs.wanted[place] = arc
        first = end
    # This is a Shell sort, which needs no memory of its own.
    gap = 1
    while gap < count // 3:
        gap = gap * 9 // 4 + 2
    while gap > 0:
        for index in range(gap, count):
            arc, place = c.arcs.wanted[index], index
            while place >= gap and s.key[c.arcs.wanted[place - gap]] < s.key[arc]:
                c.arcs.wanted[place] = c.arcs.wanted[place - gap]
                place -= gap
            c.arcs.wanted[place] = arc
        gap = gap * 4 // 9 if gap != 2 else 1
    for index in range(count):
        s.best_on_link[c.arcs.link[c.arcs.wanted[index]]] = -1
        s.vertex_of[c.arcs.wanted[index]] = index
    return count if count < MAX_VERTICES else MAX_VERTICES


@kernel
def _mark_places(c: Core, s: Conflicts, size: int, words: int) -> None:
    """Give each place in use a bit set of the vertices that mark it."""
    rows = 0
    for end in range(2 * size):
        link = c.arcs.link[c.arcs.wanted[end >> 1]]
        place = s.second_place[link] if end & 1 else s.first_place[link]
        if s.place_row[place] < 0:
            s.place_row[place] = rows * words
            rows += 1
    for word in range(rows * words):
        s.place_bits[word] = 0
    for end in range(2 * size):
        vertex = end >> 1
        link = c.arcs.link[c.arcs.wanted[vertex]]
        place = s.second_place[link] if end & 1 else s.first_place[link]
        for mark in range(s.first_mark[place], s.first_mark[place + 1]):
            row = s.place_row[s.marks[mark]]
            if row >= 0:
                s.place_bits[row + (vertex >> 6)] |= 1 << (vertex & 63)


@kernel
def _fill_graph(c: Core, s: Conflicts, g: ConflictGraph) -> None:
    words = g.words
    for vertex in range(g.size):
        arc = c.arcs.wanted[vertex]
        link, frame, row = c.arcs.link[arc], c.arcs.frame[arc], vertex * words
        first, second = s.place_row[s.first_place[link]], s.place_row[s.second_place[link]]
        g.weight[vertex] = c.arcs.weight[arc]
        for word in range(words):
            g.rows[row + word] = s.place_bits[first + word] | s.place_bits[second + word]
        sibling = frame
        while sibling < c.flows.end_arc[c.arcs.flow[arc]] and c.arcs.frame[sibling] == frame:
            other = s.vertex_of[sibling]
            if other < g.size and c.arcs.wanted[other] == sibling:
                word, bit = other >> 6, 1 << (other & 63)
                if s.second_place[link] < s.sibling_places or not s.place_bits[second + word] & bit:
                    g.rows[row + word] &= ~bit
            sibling += 1
    for vertex in range(g.size):
        link = c.arcs.link[c.arcs.wanted[vertex]]
        s.place_row[s.first_place[link]] = -1
        s.place_row[s.second_place[link]] = -1


@entry
def _select(c: Core, s: Conflicts) -> int:
    g = s.graph
    g.deadline_ns = now_ns(g) + g.budget_ns
    fold_ties(c)
    g.size = _rank(c, s)
    g.words = (g.size + 63) >> 6
    _mark_places(c, s, g.size, g.words)
    _fill_graph(c, s, g)
    call(s.solve, (g, c.slot))
    for vertex in range(g.size):
        if g.best[vertex >> 6] >> (vertex & 63) & 1:
            c.arcs.chosen[c.arcs.chosen_count] = c.arcs.wanted[vertex]
            c.arcs.chosen_count += 1
    return 0
