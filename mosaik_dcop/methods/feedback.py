"""What the methods share in turning a power flow's violations into tighter limits.

Which limit a method then moves depends on what its paper's model has; `docs/architecture.md`
sets them side by side.
"""

import numpy as np

from mosaik_dcop.protocol import Observation

AFTER_DIVERGENCE = 0.6
"""The share of its load that an island may try next, after its power flow had no solution."""


def used_share(seen: Observation) -> np.ndarray:
    """Per branch, its current as a share of its rating or pick-up current, whichever is lower."""
    loading = seen.flow.branch_loading_percent / seen.limits.branch_percent
    return np.nan_to_num(np.fmax(loading, seen.flow.branch_i_ka / seen.limits.branch_pickup_ka))


def rated_output_mva(seen: Observation) -> np.ndarray:
    """What each source makes. If one phase is past its rating, P is as far past its own."""
    made_mva = seen.flow.source_mva.copy()
    for each in seen.objections:
        if each.kind == "source_phase":
            p_mw, p_max_mw = (
                made_mva[each.position].real,
                seen.conditions.source_p_max_mw[each.position],
            )
            excess_mw = p_mw * (1 - each.limit / each.value)
            made_mva.real[each.position] = max(p_mw, p_max_mw * (1 - seen.plan.reserve) + excess_mw)
    return made_mva


def highest(values: np.ndarray, owner: np.ndarray, owners: int) -> np.ndarray:
    """The highest of the values that belong to each owner. NaN and the owner −1 are left out."""
    result = np.full(owners + 1, -np.inf)
    np.fmax.at(result, owner, values)
    return result[:-1]
