"""Format a run's summary, and the parts of it that other commands show too."""

import math
import shlex
from collections.abc import Mapping
from statistics import median
from typing import Any

from freshslot.scenario.model import UNNAMED
from freshslot.text import number, policy_label, printable, seconds, some_of, table

SUMMARY_ROWS = 40
RECORD_ERROR = "record_error"
"""The summary has this key if the record is not whole."""


def pair_name(pair: dict[str, Any]) -> str:
    return f"{pair['flow']} -> {pair['destination']}"


def discovered_text(figures: dict[str, Any]) -> str:
    return f"links discovered, counting each direction: {len(figures['discovered_links']):,}"


def pairs_to_show(pairs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the pairs that fit in a summary.

    If there are too many, unmet targets come first, then other targets, then pairs without a
    mean, and then the costliest.
    """
    if len(pairs) <= SUMMARY_ROWS:
        return pairs

    def place(pair: dict[str, Any]) -> tuple[bool, bool, float]:
        cost = math.inf if pair["mean_cost"] is None else pair["mean_cost"]
        return pair["target"] is None, pair["target_met"] is True, -cost

    return sorted(pairs, key=place)[:SUMMARY_ROWS]


def pairs_left_out(pairs: list[dict[str, Any]]) -> list[str]:
    """Return the line that counts the pairs that `pairs_to_show` left out, if there are any."""
    more = len(pairs) - SUMMARY_ROWS
    if more <= 0:
        return []
    return [f"and {more:,} more {'pair' if more == 1 else 'pairs'}, which --json lists"]


def targets_met(pairs: list[dict[str, Any]]) -> list[str]:
    """Return the line that counts the targets that were met, if any pair has a target."""
    met = [pair["target_met"] for pair in pairs if pair["target"] is not None]
    return [f"{met.count(True):,} of {len(met):,} targets met"] if met else []


def why_no_mean(updates: int) -> str:
    return "too few updates" if updates else "no update arrived"


def repricing(pair: dict[str, Any]) -> str:
    """Return a remark with the cost that was held against the target, if not `mean_cost`."""
    judged = pair["judged_cost"]
    same = judged is None or number(judged) == number(pair["mean_cost"])
    return "" if same else f" ({number(judged)} as priced at the end)"


def grants_word(has_slots: bool) -> str:
    """A policy without slots grants nothing, and its frames are counted instead."""
    return "grants" if has_slots else "frames"


def format_grants(counts: dict[str, Any]) -> str:
    total, word = counts["grants"], grants_word(counts.get("has_slots", True))
    if not total:
        return f"no {word}"
    fates = ["delivered", "lost", "missed", *filter(counts.get, ("late", "unknown"))]
    return f"{total:,} {word}: " + ", ".join(f"{_share(counts[f], total)} {f}" for f in fates)


def _share(count: int, total: int) -> str:
    """Format a share so that rounding never turns some into none, or most into all."""
    if count in (0, total):
        return "100%" if count else "0"
    share = count / total
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def in_batches(figures: dict[str, Any]) -> str:
    """Return the words that follow the lag when slots are scheduled in batches."""
    return f" in batches of {figures['batch']}" if figures["batch"] > 1 else ""


def updates_per_frame(summary: dict[str, Any]) -> float:
    frames: int = summary["delivered"] + summary["lost"]
    return float(summary["carried"] / frames) if frames else 1.0


def missed_causes(summary: dict[str, Any]) -> str:
    """Return a remark on why grants were missed, or an empty string."""
    causes = [f"{n:,} {cause}" for cause, n in summary["missed_by_cause"].items() if n]
    return f"missed by cause: {', '.join(causes)}" if causes else ""


def unknown_ages(summary: dict[str, Any]) -> str:
    """Return a remark on destinations that went unheard, or an empty string."""
    pairs = [pair for pair in summary["pairs"] if pair["unknown_slots"]]
    if not pairs:
        return ""
    most = max(pair["unknown_slots"] for pair in pairs)
    names = some_of(map(pair_name, pairs))
    return f"age unknown in up to {most:,} slots, and counted as growing until reported: {names}"


def format_summary(summary: dict[str, Any], file: str = "FILE") -> str:
    policy = printable(policy_label(summary["policy"], summary["algorithm"]))
    slots, slot_s = summary["slots"], summary["slot_seconds"]
    if not slots:
        return f"{policy}: stopped before the first slot, so there are no figures."
    lag = f"lag {summary['lag']}{in_batches(summary)}"
    if summary["max_lag"] > summary["lag"]:
        lag += f" (at most {summary['max_lag']})"
    cost = "no cost" if summary["cost"] is None else f"cost {number(summary['cost'])}"
    lines = [
        f"{policy}: {slots:,} slots of {seconds(slot_s)} ({seconds(slots * slot_s)}), {lag}",
        "",
        *_pair_table(summary["pairs"]),
        "",
        f"{cost} (means leave out the first {summary['warmup_slots']:,} slots)",
        format_grants(summary),
    ]
    if summary.get("true_age_seconds") is not None:
        lines.append(f"true age {seconds(summary['true_age_seconds'])}, as a mean by weight")
    lines += [*_setup_lines(summary), *_traffic_lines(summary), *_pair_remarks(summary)]
    return "\n".join([*lines, made_by(summary, file)])


def made_by(run: Mapping[str, Any], file: str = "FILE") -> str:
    """Say how to make a run again. A record of an earlier release holds no command."""
    origin = "" if run["scenario"] == UNNAMED else f" from {run['scenario']},"
    text = f"made by freshslot {run['version']}{origin} with seed {run['seed']}"
    command = run["command"].replace("FILE", shlex.quote(file), 1)
    return printable(f"{text}: {command}" if command else text)


def emulation_assumptions(description: str) -> list[str]:
    return [f"the testbed has {description}"]


def _setup_lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    if "emulation" in summary:
        lines.append(printable(f"emulated with {summary['emulation']['text']}"))
        if outage := summary["emulation"].get("outage"):
            lines += _outage_lines(outage)
    if "policy_choice" in summary:
        lines.append(printable(f"policy: auto chose {summary['policy_choice']}"))
    if "slot_choice" in summary:
        lines.append(printable(f"slot: auto chose {summary['slot_choice']['text']}"))
    if "mode_choice" in summary:
        lines.append(printable(summary["mode_choice"]["text"]))
    return lines


def _traffic_lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    if causes := missed_causes(summary):
        lines.append(causes)
    if (packed := updates_per_frame(summary)) > 1:
        lines.append(f"a frame carried {packed:.2f} updates on average")
    if "discovered_links" in summary:
        lines.append(f"{discovered_text(summary)} at the end")
    if summary["probes"]:
        lines.append(f"link probes besides: {summary['probes']:,}")
    if summary["changes"]:
        lines.append(f"changes of scenario or policy during the run: {summary['changes']}")
    return lines


def _pair_remarks(summary: dict[str, Any]) -> list[str]:
    lines = targets_met(summary["pairs"])
    if missed := [pair_name(pair) for pair in summary["pairs"] if pair["target_met"] is False]:
        lines.append(printable(f"target missed: {some_of(missed)}"))
    judged = (p for p in summary["pairs"] if p["target_met"] is False and p["mean_age"])
    if summary["has_slots"] and (names := [pair_name(p) for p in judged if p["mean_age"] < 2]):
        remark = "an age counts as at least one slot, so a shorter slot may meet the target"
        lines.append(printable(f"{remark}: {some_of(names)}"))
    if unknown := unknown_ages(summary):
        lines.append(printable(unknown))
    if "flooded" in summary:
        lines.append(_flooded_text(summary["flooded"]))
    if starved := [pair_name(pair) for pair in summary["pairs"] if not pair["updates"]]:
        lines.append(printable(f"no update ever arrived: {some_of(starved)}"))
    if rare := [pair_name(p) for p in summary["pairs"] if p["updates"] and p["mean_age"] is None]:
        lines.append(printable(f"too few updates for a mean: {some_of(rare)}"))
    return lines


def _outage_lines(outage: dict[str, Any]) -> list[str]:
    who = f"the controller and {outage['base']} were" if outage["base"] else "the controller was"
    span = f"from {seconds(outage['start_seconds'])} to {seconds(outage['end_seconds'])}"
    lines = [printable(f"{who} off {span}; the figures above are those of the next run")]
    for phase in ("before", "during", "after"):
        text = "no pair was connected, besides any that ends at the base"
        if figures := outage[phase]:
            age, gap = (seconds(figures[f"{key}_seconds"]) for key in ("true_age", "longest_gap"))
            text = f"connected pairs had a true age of {age}, and a longest gap of {gap}"
        lines.append(f"  {phase}: {text}")
    return lines


def _flooded_text(pairs: list[dict[str, Any]]) -> str:
    longest_s = max(pair["seconds"] for pair in pairs)
    ages_s = sorted(pair["mean_age_seconds"] for pair in pairs)
    return (
        f"nodes flooded for up to {seconds(longest_s)}, and report a mean age of "
        f"{seconds(median(ages_s))} for the median pair, "
        f"and {seconds(ages_s[-1])} at worst"
    )


def _pair_table(pairs: list[dict[str, Any]]) -> list[str]:
    times = {"measured": "measured_age_seconds"}
    if any("true_age_seconds" in pair for pair in pairs):
        times["true"] = "true_age_seconds"
    times["measured p99"] = "measured_p99_age_seconds"
    rows = [["flow", "to", "updates", "mean age", *times, "mean cost", ""]]
    for pair in pairs_to_show(pairs):
        target = ""
        if pair["target"] is not None:
            rows[0][-1] = "target"
            outcome = {True: " met", False: " MISSED", None: ""}[pair["target_met"]]
            target = number(pair["target"]) + outcome + repricing(pair)
        age = "-" if pair["mean_age"] is None else f"{number(pair['mean_age'])} slots"
        figures = age, *(seconds(pair[key]) for key in times.values())
        names = pair["flow"], pair["destination"]
        rows.append([*names, f"{pair['updates']:,}", *figures, number(pair["mean_cost"]), target])
    return [*table(rows, f"<<>>{'>' * len(times)}><"), *pairs_left_out(pairs)]
