"""Agents that island, restore and dispatch a pandapower grid inside mosaik.

The public names are imported on first use, since pandapower alone takes seconds to load.
"""

import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mosaik_dcop.analysis.comparison import Comparison, compare, load_comparison
    from mosaik_dcop.analysis.results import Results, load_results, run
    from mosaik_dcop.analysis.sweep import Sweep, load_sweep, sweep
    from mosaik_dcop.control.method import Method, Proposal, Situation
    from mosaik_dcop.control.registry import register_method
    from mosaik_dcop.errors import (
        InfeasibleError,
        InputError,
        InputWarning,
        MosaikDcopError,
        TooLargeError,
    )
    from mosaik_dcop.solvers.problems import solve
    from mosaik_dcop.study.scenario import load_scenario
    from mosaik_dcop.study.wiring import add_controller, add_recorder

_HOMES = {
    "Comparison": "analysis.comparison",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "InputWarning": "errors",
    "Method": "control.method",
    "MosaikDcopError": "errors",
    "Proposal": "control.method",
    "Results": "analysis.results",
    "Situation": "control.method",
    "Sweep": "analysis.sweep",
    "TooLargeError": "errors",
    "add_controller": "study.wiring",
    "add_recorder": "study.wiring",
    "compare": "analysis.comparison",
    "load_comparison": "analysis.comparison",
    "load_results": "analysis.results",
    "load_scenario": "study.scenario",
    "load_sweep": "analysis.sweep",
    "register_method": "control.registry",
    "run": "analysis.results",
    "solve": "solvers.problems",
    "sweep": "analysis.sweep",
}

__all__ = [
    "Comparison",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "Method",
    "MosaikDcopError",
    "Proposal",
    "Results",
    "Situation",
    "Sweep",
    "TooLargeError",
    "add_controller",
    "add_recorder",
    "compare",
    "load_comparison",
    "load_results",
    "load_scenario",
    "load_sweep",
    "register_method",
    "run",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return pkgutil.resolve_name(f"{__name__}.{_HOMES[name]}:{name}")


def __dir__() -> list[str]:
    return __all__
