"""A whole emulation in one call, also on an air of the test's own or under an outage."""

from contextlib import closing

from freshslot.daemon.assembly import DaemonOptions
from freshslot.testbed.emulation import USUAL_CONTROL_DELAY_S, Conditions, Emulation


def emulate(
    scenario,
    duration_s,
    *,
    air="model",
    policy=None,
    seed=0,
    lag=None,
    fixed_links=False,
    control_delay_s=USUAL_CONTROL_DELAY_S,
    host_time_s=None,
    warmup_s=None,
    record=None,
    outage=None,
):
    """Return what `emulate --json` prints. The duration counts from slot 0.

    The true ages leave out the first `warmup_s` of it, or else what the other means leave out.
    """
    options = DaemonOptions(
        file="",
        policy=policy,
        duration_s=duration_s,
        lag=lag,
        seed=seed,
        fixed_links=fixed_links,
        record=record,
    )
    conditions = Conditions(air, control_delay_s, host_time_s, outage)
    with closing(Emulation(options.applied_to(scenario), options, conditions, warmup_s)) as run:
        while not run.is_finished:
            run.step()
        return run.finish()
