"""A minute without the controller: python tests/benchmarks/controller_killed.py [line|mesh]."""

import re
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import freshslot
from support.live import Lab
from support.outage import absences_in, kill_and_restart


def line(lab):
    outage = kill_and_restart(lab, before_s=20, without_s=60)
    before, without, returning = outage.rates
    print(
        f"updates a second, three hops away: {before:.2f} with the controller, {without:.2f} "
        f"without ({without / before - 1:+.1%}), {returning:.2f} while it returned\n"
        f"frames that clashed: {outage.clashes}, in {outage.runs} run",
        *outage.absences,
        sep="\n",
    )
    return without < 0.9 * before or outage.clashes > 0 or outage.runs > 1


def mesh(lab):
    """One node sends in each slot of mesh-25, so every slot should have had a frame."""
    scenario = freshslot.load_scenario("mesh-25", slot="5ms", policy="timetable", lease="10min")
    freshslot.save_scenario(scenario, file := lab.folder / "mesh.yaml")
    daemon, fleet = lab.run(file, "--checkpoint", "state"), lab.fleet(file)
    daemon.wait_for_slots(4000)
    daemon.kill()
    time.sleep(60)
    daemon = lab.run(file, "--checkpoint", "state", "--record", "second.fsr")
    daemon.wait_for_slots(2000)
    daemon.summary()
    air = fleet.summary()
    told = [re.search(r": (\S+) s .* sent (\d+)", each) for each in absences_in(lab, "second.fsr")]
    used = sum(int(each[2]) / float(each[1]) for each in told) * scenario.slot_s
    spoilt = air["collisions"] + air["half_duplex"]
    print(f"{len(told)} nodes used {used:.1%} of the slots meanwhile; {spoilt} frames collided")
    return used < 0.9 or spoilt > 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        has_failed = {"line": line, "mesh": mesh}[(*sys.argv, "line")[1]](lab)
    sys.exit(has_failed)
