"""Messages that need no session: echoes and commands, and those that are out of place."""

from freshslot.control.gate import Gate, Identity
from freshslot.control.sessions import Refusal
from freshslot_agent.internal import wire


def screen(
    message: object, identity: Identity | None, gate: Gate, now_us: int
) -> wire.Reply | wire.Command:
    """Return the answer to send at once, or the command to carry out."""
    match message:
        case wire.Echo():
            return wire.Reply(True, "")
        case wire.Command() if identity is not None and identity.role != "operator":
            why = f"the key of node {identity.name!r} cannot give commands; use an operator's key"
            gate.reject("wrong_key", now_us, why)
            return wire.Reply(False, why)
        case wire.Command():
            return message
        case wire.OtherProtocol(shape=wire.Command):
            return wire.Reply(False, message.explain())
        case wire.OtherProtocol(shape=wire.Hello):
            raise Refusal("protocol", message.explain(identity.name if identity else None))
    raise wire.MalformedError("only a controller sends this kind")
