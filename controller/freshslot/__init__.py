"""Age-of-Information scheduling for radio testbeds. Only the names in `__all__` are public."""

import time as _time
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from freshslot.gymnasium_id import register_environment as _register_environment
from freshslot_agent import InputError, RunError, __version__

__all__ = [
    "ArrayPolicy",
    "Candidate",
    "Comparison",
    "EmulatedPair",
    "EmulationResult",
    "InputError",
    "Outcome",
    "PairResult",
    "Policy",
    "PolicyResult",
    "Provenance",
    "RunError",
    "Scenario",
    "SimulationResult",
    "Sweep",
    "TargetReport",
    "TargetResult",
    "__version__",
    "check_targets",
    "compare",
    "emulate",
    "from_networkx",
    "load_scenario",
    "lower_bound",
    "make_env",
    "read_table",
    "save_scenario",
    "simulate",
    "sweep",
    "to_networkx",
]

_IMPORTED_S = _time.time()
"""A source file that is newer may differ from the code that is running."""
_register_environment()

# Every command imports this package, so the rest loads on first use.
if TYPE_CHECKING:
    from freshslot.api import (
        check_targets,
        compare,
        emulate,
        from_networkx,
        load_scenario,
        lower_bound,
        make_env,
        read_table,
        save_scenario,
        simulate,
        sweep,
        to_networkx,
    )
    from freshslot.policies.plugin import Candidate, Outcome, Policy
    from freshslot.policies.plugin_arrays import ArrayPolicy
    from freshslot.provenance import Provenance
    from freshslot.scenario.model import Scenario
    from freshslot.study.comparison import Comparison
    from freshslot.study.emulated import EmulatedPair, EmulationResult
    from freshslot.study.policy_result import PolicyResult
    from freshslot.study.simulate import PairResult, SimulationResult
    from freshslot.study.sweep import Sweep
    from freshslot.study.targets import TargetReport, TargetResult
else:
    _NAMES_BY_MODULE = {
        "api": (
            *("check_targets", "compare", "lower_bound", "make_env", "simulate", "sweep"),
            *("from_networkx", "load_scenario", "save_scenario", "to_networkx"),
            *("emulate", "read_table"),
        ),
        "policies.plugin": ("Candidate", "Outcome", "Policy"),
        "policies.plugin_arrays": ("ArrayPolicy",),
        "scenario.model": ("Scenario",),
        "study.comparison": ("Comparison",),
        "study.emulated": ("EmulatedPair", "EmulationResult"),
        "study.policy_result": ("PolicyResult",),
        "provenance": ("Provenance",),
        "study.simulate": ("PairResult", "SimulationResult"),
        "study.sweep": ("Sweep",),
        "study.targets": ("TargetReport", "TargetResult"),
    }

    def __getattr__(name):
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(_import_module(f"freshslot.{module}"), name)
        raise AttributeError(f"module 'freshslot' has no attribute {name!r}")

    def __dir__():
        return list(__all__)
