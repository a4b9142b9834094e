"""A node with a LoRa radio joins no run until its duty cycle is stated."""

import random

import pytest

from freshslot.control.configuration import Configuration
from freshslot.control.run_mode import RunMode
from freshslot.control.sessions import Sessions
from freshslot.scenario.load import scenario_from_text
from freshslot_agent import InputError
from freshslot_agent.cli.main import main
from freshslot_agent.node.duty import DutyLimit
from freshslot_agent.node.node import NodeLogic
from freshslot_agent.protocol import messages as wire
from freshslot_agent.radios.registry import make_radio

LORA = "kiss:device=x,sf=7,profile=generic"
PAIR = "slot: 2s\nencrypt: true\nlinks: [{between: [a, b]}]\nflows: [{source: a, to: b}]\n"


def join(spec, stated, own_share=None):
    node = NodeLogic("a", make_radio(spec), random.Random(0), 0)
    if own_share:
        node.duty.set_own_limit(DutyLimit(own_share, 3_600_000_000), 0)
    node.advance(0)
    outbox = []
    sessions = Sessions(outbox, random.Random(0), None, None)
    mode = RunMode(250_000, 0, is_timed_by_air=False, needs_channel_state=False, is_survey=False)
    sessions.begin_run(Configuration(scenario_from_text(PAIR + stated)), mode, None)
    sessions.hello(b"peer", None, node.outputs.pop(), 0)
    sessions.welcome(sessions.by_peer[b"peer"])
    node.on_message(wire.encode(outbox[-1][1]), 0)
    return node


@pytest.mark.parametrize("spec", [LORA, "pdu:message=symbol,sf=7"])
@pytest.mark.parametrize("stated", ["", "nodes: {a: {}, b: {duty_cycle: 1%}}"])
def test_it_refuses_a_run_that_states_none_for_it(spec, stated):
    with pytest.raises(InputError, match=r"LoRa radio and no duty cycle.*100% if there is none"):
        join(spec, stated)


@pytest.mark.parametrize(
    ("spec", "stated", "own_share"),
    [
        (LORA, "duty_cycle: 1%", None),
        (LORA, "duty_cycle: 100%", None),
        (LORA, "nodes: {a: {duty_cycle: 100%}, b: {}}", None),
        (LORA, "", 0.01),
        (LORA, "", 1.0),
        ("kiss:device=x,rate=9600", "", None),
    ],
)
def test_any_statement_will_do_and_other_radios_need_none(spec, stated, own_share):
    assert join(spec, stated, own_share).slots is not None


def test_a_plain_1_is_no_statement(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--node", "a", "--duty-cycle", "1"])
    assert "write 1% or 100%" in capsys.readouterr().err
