"""A timetable for updates that take several frames: each hop sends enough to get through blind."""

import math
from collections import Counter
from collections.abc import Sequence

from freshslot.planner._transmission import Timetable, Transmission
from freshslot.policies.timetable._draft import make_draft, make_hops, programme
from freshslot.policies.timetable._loads import Loads, Sizes
from freshslot.policies.timetable._starts import in_turn
from freshslot.scenario._cost import cost_at
from freshslot_agent._internal import frames, wire

_MOST_REDUNDANCY = 6
_ROUNDS = 2


def large_table(loads: Loads, sizes: Sizes, pulls: Sequence[float]) -> tuple[Timetable, float]:
    """The table, and about what it costs. `pulls` multiply the pairs' weights."""
    network, hops = loads.network, make_hops(loads)
    pieces: dict[int, int] = {}
    waves, weights = {}, {}
    for flow in loads.routes:
        if chances := loads.route_chances(flow):
            counts, age = _pieces(sizes.fragments[flow], list(chances.values()))
            pieces |= zip(chances, counts, strict=True)
            waves[flow] = [load for load in chances for _ in range(pieces[load])], age + 1
    usual_age = sum(pieces.values())
    for flow in waves:
        goals = [(pulls[pair], network.pairs[pair][1]) for pair in network.flows[flow].pairs]
        costs = [pull * goal.weight * cost_at(goal.cost, usual_age) for pull, goal in goals]
        weights[flow] = sum(costs) / usual_age
    slots = in_turn(hops, waves, weights, _ROUNDS if len(waves) > 1 else 1)
    table: list[list[Transmission]] = [[] for _ in slots]
    frames_sent = programme(hops, make_draft(slots))
    places: dict[int, list[int]] = {}
    for slot, load in frames_sent:
        places.setdefault(load, []).append(slot)
    for load, own in places.items():
        first = max(range(len(own)), key=lambda at: (own[at] - own[at - 1]) % len(slots))
        for turn, slot in enumerate(own, -first):
            links = frames_sent[slot, load]
            [flow] = loads.all[load].flows_on[links[0]]
            receivers = tuple(network.receiver[link] for link in links)
            fragment = _fragment(turn % pieces[load], sizes.fragments[flow])
            table[slot].append(Transmission(flow, loads.all[load].sender, receivers, (), fragment))
    uses = Counter(load for _, load in frames_sent)
    cost = sum(
        weights[flow] * age * len(slots) * pieces[wave[0]] / uses[wave[0]]
        for flow, (wave, age) in waves.items()
    )
    return tuple(map(tuple, table)), cost


def _fragment(turn: int, fragments: int) -> int:
    if turn == 0:
        return wire.NEW_UPDATE
    if turn >= fragments and fragments <= frames.REPAIRS:
        return frames.FIRST_REPAIR + (turn - fragments) % frames.REPAIRS
    return turn % fragments


def _pieces(fragments: int, chances: list[float]) -> tuple[list[int], float]:
    """The frames for each hop that give the least age, and that age in periods."""
    step = max(1, fragments // 16) if fragments <= frames.REPAIRS else fragments
    options = range(fragments, _MOST_REDUNDANCY * fragments + 1, step)
    delays = [[1 / _success(fragments, n, chance) - 1 for n in options] for chance in chances]
    best: tuple[float, list[int], float] = math.inf, [], 0.0
    for halvings in range(8):
        price = 1 / (fragments * len(chances) * 2**halvings)
        chosen = [
            min((d + price * n, n, d) for n, d in zip(options, own, strict=True)) for own in delays
        ]
        counts, age = [n for _, n, _ in chosen], 0.5 + sum(delay for *_, delay in chosen)
        best = min(best, (sum(counts) * (age + 1), counts, age))
    return best[1:]


def _success(fragments: int, sent: int, chance: float) -> float:
    if fragments > frames.REPAIRS:
        return max(math.pow(1 - (1 - chance) ** (sent // fragments), fragments), 1e-9)
    ways = (math.comb(sent, n) * chance**n * (1 - chance) ** (sent - n) for n in range(fragments))
    return max(1 - sum(ways), 1e-9)
