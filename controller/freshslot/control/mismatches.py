"""Compare what nodes say of their radios. No node alone can see why it hears nothing."""

import logging
from collections.abc import Container, Iterable, Iterator

from freshslot.control.session import Session
from freshslot_agent.internal import CELL_SETTING, wire

log = logging.getLogger("freshslot.daemon")

_LONGEST_TEXT = 400


def take_profile(
    session: Session, profile: wire.RadioProfile, everyone: Iterable[Session], near: Container[int]
) -> None:
    """Note a node's radio, and log any new mismatch. `near` has the node's neighbours."""
    if profile == session.profile:
        return
    session.profile, session.mismatches = profile, {}
    # A kernel may name a cell that its firmware has left. So a difference of cells is not logged,
    # and shows only in the diagnosis of a link on which no frame passes.
    settings = tuple(row for row in profile.settings if row.name != CELL_SETTING)
    certain, texts = profile._replace(settings=settings), []
    for other in everyone:
        other.mismatches.pop(session.name, None)
        if other is session or other.peer is None or other.profile is None:
            continue
        if text := _explain(session.name, profile, other.name, other.profile, other.node in near):
            session.mismatches[other.name] = other.mismatches[session.name] = text
        if text := _explain(session.name, certain, other.name, other.profile, other.node in near):
            texts.append(text)
    if texts:
        more = f" (and {len(texts) - 1} more like it)" if len(texts) > 1 else ""
        log.warning("%s%s", texts[0], more)


def _explain(
    name: str, own: wire.RadioProfile, other_name: str, other: wire.RadioProfile, linked: bool
) -> str:
    """Return why frames may not pass between two nodes and the remedy, or "" if they can."""
    causes = []
    if own.address and own.address == other.address:
        causes.append(f"both have the address {own.address}, so give each its own")
    if linked:
        causes += _differences(own, other)
        causes += _too_large(name, own, other_name, other)
        causes += _too_large(other_name, other, name, own)
    if not causes:
        return ""
    text = f"the radios of {name!r} and {other_name!r} do not match: {'; '.join(causes)}"
    return text[:_LONGEST_TEXT]


def _differences(own: wire.RadioProfile, other: wire.RadioProfile) -> Iterator[str]:
    theirs = dict(other.settings)
    for setting, value in own.settings:
        if theirs.get(setting, value) != value:
            yield f"the {setting} is {value} against {theirs[setting]}, so make it the same"


def _too_large(
    sender: str, sending: wire.RadioProfile, receiver: str, receiving: wire.RadioProfile
) -> Iterator[str]:
    if sending.sends_bytes > receiving.takes_bytes:
        yield (
            f"{sender!r} sends packets of up to {sending.sends_bytes} bytes and the MTU of "
            f"{receiver!r} is {receiving.takes_bytes}, so give both interfaces the same MTU"
        )
