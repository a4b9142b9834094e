"""The swarm guide's commands, run as they are printed."""

import re
from pathlib import Path

from support.live import Lab

GUIDE = (Path(__file__).parents[2] / "docs/guides/swarm.md").read_text("utf-8")


def test_every_command_of_the_guide_does_what_it_says(tmp_path):
    scenario = re.search(r"(?s)```yaml\n(.*?)```", GUIDE)[1]
    assert len(scenario.splitlines()) < 15
    outputs = []
    with Lab(tmp_path) as lab:
        lab.scenario(scenario, "swarm.yaml")
        for line in re.findall(r"(?m)^freshslot (.*)", GUIDE):
            done = lab.command(*line.split())
            assert done.returncode == 0, f"{line}: {done.stderr}"
            outputs.append(done.stdout)
    simulated, emulated, demo, sweep, outage, _ = outputs
    known, learnt, live = (
        float(re.search(r"(?m)^cost ([\d,.]+)", text)[1].replace(",", ""))
        for text in (simulated, emulated, demo)
    )
    assert "`freshslot emulate` gives the realistic figure" in simulated
    assert 0.8 * known < learnt < 1.2 * known
    assert live < 3 * known  # A busy host misses slots.
    assert len(re.findall(r"(?m)^ *(?:1|5|20) +relay-index", sweep)) == 3
    assert (tmp_path / "speed.png").stat().st_size
    assert "during: connected pairs had a true age of" in outage
    assert list((tmp_path / "keys").rglob("r9*"))
