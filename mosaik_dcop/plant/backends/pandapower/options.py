"""A net's stored `runpp` options: those that describe the physics, and the limits they enforce."""

from typing import Any

import numpy as np
import pandapower as pp

from mosaik_dcop.plant.profiles import Values

PHYSICS: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "delta_q": 0,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "tdpf": False,
    "tdpf_delay_s": None,
    "tdpf_update_r_theta": True,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
"""These are honoured. Each has the default of `runpp`."""
SOLVER = (
    *("ac", "algorithm", "check_connectivity", "copy_constraints_to_ppc", "delta", "init"),
    *("init_results", "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iteration", "mode"),
    *("numba", "only_v_results", "permc_spec", "recycle", "run_control", "tolerance_mva"),
    *("use_umfpack", "v_debug"),
)
"""These only choose a solver, and are overridden: most of them fail once the topology changes."""


def stored_options(net: pp.pandapowerNet) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def physics(net: pp.pandapowerNet) -> dict[str, Any]:
    """The stored options that are honoured."""
    return {key: value for key, value in stored_options(net).items() if key in PHYSICS}


def own_solver(net: pp.pandapowerNet) -> dict[str, Any]:
    """The stored options that may be all that solves a hard net, whatever its topology."""
    return {k: v for k, v in stored_options(net).items() if k in ("algorithm", "max_iteration")}


def option(net: pp.pandapowerNet, name: str) -> Any:
    return stored_options(net).get(name, PHYSICS[name])


class EnforcedLimits:
    """What `enforce_p_lims` and `enforce_q_lims` hold gens and sgens to, before their scaling."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.binds_p, self.binds_q = (bool(option(net, f"enforce_{x}_lims")) for x in "pq")
        self.binds = self.binds_p or self.binds_q
        self._delta_mvar = option(net, "delta_q")
        tables = ("gen", "sgen") if self.binds else ()
        self._p_mw = {table: _range(net, table, "p_mw") for table in tables}
        self._q_mvar = {table: _range(net, table, "q_mvar") for table in tables}
        self._curves = {table: _capability_curves(net, table) for table in tables}

    def clip(self, values: Values) -> Values:
        clipped = dict(values)
        for table in self._p_mw if self.binds_p else ():
            clipped[table, "p_mw"] = values[table, "p_mw"].clip(*self._p_mw[table])
        if self.binds_q:
            q_range_mvar = self._q_range_mvar("sgen", values["sgen", "p_mw"])
            clipped["sgen", "q_mvar"] = values["sgen", "q_mvar"].clip(*q_range_mvar)
        return clipped

    def gen_q_range_mvar(self, p_mw: np.ndarray) -> np.ndarray:
        """The least and the greatest Q of each gen, as two rows."""
        return self._q_range_mvar("gen", p_mw) + self._delta_mvar * np.array([[-1], [1]])

    def _q_range_mvar(self, table: str, p_mw: np.ndarray) -> np.ndarray:
        range_mvar = np.array([np.broadcast_to(each, p_mw.shape) for each in self._q_mvar[table]])
        for row, curves in self._curves[table].items():
            range_mvar[..., row] = [curve(p_mw[..., row]) for curve in curves]
        return range_mvar


def _range(net: pp.pandapowerNet, table: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    low, high = (
        net[table].reindex(columns=[f"min_{column}", f"max_{column}"]).astype(float).T.values
    )
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _capability_curves(net: pp.pandapowerNet, table: str) -> dict[int, list[Any]]:
    """By position in the table, the functions from P to the least and to the greatest Q."""
    rows, curves = net[table], net.get("q_capability_characteristic")
    if curves is None or "reactive_capability_curve" not in rows:
        return {}
    has_one = rows.reactive_capability_curve.isin([True]).to_numpy(bool)
    has_one = has_one & rows.id_q_capability_characteristic.isin(curves.index).to_numpy(bool)
    limits = curves[["q_min_characteristic", "q_max_characteristic"]]
    return {
        row: limits.loc[rows.id_q_capability_characteristic.iloc[row]].tolist()
        for row in np.flatnonzero(has_one).tolist()
    }
