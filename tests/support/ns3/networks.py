"""The networks and the airs of the comparison with plain Wi-Fi."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import NamedTuple

import yaml

from freshslot.cli.main import main
from freshslot.scenario.load import load_scenario, scenario_from_data
from freshslot.scenario.model import Destination, Flow
from freshslot.scenario.write import dump_scenario
from freshslot.study import graphs
from freshslot.testbed.airs import model_air, ns3_air, wifi_stations
from freshslot_sim.dcf import duration_us
from freshslot_sim.ns3.stations import BANDS, Band
from support.ns3.plain import TUNED_RIVALS

SETTINGS = {"slot": "auto", "packing": True, "interference": "two-hop", "carrier_sense": True}
"""freshslot gets these on every network. None of them is a figure of the radio."""
ALL_AT_6 = Band("a", 6, 6)
_EXAMPLES = ("star-10", "line-8-lossy", "mesh-9", "mesh-25")
_TRACE_SOURCES = {"grenoble-10": 10, "grenoble-49": 49}


class OfdmRadio:
    """UDP over 802.11a at 6 Mbit/s. It allows for no back-off: ns-3 decides what that costs."""

    mtu, latency_s, address = 1400, 0.0, None
    senses_carrier = can_unicast = True
    is_lora = is_tnc = is_wired = must_unicast = False
    simulated_mtu = 0

    def airtime_s(self, size):
        difs_us = 34
        return self.on_air_s(size) + (difs_us + 1) / 1e6

    def on_air_s(self, size):
        return duration_us(size, is_unicast=False) / 1e6

    def channel_s(self, size, is_unicast):
        mean_backoff_us, sifs_and_ack_us = 68, 60
        return self.airtime_s(size) + (mean_backoff_us + is_unicast * sifs_and_ack_us) / 1e6


class Venue(NamedTuple):
    """A venue is an air, with the hosts and the rivals that meet on it."""

    band: Band
    host_s: float = 100e-6
    """A frame takes its host from half to 1.5 times this."""
    rivals: tuple = TUNED_RIVALS
    radio: object = None
    """This takes the place of what `udp` states."""
    guard: str | None = None
    is_model: bool = False
    """freshslot runs on the model air. The rivals always run in ns-3."""

    def open_air(self, scenario, rng):
        if self.is_model:
            return model_air(scenario, rng)
        return ns3_air(wifi_stations(self.band, scenario), scenario, rng, self.radio)


VENUES = {name: Venue(band) for name, band in BANDS.items()} | {
    "wifi-5-fragile": Venue(BANDS["wifi-5"]._replace(unicast_exponent=2)),
    "model": Venue(BANDS["wifi-5"], is_model=True),
    "all-at-6": Venue(ALL_AT_6, host_s=0, rivals=("newest",), radio=OfdmRadio(), guard="50us"),
}


class Case(NamedTuple):
    name: str
    network: object
    payload: int = 32
    hertz: float | None = None
    """Programs publish at this rate. Without it, sources sample on demand."""

    @property
    def label(self):
        return f"{self.name}:{self.payload}"

    def scenario(self, venue):
        data = yaml.safe_load(dump_scenario(self.network)) | SETTINGS
        each_flow = {"payload": self.payload}
        if self.hertz:
            each_flow["sampling"] = {"type": "application", "period": f"{1 / self.hertz:.6f}s"}
        data["flows"] = [flow | each_flow for flow in data["flows"]]
        if self.network.name.startswith("star"):
            # Hidden from each other, a star's sources would make Wi-Fi look much worse.
            data["air"] = {"interference": "single"}
        return scenario_from_data(data | ({"guard": venue.guard} if venue.guard else {}))


def pi_cases():
    """Return the cases by group. Nothing in the product may be tuned on those held out."""
    examples = {name: load_scenario(name) for name in _EXAMPLES}
    sink = _all_send_to(graphs.random_mesh(16, 0, 3), ["n0"])
    return {
        "baseline": [
            *(Case(name, network) for name, network in examples.items()),
            Case("mesh-16-6", graphs.random_mesh(16, 6, 1)),
            Case("sink-15", sink),
            Case("mesh-9", examples["mesh-9"], 1000),
            Case("sink-15", sink, 1000),
            Case("all-to-all-8", _all_send_to(graphs.random_mesh(8, 0))),
        ],
        "held-out": [
            Case("mesh-12-5", graphs.random_mesh(12, 5, 7001)),
            Case("mesh-20-8", graphs.random_mesh(20, 8, 7002), 200),
            Case("grid-9", graphs.generated("grid", 9), 100),
            Case("line-5", graphs.line(5, reliability=0.85), 500),
            Case("star-6", graphs.weighted_star(6, 7003), 1200),
        ],
        "own-rates": [
            Case("cameras-20", graphs.generated("star", 21), 15_000, hertz=30),
            Case("light-5", graphs.generated("star", 6), hertz=50),
        ],
    }


def all_at_6_cases(trace=None):
    """Return the cases by group. Those of Grenoble need its trace."""
    networks = {name: load_scenario(name) for name in _EXAMPLES}
    if trace:
        networks |= {name: _imported(trace, sources) for name, sources in _TRACE_SOURCES.items()}
    return {
        group: [Case(name, network, payload) for name, network in networks.items()]
        for group, payload in (("small", 32), ("large", 1000))
    }


def _all_send_to(network, sinks=None):
    """Every node has a flow to the sinks, or else to all others."""
    names = [node.name for node in network.nodes]
    goals = {name: [Destination(node=to) for to in sinks or names if to != name] for name in names}
    flows = [Flow(name=name, source=name, destinations=to) for name, to in goals.items() if to]
    return network.model_copy(update={"flows": tuple(flows)})


def _imported(trace, sources):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trace.yaml")
        words = ["import", trace, "--sources", str(sources), "--seed", "0", "-o", str(file)]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(words) == 0, f"cannot import {trace}"
        return load_scenario(file)
