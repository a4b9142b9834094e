"""One slot's decision: predict, weigh, select, and remember what is in flight."""

import math

from freshslot.planner._core import EMPTY, Core, known_stamp
from freshslot.planner.compiled._jit import call, entry, kernel


@kernel
def _replay_flight(c: Core) -> None:
    """Advance the predicted stamps through the slots in flight, by equation (1)."""
    first = c.log_flying
    while first < c.log_end:
        slot = c.log_slot[first & c.log_mask]
        end = first
        # Offers come first, since a node cannot forward what it receives in the same slot.
        while end < c.log_end and c.log_slot[end & c.log_mask] == slot:
            at = end & c.log_mask
            if c.log_from[at] != c.source_cell[c.log_flow[at]]:
                c.log_offer[at] = c.predicted[c.log_from[at]]
            end += 1
        while first < end:
            at = first & c.log_mask
            cell, chance = c.log_to[at], c.log_chance[at]
            if chance >= 0.5 and c.assume_success and c.relayed[c.log_flow[at]]:
                chance = 1.0
            gap = c.log_offer[at] - c.predicted[cell]
            if gap > 0:
                c.predicted[cell] += chance * gap
            c.log_result[at] = c.predicted[cell]
            first += 1


@kernel
def _expected_sample(c: Core, flow: int) -> float:
    """The source's stamp, with the samples that it is likely to take in the slots in flight."""
    stamp = known_stamp(c, flow, c.source_cell[flow])
    age, unreported = c.slot - stamp, c.slot - 1.0 - c.known_through
    if unreported <= 0 or age <= 0:
        return stamp
    period, chance = c.sample_period[flow], c.sample_chance[flow]
    if period > 0 and int(age) % period < unreported:
        return float(c.slot - int(age) % period)
    if chance > 0:
        unreported = unreported if unreported < age else age
        none = math.pow(1 - chance, unreported)
        return float(c.slot - (1 - chance) * (1 - none) / chance - none * (age - unreported))
    return stamp


@kernel
def _predict(c: Core) -> None:
    for flow in range(c.flows):
        source = c.source_cell[flow]
        if c.on_demand[flow]:
            c.held[source] = c.slot
        for arc in range(c.first_arc[flow], c.end_arc[flow]):
            c.predicted[c.arc_to[arc]] = known_stamp(c, flow, c.arc_to[arc])
    for position in range(c.log_flying, c.log_end):
        at = position & c.log_mask
        c.predicted[c.log_from[at]] = known_stamp(c, c.log_flow[at], c.log_from[at])
        c.predicted[c.log_to[at]] = known_stamp(c, c.log_flow[at], c.log_to[at])
    _replay_flight(c)
    for flow in range(c.flows):
        c.predicted[c.source_cell[flow]] = _expected_sample(c, flow)
        for arc in range(c.first_arc[flow], c.end_arc[flow]):
            gap = c.predicted[c.arc_from[arc]] - c.predicted[c.arc_to[arc]]
            if gap < 0 or c.held[c.arc_from[arc]] == EMPTY or c.reliability[c.arc_link[arc]] <= 0:
                gap = 0.0
            c.arc_gap[arc] = gap
            c.arc_weight[arc] = 0.0
            c.arc_tie[arc] = 0.0


@kernel
def _list_wanted(c: Core) -> None:
    count = 0
    for flow in range(c.flows):
        for arc in range(c.first_arc[flow], c.end_arc[flow]):
            asked = c.arc_weight[arc] > 0 or c.arc_tie[arc] > 0
            if asked and c.held[c.arc_from[arc]] != EMPTY and c.reliability[c.arc_link[arc]] > 0:
                c.wanted[count] = arc
                count += 1
    c.wanted_count = count


@kernel
def _log_chosen(c: Core) -> None:
    for index in range(c.chosen_count):
        arc, at = c.chosen[index], c.log_end & c.log_mask
        c.log_slot[at] = c.slot
        c.log_arc[at] = arc
        c.log_flow[at] = c.arc_flow[arc]
        c.log_from[at] = c.arc_from[arc]
        c.log_to[at] = c.arc_to[arc]
        c.log_chance[at] = c.reliability[c.arc_link[arc]]
        c.log_offer[at] = c.predicted[c.arc_from[arc]]
        c.log_end += 1
    if c.log_end - c.log_flying > c.log_mask:
        c.log_flying = c.log_end - c.log_mask
    c.log_first = c.log_flying


@entry
def plan_slot(c: Core, slot: int, known_through: int) -> int:
    """Fill `c.chosen`. Returns the number of arcs, or -1 if the policy failed."""
    c.slot, c.known_through = slot, known_through
    while c.log_flying < c.log_end and c.log_slot[c.log_flying & c.log_mask] <= known_through:
        c.log_flying += 1
    _predict(c)
    c.chosen_count = 0
    if call(c.weigh, (c, c.weigh_state)) != 0:
        return -1
    _list_wanted(c)
    if c.wanted_count > 0:
        call(c.select, (c, c.select_state))
    _log_chosen(c)
    return c.chosen_count


@entry
def select_single(c: Core, unused: int) -> int:
    """The heaviest frame."""
    best, best_weight, best_tie = -1, 0.0, 0.0
    index = 0
    while index < c.wanted_count:
        frame, weight, tie = c.arc_frame[c.wanted[index]], 0.0, 0.0
        while index < c.wanted_count and c.arc_frame[c.wanted[index]] == frame:
            weight += c.arc_weight[c.wanted[index]]
            tie += c.arc_tie[c.wanted[index]]
            index += 1
        if best < 0 or weight > best_weight or (weight == best_weight and tie > best_tie):
            best, best_weight, best_tie = frame, weight, tie
    # One more receiver costs nothing here, so include any that a wrong prediction would miss.
    arc, flow = best, c.arc_flow[best]
    while arc < c.end_arc[flow] and c.arc_frame[arc] == best:
        asked = c.arc_weight[arc] > 0 or c.arc_tie[arc] > 0
        may_gain = c.held[c.arc_to[arc]] < c.predicted[c.arc_from[arc]]
        if (asked or may_gain) and c.reliability[c.arc_link[arc]] > 0:
            c.chosen[c.chosen_count] = arc
            c.chosen_count += 1
        arc += 1
    return 0


@kernel
def fold_ties(c: Core) -> None:
    """Make every wanted weight positive, with the ties as a part too small to outweigh any."""
    lightest, greatest_tie = 0.0, 0.0
    for index in range(c.wanted_count):
        weight, tie = c.arc_weight[c.wanted[index]], c.arc_tie[c.wanted[index]]
        if weight > 0 and (lightest == 0 or weight < lightest):
            lightest = weight
        if tie > greatest_tie:
            greatest_tie = tie
    if greatest_tie > 0:
        scale = (1e-6 * lightest if lightest > 0 else 1.0) / greatest_tie
        for index in range(c.wanted_count):
            arc = c.wanted[index]
            weight = c.arc_weight[arc] if c.arc_weight[arc] > 0 else 0.0
            c.arc_weight[arc] = weight + scale * c.arc_tie[arc]
