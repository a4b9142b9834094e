"""A simulation as the command or a Python program asks for it."""

from freshslot.provenance import run_command
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.slot.usual_host import on_usual_hosts
from freshslot.study.length import slots_in
from freshslot.study.resolve import resolve
from freshslot.study.simulate import Simulation


def prepare_simulation(
    scenario: Scenario,
    asked: PolicyChoice,
    *,
    slots: int | None,
    duration_s: float | None,
    seed: int,
    lag: int | None,
) -> tuple[Simulation, str]:
    """Settle the slot, the targets and `auto`. Return the simulation, and its command."""
    settled, settled_lag = on_usual_hosts(scenario, lag, asked)
    slots = slots or slots_in(duration_s, settled)
    settled, choice = resolve(settled, asked, lag=settled_lag, seed=seed)
    flags = {"lag": lag, "slots": slots, "seed": seed}
    command = run_command("simulate", scenario, asked, flags)
    return Simulation(settled, choice, slots, seed, settled_lag), command
