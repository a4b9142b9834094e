"""Whether a scenario's targets can be met: disproved by a bound, or tried in simulation."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from freshslot.scenario.changes import change_slots
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.bound import target_airtimes
from freshslot.study.resolve import resolve, with_targets
from freshslot.study.simulate import simulate
from freshslot.study.trials import long_trial, rank_policies
from freshslot.summary_text import SUMMARY_ROWS
from freshslot.text import number, policy_label, seconds, table


@dataclass(frozen=True, kw_only=True)
class TargetResult:
    flow: str
    destination: str
    target: float
    mean_cost: float | None
    """This was simulated under the policy that came closest, and is None with too few updates."""
    verdict: Literal["met", "missed", "impossible"]
    """A target is `impossible` if no policy could meet it, even with the channel to itself."""
    airtime: float | None
    """The pair needs at least this share of all slots, where the lower bound is valid."""


@dataclass(frozen=True, kw_only=True)
class TargetReport:
    reachable: bool
    """One policy met every target in simulation, within 1%."""
    disproved: bool
    """A bound shows that no policy can meet them all."""
    policy: str | None
    """This policy came closest. It is None if there are no targets."""
    slots: int
    pairs: tuple[TargetResult, ...]
    """Only the pairs that have a target are listed."""
    algorithm: str | None = None
    """This names what really ran under that policy."""
    lag: int = 0
    slot_seconds: float = 0.0

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"pairs": [asdict(pair) for pair in self.pairs]}


def check_targets(scenario: Scenario, *, lag: int = 0, seed: int = 0) -> TargetReport:
    """Say whether the targets look reachable, and which do not."""
    # Age debt's parameters can name a source of targets; `auto` need not be settled here.
    asked = PolicyChoice() if scenario.policy.name == "auto" else scenario.policy
    scenario, _ = resolve(scenario, asked, lag=lag, seed=seed)
    targets = [destination.target for _, destination in scenario.pairs]
    if all(target is None for target in targets):
        return TargetReport(reachable=True, disproved=False, policy=None, slots=0, pairs=())

    bounds, impossible = target_airtimes(scenario)
    has_bound, airtimes = bounds is not None, bounds or [0.0] * len(targets)
    # A hopeless target would take the channel from the others, and put the blame on them too.
    hopeful = [None if lost else target for target, lost in zip(targets, impossible, strict=True)]
    aimed = with_targets(scenario, hopeful)
    winner = PolicyChoice(name=rank_policies(aimed, lag=lag, seed=seed)[0].policy)
    if change_slots(scenario):
        # A trial might not see an outage.
        best = simulate(aimed, winner, None, seed, lag)
    else:
        best = long_trial(aimed, winner, lag=lag, seed=seed)

    pairs = []
    for pair, target, airtime, lost in zip(best.pairs, targets, airtimes, impossible, strict=True):
        if target is not None:
            met = replace(pair, target=target).judged().target_met
            pairs.append(
                TargetResult(
                    flow=pair.flow,
                    destination=pair.destination,
                    target=target,
                    mean_cost=pair.mean_cost,
                    verdict="met" if met else "impossible" if lost else "missed",
                    airtime=airtime if has_bound and airtime < math.inf else None,
                )
            )
    reachable = all(pair.verdict == "met" for pair in pairs)
    return TargetReport(
        reachable=reachable,
        disproved=not reachable and (any(impossible) or (has_bound and sum(airtimes) > 1)),
        policy=best.policy,
        slots=best.slots,
        pairs=tuple(pairs),
        algorithm=best.algorithm,
        lag=lag,
        slot_seconds=best.slot_seconds,
    )


def describe_report(report: TargetReport) -> str:
    if not report.pairs:
        return "No flow has a target. Give one `target:`, or set `targets_from:`."
    shown = sorted(report.pairs, key=lambda pair: pair.verdict == "met")[:SUMMARY_ROWS]
    rows = [["flow", "destination", "target", "reached", "needs at least", ""]]
    for pair in shown:
        airtime = "" if pair.airtime is None else f"{pair.airtime:.1%} of slots"
        verdict = "met" if pair.verdict == "met" else pair.verdict.upper()
        figures = number(pair.target), number(pair.mean_cost)
        rows.append([pair.flow, pair.destination, *figures, airtime, verdict])
    if all(pair.airtime is None for pair in shown):
        rows[0][4] = ""
    lines = table(rows, "<<>>><")
    if len(shown) < len(report.pairs):
        lines.append(f"and {len(report.pairs) - len(shown):,} more")
    return "\n".join([*lines, "", *_conclusions(report)])


def _conclusions(report: TargetReport) -> list[str]:
    slot = seconds(report.slot_seconds)
    trial = f"{report.slots:,} simulated slots of {slot} at lag {report.lag}"
    policy = policy_label(report.policy or "", report.algorithm or "")
    if report.reachable:
        return [f"The targets look reachable: {policy} met them all in {trial}."]
    verdicts = [pair.verdict for pair in report.pairs]
    lines = [
        "The targets cannot be reached." if report.disproved else "The targets look too tight."
    ]
    if "impossible" in verdicts:
        lines.append(
            "No policy meets one marked IMPOSSIBLE even with the channel to itself, so the "
            "simulation did not aim at those. Raise them, or shorten or improve their routes."
        )
    airtime = sum(pair.airtime or 0 for pair in report.pairs if pair.verdict != "impossible")
    if airtime > 1:
        lines.append(f"Together those that could be met alone need {airtime:.1%} of the slots.")
    if missed := verdicts.count("missed"):
        lines.append(
            f"{policy} came closest in {trial}, and missed {missed} of {len(verdicts)}. "
            "Raise those to what it reached, or loosen the others."
        )
    if any(pair.mean_cost is None for pair in report.pairs):
        lines.append("A pair with no figure had too few updates; `simulate` it with more --slots.")
    return lines
