"""Give a net's tiny impedances and missing reactances the least values that can be solved."""

import numpy as np
import pandapower as pp

from mosaik_dcop.plant.backends.interface import Grid

_LEAST_DROP_PU = 1e-8
"""No impedance is so small that all the grid's power would drop less than this across it. Below
that, rounding outweighs the drop, and Newton's method cannot converge."""
_LEAST_X_PER_R = 1e-9  # `runpp` starts from a DC power flow, which divides by the reactance
_R_AND_X = {
    "line": [["r_ohm_per_km", "x_ohm_per_km"]],
    "impedance": [["rft_pu", "xft_pu"], ["rtf_pu", "xtf_pu"]],
}


def raise_tiny_impedances(net: pp.pandapowerNet, grid: Grid) -> float:
    """Returns the largest admittance that a bus is left with, in MVA at 1 pu."""
    branches = grid.model.branches
    size_mva = sum(abs(grid.set_points[table, "p_mw"]).sum() for table in ("load", "sgen"))
    least_pu, z_pu = _LEAST_DROP_PU / max(size_mva, 1), abs(branches.z_pu)
    for branch in np.flatnonzero((z_pu < least_pu) | (branches.z_pu.imag == 0)).tolist():
        table, index = branches.table[branch], branches.index[branch]
        if table == "line" and not z_pu[branch]:  # a tie; in service, it would be refused
            ohm = least_pu * grid.model.buses.vn_kv[branches.from_bus[branch]] ** 2
            net.line.loc[index, ["length_km", "r_ohm_per_km", "x_ohm_per_km"]] = 1, ohm, ohm
        elif z_pu[branch] and table in ("switch", *_R_AND_X):
            factor = max(least_pu / z_pu[branch], 1)
            if table == "switch":
                net.switch.loc[index, "z_ohm"] *= factor
            for columns in _R_AND_X.get(table, ()):
                r, x = net[table].loc[index, columns] * factor
                net[table].loc[index, columns] = r, x or r * _LEAST_X_PER_R
        else:
            continue
        z_pu[branch] = max(z_pu[branch], least_pu)
    return 2 / z_pu[z_pu > 0].min(initial=np.inf)
