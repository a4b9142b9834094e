"""What a welcome tells a node of its neighbours."""

from freshslot.scenario.load import scenario_from_data
from support.harness.testbed import Bed


def line(*names):
    return scenario_from_data(
        {
            "slot": "20ms",
            "nodes": [{"name": name, "address": f"radio-{name}"} for name in names],
            "links": [{"between": ["b", name]} for name in names if name != "b"],
            "flows": [{"source": "b", "to": "c"}],
        }
    )


def test_neighbours_keep_their_addresses_when_a_reload_numbers_them_anew():
    bed = Bed(line("a", "b", "c", "d")).start().run(1)
    bed.reload(line("b", "c", "d"))
    peers = bed.run(2).agents["b"].logic.run.config.peers.values()
    assert {peer.name: peer.address for peer in peers} == {"c": "radio-c", "d": "radio-d"}
