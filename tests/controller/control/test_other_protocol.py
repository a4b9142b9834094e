"""A peer of another protocol is refused, in a form that it can read and with the upgrade step.

The stored bytes were encoded by commit 5214637, which speaks protocol 1.
"""

from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest

from freshslot.cli.main import main
from freshslot.control.gate import Identity
from freshslot_agent import InputError
from freshslot_agent.protocol import messages as wire
from support.harness.networks import line
from support.harness.testbed import Bed
from support.live import free_port
from support.peers import HandPeer, raw

OLD_HELLO = bytes.fromhex(
    "92008ea870726f746f636f6c01a776657273696f6ea5302e332e30a46e6f6465a161a773657373696f6ecf18a7dbef"
    "d82c07cda973696d756c61746564c2a761646472657373a0ad6561726c6965725f636c6f636b00b26561726c696572"
    "5f686f72697a6f6e5f757300a36d7475cd0578a96162696c697469657395aa647574792d6379636c65a67461626c65"
    "73a97061636b696e672d32a762617463686573a674696d696e67a772657061697273c3ab6561726c6965725f72756e"
    "00b06561726c6965725f6c656173655f757300a4686f737400"
)
OLD_PAUSE = bytes.fromhex(
    "920986a870726f746f636f6c01a6616374696f6ea57061757365a6706f6c696379c0a4666c6f77c0a2746fc0a57661"
    "6c7565c0"
)
OLD_REFUSAL = b"\x92\x21\xd9\x51" + (
    b"the agent speaks protocol 2 and the controller protocol 1; upgrade the controller"
)
OLD_REPLY = b"\x93\x27\xc2\xd9\x57" + (
    b"the ctl command speaks protocol 2 and the controller protocol 1; upgrade the controller"
)
OLD_HELLO_KIND, OLD_COMMAND_KIND, OLD_REFUSED_KIND, OLD_REPLY_KIND = 0, 9, 33, 39


def answer_to(data):
    """Return the controller, and its one answer as any release unpacks it."""
    controller = Bed(line("ab")).start(without="a").run(0.5).daemon.logic
    controller.on_message(b"old", None, data, 500_000)
    (answer,) = [message for peer, message in controller.outbox if peer == b"old"]
    return controller, msgpack.unpackb(wire.encode(answer))


def assert_tells_an_old_agent_to_upgrade(answer):
    kind, reason = answer
    assert kind == OLD_REFUSED_KIND
    assert "the agent speaks protocol 1 and the controller protocol 2" in reason
    assert "run `freshslot bundle --force`, and deploy the new bundle" in reason


def test_an_old_agent_is_told_to_deploy_the_new_bundle(caplog):
    controller, answer = answer_to(OLD_HELLO)
    assert_tells_an_old_agent_to_upgrade(answer)
    assert controller.gate.rejected == {"protocol": 1}
    assert b"old" not in controller.sessions.by_peer
    assert "deploy the new bundle" in caplog.text


def test_the_log_names_an_old_agent_by_its_key(caplog):
    controller = Bed(line("ab")).start(without="a").run(0.5).daemon.logic
    controller.on_message(b"old", Identity("node", "a"), OLD_HELLO, 500_000)
    assert "deploy the new bundle to node 'a'" in caplog.text


def test_an_old_command_is_not_carried_out():
    controller, (kind, is_ok, text) = answer_to(OLD_PAUSE)
    assert (kind, is_ok, controller.commands) == (OLD_REPLY_KIND, False, [])
    assert "speaks protocol 1" in text
    assert "use the `freshslot` that runs the controller" in text


@pytest.mark.parametrize("shape", [wire.Hello, wire.Command])
def test_a_later_protocol_is_told_to_upgrade_the_controller(shape):
    _, answer = answer_to(raw(shape, {"protocol": wire.PROTOCOL + 1, "unheard of": []}))
    assert answer[-1].endswith("upgrade the controller")


def test_an_old_controller_can_read_our_protocol_number():
    hello, command = wire.Hello(wire.PROTOCOL, "", "a", 7), wire.Command(wire.PROTOCOL, "pause")
    for message, old_kind in ((hello, OLD_HELLO_KIND), (command, OLD_COMMAND_KIND)):
        kind, fields = msgpack.unpackb(wire.encode(message))
        assert (kind, fields["protocol"]) == (old_kind, wire.PROTOCOL)


def test_an_agent_and_ctl_can_read_what_an_old_controller_answers():
    bed = Bed(line("ab"))
    bed.start_agent("a")
    with pytest.raises(InputError, match=r"refused node 'a'.*upgrade the controller"):
        bed.agents["a"].receive(OLD_REFUSAL)
    reply = wire.decode(OLD_REPLY)
    assert not reply.ok
    assert reply.text.endswith("upgrade the controller")


def test_a_survey_tells_an_old_agent_and_its_own_user(tmp_path, capsys, caplog):
    endpoint = f"tcp://127.0.0.1:{free_port()}"

    def old_agent():
        with HandPeer(endpoint) as peer:
            peer.socket.send(OLD_HELLO)  # This waits until the survey listens.
            assert peer.socket.poll(5000)
            return msgpack.unpackb(peer.socket.recv())

    with ThreadPoolExecutor() as threads:
        answer = threads.submit(old_agent)
        assert main(["survey", "--bind", endpoint, "--wait", "2s", "-o", f"{tmp_path}/s.yaml"]) == 1
    assert_tells_an_old_agent_to_upgrade(answer.result())
    assert "deploy the new bundle" in capsys.readouterr().err + caplog.text
