"""The comparison with plain Wi-Fi in ns-3: its rivals against closed forms, and a short run."""

from functools import partial

import pytest

from benchmarks import against_wifi as benchmark
from freshslot.study import graphs
from freshslot.testbed.airs import ns3_air
from freshslot_sim.ns3.stations import Stations
from support.emulation import emulate
from support.ns3.networks import ALL_AT_6, VENUES, Case, OfdmRadio, all_at_6_cases, pi_cases
from support.ns3.plain import UNTUNED, Rival

pytestmark = pytest.mark.computing

AT_6 = VENUES["all-at-6"]
LINK = Case("link", graphs.line(2), 1000)


def rival_age_s(case, rival, venue=AT_6, seconds=2):
    return benchmark.plain_wifi(case, venue).run(rival, 1, 0.2, seconds).mean_s


@pytest.mark.parametrize("host_s", [0, 0.001])
def test_plain_wifi_on_one_link_is_half_a_period_an_airtime_and_two_hosts_old(host_s):
    age_s = rival_age_s(LINK, UNTUNED, AT_6._replace(host_s=host_s))
    assert age_s == pytest.approx(0.005 + OfdmRadio().airtime_s(1000) + 2 * host_s, rel=0.02)


@pytest.mark.parametrize("name", ["fifo", "newest", "packed"])
def test_a_camera_sends_at_its_own_rate_and_a_picture_needs_all_its_fragments(name):
    camera = Case("camera", graphs.line(2), 10 * 1472 - 32, hertz=20)
    age_s = rival_age_s(camera, Rival(name))
    assert age_s == pytest.approx(0.025 + 10 * OfdmRadio().channel_s(1472, True), rel=0.02)


@pytest.mark.parametrize("name", ["periodic", "news", "flood"])
def test_a_broadcast_has_no_retries_and_is_relayed(name):
    def age_s(reliability):
        line = Case("line", graphs.line(3, reliability=reliability))
        return rival_age_s(line, Rival(name, load=0.1))

    assert 1.8 * age_s(1) < age_s(0.5) < 0.05


def test_on_the_fragile_air_a_unicast_gets_through_at_the_square_of_the_reliability():
    def age_s(reliability, air):
        return rival_age_s(
            Case("link", graphs.line(2, reliability=reliability)), UNTUNED, VENUES[air]
        )

    assert age_s(0.5, "wifi-5-fragile") == age_s(0.25, "wifi-5") > age_s(0.5, "wifi-5")


def test_freshslot_on_one_link_is_half_a_slot_and_an_airtime_old():
    settings = {"air": AT_6.open_air, "policy": "relay-index", "host_time_s": (0, 0)}
    summary = emulate(LINK.scenario(AT_6), 1.1, warmup_s=0.1, **settings)
    choice = summary["slot_choice"]
    expected_s = choice["slot_seconds"] / 2 + choice["airtime_seconds"]
    assert summary["true_age_seconds"] == pytest.approx(expected_s, rel=0.02)


def test_ns3_and_not_the_scenario_decides_what_arrives():
    far_apart = Stations(ALL_AT_6, ["n0", "n1"], {("n0", "n1"): 125, ("n1", "n0"): 125})
    air = partial(ns3_air, far_apart)
    summary = emulate(LINK.scenario(AT_6), 0.3, air=air, policy="relay-index")
    assert summary["emulation"]["frames"]["sent"] and summary["true_age_seconds"] is None


def test_the_search_finds_that_one_link_is_best_kept_busy(tmp_path):
    wifi = benchmark.plain_wifi(LINK, AT_6, cache=tmp_path)
    best = wifi.tune(0.3, ["newest", "periodic"])
    assert wifi.run(best, 1, 0.1, 0.5).mean_s < 1.7 * OfdmRadio().channel_s(1000, True)
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    assert wifi.tune(0.3, ["newest", "periodic"]) == best
    assert kept == {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("group", "tuned_load", "seconds", "most"), [("small", 0.8, 0.75, 1.0), ("large", 0.53, 4, 0.8)]
)
def test_freshslot_is_fresher_than_tuned_wifi_on_a_mesh(group, tuned_load, seconds, most, tmp_path):
    (case,) = benchmark.chosen(all_at_6_cases(), ["mesh-9"])[group]
    match = benchmark.play(
        case, AT_6, ["auto"], [1], seconds, seconds / 3, rival=Rival("newest", tuned_load)
    )
    assert match.ratio <= most, benchmark.table("all-at-6", {group: [match]})
    assert benchmark.mean_ms(match.tuned) < benchmark.mean_ms(match.untuned)
    benchmark.draw({"all-at-6": {group: [match]}}, tmp_path / "chart.png")
    assert (tmp_path / "chart.png").stat().st_size > 5000


@pytest.mark.parametrize("label", ["line-8-lossy:32", "mesh-9:1000"])
def test_csma_is_as_old_on_the_model_air_as_in_ns3_and_as_plain_wifi(label):
    (case,) = benchmark.chosen(pi_cases(), [label])["baseline"]
    model, ns3 = (
        benchmark.run_freshslot(case, VENUES[air], "csma", 1, 1, warm_up_s=0.3)[0].mean_s
        for air in ("model", "wifi-5")
    )
    assert model == pytest.approx(ns3, rel=0.2)
    assert ns3 == pytest.approx(rival_age_s(case, UNTUNED, VENUES["wifi-5"]), rel=0.15)
