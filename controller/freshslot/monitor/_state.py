"""A run as JSON. `state` is public and versioned; the other two serve only the live page."""

import math
from collections.abc import Sequence
from typing import Any

from freshslot.accounting._feed import CAUSES, FATES
from freshslot.accounting._ledger import finite, grant_counts
from freshslot.monitor._figures import find_problems, guard_s, pair_figures, target_age
from freshslot.monitor._live import RECENT_S, RECENT_SLOTS, LiveRun

STATE_VERSION = 1
MAX_TRACES = 24
# A sender keeps its lane for a while, so that the lanes do not jump about.
_LANE_SLOTS = 20 * RECENT_SLOTS
_MOST_STEADY_LANES = 64
Json = dict[str, Any]


def state(live: LiveRun) -> Json:
    ledger, pairs = live.ledger, pair_figures(live)
    costs = [cost for pair in pairs if (cost := pair.summary["mean_cost"]) is not None]
    statuses = live.latest.nodes if live.latest else [None] * len(ledger.scenario.nodes)
    return {
        "version": STATE_VERSION,
        "run_id": live.run_id,
        "scenario": ledger.scenario.name,
        "policy": ledger.policy,
        "phase": live.phase,
        "healthy": not live.silent,
        "slots": ledger.slots,
        "slot_seconds": live.slot_s,
        "warmup_slots": ledger.warmup_slots,
        "lag": live.lag,
        "changes": ledger.changes,
        "cost": finite(math.fsum(costs)) if costs else None,
        **grant_counts(ledger.fates, ledger.missed_by_cause),
        "recent": {"seconds": RECENT_S, **grant_counts(*live.recent_counts())},
        "problems": [problem._asdict() for problem in find_problems(live, pairs)],
        "pairs": [
            {
                "flow": pair.flow,
                "destination": pair.destination,
                "condition": pair.condition,
                "age": pair.age,
                "mean_age": pair.summary["mean_age"],
                "mean_cost": finite(pair.summary["mean_cost"]),
                "measured_age_seconds": pair.summary["measured_age_seconds"],
                "updates": pair.summary["updates"],
                "debt": pair.debt,
                "target": pair.target,
                "target_met": pair.summary["target_met"],
            }
            for pair in pairs
        ],
        "nodes": [
            {
                "name": node.name,
                "state": status.state if status else "unknown",
                "simulated": status.simulated if status else None,
                "clock_error_seconds": finite(status.clock_error_s) if status else None,
                "round_trip_seconds": finite(status.round_trip_s) if status else None,
            }
            for node, status in zip(ledger.scenario.nodes, statuses, strict=True)
        ],
    }


def network(live: LiveRun) -> Json:
    """What changes only with the scenario."""
    scenario = live.ledger.scenario
    number = {node.name: index for index, node in enumerate(scenario.nodes)}
    return {
        "run_id": live.run_id,
        "changes": live.ledger.changes,
        "interference": scenario.interference.type,
        "guard_seconds": guard_s(live),
        "nodes": [{"name": node.name, "position": node.position} for node in scenario.nodes],
        "links": [(number[k.sender], number[k.receiver], k.reliability) for k in scenario.links],
        "flows": [{"name": flow.name, "source": number[flow.source]} for flow in scenario.flows],
        "pairs": [
            {"flow": index, "node": number[to.node], "target_age": target_age(to)}
            for index, flow in enumerate(scenario.flows)
            for to in flow.destinations
        ],
    }


def activity(live: LiveRun, traced_pairs: Sequence[int], window_slots: int) -> Json:
    """The recent past, with the updates of the pairs whose charts are on the screen."""
    slot, status = live.ledger.slots, live.latest
    senders = [node for node, at in live.last_granted.items() if at > slot - _LANE_SLOTS]
    if len(senders) > _MOST_STEADY_LANES:
        senders = list({grant.sender for grant in live.grants})
    traces = {}
    for pair in traced_pairs[:MAX_TRACES]:
        if 0 <= pair < len(live.histories):
            updates = list(live.histories[pair].updates)
            before = sum(first_slot <= slot - window_slots for first_slot, _ in updates)
            traces[pair] = updates[max(before - 1, 0) :]
    return {
        "changes": live.ledger.changes,
        "slots": slot,
        "recent_slots": RECENT_SLOTS,
        "window_slots": window_slots,
        "traces": traces,
        "reliabilities": [finite(round(p, 3)) for p in status.reliabilities] if status else None,
        "routes": status.routes if status else [],
        "senders": senders,
        "grants": [
            (g.slot, g.flow, g.sender, FATES[g.fate], CAUSES[g.cause], g.receivers)
            for g in live.grants
        ],
        "stalled": [at for at in live.stalled if at >= slot - RECENT_SLOTS],
        "notes": list(live.notes),
    }
