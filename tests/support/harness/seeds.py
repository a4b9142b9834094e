"""One seed of the fault harness: a network, its faults, and its recovery."""

from support.harness import faults, table_faults
from support.harness.publishers import start_publishers
from support.harness.recovery import check_recovery
from support.harness.trial import Trial

_FIRST_FAULT_US = 600_000
_CHOOSING_US = 4_000_000
_TABLES_US = 24_000_000
_LONGEST_DELAY_S = 1.5
_OLD_CHECKPOINTS_APART_US = 3_000_000


def run_seed(seed, only=(), **fixed):
    """Raises BrokenRule, or returns the referee's counts.

    `only` narrows the kinds of fault, and the other keywords are those of `Trial`.
    """
    return run_trial(Trial(seed, **fixed), only)


def run_trial(trial, only=()):
    befall_and_recover(trial, only)
    return sum_up(trial)


def befall_and_recover(trial, only):
    """Return the publishers."""
    rng, world = trial.rng, trial.world
    end_us = _faults_end_us(trial)
    for name in trial.paths:
        world.at(rng.randrange(500_000), trial.start_agent, name)
    world.at(rng.randrange(500_000), trial.start_daemon)
    publishers = start_publishers(trial)
    if trial.checkpoint_path:
        for time_us in range(0, end_us, _OLD_CHECKPOINTS_APART_US):
            world.at(time_us, faults.keep_checkpoint, trial)
    _plan_faults(trial, only or _draw_kinds(trial), end_us)
    if trial.plane == "leases" and not only and rng.random() < 0.7:
        start = rng.randrange(2_000_000, end_us // 2)
        world.at(start, trial.kill_daemon)
        world.at(rng.randrange(start + 4_000_000, end_us), trial.start_daemon)

    trial.run(end_us / 1e6 + _LONGEST_DELAY_S)
    back_us = max(path.cut_until for path in trial.paths.values())  # `seem_dead` may last longer.
    trial.run(max(0, back_us - world.now) / 1e6)
    check_recovery(trial, publishers)
    return publishers


def sum_up(trial):
    referee = trial.referee
    trial.finish()
    referee.counts["nearly_full_windows"] += trial.airtime.check_scenario(trial.whole) >= 0.8
    referee.counts.update([trial.plane, *["auto"] * trial.is_auto, *["limited"] * bool(trial.duty)])
    return referee.counts


def _faults_end_us(trial):
    end_us = min(7_000_000, 2_000_000 + 300 * trial.slot_us)
    if trial.plane in ("tables", "leases"):
        end_us = _TABLES_US
    if trial.plane == "fallback":
        end_us = _TABLES_US // 2
    if trial.duty:
        end_us = max(end_us, round(2e6 * trial.scenario.duty_window_s))
    return end_us + _CHOOSING_US * trial.is_auto


def _draw_kinds(trial):
    rng = trial.rng
    if trial.plane == "grants":
        return rng.sample(faults.FAULTS, rng.randint(1, 6))
    if trial.plane == "contention":
        return [*rng.sample(faults.FAULTS, rng.randint(1, 6)), faults.command]
    kinds = rng.sample(faults.FAULTS + table_faults.FAULTS, rng.randint(1, 6))
    return kinds + [table_faults.change_table_unheard] * rng.randint(0, 2)


def _plan_faults(trial, kinds, end_us):
    rng = trial.rng
    planned = [rng.choice(kinds) for _ in range(rng.randint(3, 10))]
    if trial.duty:  # a restart must not renew an allowance
        planned += [faults.crash_agent, faults.crash_controller]
    for fault in planned:
        start = rng.randrange(_FIRST_FAULT_US, end_us - 100_000)
        longest_us = 4_000_000 if trial.plane == "grants" else rng.choice([4_000_000, end_us])
        span = rng.randrange(50_000, min(longest_us, end_us - start))
        trial.world.at(start, _befall, trial, fault, rng.choice(sorted(trial.paths)), span)


def _befall(trial, fault, name, span):
    trial.story.append(f"{trial.world.now / 1e6:.3f} s: {fault.__name__} {name} {span / 1e6:.2f} s")
    trial.referee.counts[fault.__name__] += 1
    fault(trial, trial.rng, name, span)
