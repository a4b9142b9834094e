"""Five hosts in a line that lose 10% of all packets on each hop, and a run on them with keys."""

import contextlib
import itertools
import json
from pathlib import Path

from support.live import Lab
from support.netns import Network

NAMES = "abcde"
BABEL = Path(__file__).parents[2] / "deploy/wifi/babel.sh"
AS_IN_THE_UNIT = (
    *("setpriv", "--reuid=nobody", "--no-new-privs", "--bounding-set=-all,+net_admin"),
    *("--inh-caps=+net_admin", "--ambient-caps=+net_admin"),
)


@contextlib.contextmanager
def lossy_line(folder, scenario, *flags, wired=False):
    """Yields the lab, the network and the daemon. Without a wire that runs at one end, on `a`."""
    with Network(NAMES, wired, strict=True) as net:
        hops = list(itertools.pairwise(NAMES))
        net.set_links(dict.fromkeys(hops + [hop[::-1] for hop in hops], 0.9))
        endpoint = net.endpoint if wired else f"tcp://{net['a'].air_address}:5577"
        with Lab(folder, endpoint) as lab:
            file = lab.scenario(scenario)
            keys = json.loads(lab.command("keys", file, "--out", "keys", "--json").stdout)
            for name in () if wired else NAMES:
                net[name].run("sysctl", "net.ipv6.conf.air.disable_ipv6=1")  # as ibss.sh does
                lab.start(f"babel-{name}", BABEL, "air", host=net[name], prefix=AS_IN_THE_UNIT)
            host = net.controller if wired else net["a"]
            daemon = lab.run(file, "--key", keys["controller"], *flags, host=host)
            for name in NAMES:
                options = ("--key", keys["nodes"][name], "--socket", f"{name}.sock")
                lab.agent(name, *options, radio=net.radio, host=net[name])
            yield lab, net, daemon
