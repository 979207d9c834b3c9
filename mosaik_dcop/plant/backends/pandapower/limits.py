"""The limits on voltage and loading that a net states itself."""

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.plant.backends.pandapower.flow.matrices import TAPPED
from mosaik_dcop.protocol import End, GridModel

_NO_BAND_PU = 0.0, 2.0
"""pandapower fills these in for the other buses as soon as one bus has a limit."""


def read_own_limits(
    net: pp.pandapowerNet, model: GridModel, percent_per_ka: np.ndarray
) -> dict[str, np.ndarray]:
    """As `Grid.own_limits`."""
    low_pu, high_pu = np.full((2, len(model.buses)), np.nan)
    for rows, buses in ((net.bus, net.bus.index), (net.gen, net.gen.bus)):
        low, high = (_numbers(rows, f"{end}_vm_pu") for end in ("min", "max"))
        is_band = ~(low >= high)  # else it is a set-point for `runopp`
        at = net.bus.index.get_indexer(buses)
        np.fmax.at(low_pu, at, np.where(is_band & (low > _NO_BAND_PU[0]), low, np.nan))
        np.fmin.at(
            high_pu, at, np.where(is_band & (high < _NO_BAND_PU[1]) & (high > 0), high, np.nan)
        )
    branches, switches = model.branches, model.switches
    percent, tables = np.full(len(branches), np.nan), np.array(branches.table, object)
    for table in ("line", *TAPPED):
        ours = tables == table
        rows = net[table].index.get_indexer(branches.index[ours])
        percent[ours] = _numbers(net[table], "max_loading_percent")[rows]
    percent[percent <= 0] = np.nan
    if len(net.switch):
        per_ka = percent_per_ka[switches.branch, (switches.end == End.TO).astype(int)]
        rated = _numbers(net.switch, "in_ka") * per_ka
        binds = (rated > 0) & (rated < np.nan_to_num(percent, nan=100)[switches.branch])
        np.fmin.at(percent, switches.branch[binds], rated[binds])
    limits = {"vm_min_pu": low_pu, "vm_max_pu": high_pu, "max_loading_percent": percent}
    return {key: values for key, values in limits.items() if not np.isnan(values).all()}


def _numbers(rows: pd.DataFrame, column: str) -> np.ndarray:
    if column not in rows:
        return np.full(len(rows), np.nan)
    return pd.to_numeric(rows[column], errors="coerce").to_numpy(float, na_value=np.nan)
