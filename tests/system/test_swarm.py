"""A swarm of real agents, each on a host of its own, whose links the scenario does not list."""

import itertools
import time

from support.live import Lab, wait_until
from support.netns import Network
from support.tapped_radio import Tap

SCENARIO = """\
slot: 10ms
links: discover
nodes: [base]
flows:
  - {name: pose, sources: all, to: base}
"""
BRANCHES = ["base", "r1", "r2", "r3"], ["base", "r4", "r5"], ["base", "r6", "r7"]


class Swarm:
    """It goes by what the radios sent and heard, and takes nothing on the controller's word."""

    def __init__(self, lab, net):
        self._lab, self._net, self.taps = lab, net, {}
        self._file = lab.scenario(SCENARIO)

    def admit(self, *names):
        flags = [word for name in names for word in ("--node", name)]
        done = self._lab.command("keys", self._file, "--out", "keys", *flags)
        assert done.returncode == 0, done.stderr

    def start_daemon(self):
        return self._lab.run(self._file, "--key", "keys/controller.key", host=self._net.controller)

    def start_agent(self, name):
        self.taps[name] = tap = Tap(self._lab.folder, name, self._net.radio, 0, name == "base")
        flags = "--key", f"keys/nodes/{name}.key"
        return self._lab.agent(name, *flags, radio=tap.radio, host=self._net[name])

    def arrivals_s(self, name, since_s):
        """Return when the base heard each update that the robot has sampled since then."""
        sent = self.taps[name].sent(since_s)
        own = {seen.item[:2] for seen in sent if seen.item.flow == seen.frame.sender - 1}
        heard = self.taps["base"].heard(since_s)
        return [seen.time_s for seen in heard if seen.frame.receiver == 0 and seen.item[:2] in own]

    def wait_for_service_s(self, name, since_s):
        arrivals_s = wait_until(lambda: self.arrivals_s(name, since_s), name, every_s=1)
        return arrivals_s[0] - since_s

    def longest_gap_s(self, names, since_s, until_s):
        times_s = ([since_s, *self.arrivals_s(name, since_s), until_s] for name in names)
        return max(
            min(later, until_s) - earlier
            for each in times_s
            for earlier, later in itertools.pairwise(each)
        )


def test_a_robot_moves_another_joins_and_a_third_dies(tmp_path):
    robots = [f"r{number}" for number in range(1, 8)]
    with Network(["base", *robots, "new"]) as net, Lab(tmp_path, net.endpoint) as lab:
        net.set_links({})
        for a, b in [
            *(ends for row in BRANCHES for ends in itertools.pairwise(row)),
            ("new", "r4"),
        ]:
            net.set_link(a, b, 0.95)
        swarm = Swarm(lab, net)
        swarm.admit(*robots)
        daemon = swarm.start_daemon()
        agents = {name: swarm.start_agent(name) for name in ["base", *robots]}
        wait_until(lambda: len(daemon.state()["pairs"]) == 7, "the robots to join", every_s=0.5)
        daemon.wait_for_updates(20)

        net.set_link("r3", "r2", 0)
        moved_s = time.monotonic()
        net.set_link("r3", "r6", 0.95)
        time.sleep(2)
        moving_s = swarm.wait_for_service_s("r3", moved_s)

        swarm.admit("new")
        started_s = time.monotonic()
        swarm.start_agent("new")
        time.sleep(5)
        joining_s = swarm.wait_for_service_s("new", started_s)
        join_gap_s = swarm.longest_gap_s(robots, started_s, time.monotonic())

        agents["r7"].kill()
        killed_s = time.monotonic()
        time.sleep(3)
        death_gap_s = swarm.longest_gap_s(robots[:-1], killed_s, time.monotonic())
        status = lab.command("status", "--metrics", daemon.address, host=net.controller).stdout
        links = daemon.metric("discovered_links")
        summary = daemon.summary()
    print(f"served {moving_s:.2f} s after the move, and {joining_s:.2f} s after the start")
    print(f"longest gap: {join_gap_s:.2f} s at the join, and {death_gap_s:.2f} s at the death")
    assert moving_s < 2
    assert joining_s < 5
    assert max(join_gap_s, death_gap_s) < 0.5
    found = {(link["sender"], link["receiver"]) for link in summary["discovered_links"]}
    assert {("r3", "r6"), ("new", "r4")} <= found
    assert ("r3", "r2") not in found
    assert links >= 14
    assert "links discovered" in status
