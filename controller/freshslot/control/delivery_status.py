"""Tell a source what its destinations hold, so that it can stop repeating what has arrived."""

from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.sessions import Sessions
from freshslot_agent.internal import wire

_MOST_ACK_BYTES = 2048


def exchange_delivery_status(
    ping: wire.Ping, session: Session, sessions: Sessions, network: NetworkState
) -> tuple[wire.DeliveryRow, ...]:
    """Keep the ping's acknowledgements for their sources, and return the rows for its pong.

    Destinations that are down are left out. Their return changes the membership.
    """
    flows, stamps_us, rows = network.config.flows, network.holdings.stamps_us, []
    for note in ping.acks:
        if note.flow < len(flows) and len(note.ack) <= _MOST_ACK_BYTES:
            session.acks[note.flow] = note._replace(destination=session.name)
    for flow in set(ping.followed):
        if flow >= len(flows) or flows[flow].source != session.node:
            continue
        destinations = [sessions.by_node[node] for node in flows[flow].destinations]
        if present := [each for each in destinations if each.up]:
            stamp_us = min(stamps_us[each.node].get(flow, wire.NO_TIME) for each in present)
            membership = hash((sessions.run, *(each.id or 0 for each in [session, *present])))
            acks = tuple(each.acks.pop(flow) for each in present if flow in each.acks)
            rows.append(wire.DeliveryRow(flow, stamp_us, membership & 0xFFFFFFFF, acks))
    return tuple(rows)
