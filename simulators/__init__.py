"""The mosaik simulators. Each is imported on first use, so a controller needs no pandapower."""

import pkgutil
from typing import Any

_HOMES = {"GridSimulator": "grid", "ControllerSimulator": "controller"}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return pkgutil.resolve_name(f"{__name__}.{_HOMES[name]}:{name}")
