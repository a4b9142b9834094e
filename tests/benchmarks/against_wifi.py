"""True age under freshslot and under plain Wi-Fi, on the same 802.11 air in ns-3.

    python tests/benchmarks/against_wifi.py [CASE ...] [--air AIR] [--policy POLICY] [--write]

A case is a group (baseline, held-out, own-rates), a network (mesh-9) or a row (mesh-9:1000).
It needs g++ and libns3-dev. Everything runs in seeded virtual time, so the figures do not depend
on the machine. The exit status is 1 if a goal is missed.
"""

import argparse
import functools
import json
import logging
import math
import re
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).parents[1]))

from freshslot.scenario.write import dump_scenario
from freshslot.study.fingerprint import digest, file_digest, own_code
from freshslot.testbed.airs import wifi_stations
from freshslot_sim.ns3.build import SOURCES
from support.emulation import emulate
from support.ns3 import networks
from support.ns3.networks import VENUES, Case, all_at_6_cases, pi_cases
from support.ns3.plain import UNTUNED, Ages, PlainWifi, Rival

ROOT = Path(__file__).parents[2]
PI_AIRS = ["wifi-2.4", "wifi-5"]
CONTROL_DELAY_S = 0.001
WARM_UP_S = 2.0
RIVALS_WARM_UP_S = 0.7
"""The rivals learn nothing. This is long enough for their queues to fill."""
MOST_MEAN_RATIO = {"baseline": 1.0, "held-out": 1.0, "small": 1.0, "large": 0.7}
MOST_RATIO, MOST_RATIO_AT_6, MOST_RATIO_TO_CSMA = 1.25, 1.05, 1.05


class Match(NamedTuple):
    """Each contestant has its `Ages` for each seed."""

    case: Case
    ours: dict
    """These are by policy. The first is the one that is judged."""
    tuned: list
    untuned: list
    rival: Rival
    algorithm: str
    """The judged policy really ran this, on the first seed."""

    @property
    def judged(self):
        return next(iter(self.ours.values()))

    @property
    def ratio(self):
        return mean_ms(self.judged) / min(mean_ms(self.tuned), mean_ms(self.untuned))


def mean_ms(results):
    return 1e3 * statistics.fmean(result.mean_s for result in results)


def usual_seconds(case):
    return 1.5 if case.payload < 500 else 4


def run_freshslot(case, venue, policy, seed, seconds, warm_up_s=WARM_UP_S):
    """Return the ages, and what really ran."""
    summary = emulate(
        case.scenario(venue),
        warm_up_s + seconds,
        air=venue.open_air,
        policy=policy,
        seed=seed,
        control_delay_s=CONTROL_DELAY_S,
        host_time_s=(0.5 * venue.host_s, 1.5 * venue.host_s),
        warmup_s=warm_up_s,
    )
    starved = sum(pair["true_age_seconds"] is None for pair in summary["pairs"])
    return Ages(summary["true_age_seconds"] or math.inf, starved), summary["algorithm"]


@functools.cache
def code_digest():
    """Return a digest of all that decides a run, besides its scenario and settings."""
    files = [Path(__file__), Path(networks.__file__), *sorted(SOURCES.glob("*.*"))]
    return digest([own_code(), *map(file_digest, files)])


def cached_run(cache, case, venue, *settings):
    """Run freshslot, unless this code has made this run before."""
    if cache is None:
        return run_freshslot(case, venue, *settings)
    air = venue._replace(radio=type(venue.radio).__name__)
    file = cache / digest([code_digest(), dump_scenario(case.scenario(venue)), air, settings])
    if not file.exists():
        cache.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(run_freshslot(case, venue, *settings)))
    ages, algorithm = json.loads(file.read_text())
    return Ages(*ages), algorithm


def plain_wifi(case, venue, cache=None):
    scenario = case.scenario(venue)
    return PlainWifi(scenario, wifi_stations(venue.band, scenario), venue.host_s, cache)


def play(case, venue, policies, seeds, seconds, warm_up_s=WARM_UP_S, cache=None, rival=None):
    """Unless a rival is given, the best one is searched for, on other seeds."""
    wifi = plain_wifi(case, venue, cache)
    rival = rival or wifi.tune(usual_seconds(case) / 3, venue.rivals)
    runs = {
        policy: [cached_run(cache, case, venue, policy, seed, seconds, warm_up_s) for seed in seeds]
        for policy in policies
    }
    return Match(
        case,
        {policy: [ages for ages, _ in each] for policy, each in runs.items()},
        tuned=[wifi.run(rival, seed, RIVALS_WARM_UP_S, seconds) for seed in seeds],
        untuned=[wifi.run(UNTUNED, seed, RIVALS_WARM_UP_S, seconds) for seed in seeds],
        rival=rival,
        algorithm=runs[policies[0]][0][1],
    )


def cell(results, with_range=False):
    if any(result.starved for result in results):
        return "starves"
    ages_ms = [1e3 * result.mean_s for result in results]
    mean, least, most = (
        f"{ms:#.3g}".rstrip(".") if ms < 999 else f"{ms:,.0f}"
        for ms in (mean_ms(results), min(ages_ms), max(ages_ms))
    )
    return f"{mean} ({least} to {most})" if with_range and len(results) > 1 else mean


def row(match):
    cells = [
        f"`{match.case.label}`",
        *(cell(results, with_range=results is match.judged) for results in match.ours.values()),
        f"{cell(match.tuned)} `{match.rival.name}`",
        cell(match.untuned),
        f"{match.ratio:.2f}",
        f"`{match.algorithm}`",
    ]
    return f"| {' | '.join(cells)} |"


def mean_ratio(matches):
    return statistics.geometric_mean(match.ratio for match in matches)


def table(air, by_group):
    policies = [f"`{policy}`" for policy in next(iter(by_group.values()))[0].ours]
    heads = [f"`{air}`", *policies, "Tuned Wi-Fi", "Untuned", "÷ best", "Ran"]
    lines = [f"| {' | '.join(heads)} |", "|---" * len(heads) + "|"]
    for group, matches in by_group.items():
        lines += map(row, matches)
        if group in MOST_MEAN_RATIO and len(matches) > 1:
            gap = " |" * (len(policies) + 2)
            lines.append(f"| Geometric mean, {group} |{gap} **{mean_ratio(matches):.2f}** | |")
    return "\n".join(lines)


def brief_table(air, by_group):
    """The manual has room for the means alone. A star marks a run in slots."""
    lines = [f"| `{air}` | `auto` | Tuned | Untuned | ÷ best |", "|---" * 5 + "|"]
    for group, matches in by_group.items():
        for match in matches:
            judged = cell(match.judged) + ("" if match.algorithm == "paced" else "\\*")
            cells = f"`{match.case.label}`", judged, cell(match.tuned), cell(match.untuned)
            lines.append(f"| {' | '.join(cells)} | {match.ratio:.2f} |")
        if group in MOST_MEAN_RATIO and len(matches) > 1:
            lines.append(f"| Geometric mean, {group} |||| **{mean_ratio(matches):.2f}** |")
    return "\n".join(lines)


def missed_goals(air, group, matches, is_whole_group):
    most = MOST_RATIO_AT_6 if air == "all-at-6" else MOST_RATIO
    for match in matches:
        if match.ratio > most:
            yield f"{air}, {match.case.label}: {match.ratio:.2f} times as old as the best rival"
        csma = match.ours.get("csma")
        if csma and mean_ms(match.judged) > MOST_RATIO_TO_CSMA * mean_ms(csma):
            yield f"{air}, {match.case.label}: staler than csma"
    if is_whole_group and mean_ratio(matches) > MOST_MEAN_RATIO.get(group, math.inf):
        yield f"{air}, {group}: the mean ratio is above {MOST_MEAN_RATIO[group]}"


def draw(by_air, file):
    figure = Figure(figsize=(9, 5), layout="constrained")
    styles = (
        ("freshslot", "#0b6bcb", "o"),
        ("tuned Wi-Fi", "#c2410c", "s"),
        ("untuned", "#777", "^"),
    )
    panels = figure.subplots(1, len(by_air), squeeze=False)[0]
    for axes, (air, by_group) in zip(panels, by_air.items(), strict=True):
        matches = [match for each in by_group.values() for match in each]
        for place, match in enumerate(matches):
            contestants = zip((match.judged, match.tuned, match.untuned), styles, strict=True)
            for shift, (results, (label, colour, marker)) in enumerate(contestants, -1):
                starves = any(result.starved for result in results)
                axes.plot(
                    [1e3 * result.mean_s for result in results],
                    [place + shift / 5] * len(results),
                    marker,
                    color=colour,
                    fillstyle="none" if starves else "full",
                    markersize=5,
                    label=None if place or axes is not panels[0] else label,
                )
        axes.set_yticks(range(len(matches)), [match.case.label for match in matches])
        axes.set(xscale="log", title=air, ylim=(len(matches) - 0.5, -0.5))
        axes.set_xlabel("weighted mean age, ms (hollow: flows starve)")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(axis="x", which="both", color="#e4e4e4")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(file, dpi=110)


def write_table(air, text):
    page = ROOT / "docs" / "reference" / "against-wifi.md"
    between = re.compile(rf"(?<=<!-- {re.escape(air)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    written, places = between.subn(lambda _: f"\n{text}\n\n", page.read_text())
    if not places:
        sys.exit(f"{page} has no place for this table; add <!-- {air} --> and <!-- end -->")
    page.write_text(written)


def chosen(groups, words):
    """Return the cases that the words name, by group. No words name all."""
    named = {
        group: [case for case in cases if not words or {group, case.name, case.label} & set(words)]
        for group, cases in groups.items()
    }
    return {group: cases for group, cases in named.items() if cases}


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all")
    add("--air", action="append", choices=VENUES, help="may be repeated (default: both of a Pi)")
    add("--policy", action="append", help="may be repeated; the first is judged (auto and csma)")
    add("--seeds", type=int, default=3, help="how many (default: 3)")
    add("--seconds", type=float, help="measured in each run (default: 1.5, or 4 for large updates)")
    add("--warm-up", type=float, default=WARM_UP_S, help="freshslot's seconds before that")
    add("--trace", help="the Grenoble k7 trace, which adds its networks on all-at-6")
    add("--cache", type=Path, default=ROOT / "build" / "rivals", help="keeps finished runs")
    add("--chart", type=Path, metavar="FILE", help="draw the results here")
    add("--write", action="store_true", help="put each air's table into the docs")
    args = parser.parse_args()
    args.groups = {
        air: all_at_6_cases(args.trace) if air == "all-at-6" else pi_cases()
        for air in args.air or PI_AIRS
    }
    for air, groups in args.groups.items():
        if unknown := [word for word in args.cases if not chosen(groups, [word])]:
            labels = ", ".join(case.label for cases in groups.values() for case in cases)
            parser.error(f"no case {unknown[0]!r} on {air}; it has {labels}")
    return args


def main():
    args, by_air, missed = parse_arguments(), {}, []
    logging.disable(logging.WARNING)
    policies, seeds = args.policy or ["auto", "csma"], range(1, args.seeds + 1)
    for air, groups in args.groups.items():
        by_air[air] = {}
        for group, cases in chosen(groups, args.cases).items():
            matches = by_air[air][group] = []
            for case in cases:
                times_s = args.seconds or usual_seconds(case), args.warm_up
                matches.append(play(case, VENUES[air], policies, seeds, *times_s, args.cache))
                print(air, row(matches[-1]), file=sys.stderr, flush=True)
            missed += missed_goals(air, group, matches, cases == groups[group])
        print(table(air, by_air[air]), end="\n\n", flush=True)
        if args.write:
            write_table(air, brief_table(air, by_air[air]))
    if args.chart:
        draw(by_air, args.chart)
    for goal in missed:
        print(f"missed: {goal}", file=sys.stderr)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
