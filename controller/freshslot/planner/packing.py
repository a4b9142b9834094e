"""With packing, fill each sender's frame, then select among senders instead of among arcs.

The interference rule's own selection does the selecting. It is shown a *link core*: a core with
one flow, whose arcs are the links and whose frames are the senders.
"""

import numpy as np

from freshslot.planner.compiled.jit import Floats, Ints, Struct, call, entry, kernel
from freshslot.planner.core import Arcs, Buffers, Core, Flows, Segments, may_hold
from freshslot.scenario.numbering import Network

_LEAST_TIE = 1e-12


class Packing(Struct):
    link_core: Core
    arc_of_link: Ints
    """Each link is this arc of the link core."""
    is_unicast: int
    """A frame is for one link, and so each item has one arc."""
    # These have an entry for each node.
    first_item: Ints
    """A sender's items form a list, the most valuable first. This is its head, or -1."""
    is_asked: Ints
    asked: Ints
    asked_count: int
    # These have an entry for each frame, at its first arc.
    next_item: Ints
    item_weight: Floats
    item_tie: Floats


def make_link_core(core: Core, network: Network) -> tuple[Core, Segments]:
    links = [link for own in network.links_from for link in own]
    starts = np.cumsum([0, *map(len, network.links_from)])
    flows = Flows(1, count=1, end_arc=[len(links)])
    link_core = Core(
        nodes=core.nodes, links=core.links, flows=flows, buffers=Buffers(1), arcs=Arcs()
    )
    arcs = Segments()
    arcs.add_fields(link_core.arcs, link_core.arcs.array_names())
    rows = arcs.place(0, len(links))
    link_core.arcs.link[rows], link_core.arcs.frame[rows] = links, starts[core.links.sender[links]]
    return link_core, arcs


def attach(core: Core, network: Network, arcs: Segments, link_core: Core) -> Packing:
    packing = Packing(
        core.nodes,
        link_core=link_core,
        arc_of_link=np.argsort(link_core.arcs.link[: len(network.sender)]),
        is_unicast=network.scenario.is_unicast,
    )
    arcs.add_fields(packing, ("next_item", "item_weight", "item_tie"))
    core.select, core.select_state = _select.address, packing.address
    return packing


@kernel
def _end_of(c: Core, frame: int) -> int:
    """Return the arc after the frame's last."""
    end = frame + 1
    while end < c.flows.end_arc[c.arcs.flow[frame]] and c.arcs.frame[end] == frame:
        end += 1
    return end


@kernel
def _offer(c: Core, s: Packing, sender: int, frame: int, end: int) -> None:
    """List a flow at its sender, by weight per byte. An arc that may gain is added at no cost."""
    weight = tie = 0.0
    for arc in range(frame, end):
        chance = c.links.reliability[c.arcs.link[arc]]
        if c.arcs.weight[arc] < 0 or chance <= 0:
            c.arcs.weight[arc] = 0.0
        if chance <= 0:
            c.arcs.tie[arc] = 0.0
        elif c.buffers.held[c.arcs.head[arc]] < c.buffers.predicted[c.arcs.tail[arc]]:
            c.arcs.tie[arc] += _LEAST_TIE * chance * (1 + c.arcs.gap[arc])
        weight += c.arcs.weight[arc]
        tie += c.arcs.tie[arc]
    if weight > 0 or tie > 0:
        s.item_weight[frame], s.item_tie[frame] = weight, tie
        before, after = -1, s.first_item[sender]
        while after >= 0:
            ours = weight * c.flows.item_bytes[c.arcs.flow[after]]
            theirs = s.item_weight[after] * c.flows.item_bytes[c.arcs.flow[frame]]
            if ours > theirs or (ours == theirs and tie > s.item_tie[after]):
                break
            before, after = after, s.next_item[after]
        s.next_item[frame] = after
        if before < 0:
            s.first_item[sender] = frame
        else:
            s.next_item[before] = frame


@kernel
def _keep_one_link(c: Core, s: Packing, sender: int) -> None:
    """Cut the sender's list to the items for the link on which a frame would be worth most."""
    best_link, best_weight, best_tie = -1, -1.0, 0.0
    first = s.first_item[sender]
    while first >= 0:
        room, weight, tie, item = c.room_bytes[sender], 0.0, 0.0, first
        while item >= 0:
            size = c.flows.item_bytes[c.arcs.flow[item]]
            if c.arcs.link[item] == c.arcs.link[first] and (item == first or size <= room):
                room -= size
                weight += s.item_weight[item]
                tie += s.item_tie[item]
            item = s.next_item[item]
        if weight > best_weight or (weight == best_weight and tie > best_tie):
            best_link, best_weight, best_tie = c.arcs.link[first], weight, tie
        first = s.next_item[first]
    item, last = s.first_item[sender], -1
    while item >= 0:
        if c.arcs.link[item] == best_link:
            last = item
        elif last < 0:
            s.first_item[sender] = s.next_item[item]
        else:
            s.next_item[last] = s.next_item[item]
        item = s.next_item[item]


@kernel
def _fill(c: Core, s: Packing, sender: int) -> None:
    """Cut the sender's list to what fits, unless one update alone is worth more."""
    room, total, last = c.room_bytes[sender], 0.0, -1
    item = heaviest = s.first_item[sender]
    s.first_item[sender] = -1
    while item >= 0:
        if s.item_weight[item] > s.item_weight[heaviest]:
            heaviest = item
        if (
            c.flows.item_bytes[c.arcs.flow[item]] <= room
            and c.flows.fragments[c.arcs.flow[item]] == 1
        ):
            room -= c.flows.item_bytes[c.arcs.flow[item]]
            total += s.item_weight[item]
            if last < 0:
                s.first_item[sender] = item
            else:
                s.next_item[last] = item
            last = item
        item = s.next_item[item]
    if last < 0 or s.item_weight[heaviest] > total:
        s.first_item[sender] = last = heaviest
    if last >= 0:
        s.next_item[last] = -1


@kernel
def _want_links(c: Core, s: Packing, sender: int) -> None:
    """Add the weights of the sender's items to their links in the link core."""
    links, item = s.link_core.arcs, s.first_item[sender]
    while item >= 0:
        for arc in range(item, _end_of(c, item)):
            if c.arcs.weight[arc] > 0 or c.arcs.tie[arc] > 0:
                link = s.arc_of_link[c.arcs.link[arc]]
                if links.weight[link] == 0 and links.tie[link] == 0:
                    links.wanted[links.wanted_count] = link
                    links.wanted_count += 1
                links.weight[link] += c.arcs.weight[arc]
                links.tie[link] += c.arcs.tie[arc]
        item = s.next_item[item]


@kernel
def _choose_arcs(c: Core, s: Packing, sender: int) -> None:
    """Choose the sender's arcs on the links that were selected, which `_select` marks by a gap."""
    item = s.first_item[sender]
    while item >= 0:
        for arc in range(item, _end_of(c, item)):
            wanted = c.arcs.weight[arc] > 0 or c.arcs.tie[arc] > 0
            if wanted and s.link_core.arcs.gap[s.arc_of_link[c.arcs.link[arc]]] > 0:
                c.arcs.chosen[c.arcs.chosen_count] = arc
                c.arcs.chosen_count += 1
        item = s.next_item[item]


@kernel
def _list_items(c: Core, s: Packing) -> None:
    """List all that could be packed by each sender that has a wanted arc."""
    s.asked_count = 0
    for index in range(c.arcs.wanted_count):
        sender = c.links.sender[c.arcs.link[c.arcs.wanted[index]]]
        if not s.is_asked[sender]:
            s.is_asked[sender], s.first_item[sender], s.asked[s.asked_count] = 1, -1, sender
            s.asked_count += 1
    for flow in range(c.flows.count):
        frame = c.flows.first_arc[flow]
        while frame < c.flows.end_arc[flow]:
            end, sender = _end_of(c, frame), c.links.sender[c.arcs.link[frame]]
            if s.is_asked[sender] and may_hold(c, flow, c.arcs.tail[frame]):
                _offer(c, s, sender, frame, end)
            frame = end


@entry
def _select(c: Core, s: Packing) -> int:
    link_core, links = s.link_core, s.link_core.arcs
    _list_items(c, s)
    link_core.slot, links.wanted_count, links.chosen_count = c.slot, 0, 0
    for index in range(s.asked_count):
        if s.is_unicast:
            _keep_one_link(c, s, s.asked[index])
        _fill(c, s, s.asked[index])
        _want_links(c, s, s.asked[index])
    call(link_core.select, (link_core, link_core.select_state))
    for index in range(links.chosen_count):
        links.gap[links.chosen[index]] = 1.0
    for index in range(s.asked_count):
        _choose_arcs(c, s, s.asked[index])
        s.is_asked[s.asked[index]] = 0
    for link in range(link_core.flows.end_arc[0]):
        links.weight[link] = links.tie[link] = links.gap[link] = 0.0
    return 0
