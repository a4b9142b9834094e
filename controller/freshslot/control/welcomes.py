"""Write the welcome that tells a node all that it needs to know of a run."""

from collections.abc import Sequence
from typing import NamedTuple

from freshslot.control.configuration import Configuration, Impose
from freshslot.control.run_mode import PING_US_PER_NODE, QUEUE_US, RunMode
from freshslot.control.session import Session
from freshslot.policies.registry import has_slots
from freshslot_agent.internal import wire

_PINGS_PER_REPORT = 4


class RunIdentity(NamedTuple):
    number: int
    clock: int
    key: bytes


def radio_address(node: int, session: Session, config: Configuration) -> str:
    """Return the address that the scenario gives the node, or else the one that it announced.

    The node's number is given apart, since a session may still have that of an earlier run.
    """
    return config.scenario.nodes[node].address or session.address


class WelcomeWriter:
    def __init__(self, impose: Impose) -> None:
        self._impose = impose
        self._is_guard_narrow = False
        """`slot: auto` has sized the guard for quick pings."""

    def follow(self, config: Configuration) -> None:
        if config.scenario.slot_is_auto:
            self._is_guard_narrow = not config.scenario.asks_for_tables

    def write(
        self,
        session: Session,
        sessions: Sequence[Session],
        config: Configuration,
        mode: RunMode,
        run: RunIdentity,
        horizon_us: int,
    ) -> wire.Welcome:
        assert session.id is not None
        node = session.node
        is_open, choice = mode.is_open, config.scenario.slot_choice
        is_timing = is_open or mode.is_survey
        quick_ping_us = max(50_000, PING_US_PER_NODE * len(config.names))
        needs_quick_pings = is_timing or (choice and (self._is_guard_narrow or not mode.lease_us))
        usual_ping_us = min(quick_ping_us, mode.ping_us) if needs_quick_pings else 0
        # Simulated nodes share a process, and would otherwise time each other's wake-ups.
        timing_us = min(max(2_500, 200 * len(config.names)), 250_000)
        is_unslotted = not has_slots(mode.contention)
        # A lease is renewed only in answer to a report, so then every ping carries one.
        report_us = 0 if mode.lease_us else _PINGS_PER_REPORT * mode.ping_us
        peers = (
            wire.PeerRow(n, config.names[n], radio_address(n, sessions[n], config))
            for n in config.neighbours(node)
        )
        # A radio of a kind that was not timed keeps to broadcasts, and to its driver's airtime.
        timed = config.scenario.mode_choice
        timed = timed if timed and session.contention in timed.radios else None
        return wire.Welcome(
            session=session.id,
            run=run.number,
            clock=run.clock,
            key=run.key,
            horizon_us=horizon_us + (QUEUE_US if is_unslotted else 0),
            ping_us=mode.ping_us,
            channel_state=mode.needs_channel_state,
            survey=mode.is_survey,
            peers=tuple(peers),
            node=node,
            slot_us=wire.OPEN_SLOT_US if is_open else config.slot_us,
            guard_us=0 if is_open else config.guard_us,
            timing_us=timing_us if is_timing else 0,
            usual_ping_us=usual_ping_us,
            pings_per_report=max(1, report_us // (usual_ping_us or mode.ping_us)),
            spare_us=choice.spare_us if choice else None,
            probe_bytes=config.probe_bytes,
            delays=config.delays_at(node, timed),
            flows=config.flows_at(node),
            # A simulated node's air already applies the scenario.
            imposed=None if session.simulated else config.imposed_at(node, self._impose),
            duty_share=config.duty_shares[node],
            duty_window_us=config.duty_windows_us[node],
            revision=session.revision,
            address=session.address,
            lease_us=mode.lease_us,
            is_timed_by_air=mode.is_timed_by_air,
            frame_bytes=timed.mtu if timed and timed.is_unicast else config.scenario.frame_bytes,
            encrypt=config.scenario.encrypt,
            nodes=tuple(config.names) if mode.lease_us or config.lease_us else (),
            frame_list_us=0 if is_open else config.frame_list_us,
            is_unslotted=is_unslotted,
            needs_carrier_sense=mode.needs_carrier_sense,
            is_unicast=bool(timed and timed.is_unicast and not is_unslotted),
        )
