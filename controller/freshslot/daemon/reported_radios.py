"""Gather what the nodes have said of their radios."""

from collections.abc import Sequence

from freshslot.control.session import Session
from freshslot.study.radios import Radios
from freshslot_agent.internal import SIMULATED_MTU, wire


def reported_radios(sessions: Sequence[Session]) -> Radios | None:
    """Return None unless some nodes have connected, and `auto` may pace them all.

    Simulated and wired nodes stand in for the radios that the scenario describes. To pace them
    would measure the stand-in, and so they keep to slots.
    """
    known = [each for each in sessions if each.id is not None]
    by_node = {
        each.name: radio
        for each in known
        if (radio := each.contention) and radio.senses_carrier
        if not (radio.is_wired or each.simulated)
    }
    if not known or len(by_node) < len(known):
        return None
    return Radios(
        by_node=by_node,
        mtu=min(each.mtu or SIMULATED_MTU for each in known),
        work_us=max((each.timing.work_us for each in known if each.timing), default=None),
        # A limit that the scenario states is left out, since a reload may be lifting it.
        duty_shares={
            each.name: each.duty.share
            for each in known
            if each.duty and each.duty.share != each.stated_duty[0]
        },
    )


def kinds_of(radios: Radios | None) -> set[wire.Contention]:
    """A node that is like those before it gives no cause to choose again."""
    return set(radios.by_node.values()) if radios else set()
