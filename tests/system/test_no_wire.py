"""The control path over babeld, on five hosts in a lossy line that have no other network."""

import json
import re
import subprocess
import textwrap
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from freshslot_agent import Client
from support.live import wait_until
from support.netns import Network
from support.no_wire import BABEL, NAMES, lossy_line

pytestmark = pytest.mark.timeout(400)

GUIDE = Path(__file__).parents[2] / "docs/guides/no-wire.md"


def test_the_guides_five_nodes_learn_each_others_positions_and_outlive_the_controller(tmp_path):
    scenario = textwrap.dedent(re.search(r"```yaml\n(.*?) *```", GUIDE.read_text(), re.DOTALL)[1])
    with lossy_line(tmp_path, scenario) as (_, net, daemon), ExitStack() as stack:
        daemon.wait_for_log("slot 0: 5 nodes up", timeout_s=120)
        apps = {n: stack.enter_context(Client(socket_path=tmp_path / f"{n}.sock")) for n in NAMES}

        def share(place):
            unknown = {(node, other) for node in NAMES for other in NAMES if node != other}

            def all_know():
                for name, app in apps.items():
                    app.publish(f"{name} {place}".encode())
                    while update := app.receive(timeout_s=0.01):
                        if update.payload == f"{update.flow} {place}".encode():
                            unknown.discard((name, update.flow))
                return not unknown

            began_s = time.monotonic()
            wait_until(all_know, f"every node to know who is {place}", 180)
            print(f"all knew after {time.monotonic() - began_s:.1f} s")

        share("here")
        (route,) = json.loads(net["e"].run("ip", "-j", "route", "get", net["a"].air_address))
        assert route["gateway"] == net["d"].air_address
        assert "control" not in net["e"].run("ip", "link")
        print(daemon.log())
        daemon.kill()
        time.sleep(5)
        share("there")


def test_a_node_relays_within_the_wifi_and_not_into_its_wired_network():
    with Network("a") as net:
        host, stranger = net["a"], "10.71.0.9"
        with subprocess.Popen([*host.prefix, BABEL, "air"], stdout=subprocess.PIPE) as babel:
            babel.stdout.readline()
            babel.terminate()

        def relays(to):
            asked = ["ip", "route", "get", to, "from", stranger, "iif", "air"]
            return subprocess.run([*host.prefix, *asked], capture_output=True).returncode == 0

        assert relays("10.71.0.8")
        assert not relays(net.controller.control_address)
        host.ip("rule delete priority 7701")
        assert relays(net.controller.control_address)


@pytest.mark.parametrize(
    ("user", "words", "status", "message"),
    [
        ("root", [], 2, "name the Wi-Fi interface"),
        ("root", ["wlan9"], 2, "there is no interface wlan9"),
        ("root", ["lo"], 1, "run ibss.sh or mesh.sh first"),
        ("nobody", ["air"], 1, "needs root"),
    ],
)
def test_the_script_says_what_is_wrong(user, words, status, message):
    with Network("a") as net:
        command = [*net["a"].prefix, "setpriv", f"--reuid={user}", BABEL, *words]
        done = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr
