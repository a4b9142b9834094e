"""Write this version's folder of stored files. README.md says when to run it."""

import gzip
import json
import re
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import freshslot
from support import live_surface, surface
from support.harness.testbed import Bed
from support.live import Lab, line, wait_until
from support.stored import STORED, exported, output_of

VERSION = output_of("--version").split()[-1]
HOME = STORED / VERSION
SOURCE = Path(freshslot.__file__).parents[2]

EVERY_KEY = """\
version: 1
name: Zürich roof
slot: 20ms
guard: 3ms
policy: {name: age-debt, v: 3000}
targets_from: age-difference
interference: two-hop
x-indoor: &indoor {reliability: 80%, burst: 100ms}
nodes:
  cam: {address: 10.0.0.2, position: [0, 4]}
  relay: {position: [6, 2.5]}
  base: {address: 10.0.0.1}
  010: {}
links:
  - {between: [cam, relay], <<: *indoor}
  - {between: [relay, base], reliability: 0.9}
  - {between: [relay, 010]}
  - {from: cam, to: base, reliability: 0.6, changes: {30s: 0, 1min: 0.6}}
flows:
  - source: cam
    via: [relay]
    weight: 0.5
    payload: 2 kB
    sampling: application
    to: [010, {node: base, weight: 2, target: 400ms}]
  - name: stop
    source: base
    to: cam
    path: [base, relay, cam]
    cost: {type: threshold, threshold: 200ms}
    target: 100%
    sampling: {type: periodic, period: 40ms}
  - {source: relay, to: all, cost: {type: power, exponent: 1.5}, target: 400}
  - {source: 010, to: base, overhear: true, cost: {type: exp, rate: 0.1}}
  - source: base
    to: 010
    cost: {type: table, values: [0, 1, 5]}
    sampling: {type: random, probability: 0.2}
"""
LATER_KEYS = """\
slot: auto
packing: true
carrier_sense: true
lease: 10min
frame: 254
policy: timetable
interference: primary
duty_cycle: 10%
duty_window: 30min
disturbs: {d: [b], a: [d -> e]}
air: {interference: two-hop, disturbs: {e: [a]}}
nodes:
  a: {duty_cycle: 100%, delay: {64: [2ms, 3ms], 254: 5ms}}
  b: {duty_cycle: 1%}
  c: {}
  d: {}
  e: {}
links: [{between: [a, b]}, {between: [b, c]}, {between: [d, e]}]
flows:
  - {source: a, to: c, sampling: {type: application, period: 2s}}
  - {source: d, to: e, sampling: {type: application, probability: 0.01}}
"""
SWARM = """\
slot: 20ms
policy: age-debt
packing: true
encrypt: false
unicast: false
lease: 30s
nodes: {base: {position: [20, 20]}, r1: {}, r2: {}}
links: discover
flows: [{name: pose, sources: all, to: all, target: 3}]
air:
  range: 60
  mobility: {model: random-waypoint, area: [40, 40], speed: [1, 5], pause: 2s, fixed: [base]}
"""
DRIVEN = """\
links: discover
flows: [{sources: [1], to: 0}]
air: {range: 60, mobility: {file: moves.tcl}}
"""
MOVES = """\
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(1) set X_ 10.0
$node_(1) set Y_ 20.0
$ns_ at 1.0 "$node_(1) setdest 70.0 20.0 2.0"
"""
CHAIN = """\
links: [{from: a, to: b}, {from: b, to: c}, {from: c, to: d}]
flows: [{name: video, source: a, to: d}]
"""
RULES = {
    "groups": "[[a, c], [b]]",
    "conflicts": "[[a -> b, b -> c], [b -> c, c -> d]]",
    "actions": "[[a -> b, c -> d], [{from: b, to: c, flow: video}]]",
}
TRACED = """\
trace: {file: site.k7, speedup: 1000, channels: [11], missing_rows: ignore}
flows: [{source: 1, to: 0}]
"""
TRACE = """\
{"location": "roof", "node_count": 2, "channels": [11], "start_date": "2018-01-11T16:32:22.0"}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2018-01-11T16:32:22.0,0,1,11,-70,0.9,100
2018-01-11T16:32:22.0,1,0,11,-72,0.8,100
2018-01-11T17:32:22.0,0,1,11,-80,0.5,100
2018-01-11T17:32:22.0,1,0,11,-82,0.4,100
"""
LIVE = """\
slot: 50ms
links:
  - {between: [cam, relay], reliability: 0.9}
  - {between: [relay, base], reliability: 0.7}
flows:
  - {source: cam, to: base, target: 3}
  - {name: back, source: base, to: cam}
"""
PROGRAMS = {
    "nearest": "class NearestFirst",
    "my_radio": "class SocketRadio",
    "study": "class Oldest",
}


def emptied(name):
    shutil.rmtree(HOME / name, ignore_errors=True)
    (HOME / name).mkdir(parents=True)
    return HOME / name


def write_json(path, data):
    text = json.dumps(data, indent=1, sort_keys=True, ensure_ascii=False) + "\n"
    path.write_bytes(
        gzip.compress(text.encode(), mtime=0) if path.suffix == ".gz" else text.encode()
    )


def beside(file, ending=".read.json"):
    return file.with_name(file.name + ending)


def scenarios(scratch):
    folder = emptied("scenarios")
    (folder / "site.k7").write_text(TRACE)
    (folder / "moves.tcl").write_text(MOVES)
    typed = {"every-key": EVERY_KEY, "traced": TRACED}
    typed |= {name: f"{CHAIN}interference: {{{name}: {rule}}}\n" for name, rule in RULES.items()}
    typed |= {"later-keys": LATER_KEYS, "swarm-keys": SWARM, "movement-keys": DRIVEN}
    for name, text in typed.items():
        (file := folder / f"{name}.yaml").write_text(text, encoding="utf-8")
        resolved = output_of("check", file, "--resolved")
        (folder / f"{name}-resolved.yaml").write_text(resolved, encoding="utf-8")
        if name.endswith(("key", "keys")):
            freshslot.save_scenario(freshslot.load_scenario(file), folder / f"{name}-saved.yaml")
    output_of("init", folder / "init.yaml")
    shutil.copy(folder / "site.k7", scratch)
    with Lab(scratch) as lab:
        (folder / "import.yaml").write_text(lab.command("import", "site.k7", "--replay=10").stdout)
        for node in "abc":
            lab.agent(node)
        survey = ["survey", "--bind", lab.endpoint, "--expect=3", "--frames=10", "--slot=50ms"]
        done = lab.command(*survey, "--wait=60s", "-o", folder / "survey.yaml")
        assert done.returncode == 0, done.stderr
    for file in folder.glob("*.yaml"):
        write_json(beside(file), freshslot.load_scenario(file).model_dump(mode="json"))


def keys(scratch):
    folder = emptied("keys")
    with Lab(scratch) as lab:
        file = lab.scenario(line("cam", "Zürich/1", "controller"))
        listed = json.loads(lab.command("keys", file, "--out=set", "--json").stdout)
    shutil.copy(file, folder)
    shutil.copytree(scratch / "set", folder / "set")
    write_json(beside(folder / "set"), listed)


def runs(scratch):
    records, checkpoints = emptied("records"), emptied("checkpoints")
    kept = scratch / "checkpoint.json"
    with Lab(scratch) as lab:
        fleet = lab.fleet(file := lab.scenario(LIVE))
        daemon = lab.run(file, "--record", records / "reloaded.fsr", "--checkpoint", kept)
        daemon.wait_for_slots(30)
        file.write_text(LIVE + "  - {source: relay, to: all, weight: 2, target: 9}\n")
        daemon.signal(signal.SIGHUP)
        wait_until(lambda: daemon.state()["changes"])
        daemon.wait_for_slots(30)
        assert daemon.stop() == 0
        fleet.stop()
        keep_checkpoint(lab, file, kept, checkpoints / "grants.json")
    output_of("simulate", file, "--slots=60", "--lag=2", "--record", records / "simulated.fsr")
    leased_run(scratch / "leased", records, checkpoints)
    emulated_runs(scratch / "emulated", records)
    listed = re.search(r"one of (.*?);", output_of("export", "--help"), re.DOTALL)[1]
    for record in records.glob("*.fsr"):
        replayed = json.loads(output_of("replay", record, "--json"))
        tables = exported(record, re.findall(r"\w+", listed), scratch / record.stem)
        write_json(beside(record, ".read.json.gz"), {"replay": replayed, "tables": tables})


def leased_run(scratch, records, checkpoints):
    scratch.mkdir()
    kept, taken = scratch / "checkpoint.json", scratch / "taken.json"
    text = LIVE + "  - {source: relay, to: base}\npacking: true\nduty_cycle: 100%\n"
    with Lab(scratch) as lab:
        fleet = lab.fleet(file := lab.scenario(text + "policy: timetable\nlease: 30s\n"))
        daemon = lab.run(file, "--record", records / "packed-timetable.fsr", "--checkpoint", kept)
        daemon.wait_for_slots(60)
        first = kept.read_text()
        wait_until(lambda: kept.read_text() != first, "a checkpoint with measured links")
        shutil.copy(kept, taken)
        assert daemon.stop() == 0
        fleet.stop()
        assert json.loads(taken.read_text())["lease"]
        keep_checkpoint(lab, file, taken, checkpoints / "lease.json")

        # A node that misses the halt leaves a holdover, and only virtual time can arrange that.
        bed = Bed(freshslot.load_scenario(file))
        bed.checkpoint = ""
        bed.start().run(10).agents["cam"].receive = lambda data: None
        file = lab.scenario(LIVE.replace("target: 3", "target: 3, payload: 20"))
        bed.reload(freshslot.load_scenario(file))
        while "holdover" not in bed.checkpoint:
            assert bed.run(0.1).world.now < 20e6, "no checkpoint had a holdover"
        kept.write_text(bed.checkpoint)
        keep_checkpoint(lab, file, kept, checkpoints / "holdover.json")


def emulated_runs(scratch, records):
    scratch.mkdir()
    paced = ["--policy=paced", "--duration=200ms", "--record=paced.fsr"]
    flooded = ["--outage=2s..4s", "--duration=6s", "--record=flooded.fsr"]
    with Lab(scratch) as lab:
        for text, words in ((LIVE, paced), (SWARM, flooded)):
            lab.command("emulate", lab.scenario(text).name, *words).check_returncode()
    shutil.copy(scratch / "paced.fsr", records)
    # The controller that returned keeps the second record, which has the floods' totals.
    shutil.copy(scratch / "flooded-2.fsr", records / "flooded.fsr")


def keep_checkpoint(lab, scenario, checkpoint, file):
    """Store it with what a daemon that starts from it shows while it waits for its nodes."""
    shutil.copyfile(checkpoint, file)
    shutil.copyfile(scenario, file.with_suffix(".yaml"))
    daemon = lab.run(scenario, "--checkpoint", shutil.copy(file, lab.folder / "copy.json"))
    daemon.wait_for_metric("link_reliability_ratio", 0.01)
    samples = daemon.metrics().samples
    daemon.stop()

    def values(name, first, second):
        found = [each for each in samples if each.name == f"freshslot_{name}"]
        return {f"{each.labels[first]} -> {each.labels[second]}": each.value for each in found}

    debts = values("debt", "flow", "destination")
    links = values("link_reliability_ratio", "sender", "receiver")
    write_json(beside(file), {"debts": debts, "links": links})


def sweeps(_scratch):
    file = emptied("sweeps") / "lag.runs"
    (scenario := file.with_suffix(".yaml")).write_text(LIVE)
    options = {"slots": 500, "seeds": 2, "workers": 1, "keep": file}
    rows = freshslot.sweep(scenario, {"lag": [0, 2]}, ["age-debt"], **options).rows
    write_json(beside(file), [{"lag": row["lag"], "cost": row["cost"]} for row in rows])


def manual():
    pages = [SOURCE / "README.md", *sorted(SOURCE.glob("docs/**/*.md"))]
    return "\n".join(page.read_text(encoding="utf-8") for page in pages)


def programs(scratch):
    folder = emptied("programs")
    listings = re.findall(r"^```python\n(.*?)^```", manual(), re.DOTALL | re.MULTILINE)
    for module, marker in PROGRAMS.items():
        [listing] = [each for each in listings if marker in each]
        (folder / f"{module}.py").write_text(listing, encoding="utf-8")
    with Lab(scratch) as lab:
        shutil.copy(folder / "nearest.py", scratch)
        words = ["simulate", "mesh-9", "--policy=nearest:NearestFirst:haste=1.5", "--slots=2000"]
        result = json.loads(lab.command(*words, "--json").stdout)
        study = lab.command(shutil.copy(folder / "study.py", scratch), program=[sys.executable])
        assert study.returncode == 0, study.stderr
    write_json(beside(folder / "study.py"), study.stdout)
    write_json(beside(folder / "nearest.py"), {"command": words, "result": result})


def public_surface(scratch):
    if HOME != surface.RELEASE:
        return
    folder, text = emptied("surface"), manual()
    words = set(re.findall(r"\w+", text)) | {"__enter__", "__iter__", "__len__", "__getitem__"}
    names = {
        name: entry
        for name, entry in surface.names().items()
        if name.count(".") == 1 or name.rpartition(".")[2] in words
    }
    parts = {"names": names, "flags": surface.flags()}
    parts["offline-keys"] = surface.offline_keys(scratch)
    parts |= live_surface.observe(scratch, re.findall(r"^\| `(/[^`]*)` \|", text, re.MULTILINE))
    page = (SOURCE / "docs/reference/metrics.md").read_text(encoding="utf-8")
    cells = [row.split("|")[2] for row in page.splitlines() if row.startswith("|")]
    parts["documented-metrics"] = sorted(re.findall(r"`(\w+)`", "".join(cells)))
    for part, data in parts.items():
        write_json(folder / f"{part}.json", data)


if __name__ == "__main__":
    for step in (scenarios, keys, runs, sweeps, programs, public_surface):
        if step.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                step(Path(scratch))
            print(VERSION, step.__name__, flush=True)
