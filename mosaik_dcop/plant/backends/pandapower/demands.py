"""What shunts, wards and motors draw, and how the loads at a bus depend on its voltage."""

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.topology.graph import Graph

ZIP_COLUMNS = ["const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent"]


class FixedDemand:
    """Shunts and wards, summed by bus."""

    def __init__(self, net: pp.pandapowerNet, bus_count: int) -> None:
        at, shunt = net.bus.index.get_indexer, net.shunt
        self.constant_mva, self._ward_mva = np.zeros((2, bus_count), complex)
        for rows in (net.ward, net.xward):
            if len(rows):
                np.add.at(self.constant_mva, at(rows.bus), _mva(rows, "ps_mw", "qs_mvar"))
                np.add.at(self._ward_mva, at(rows.bus), _mva(rows, "pz_mw", "qz_mvar"))
        self.normal_step = shunt.step.to_numpy(float)
        self._shunt_bus = at(shunt.bus)
        turns = net.bus.vn_kv.to_numpy(float)[self._shunt_bus] / shunt.vn_kv.to_numpy(float)
        self._factor = np.nan_to_num(turns, nan=1) ** 2 * shunt.in_service.to_numpy(bool)
        self._step_mva = _mva(shunt, "p_mw", "q_mvar")
        self._tabular_mva = _shunt_tables(net)

    def impedance_mva(self, shunt_step: np.ndarray) -> np.ndarray:
        """The demand at 1 pu that goes with the square of the voltage."""
        shunt_mva = np.nan_to_num(self._step_mva * shunt_step)
        for row, by_step in self._tabular_mva.items():
            shunt_mva[row] = by_step.get(shunt_step[row], 0)
        demand_mva = self._ward_mva.copy()
        np.add.at(demand_mva, self._shunt_bus, shunt_mva * self._factor)
        return demand_mva


def motor_mva(motor: pd.DataFrame) -> np.ndarray:
    """What each motor draws at a scaling of 1."""
    p_mw = (motor.pn_mech_mw / motor.efficiency_percent * motor.loading_percent).to_numpy(float)
    return np.nan_to_num(p_mw * (1 + 1j * np.tan(np.arccos(motor.cos_phi.to_numpy(float)))))


def zip_shares(load: pd.DataFrame) -> np.ndarray:
    """A row per load, with `ZIP_COLUMNS` as shares of 1."""
    return np.nan_to_num(load.reindex(columns=ZIP_COLUMNS).to_numpy(float)) / 100


def coupled_buses(net: pp.pandapowerNet, only_closed: bool = False) -> np.ndarray:
    """Per bus, a number that it shares with the buses with which couplers make it one node."""
    switch, at = net.switch, net.bus.index.get_indexer
    couplers = switch[
        (switch.et == "b") & ~(switch.z_ohm > 0) & (switch.closed | (not only_closed))
    ]
    return Graph(len(net.bus), at(couplers.bus), at(couplers.element)).components()


def local_dependence(net: pp.pandapowerNet, buses: list[int]) -> dict[str, np.ndarray]:
    """`ZIP_COLUMNS` for new loads at these buses.

    pandapower takes the plain mean over a bus's loads, so any other value would dilute theirs.
    """
    loads = net.load[net.load.in_service]
    if not (shares := zip_shares(loads)).any():
        return {}
    node = pd.Series(coupled_buses(net, only_closed=True), net.bus.index)
    percent = pd.DataFrame(100 * shares, columns=ZIP_COLUMNS)
    at_bus = percent.groupby(loads.bus.to_numpy()).mean().reindex(buses)
    at_node = percent.groupby(node[loads.bus].to_numpy()).mean().reindex(node[buses])
    return dict(
        zip(ZIP_COLUMNS, np.nan_to_num(np.where(at_bus.isna(), at_node, at_bus)).T, strict=True)
    )


def _mva(rows: pd.DataFrame, p_column: str, q_column: str) -> np.ndarray:
    p_mw, q_mvar = (np.nan_to_num(rows[each].to_numpy(float)) for each in (p_column, q_column))
    return (p_mw + 1j * q_mvar) * (rows.in_service.to_numpy(bool) if "in_service" in rows else 1)


def _shunt_tables(net: pp.pandapowerNet) -> dict[int, dict[float, complex]]:
    """By position, each tabular shunt's power at each of its steps."""
    if "step_dependency_table" not in net.shunt or "shunt_characteristic_table" not in net:
        return {}
    tables = {
        number: dict(zip(rows.step, _mva(rows, "p_mw", "q_mvar"), strict=True))
        for number, rows in net.shunt_characteristic_table.groupby("id_characteristic")
    }
    return {
        row: tables.get(net.shunt.id_characteristic_table.iloc[row], {})
        for row in np.flatnonzero(net.shunt.step_dependency_table.isin([True])).tolist()
    }
