"""The one place that turns the feed into a run's figures, live and in a replay."""

import math
from typing import Any

from freshslot.accounting._account import AgeProcess, WarmupMarks
from freshslot.accounting._feed import CAUSES, FATES, MISSED, PROBE, STALL, Batch, Change, RunInfo
from freshslot.scenario._model import Scenario

Summary = dict[str, Any]
# A policy that holds a target exactly leaves the mean on either side of it in a finite run.
TARGET_TOLERANCE = 0.01


def meets_target(mean_cost: float | None, target: float | None) -> bool | None:
    if mean_cost is None or target is None:
        return None
    return mean_cost <= target * (1 + TARGET_TOLERANCE)


class Ledger:
    """Counts cover the whole run, and probes are counted apart from grants.

    A pair that a change adds ages from the slot before the change; one that it removes leaves
    the summary.
    """

    def __init__(self, run: RunInfo) -> None:
        self.scenario = run.scenario
        self.policy = run.policy
        self.slot_us = round(run.scenario.slot_s * 1e6)
        self.slots = 0
        self.fates = [0] * len(FATES)
        self.missed_by_cause = [0] * len(CAUSES)
        self.probes = 0
        self.changes = 0
        self.cost_of_removed = 0.0
        """What the pairs that are gone had cost, so that a total over all never falls."""
        self.accounts: list[AgeProcess] = []
        self._slots_by_lag: dict[int, int] = {}
        self._marks = WarmupMarks(run.planned_slots)
        self._adopt(run.scenario)

    def batch(self, batch: Batch) -> None:
        fates = self.fates
        for grant in batch.grants:
            if grant.flow == PROBE:
                self.probes += 1
                continue
            fates[grant.fate] += 1
            if grant.fate == MISSED:
                self.missed_by_cause[grant.cause] += 1
        fates[MISSED] += batch.stalled_slots
        self.missed_by_cause[STALL] += batch.stalled_slots
        accounts = self.accounts
        for slot, pair, stamp_us, arrived_us in batch.fresh:
            accounts[pair].refresh(slot, stamp_us, arrived_us)
        if batch.end_slot > self.slots:
            so_far = self._slots_by_lag.get(batch.lag, 0)
            self._slots_by_lag[batch.lag] = so_far + batch.end_slot - self.slots
            self.slots = batch.end_slot

    def change(self, change: Change) -> None:
        self.policy = change.policy
        self.changes += 1
        self._adopt(change.scenario)

    @property
    def warmup_slots(self) -> int:
        return self._marks.slots[self._marks.warmup_index(self.slots)]

    def summary(self) -> Summary:
        """A mean over no slots is None. `lag` is the one in force for the most slots."""
        pairs = [self._pair_summary(account) for account in self.accounts]
        costs = [pair["mean_cost"] for pair in pairs if pair["mean_cost"] is not None]
        by_lag = self._slots_by_lag
        return {
            "policy": self.policy,
            "slots": self.slots,
            "lag": max(by_lag, key=lambda lag: (by_lag[lag], lag), default=0),
            "cost": math.fsum(costs) if costs else None,
            "pairs": pairs,
            "grants": sum(self.fates),
            **dict(zip(FATES, self.fates, strict=True)),
            "missed_by_cause": dict(zip(CAUSES[1:], self.missed_by_cause[1:], strict=True)),
            "probes": self.probes,
            "max_lag": max(by_lag, default=0),
            "warmup_slots": self.warmup_slots,
            "slot_seconds": self.slot_us / 1e6,
            "changes": self.changes,
        }

    def _pair_summary(self, account: AgeProcess) -> dict[str, Any]:
        sums = account.read(self.slots).after_warmup
        counted = sums.slots > 0
        mean_cost = sums.cost / sums.slots if counted else None
        return {
            "flow": account.flow,
            "destination": account.destination.node,
            "mean_age": sums.age / sums.slots if counted else None,
            "mean_cost": mean_cost,
            "measured_age_seconds": (
                sums.twice_measured_us2 / (2_000_000 * sums.time_us) if counted else None
            ),
            "max_age": sums.max_age if counted else None,
            "updates": account.updates,
            "target": account.destination.target,
            "target_met": meets_target(mean_cost, account.destination.target),
        }

    def _adopt(self, scenario: Scenario) -> None:
        known = {(account.flow, account.destination.node): account for account in self.accounts}
        self.scenario = scenario
        self.accounts = []
        for flow, destination in scenario.pairs:
            account = known.pop((flow.name, destination.node), None)
            if account is None:
                account = AgeProcess.open(
                    flow.name, destination, self._marks, self.slot_us, self.slots
                )
            account.reprice(self.slots, destination)
            self.accounts.append(account)
        self.cost_of_removed += sum(gone.read(self.slots).whole_run.cost for gone in known.values())
