"""The state that every policy shares, as kernels see it.

A *cell* is one flow at one node, numbered flow · nodes + node. An *arc* is one link of one flow's
current routes. Arcs that one transmission serves together are adjacent and make up a *frame*: a
single arc for plain unicast, otherwise all of the sender's arcs in that flow. A policy weighs
arcs, and the engine picks the heaviest set that the interference rule allows.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, chain

import numpy as np

from freshslot.planner.compiled._jit import Floats, Ints, Struct, kernel
from freshslot.scenario._cost import COST_CAP, LOG_COST_CAP
from freshslot.scenario._model import Cost
from freshslot.scenario._numbering import Network

EMPTY = -(2**62)
"""The stamp of a node that holds nothing."""

LINEAR, POWER, EXP, THRESHOLD, TABLE = range(5)
_COST_KINDS = ("linear", "power", "exp", "threshold", "table")
_FORESIGHT_STEPS = 8
_FORESIGHT_STRETCH = 1.17


class Core(Struct):
    nodes: int
    flows: int
    pairs: int
    slot: int
    known_through: int
    random_key: int
    assume_success: int
    """Predict that likely frames of relayed flows arrive. Otherwise use expected ages."""

    # Per link.
    link_sender: Ints
    link_receiver: Ints
    reliability: Floats
    """Zero while either end is down."""
    channel_state: Ints
    """1 for on, 0 for off, -1 for unknown."""

    # Per flow.
    source_cell: Ints
    on_demand: Ints
    sample_period: Ints
    sample_chance: Floats
    """Of a periodic and of a random source; otherwise 0."""
    relay_weight: Floats
    empty_stamp: Ints
    """What an empty node is taken to hold: something older than any sample."""
    relayed: Ints
    first_pair: Ints
    first_arc: Ints
    end_arc: Ints

    # Per pair.
    pair_cell: Ints
    pair_weight: Floats
    reachable: Ints
    cost_kind: Ints
    cost_parameter: Floats
    cost_first_value: Ints
    cost_values: Floats

    # Per cell.
    held: Ints
    """The newest stamp observed."""
    predicted: Floats
    """The stamp once the slots in flight are over. Valid at the ends of arcs."""
    pair_at: Ints
    """-1 where the node is not a destination."""

    # Per arc.
    arc_flow: Ints
    arc_link: Ints
    arc_from: Ints
    arc_to: Ints
    arc_frame: Ints
    """The first arc of its frame."""
    arc_gap: Floats
    """How much fresher the sender is predicted to be; 0 if it is not, or cannot send."""
    arc_weight: Floats
    arc_tie: Floats
    """Decides between equal weights. An arc with neither above 0 is left out."""
    wanted: Ints
    wanted_count: int
    chosen: Ints
    chosen_count: int

    # A ring of the arcs granted, oldest first. Index it with `position & log_mask`.
    log_mask: int
    log_first: int
    """Entries from here to `log_flying` have become known since the last slot planned."""
    log_flying: int
    log_end: int
    log_slot: Ints
    log_arc: Ints
    """-1 once the flow has been rerouted."""
    log_flow: Ints
    log_from: Ints
    log_to: Ints
    log_chance: Floats
    """Of delivery; 0 once withdrawn."""
    log_offer: Floats
    """The stamp that the frame is predicted to carry."""
    log_result: Floats
    """The receiver's predicted stamp afterwards."""

    # Addresses of entries, and of the structs that they take after this one.
    weigh: int
    weigh_state: int
    select: int
    select_state: int


ARC_FIELDS = (
    *("arc_flow", "arc_link", "arc_from", "arc_to", "arc_frame"),
    *("arc_gap", "arc_weight", "arc_tie", "wanted", "chosen"),
)


def flatten(rows: Sequence[Sequence[int]]) -> tuple[list[int], list[int]]:
    """Where each row starts (and the last ends), and all rows joined."""
    return [0, *accumulate(map(len, rows))], list(chain.from_iterable(rows))


def _cost_parameter(cost: Cost) -> float:
    by_type = {"power": cost.exponent, "exp": cost.rate, "threshold": cost.threshold}
    return by_type.get(cost.type, len(cost.values))


def build_core(network: Network) -> Core:
    scenario, flows = network.scenario, network.flows
    nodes, links = len(scenario.nodes), len(scenario.links)
    cells = len(flows) * nodes
    pair_cell = [k * nodes + node for k, flow in enumerate(flows) for node in flow.destinations]
    costs = [destination.cost for _, destination in network.pairs]
    tables = list(dict.fromkeys(cost.values for cost in costs))
    table_start = dict(zip(tables, accumulate(map(len, tables), initial=0), strict=False))
    samplings = [flow.sampling for flow in scenario.flows]
    log_size = 1 << max(16, (8 * links).bit_length())
    core = Core(
        nodes=nodes,
        flows=len(flows),
        pairs=len(pair_cell),
        link_sender=network.sender,
        link_receiver=network.receiver,
        reliability=[link.reliability for link in scenario.links],
        channel_state=np.full(links, -1),
        source_cell=[k * nodes + flow.source for k, flow in enumerate(flows)],
        on_demand=[each.type == "on-demand" for each in samplings],
        sample_period=[each.period_slots * (each.type == "periodic") for each in samplings],
        sample_chance=[each.probability * (each.type == "random") for each in samplings],
        relay_weight=[min(1, max(goal.weight for goal in f.destinations)) for f in scenario.flows],
        empty_stamp=np.full(len(flows), -1),
        relayed=[0] * len(flows),
        first_pair=[*(flow.first_pair for flow in flows), len(pair_cell)],
        first_arc=[0] * len(flows),
        end_arc=[0] * len(flows),
        pair_cell=pair_cell,
        pair_weight=[destination.weight for _, destination in network.pairs],
        reachable=[0] * len(pair_cell),
        cost_kind=[_COST_KINDS.index(cost.type) for cost in costs],
        cost_parameter=[_cost_parameter(cost) for cost in costs],
        cost_first_value=[table_start[cost.values] for cost in costs],
        cost_values=list(chain.from_iterable(tables)),
        held=np.full(cells, EMPTY),
        predicted=np.zeros(cells),
        pair_at=np.full(cells, -1),
        log_mask=log_size - 1,
    )
    core.pair_at[core.pair_cell] = np.arange(len(pair_cell))
    for name in ("slot", "arc", "flow", "from", "to"):
        setattr(core, f"log_{name}", np.zeros(log_size, np.int64))
    for name in ("chance", "offer", "result"):
        setattr(core, f"log_{name}", np.zeros(log_size))
    return core


@kernel
def _curved_cost(c: Core, pair: int, age: float) -> float:
    kind, parameter = c.cost_kind[pair], float(c.cost_parameter[pair])
    if kind == THRESHOLD:
        return 1.0 if age >= parameter else 0.0
    if kind == TABLE:
        place = 0.0 if age < 1 else (parameter if age > parameter else age) - 1
        whole = int(place)
        index = c.cost_first_value[pair] + whole
        value = float(c.cost_values[index])
        if place > whole:
            value += (place - whole) * (c.cost_values[index + 1] - value)
        return value
    if kind == POWER and age <= 0:
        return 0.0
    value = math.exp(parameter * age) if kind == EXP else math.pow(age, parameter)
    if value <= COST_CAP:
        return value
    return COST_CAP * (1 + parameter * (age if kind == EXP else math.log(age)) - LOG_COST_CAP)


@kernel
def cost_of(c: Core, pair: int, age: float) -> float:
    """Weight × `cost_at`, also for the fractional ages of a prediction."""
    value = age if c.cost_kind[pair] == LINEAR else _curved_cost(c, pair, age)
    return float(c.pair_weight[pair]) * value


@kernel
def known_stamp(c: Core, flow: int, cell: int) -> float:
    stamp = c.held[cell]
    return float(c.empty_stamp[flow] if stamp == EMPTY else stamp)


@kernel
def foreseen_cost(c: Core, pair: int, age: float) -> float:
    """`cost_of`, except that steps in the cost are felt from a third of their age on.

    A threshold or a table may be flat until it is too late to carry an update over several hops.
    """
    if c.cost_kind[pair] < THRESHOLD:
        return cost_of(c, pair, age)
    total, share = 0.0, 0.5
    for _ in range(_FORESIGHT_STEPS):
        total += share * cost_of(c, pair, age)
        age *= _FORESIGHT_STRETCH
        share *= 0.5
    return total
