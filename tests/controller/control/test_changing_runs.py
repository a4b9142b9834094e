"""One run follows another while some node is off, cut off or removed. Every frame is checked."""

import pytest

from freshslot.scenario.load import scenario_from_data
from freshslot_agent.protocol import messages as wire
from support.harness.readings import notes, senders_within
from support.harness.testbed import Bed

FOR_EVER_US = 10**12


def clique(names, lease="10min", payload=16):
    """Every node sends to the first."""
    links = [{"between": [x, y]} for i, x in enumerate(names) for y in names[i + 1 :]]
    flows = [{"name": n, "source": n, "to": names[0], "payload": payload} for n in names[1:]]
    written = {"slot": "20ms", "policy": "timetable", "links": links, "flows": flows}
    return scenario_from_data(written | ({"lease": lease} if lease else {}))


def running(lease="10min", has_checkpoint=True):
    bed = Bed(clique("abcd", lease))
    if has_checkpoint:
        bed.checkpoint = ""
    return bed.start().run(5)


@pytest.mark.parametrize("lease", ["10min", None])
@pytest.mark.parametrize("has_checkpoint", [True, False])
@pytest.mark.parametrize("removed", "ad")
def test_a_node_that_a_restart_leaves_out_stops_when_refused(lease, has_checkpoint, removed):
    bed, others = running(lease, has_checkpoint), "abcd".replace(removed, "")
    bed.scenario = clique(others, lease)
    bed.start_daemon()
    assert senders_within(bed.run(4), 2).replace(others[0], "") == others[1:]


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_a_removed_node_that_is_cut_off_is_awaited_until_it_is_refused(has_checkpoint):
    bed = running(has_checkpoint=has_checkpoint)
    bed.scenario, bed.paths["d"].cut_until = clique("abc"), bed.world.now + 8_000_000
    bed.start_daemon()
    assert senders_within(bed.run(2), 6) == "d"
    assert "while d may be on an earlier run's lease" in notes(bed, "wait")[0]
    assert senders_within(bed.run(4), 2).endswith("bc")
    assert notes(bed, "wait-over") == ["earlier-lease"]


def test_a_refusal_that_a_welcome_has_overtaken_stops_nothing():
    bed = running()
    bed.kill_daemon()
    agent = bed.agents["d"]
    agent.handle(agent.receive, wire.encode(wire.Refused("another agent is already running")))
    assert "d" in senders_within(bed.run(1), 1)


def test_a_first_start_goes_on_without_a_node_that_is_off():
    bed = Bed(clique("abcd")).start(without="d")
    assert senders_within(bed.run(6), 1).endswith("bc")
    assert bed.daemon.latest.phase == "running" and not notes(bed, "wait")


def test_a_first_start_waits_if_its_nodes_hear_an_earlier_run():
    bed = running(has_checkpoint=False)
    bed.paths["d"].cut_until = FOR_EVER_US
    bed.start(without="d")
    assert senders_within(bed, 9) == "d"
    ((cause, left_s, _),) = bed.daemon.latest.waits
    assert (cause, bed.daemon.latest.phase) == ("earlier-lease", "waiting")
    assert left_s == pytest.approx(591, abs=1)


def test_a_restart_waits_only_the_holdover_for_one_node_that_is_off():
    bed = running()
    bed.kill_agent("d")
    bed.scenario = clique("abc")
    bed.start_daemon()
    (wait,) = bed.run(3).daemon.latest.waits
    assert 10 < wait.left_s < 60
    assert senders_within(bed, wait.left_s - 0.5) == ""
    assert senders_within(bed.run(2), 1).endswith("bc")


def payload_in_force(bed):
    return bed.daemon.logic.network.config.scenario.flows[0].payload_bytes


@pytest.mark.parametrize("absent", "ad")
@pytest.mark.parametrize("is_off", [True, False])
def test_the_others_go_on_while_a_reload_waits_for_one_node(absent, is_off):
    bed = running()
    if is_off:
        bed.kill_agent(absent)
    bed.paths[absent].cut_until = FOR_EVER_US
    bed.run(4).reload(clique("abcd", payload=20))
    (wait,) = bed.run(1).daemon.latest.waits
    assert (wait.cause, bed.daemon.latest.phase) == ("change", "running")
    assert f"until {absent} must have fallen silent" in wait.text and wait.left_s < 60
    silent_s = sum(not senders_within(bed, 1).replace(absent, "") for _ in range(int(wait.left_s)))
    assert payload_in_force(bed.run(3)) == 20 and bed.daemon.latest.waits == []
    assert silent_s <= 3 or (absent == "a" and is_off), "with no destination, only beacons go"
    assert senders_within(bed, 6) == "abcd".replace(absent, "")


def test_a_withdrawn_key_changes_the_frame_key_under_a_lease():
    bed = running()
    daemon, known = bed.daemon, bed.daemon.logic.sessions.key
    carry = bed.paths["d"].carry
    bed.paths["d"].carry = lambda to, *rest: to is daemon or carry(to, *rest)
    daemon.handle(daemon.logic.shut_out, {"d"})
    bed.reload(bed.scenario)
    assert senders_within(bed.run(1), 6) == "abc"
    keys = {name: agent.logic.run.config.welcome.key for name, agent in bed.run(50).agents.items()}
    assert keys["a"] == keys["b"] == keys["c"] != known == keys["d"]


def frames_of(bed, agent, seconds):
    frames, radiate = [], bed.radiate
    bed.radiate = lambda by, *rest: (by is agent and frames.append(rest), radiate(by, *rest))
    bed.run(seconds).radiate = radiate
    return len(frames)


def test_a_new_agent_waits_until_the_one_that_it_replaces_is_no_longer_heard():
    bed = running()
    old = bed.replace_agent("d")
    assert frames_of(bed, bed.agents["d"], 12) == 0 < frames_of(bed, old, 1)
    assert [wait.cause for wait in bed.daemon.latest.waits] == ["replaced-agent"]
    assert "the new agent of d sends nothing" in notes(bed, "wait")[0]
    old.alive = False
    assert frames_of(bed.run(6), bed.agents["d"], 1) > 10
    assert bed.daemon.latest.waits == []


def test_an_agent_that_has_crashed_holds_up_the_next_only_briefly():
    bed = running()
    bed.start_agent("d")
    assert frames_of(bed.run(5), bed.agents["d"], 1) > 10


def test_ctl_says_what_a_reload_waits_for_and_can_end_the_wait():
    bed = running()
    bed.kill_agent("d")
    bed.scenario = clique("abcd", payload=20)
    bed.daemon.ctl("reload")
    (reply,) = bed.run(5).daemon.replies
    assert reply.text.startswith("reload: accepted, but not yet in force")
    assert "until d must have fallen silent" in reply.text and "ctl proceed" in reply.text
    bed.daemon.ctl("proceed")
    assert payload_in_force(bed.run(4)) == 20 and senders_within(bed.run(2), 1).endswith("bc")
    bed.daemon.ctl("proceed")
    assert [reply.text for reply in bed.run(1).daemon.replies[1:]] == [
        "going on, with the awaited agents taken to be off: d",
        "no node is being waited for",
    ]


@pytest.mark.parametrize("payload", [16, 20])
def test_ctl_ends_a_restarts_wait_for_most_of_the_network(payload):
    """With the same payload, the controller is waiting to carry the checkpoint's run on."""
    bed = running()
    (anchor,) = notes(bed, "anchor")
    *others, last = "abcd".replace(anchor, "")
    bed.scenario = clique("abcd", payload=payload)
    for name in (anchor, *others):
        bed.kill_agent(name)
    bed.start(without=(anchor, *others))
    (wait,) = bed.run(7).daemon.latest.waits
    assert wait.cause == "earlier-lease" and wait.left_s == pytest.approx(593, abs=1)
    bed.daemon.ctl("proceed")
    assert bed.run(5).daemon.latest.phase == "running" and senders_within(bed, 6) == last


def test_only_a_node_in_trouble_is_warned_of_after_a_new_run(caplog):
    caplog.set_level("INFO")
    bed = running()
    bed.reload(clique("abcd", payload=20))
    assert payload_in_force(bed.run(6)) == 20
    assert "syncing its clock for the new run" in caplog.text and "is down" not in caplog.text
    sessions = bed.daemon.logic.sessions
    assert not any(session.is_changing_runs for session in sessions.by_node)
    bed.kill_agent("d")
    bed.run(5)
    assert "node 'd' is down (silent)" in caplog.text


def test_a_refused_policy_is_logged_as_refused(caplog):
    caplog.set_level("INFO")
    bed = running()
    bed.daemon.ctl("policy", policy="paced")
    (reply,) = bed.run(1).daemon.replies
    assert not reply.ok and "needs radios that sense the carrier" in reply.text
    assert f"was refused: {reply.text}" in caplog.text


def test_every_absence_is_recorded_but_a_node_logs_one_in_ten_seconds(caplog):
    caplog.set_level("INFO")
    bed = running()
    for _ in range(2):
        bed.paths["d"].cut_until = bed.world.now + 4_000_000
        bed.run(7)
    assert len(notes(bed, "absence")) == 2
    assert caplog.text.count("without the controller; sent") == 1
