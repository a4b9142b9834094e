import json
import re
from pathlib import Path

import pytest

from freshslot.accounting.feed import Change, Fresh
from freshslot.monitor import metrics
from freshslot.scenario.model import Cost, ModeChoice, SlotChoice
from support import watched
from support.synthetic_feed import MAX_SERIES, Observed, grid_scenario, line_scenario

ROOT = Path(__file__).parents[3]


def scrape(observed):
    return watched.scrape(observed.live)


def test_the_rate_of_the_integral_is_the_mean_between_two_scrapes():
    observed = Observed(line_scenario(weight=2))
    before = scrape(observed.advance(128))
    after = scrape(observed.advance(1152))
    summary = observed.live.totals.summary()
    (pair,) = summary["pairs"]
    assert summary["warmup_slots"] == 128

    def mean(name):
        key, time = (name, "c", "a"), ("run_seconds_total",)
        return (after[key] - before[key]) / (after[time] - before[time])

    assert mean("age_seconds_integral_total") == pytest.approx(pair["mean_age"] * 0.01)
    assert mean("cost_integral_total") == pytest.approx(pair["mean_cost"])
    measured_s = mean("measured_age_seconds_integral_total")
    assert measured_s == pytest.approx(pair["measured_age_seconds"])
    assert after["mean_age_seconds", "c", "a"] == pytest.approx(pair["mean_age"] * 0.01)
    assert after["grants_total", "lost"] == summary["lost"] > 0


def test_an_unreported_age_grows_in_every_gauge_integral_and_peak():
    observed = Observed(line_scenario()).advance(4, {"fresh": [Fresh(4, 0, 20_000, 35_000)]})
    assert scrape(observed)["unknown_age_seconds_total", "c", "a"] == 0
    samples = scrape(observed.advance(96, {"unreported": [0], "fresh": []}))
    assert samples["age_seconds", "c", "a"] == samples["oldest_age_seconds",] == pytest.approx(0.98)
    samples = scrape(observed.advance(2, {"fresh": [Fresh(100, 0, 980_000, 995_000)]}))
    ages = [1, 2, 3, 4, *range(2, 98), 2, 3]
    assert samples["age_seconds_integral_total", "c", "a"] == pytest.approx(sum(ages) * 0.01**2)
    assert samples["known_age_seconds_total", "c", "a"] == pytest.approx(len(ages) * 0.01)
    assert samples["network_unknown_age_seconds_total",] == pytest.approx(0.96)
    assert samples["peak_age_seconds_sum", "c", "a"] == pytest.approx(0.04 + 0.97)


def test_a_peak_is_the_age_in_the_slot_before_an_update():
    fresh = [Fresh(4, 0, 20_000, 35_000), Fresh(33, 0, 310_000, 325_000)]
    samples = scrape(Observed(line_scenario()).advance(40, {"fresh": fresh}))
    assert samples["peak_age_seconds_sum", "c", "a"] == pytest.approx(0.04 + 0.30)
    buckets = [samples["peak_age_seconds_bucket", "c", "a", le] for le in ("0.025", "0.05", "0.5")]
    assert buckets == [0, 1, 2]
    assert samples["age_seconds", "c", "a"] == pytest.approx(0.09)


def test_an_update_told_again_after_a_reload_is_no_new_peak():
    observed = Observed(line_scenario()).advance(10, {"fresh": [Fresh(4, 0, 20_000, 35_000)]})
    samples = scrape(observed.advance(10, {"fresh": [Fresh(10, 0, 20_000, 20_000)]}))
    assert samples["peak_age_seconds_count", "c", "a"] == samples["updates_total", "c", "a"] == 1


def test_a_decision_time_on_a_bound_counts_in_that_bucket():
    times_s = [3.0, 2e-5, 1e-6, 2.1e-5]
    samples = scrape(Observed(line_scenario()).advance(4, decision_times_s=times_s))
    bounds = "1e-05", "2e-05", "5e-05", "0.05", "+Inf"
    assert [samples["decision_duration_seconds_bucket", le] for le in bounds] == [1, 2, 3, 3, 4]


def test_trouble_shows_in_the_metrics():
    observed = Observed(line_scenario(target=1), record="run.fsr")
    samples = scrape(observed.advance(100))
    assert (samples["target_met", "c", "a"], samples["pairs", "target-missed"]) == (0, 1)
    assert samples["recording",] == samples["reachable", "c", "a"] == 1
    observed.feed.down.add("c")
    observed.live.record_error = "full"
    samples = scrape(observed.advance(1, reload_failures=2, last_reload_ok=False))
    assert samples["reachable", "c", "a"] == samples["node_up", "c"] == samples["recording",] == 0
    assert samples["pairs", "unreachable"] == samples["node_state", "c", "down"] == 1
    assert (samples["reload_failures_total",], samples["last_reload_successful",]) == (2, 0)
    assert samples["recording_failed",] == 1


def test_series_are_bounded_and_pairs_with_targets_are_kept():
    scenario = grid_scenario(18, 220)
    last = scenario.flows[-1]
    aimed = last.destinations[0].model_copy(update={"target": 5.0})
    flows = (*scenario.flows[:-1], last.model_copy(update={"destinations": (aimed,)}))
    observed = Observed(scenario.model_copy(update={"flows": flows}))
    kinds = {f"kind{number}": 1 for number in range(40)}
    nodes = [node._replace(counters=kinds) for node in observed.feed.status().nodes]
    samples = scrape(observed.advance(10, nodes=nodes, rejected=kinds))
    series_of_targets_and_layers = 3 * (metrics.MAX_PAIRS - 1) + 3 * metrics.MAX_PAIRS
    assert 12_000 < len(samples) + series_of_targets_and_layers <= MAX_SERIES
    assert [samples["omitted", kind] for kind in ("pair", "node", "link")] == [20, 68, 224]
    assert samples["target", "n0", "n323"] == 5
    assert samples["nodes", "up"] == 324


def test_removing_a_flow_does_not_look_like_a_counter_reset():
    observed = Observed(grid_scenario(3, 3))
    before = scrape(observed.advance(200))
    observed.live.change(Change(grid_scenario(2, 1), "p", "reload"))
    after = scrape(observed)
    assert after["network_cost_integral_total",] >= before["network_cost_integral_total",]
    assert ("age_seconds", "n0", "n8") not in after


def test_names_stay_label_values():
    name = 'x"} 1\nfreshslot_fake{a="\\'
    assert scrape(Observed(line_scenario((name, "é"))).advance(5))["node_up", name] == 1


def test_every_declared_metric_is_served_and_documented():
    choice = SlotChoice(10_000, 1000, 7000, 1000, 64, 1, 0, "airtime", "a")
    scenario = line_scenario(target=9, cost=Cost(type="exp"))
    mode = ModeChoice(is_unicast=True, delays_us=((64, 700),))
    chosen = {"slot_choice": choice, "mode_choice": mode, "discovers_links": True}
    observed = Observed(scenario.model_copy(update=chosen))
    sometimes = {"holding_slot_s": 0.02, "duty_cycle": 0.01, "duty_used": 0.0}
    nodes = [node._replace(**sometimes) for node in observed.feed.status().nodes]
    served = {key[0] for key in scrape(observed.advance(50, nodes=nodes))}
    manual = (ROOT / "docs/reference/metrics.md").read_text()
    for name in metrics.METRICS:
        assert name in served or f"{name}_count" in served
        assert f"`{name}`" in manual


def test_rules_and_dashboard_use_only_declared_metrics():
    files = [*(ROOT / "deploy/prometheus").glob("*.yml"), *ROOT.glob("deploy/grafana/*/*.json")]
    used = set(re.findall(r"(?<![:\w])freshslot_(\w+)", "".join(f.read_text() for f in files)))
    assert len(used) > 20
    assert {name.removesuffix("_bucket") for name in used} <= set(metrics.METRICS)
    panels = json.loads(files[-1].read_text())["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)


def test_a_starved_pair_does_not_recover_by_going_unheard():
    observed = Observed(line_scenario()).advance(100).advance(3000, {"fresh": []})
    assert scrape(observed)["pairs", "starved"] == 1
    assert scrape(observed.advance(10, {"fresh": [], "unreported": [0]}))["pairs", "starved"] == 1
