"""Each source as the swing equation sees it."""

from collections.abc import Sequence

import numpy as np

from mosaik_dcop.plant.backends.interface import SourceData
from mosaik_dcop.plant.frequency.settings import Governor
from mosaik_dcop.plant.settings.units import SourceEntry

_DEFAULT_ENTRY = SourceEntry(gen=0)
_INERTIA_S = 5.0
_INVERTER = Governor(t1_s=0.02, t2_s=0, t3_s=0)
_POWER_FILTER_S = 0.1
_INSTANT_S = 1e-4


def read_machines(units: Sequence[SourceData]) -> np.ndarray:
    """A row per source, with the columns that `swing` names. Infinite where it has no rating."""
    return np.array([_machine(unit) for unit in units], float).reshape(-1, 5)


def _machine(unit: SourceData) -> tuple[float, ...]:
    entry = unit.entry or _DEFAULT_ENTRY
    sn_mva = max(entry.sn_mva or unit.sn_mva, 0.0)
    inertia_s = entry.inertia_s
    if inertia_s is None:
        inertia_s = 0.0 if entry.is_inverter and not entry.can_form else _INERTIA_S
    if entry.is_inverter and entry.can_form:
        # Droop on a filtered power measurement is a swing equation with this inertia.
        inertia_s = max(inertia_s, _POWER_FILTER_S / entry.droop / 2)
    governor = _INVERTER if entry.is_inverter else entry.governor or Governor()
    return (
        2 * inertia_s * sn_mva if inertia_s else 0.0,
        sn_mva / entry.droop,
        1 / max(governor.t1_s, _INSTANT_S),
        *((governor.t2_s / governor.t3_s, 1 / governor.t3_s) if governor.t3_s else (1.0, 0.0)),
    )
