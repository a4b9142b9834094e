import json
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import pytest

from freshslot.cli.main import main
from freshslot.keys.keyring import update_keys
from freshslot_agent.runtime.keys import load_key


@pytest.fixture
def keys(tmp_path, capsys):
    """Runs the command for a line of nodes; gives its status and all that it printed."""

    def run(nodes, *words):
        links = [{"between": pair} for pair in pairwise(nodes)]
        scenario = {"links": links, "flows": [{"source": nodes[0], "to": [nodes[-1]]}]}
        (tmp_path / "s.yaml").write_text(json.dumps(scenario))
        status = main(["keys", str(tmp_path / "s.yaml"), "--out", str(tmp_path / "keys"), *words])
        return status, "".join(capsys.readouterr())

    return run


def contents(tmp_path):
    return {path: path.read_bytes() for path in (tmp_path / "keys").rglob("*") if path.is_file()}


def admitted(tmp_path):
    return load_key(tmp_path / "keys/controller.key").authorized


def test_each_party_gets_one_private_file_that_the_controller_admits(keys, tmp_path):
    nodes = ["cam", "controller", "operator", "../up", "<b>x</b>", "-rf", "é", "è"]
    previous = os.umask(0)
    try:
        status, output = keys(nodes, "--json")
    finally:
        os.umask(previous)
    assert status == 0
    made = json.loads(output)
    assert set(map(Path, made["created"])) == set(contents(tmp_path))
    assert (sorted(made["nodes"]), list(made["operators"])) == (sorted(nodes), ["operator"])
    controller = load_key(made["controller"])
    for role in ("node", "operator"):
        for name, path in made[f"{role}s"].items():
            key = load_key(path)
            assert controller.authorized[key.public] == (key.role, key.name) == (role, name)
            assert key.controller_public == controller.public
            assert key.secret not in Path(made["controller"]).read_bytes()
            assert controller.secret not in Path(path).read_bytes()
    for path in [tmp_path / "keys", *(tmp_path / "keys").rglob("*")]:
        assert path.stat().st_mode & 0o777 == (0o700 if path.is_dir() else 0o600)


def test_no_secret_is_printed(keys, tmp_path):
    output = keys(["a", "b"])[1] + keys(["a", "b", "c"], "--json")[1]
    assert "a.key" in output
    assert not any(load_key(path).secret.decode() in output for path in contents(tmp_path))


def test_a_second_run_changes_nothing_and_a_new_node_changes_only_the_list(keys, tmp_path):
    keys(["a", "b"])
    before, controller = contents(tmp_path), load_key(tmp_path / "keys/controller.key")
    assert keys(["a", "b"])[0] == 0
    assert contents(tmp_path) == before
    advice = keys(["a", "b", "c"], "--operator", "night")[1]
    assert "`freshslot ctl reload`" in advice
    assert "restart" not in advice
    changed = {path.name for path, text in contents(tmp_path).items() if before.get(path) != text}
    assert changed == {"controller.key", "c.key", "night.key"}
    assert load_key(tmp_path / "keys/controller.key").secret == controller.secret
    assert controller.authorized.items() < admitted(tmp_path).items()


def test_a_key_moved_to_its_node_stays_valid(keys, tmp_path):
    keys(["a", "b"])
    (tmp_path / "keys/nodes/a.key").unlink()
    before = contents(tmp_path)
    assert "not here" in keys(["a", "b"])[1]
    assert contents(tmp_path) == before


def test_revoking_renews_a_node_in_the_scenario_and_removes_any_other(keys, tmp_path):
    keys(["a", "b", "gone"])
    old = load_key(tmp_path / "keys/nodes/a.key")
    assert "not in this scenario" in keys(["a", "b"])[1]
    assert keys(["a", "b"], "--revoke", "a", "--revoke", "typo")[0] == 2
    assert old.public in admitted(tmp_path)
    assert keys(["a", "b"], "--revoke", "a", "--revoke", "gone")[0] == 0
    assert old.public not in admitted(tmp_path)
    assert load_key(tmp_path / "keys/nodes/a.key").public in admitted(tmp_path)
    assert sorted(name for _, name in admitted(tmp_path).values()) == ["a", "b", "operator"]
    assert not (tmp_path / "keys/nodes/gone.key").exists()


def test_keys_of_a_lost_controller_are_not_replaced(keys, tmp_path):
    keys(["a", "b"])
    (tmp_path / "keys/controller.key").unlink()
    before = contents(tmp_path)
    status, output = keys(["new", "a", "b"])
    assert (status, contents(tmp_path)) == (2, before)
    assert "put the matching controller key back" in output


def test_a_full_disk_leaves_the_folder_as_it_was(keys, tmp_path, monkeypatch):
    keys(["a", "b"])
    before, room = contents(tmp_path), iter([True, False])

    def fsync(_):
        if not next(room):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert keys(["a", "b", "c"])[0] == 1
    assert contents(tmp_path) == before


def test_runs_at_the_same_time_keep_each_others_keys(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: update_keys(tmp_path / "keys", [name]), "abcdefgh"))
    assert {name for _, name in admitted(tmp_path).values()} == {*"abcdefgh", "operator"}


def test_out_must_be_a_folder(keys, tmp_path):
    (tmp_path / "keys").write_text("mine")
    assert keys(["a", "b"])[0] == 2
    assert (tmp_path / "keys").read_text() == "mine"


def test_an_unlisted_node_gets_a_key_only_where_it_could_join(keys, tmp_path, capsys):
    status, output = keys(["a", "b"], "--node", "c")
    assert status == 2
    assert "list it, or let any node join with `links: discover`" in output
    file = tmp_path / "s.yaml"
    file.write_text("links: discover\nnodes: [a]\nflows: [{sources: all, to: a}]\n")
    words = ["keys", str(file), "--out", str(tmp_path / "keys"), "--node"]
    assert [main([*words, name]) for name in ("b", "c", "all")] == [0, 0, 2]
    assert "stands for every node" in capsys.readouterr().err
    assert [name for role, name in admitted(tmp_path).values() if role == "node"] == ["a", "b", "c"]
