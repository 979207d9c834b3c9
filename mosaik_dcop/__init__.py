"""Agents that island, restore and dispatch a pandapower grid inside mosaik.

The public names are imported on first use, since pandapower alone takes seconds to load.
"""

import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mosaik_dcop.analysis.results import Results, load_results, run
    from mosaik_dcop.control.method import Method, Proposal
    from mosaik_dcop.control.registry import register_method
    from mosaik_dcop.errors import InfeasibleError, InputError, MosaikDcopError
    from mosaik_dcop.solvers.problems import solve
    from mosaik_dcop.study.scenario import load_scenario

_HOMES = {
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Method": "control.method",
    "MosaikDcopError": "errors",
    "Proposal": "control.method",
    "Results": "analysis.results",
    "load_results": "analysis.results",
    "load_scenario": "study.scenario",
    "register_method": "control.registry",
    "run": "analysis.results",
    "solve": "solvers.problems",
}

__all__ = [
    "InfeasibleError",
    "InputError",
    "Method",
    "MosaikDcopError",
    "Proposal",
    "Results",
    "load_results",
    "load_scenario",
    "register_method",
    "run",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return pkgutil.resolve_name(f"{__name__}.{_HOMES[name]}:{name}")


def __dir__() -> list[str]:
    return __all__
