"""`slot: auto` on a host that wakes very late, or that never says how late."""

import pytest

from freshslot_agent.protocol import messages as wire
from support.harness.networks import line
from support.harness.readings import choice_of
from support.harness.testbed import Bed

pytestmark = pytest.mark.computing


@pytest.mark.parametrize("stall_us", [20_000, 60_000])
def test_a_host_that_keeps_stalling_is_measured_on_time_and_holds_its_slots(stall_us, caplog):
    bed = Bed(line("ab", slot="auto")).start()

    def stall():
        bed.agents["a"].stall(stall_us)
        bed.world.at(bed.world.now + stall_us + bed.world.rng.randrange(500, 2000), stall)

    stall()
    choice = choice_of(bed.run(7))
    assert choice.node == "a"
    assert choice.spare_us > 0.8 * stall_us
    assert "not measured" not in caplog.text
    summary = bed.run(10).finish()
    assert summary["missed"] < 0.2 * summary["delivered"]


def test_a_node_that_never_reports_its_timer_is_named(caplog):
    bed = Bed(line("ab", slot="auto")).start()
    carry = bed.paths["b"].carry

    def lose_timing(process, action, *args):
        message = wire.decode(args[-1])
        if isinstance(message, wire.Report):
            message = message._replace(timing=None)
        elif isinstance(message, wire.Ping) and message.report:
            message = message._replace(report=message.report._replace(timing=None))
        carry(process, action, *args[:-1], wire.encode(message))

    bed.paths["b"].carry = lose_timing
    assert choice_of(bed.run(13)) is not None
    assert "the timer of 'b' was not measured" in caplog.text
