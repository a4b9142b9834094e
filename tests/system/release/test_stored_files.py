"""What the release wrote opens whole. Its keys are at work in test_wire.py too."""

import csv
import gzip
import json
import re
import shutil

import pytest

from support.live import Lab
from support.release_surface import differences


def test_its_scenarios_mean_the_same(release, tree, tmp_path):
    examples = sorted(release.source.glob("controller/*/examples/*.yaml"))
    [trace] = release.listings("text", "import.md")
    (tmp_path / "site.k7.gz").write_bytes(gzip.compress(trace.encode()))
    documented = release.listings("yaml", "scenario.md")
    imports = [["import", "site.k7.gz", "--replay=10"]]
    for language in ("text", "json", "xml", "csv"):
        for listing in release.listings(language, "import.md"):
            imports.append(["import", f"network-{len(imports)}"])
            (tmp_path / imports[-1][1]).write_text(listing, encoding="utf-8")
    resolutions = [["check", example, "--resolved"] for example in examples]
    written = release.ask("commands", *imports, *resolutions, cwd=tmp_path)
    assert [result["err"] for result in written if result["status"]] == []
    for number, text in enumerate([*documented, *(result["out"] for result in written)]):
        (tmp_path / f"{number}.yaml").write_text(text, encoding="utf-8")
    release.run("init", cwd=tmp_path)

    files = [*examples, *tmp_path.glob("*.yaml")]
    old, new = (version.ask("scenarios", *files) for version in (release, tree))
    assert examples and documented
    assert [refusal for refusal in old.values() if isinstance(refusal, str)] == []
    assert differences(old, new) == []


def test_its_record_replays_to_the_summary_that_it_printed(release_run, tree):
    replayed = json.loads(tree.run("replay", release_run.folder / "run.fsr", "--json"))
    assert differences(release_run.documents["freshslot run"], replayed) == []
    assert "warnings" not in replayed


def test_its_record_exports_every_cell(release_run, release, tree, tmp_path):
    listed = re.search(r"one of (.*?);", release.run("export", "--help"), re.DOTALL)[1]
    tables = re.findall(r"\w+", listed)

    def exported(version):
        folder, choice = tmp_path / version.name, [f"--table={table}" for table in tables]
        version.run("export", release_run.folder / "run.fsr", "--out", folder, *choice)
        return {
            file.stem: list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))
            for file in folder.glob("*.csv")
        }

    old = exported(release)
    assert [table for table in tables if not old[table]] == []
    assert differences(old, exported(tree)) == []


def test_its_record_makes_a_report(release_run, tree, tmp_path):
    page = tmp_path / "report.html"
    tree.run("report", release_run.folder / "run.fsr", "--no-simulation", "-o", page)
    assert re.search(r">[^<]*\bback\b[^<]*\bcam\b", page.read_text(encoding="utf-8"))


def test_its_keys_are_kept_as_they_are(release_run, tree, tmp_path):
    def contents():
        return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}

    folder = shutil.copytree(release_run.folder / "keys", tmp_path / "keys")
    before = contents()
    again = ("keys", release_run.folder / "scenario.yaml", "--out=keys", "--json")
    listed = json.loads(tree.run(*again, cwd=tmp_path))
    assert listed == listed | release_run.documents["freshslot keys"] | {"created": []}
    assert contents() == before


def test_its_checkpoint_is_restored_as_it_restores_it(release_run, release, tree, tmp_path):
    def after_one_empty_slot(version, checkpoint, policy="age-debt:v=1000"):
        file = tmp_path / f"{version.name}.json"
        file.write_text(checkpoint)
        flags = ("--checkpoint", file, "--wait=0s", "--duration=40ms", "--lag=0")
        flags += ("--policy", policy)
        with Lab(tmp_path) as lab:
            scenario = release_run.folder / "scenario.yaml"
            assert lab.run(scenario, *flags, program=version.freshslot).wait() == 0
        return json.loads(file.read_text())

    stored = (release_run.folder / "checkpoint.json").read_text()
    old, new = (after_one_empty_slot(version, stored) for version in (release, tree))
    assert old["links"] == json.loads(stored)["links"]
    assert old["policy"] != after_one_empty_slot(release, "")["policy"], "too like a fresh start"
    del old["version"]
    assert differences(old, new) == []

    # Under prices, only the pairs with a target have debts.
    priced = after_one_empty_slot(tree, stored, "age-debt")
    assert priced["links"] == old["links"]
    debts = [
        (entry["debt"], old["policy"]["age_debt"][flow][node]["debt"])
        for flow, pairs in priced["policy"]["age_debt"].items()
        for node, entry in pairs.items()
        if entry["target"] >= 0
    ]
    assert debts
    assert all(ours == pytest.approx(theirs) for ours, theirs in debts)
