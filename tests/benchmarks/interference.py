"""The figures of interference in docs/reference/performance.md, measured in virtual time.

python tests/benchmarks/interference.py meshes|large|wrong-rule|alarms|ns-3 [SEED...]
"""

import itertools
import logging
import random
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from freshslot.scenario.load import load_scenario
from freshslot.scenario.model import Interference, PolicyChoice
from freshslot.study.graphs import random_mesh
from support.harness.interference import (
    hidden_mesh,
    lost_share,
    strict_bed,
    survey_interference,
    told_the_truth,
)
from support.ns3.distance import bed_on, by_distance

FRAMES = 100
"""A quarter of the default, which changes only the reliabilities that a run starts from."""
RUN_S = 40


def warned_at_s(bed):
    slots = [note.slot for note in bed.daemon.notes if note.kind == "collision"]
    return [slot * bed.scenario.slot_s for slot in slots]


def run(scenario, seed, seconds=RUN_S):
    bed = strict_bed(scenario, seed).start().run(seconds)
    counts = bed.air.counts
    collided = (counts["collisions"] + counts["half_duplex"]) / counts.total()
    return bed.finish()["cost"], collided, warned_at_s(bed)


def meshes(seed):
    mesh = hidden_mesh(25, 8, seed)
    surveyed = survey_interference(strict_bed(mesh, seed), FRAMES)
    cost, collided, _ = run(surveyed.scenario, seed)
    best, _, _ = run(told_the_truth(mesh), seed)
    print(
        f"mesh {seed}: {len(mesh.air.disturbs)} hidden, {len(surveyed.scenario.disturbs)} written, "
        f"tests took {surveyed.seconds[-1]:.0f} s; {collided:.2%} collisions, "
        f"cost {cost:.1f} against {best:.1f} ({cost / best - 1:+.1%})"
    )


def large(seed):
    surveyed = survey_interference(strict_bed(hidden_mesh(50, 8, seed), seed))
    links_s, alone_s, together_s = surveyed.seconds
    print(f"{links_s:.0f} s for links, {alone_s:.0f} s alone, {together_s:.0f} s together")
    print(*(line for line in surveyed.text.splitlines() if "collide" in line))


def wrong_rule(seed):
    wrong = {"interference": "primary", "air": {"interference": "two-hop"}}
    bed = strict_bed(load_scenario("mesh-25", replace=wrong), seed).start().run(120)
    cost = bed.finish()["cost"]
    right, _, _ = run(load_scenario("mesh-25", replace={"interference": "two-hop"}), seed, 120)
    print(
        f"seed {seed}: warned at {warned_at_s(bed)} s; over two minutes, cost {cost:.1f} "
        f"against {right:.1f} ({cost / right - 1:+.1%})"
    )


def alarms(seed):
    """Under a true rule. The links are bursty, and the controller thinks them steady and good."""
    mesh, draw = random_mesh(16, 8, seed, ("primary", "two-hop")[seed % 2]), random.Random(seed)
    true = [
        link.model_copy(
            update={"reliability": draw.uniform(0.3, 0.95), "burst": draw.choice([None, 5, 20, 80])}
        )
        for link in mesh.links
    ]
    bed = strict_bed(mesh.model_copy(update={"links": tuple(true)}), seed)
    bed.scenario = mesh
    bed.start().run(120)
    print(f"seed {seed}: {len(warned_at_s(bed))} false alarms in {bed.air.counts.total()} frames")


def ns_3(seed):
    given, stations = by_distance(25, 8, seed)
    with bed_on(stations, given, seed=seed + 1) as bed:
        surveyed = survey_interference(bed, FRAMES).scenario
    rules = {"surveyed": surveyed} | {
        rule: surveyed.model_copy(update={"interference": Interference(type=rule), "disturbs": ()})
        for rule in ("single", "primary", "two-hop")
    }
    for policy, (rule, scenario) in itertools.product(("age-debt", "relay-index"), rules.items()):
        chosen = scenario.model_copy(update={"policy": PolicyChoice(name=policy)})
        with bed_on(stations, given, chosen, seed + 1) as bed:
            cost = bed.start().run(RUN_S / 2).finish()["cost"]
            print(
                f"ns-3 {seed}, {policy}, {rule}: cost {cost and round(cost, 1)}, "
                f"{lost_share(bed.daemon.grants):.2%} lost, {len(warned_at_s(bed))} warnings"
            )


BENCHMARKS = {
    "meshes": (meshes, 10),
    "large": (large, 1),
    "wrong-rule": (wrong_rule, 3),
    "alarms": (alarms, 6),
    "ns-3": (ns_3, 3),
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in BENCHMARKS:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    benchmark, seeds = BENCHMARKS[sys.argv[1]]
    for each in map(int, sys.argv[2:] or range(seeds)):
        benchmark(each)
        sys.stdout.flush()
