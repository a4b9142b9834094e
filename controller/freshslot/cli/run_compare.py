"""`run --compare` runs several policies in turn on the same agents, and tabulates their ages."""

import argparse
import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from statistics import fmean

from freshslot import summary_text, text
from freshslot.accounting.totals import Summary
from freshslot.cli.options import split_policies
from freshslot.cli.results import print_result, require_whole_record
from freshslot.daemon.assembly import DaemonOptions
from freshslot.scenario.model import Scenario
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import StopRequest

log = logging.getLogger("freshslot.daemon")


_USUAL_DURATION_S = 60.0
_USUAL_WAIT_S = 5.0
"""A restart waits far less, and the later policies would then begin with nodes missing."""


def compare_on_testbed(
    args: argparse.Namespace,
    options: DaemonOptions,
    stop: StopRequest,
    serve: Callable[[DaemonOptions, Scenario], Summary],
) -> None:
    """Each policy gets a daemon of its own, so that none starts with what another has learnt."""
    turns = _turns(args.compare, options)
    scenarios = [turn.load() for turn in turns]  # A bad policy is refused before any has run.
    runs: list[Summary] = []
    try:
        for turn, scenario in zip(turns, scenarios, strict=True):
            log.info("comparing: run %d of %d is %s", len(runs) + 1, len(turns), turn.policy)
            with _keeping_cores():
                summary = serve(turn, scenario)
            mean_s = _weighted_mean_s(scenario, summary)
            runs.append({"compared": turn.policy, "measured_age_seconds": mean_s, **summary})
            if stop.requested:
                break
    finally:  # A policy that fails must not cost the results of those before it.
        if runs:
            as_json = json.dumps({"runs": runs}, allow_nan=False)
            print_result(as_json if args.json else format_comparison(runs, options.file))
    if stop.requested:
        raise RunError("the comparison was stopped before its end")
    for run in runs:
        require_whole_record(run)


def _turns(listed: str, options: DaemonOptions) -> list[DaemonOptions]:
    policies = [policy.strip() for policy in split_policies(listed)]
    if len(policies) < 2 or not all(policies):
        raise InputError(f"--compare {listed!r}: give two or more policies, such as auto,csma")
    if options.policy:
        raise InputError("--compare names the policies itself; leave out --policy")
    if options.checkpoint:
        raise InputError("--compare starts every policy afresh; leave out --checkpoint")
    duration_s = options.duration_s or _USUAL_DURATION_S
    wait_s = _USUAL_WAIT_S if options.wait_s is None else options.wait_s
    return [
        replace(options, policy=each, duration_s=duration_s, wait_s=wait_s, warns_if_stale=False)
        for each in policies
    ]


@contextmanager
def _keeping_cores() -> Iterator[None]:
    """Undo `--cpu` after a run, or the next one's helper processes would share the timed core."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    yield
    if cores:
        os.sched_setaffinity(0, cores)


def _ages_s(summary: Summary) -> dict[tuple[str, str], float | None]:
    pairs = summary["pairs"]
    return {(pair["flow"], pair["destination"]): pair["measured_age_seconds"] for pair in pairs}


def _weighted_mean_s(scenario: Scenario, summary: Summary) -> float | None:
    """Return None if some pair has no age, since the mean of the others would flatter the run."""
    weights = {(flow.name, end.node): end.weight for flow, end in scenario.pairs}
    ages_s = {pair: age_s for pair, age_s in _ages_s(summary).items() if age_s is not None}
    if ages_s.keys() != weights.keys() or not any(weights.values()):
        return None
    return fmean([ages_s[pair] for pair in weights], list(weights.values()))


def format_comparison(runs: Sequence[Summary], file: str) -> str:
    ages_s = [_ages_s(run) for run in runs]
    rows = [["flow", "to", *(run["compared"] for run in runs)]]
    for pair in summary_text.pairs_to_show(runs[0]["pairs"]):
        names = pair["flow"], pair["destination"]
        rows.append([*names, *(text.seconds(each.get(names)) for each in ages_s)])
    rows.append(["weighted mean", "", *(text.seconds(run["measured_age_seconds"]) for run in runs)])
    lines = ["Measured mean age", "", *text.table(rows, "<<" + ">" * len(runs))]
    lines += [*summary_text.pairs_left_out(runs[0]["pairs"]), ""]
    for run in runs:
        policy = text.policy_label(run["policy"], run["algorithm"])
        length = text.seconds(run["slots"] * run["slot_seconds"])
        line = f"{run['compared']} ran as {policy} for {length}; {summary_text.format_grants(run)}"
        lines.append(text.printable(line))
        remarks = summary_text.missed_causes(run), summary_text.unknown_ages(run)
        lines += [f"  {text.printable(remark)}" for remark in remarks if remark]
        lines.append(f"  {summary_text.made_by(run, file)}")
    return "\n".join(lines)
