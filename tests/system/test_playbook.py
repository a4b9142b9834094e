"""The playbook installs a controller and a node that work, from nothing but an inventory."""

import json
import re
import select
import shutil
import sys
from pathlib import Path
from signal import SIGHUP

import pytest

from support.live import COMPILE_PATIENCE_S, wait_until
from support.target import CACHE, local_target

# The first test pays for two plays, which take minutes on a busy machine.
pytestmark = pytest.mark.timeout(900)

CLONE = Path(__file__).parents[2]
PACKAGE_FOLDERS = ("agents", "controller", "sim_backend")
ENDPOINT = "tcp://127.0.0.1:5577"  # on the target's own loopback
ODD_NAME = 'base "é" $HOME 100%'
SCENARIO = {
    "slot": "50ms",
    "links": [{"between": ["cam", ODD_NAME]}],
    "flows": [{"source": "cam", "to": [ODD_NAME], "sampling": "application"}],
}
AGENTS = {"pi": {"freshslot_node": ODD_NAME, "freshslot_app_users": ["nobody"]}}
UNMANAGED = "/etc/NetworkManager/conf.d/99-freshslot.conf"
READ_ONE = """
from freshslot_agent import Client
print(Client().receive(timeout_s=60).payload.decode())
"""


def copy_clone(copy):
    """So that the build leaves this checkout alone, and edits to it cannot reach the second run."""
    for name in (*PACKAGE_FOLDERS, "deploy"):
        shutil.copytree(CLONE / name, copy / name, ignore=shutil.ignore_patterns("*.nb?"))
    for file in filter(Path.is_file, CLONE.iterdir()):
        shutil.copy(file, copy)


def play(target, folder, agents, *flags, check=True):
    inventory = {
        "all": {
            "vars": {
                "ansible_connection": "local",
                "ansible_python_interpreter": "/usr/bin/python3",
                "freshslot_scenario": "lab.yaml",
                "freshslot_endpoint": ENDPOINT,
                "freshslot_local_python": str(folder / "python"),
            }
        },
        "controller": {"hosts": {"desk": {}}},
        "agents": {"vars": {"freshslot_radio": "udp"}, "hosts": agents},
    }
    (folder / "inventory.yaml").write_text(json.dumps(inventory))
    env = {
        "HOME": str(folder),
        "ANSIBLE_REMOTE_TEMP": str(folder / "remote"),
        "ANSIBLE_PIPELINING": "true",
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(CACHE / "build-wheels"),
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
    words = ["ansible-playbook", "--diff", *flags, "-i", folder / "inventory.yaml"]
    return target.run(*words, folder / "clone/deploy/ansible/site.yaml", env=env, check=check)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("playbook")
    copy_clone(folder / "clone")
    packages = ":".join(str(folder / "clone" / name) for name in PACKAGE_FOLDERS)
    (folder / "python").write_text(f'#!/bin/sh\nPYTHONPATH={packages} exec {sys.executable} "$@"\n')
    (folder / "python").chmod(0o755)
    (folder / "lab.yaml").write_text(json.dumps(SCENARIO))
    with local_target(folder) as target:
        yield target, folder, play(target, folder, AGENTS).stdout


@pytest.fixture(scope="module")
def services(installed):
    """The agent and the controller, each with its notify socket."""
    target, _, _ = installed
    agent, controller = map(target.start, enabled_units(target))
    return agent, controller


def enabled_units(target):
    wanted = target.path("/etc/systemd/system/multi-user.target.wants")
    units = sorted(path.name for path in wanted.glob("freshslot*"))
    assert units
    return units


def test_a_second_run_changes_nothing(installed, services):
    target, folder, _ = installed
    assert re.findall(r"changed=(\d+)", play(target, folder, AGENTS).stdout) == ["0", "0"]


def test_a_host_that_is_no_node_stops_the_play_with_the_remedy(installed):
    target, folder, _ = installed
    done = play(target, folder, {"cma": {}}, "--limit=agents", check=False)
    assert done.returncode != 0
    assert "cma is not a node of lab.yaml" in done.stdout
    assert "TASK [agent" not in done.stdout


def test_both_services_report_ready_and_keep_feeding_the_watchdog(services):
    for _, notices in services:
        notices.settimeout(COMPILE_PATIENCE_S)
        assert [notices.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_the_installed_node_joins_and_serves_its_applications(installed, services):
    target, folder, _ = installed
    by_hand = ["--node=cam", f"--controller={ENDPOINT}", f"--key={folder}/keys/nodes/cam.key"]
    target.spawn("cam", ["freshslot-agent", *by_hand, "--socket=/run/cam.sock"])
    target.run("freshslot-agent", "publish", "--socket=/run/cam.sock", "21.5 °C")
    assert target.run("/usr/bin/python3", "-c", READ_ONE, user="nobody").stdout == "21.5 °C\n"
    refused = target.run("freshslot-agent", "subscribe", user="daemon", check=False)
    assert "join the group" in refused.stderr
    wait_until(lambda: "2 of 2 nodes up" in target.run("freshslot", "status").stdout)

    (key,) = target.path("/etc/freshslot/nodes").glob("*.key")
    doctor = ["freshslot-agent", "doctor", "--json", "--slot=5s", f"--controller={ENDPOINT}"]
    checks = json.loads(target.run(*doctor, f"--key=/etc/freshslot/nodes/{key.name}").stdout)
    assert {c["check"]: c["status"] for c in checks["checks"]}["round trip"] == "ok"


def test_a_scenario_that_the_daemon_refuses_fails_the_play_and_is_not_left(installed, services):
    target, folder, _ = installed
    _, (controller, _) = services
    in_force = target.path("/etc/freshslot/scenario.yaml")
    good = json.dumps(SCENARIO | {"name": "edited"})

    def deploy(text, *flags):
        (folder / "lab.yaml").write_text(text)
        return play(target, folder, AGENTS, "--limit=controller", *flags, check=False)

    with target.booted("freshslot-controller.service", controller):
        slower = json.dumps(SCENARIO | {"slot": "80ms"})
        refused = deploy(slower)
        assert refused.returncode != 0
        assert "the slot length cannot change during a run" in refused.stdout
        assert json.loads(in_force.read_text()) == SCENARIO

        accepted = deploy(good)
        assert accepted.returncode == 0, accepted.stdout
        assert in_force.read_text() == good
        assert "reload: done" in (folder / "freshslot-controller.service.log").read_text()

        assert deploy(slower, "-e", "freshslot_restart=true").returncode == 0
        assert "restart freshslot-controller" in target.path("/run/systemctl.log").read_text()
    assert [file.name for file in in_force.parent.glob("scenario*")] == ["scenario.yaml"]
    in_force.write_text(good)


def play_from(task, installed, **variables):
    """A whole play is slow, so this skips to the task, as on a host that has booted."""
    target, folder, _ = installed
    agents = {"pi": AGENTS["pi"] | {"booted": {"stat": {"exists": True}}} | variables}
    done = play(target, folder, agents, "--limit=agents", f"--start-at-task={task}", check=False)
    assert done.returncode != 0
    return done.stdout


def test_a_user_that_does_not_exist_is_not_created(installed):
    output = play_from("Find the login user", installed, freshslot_app_users=["no-such-user"])
    assert "Take that user out of freshslot_app_users" in output
    assert installed[0].run("id", "no-such-user", check=False).returncode != 0


def test_an_interface_that_the_script_refuses_stays_with_network_manager(installed):
    target, _, _ = installed
    target.run("install", "-D", "-t", "/usr/local/lib/freshslot/wifi", *CLONE.glob("deploy/wifi/*"))
    wifi = {"freshslot_wifi": "ibss.sh lo 10.77.0.1/24", "freshslot_babel": "lo"}
    output = play_from("Check that the interface may be taken", installed, **wifi)
    assert "lo is not a Wi-Fi interface" in output
    assert not target.path(UNMANAGED).exists()


def test_a_reload_of_the_service_withdraws_a_revoked_key(installed, services):
    target, folder, _ = installed
    _, (controller, _) = services
    keys = folder / "revoked"
    target.run("cp", "-a", folder / "keys", keys)
    target.run("freshslot", "keys", folder / "lab.yaml", "--out", keys, "--revoke=operator")
    operator = f"--key={folder}/keys/operators/operator.key"
    resume = ["freshslot", "ctl", "resume", f"--controller={ENDPOINT}", operator]
    with target.booted("freshslot-controller.service", controller):
        for source, status in ((keys, 1), (folder / "keys", 0)):
            target.run("install", "-m", "0600", source / "controller.key", "/etc/freshslot")
            target.run("systemctl", "reload-or-restart", "freshslot-controller.service")
            assert target.run(*resume, check=False).returncode == status


def test_keys_are_for_their_owners_alone_and_never_shown(installed):
    target, _, output = installed
    keys = list(target.path("/etc/freshslot").rglob("*.key"))
    assert len(keys) == 2
    for key in keys:
        owner = target.run("id", "-u", "freshslot" if key.name == "controller.key" else "root")
        assert (key.stat().st_uid, key.stat().st_mode & 0o777) == (int(owner.stdout), 0o600)
        assert json.loads(key.read_text())["secret"] not in output


def verify(target, *units):
    return target.run("systemd-analyze", "verify", "--recursive-errors=no", *units, check=False)


def test_the_units_and_every_drop_in_pass_systemd_analyze(installed):
    target, _, _ = installed
    spare = "freshslot-agent@spare.service"
    drop_ins = f"/etc/systemd/system/{spare}.d"
    target.run("cp", "-r", CLONE / "deploy/systemd/drop-ins", drop_ins)
    verdict = verify(target, spare, *enabled_units(target))
    assert (verdict.returncode, verdict.stderr) == (0, "")
    target.path(f"{drop_ins}/typo.conf").write_text("[Service]\nWatchdogSeconds=1\n")
    assert verify(target, spare).returncode != 0


def assert_bridge_reaches_its_agent(target, folder, unit):
    process, notices = target.start(unit)
    notices.settimeout(COMPILE_PATIENCE_S)
    assert notices.recv(100) == b"READY=1"
    log = folder / f"{unit}.log"
    wait_until(lambda: "ready" in log.read_text(), "the bridge to reach its agent")
    process.terminate()
    assert process.wait(30) == 0


def test_babeld_and_bridges_run_as_services_until_they_leave_the_inventory(installed, services):
    """They share two plays, since a play is slow. Babeld takes the Wi-Fi over from the agent."""
    target, folder, _ = installed
    unit, watch = "freshslot-babel@wlan0.service", "freshslot-rejoin.service"
    arguments = "--frequency 5180 wlan0 10.77.0.1/24 --country DE"
    wifi = {"freshslot_wifi": f"ibss.sh {arguments}"}
    bridges = {"feed": "udp --send 5001", "broker": "mqtt --topic 'sensors/#'"}
    before = enabled_units(target)

    def deploy(**variables):
        play(target, folder, {"pi": AGENTS["pi"] | variables}, "--limit=agents")
        return [file.parent.name for file in target.path("/etc/systemd/system").glob("*/wifi.conf")]

    assert deploy(**wifi, freshslot_babel="wlan0", freshslot_bridges=bridges) == [f"{unit}.d"]
    assert {unit, watch} <= set(enabled_units(target))
    assert f'="127.0.0.1 {arguments}"' in target.path("/etc/freshslot/rejoin.env").read_text()
    assert "unmanaged-devices+=interface-name:wlan0\n" in target.path(UNMANAGED).read_text()
    verdict = verify(target, unit, watch)
    assert (verdict.returncode, verdict.stderr) == (0, "")
    assert exposure(target, unit) <= 3
    bridge_units = set(enabled_units(target)) - {*before, unit, watch}
    assert len(bridge_units) == 2
    for bridge_unit in bridge_units:
        assert_bridge_reaches_its_agent(target, folder, bridge_unit)
    assert [name for name in deploy(**wifi) if name.startswith("freshslot-agent@")]
    assert enabled_units(target) == before


def test_the_controller_reloads_and_both_services_stop_cleanly(installed, services):
    _, folder, _ = installed
    _, (controller, _) = services
    log = folder / "freshslot-controller.service.log"
    before = log.read_text().count("done; the policy")
    controller.send_signal(SIGHUP)
    wait_until(lambda: log.read_text().count("done; the policy") > before)
    for process, notices in services:
        while select.select([notices], [], [], 0)[0]:  # a full queue would drop the notice
            notices.recv(100)
        process.terminate()
        while notices.recv(100) != b"STOPPING=1":
            pass
        assert process.wait(30) == 0


def exposure(target, unit):
    rating = target.run("systemd-analyze", "security", "--offline=true", unit).stdout
    return float(re.search(r"Overall exposure level .*: ([\d.]+)", rating)[1])


def test_systemd_rates_the_units_as_hardened(installed):
    target, _, _ = installed
    for unit in enabled_units(target):
        assert exposure(target, unit) <= 2.5
