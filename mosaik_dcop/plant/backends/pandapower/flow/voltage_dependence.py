"""Voltage-dependent loads, as `runpp` solves them.

It gives a node the plain mean of the dependence of one bus's loads, and applies that to all
constant powers at the node. Its result tables give each load its own dependence.
"""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.errors import InputWarning
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.backends.pandapower.demands import coupled_buses, zip_shares
from mosaik_dcop.plant.backends.pandapower.options import option

_BESIDE_LOADS = {
    **dict.fromkeys(("sgen", "storage"), "p_mw"),
    **dict.fromkeys(("gen", "ext_grid"), "vm_pu"),
    **dict.fromkeys(("ward", "xward"), "ps_mw"),
    "motor": "pn_mech_mw",
}
"""What else pandapower scales at a bus, and the column that is 0 while a row is idle."""


def depends_on_voltage(net: pp.pandapowerNet) -> bool:
    return bool(option(net, "voltage_depend_loads") and zip_shares(net.load).any())


def scaled(power_mva: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The active power times the real part of `share`, and the reactive times the imaginary."""
    return power_mva.real * share.real + 1j * power_mva.imag * share.imag


class VoltageDependence:
    """Shares are complex: the real part is that of P, and the imaginary part that of Q."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        shares = zip_shares(net.load)
        self._current, self._impedance = (shares[:, ::2] + 1j * shares[:, 1::2]).T
        self._bus = net.bus.index.get_indexer(net.load.bus)
        self._in_service = net.load.in_service.to_numpy(bool)
        # pandapower goes through the buses in this order, and the last of a node's buses counts.
        self._bus_order = net.bus.index.get_indexer(list(set(net.load.bus)))

    def of_nodes(self, bus_node: np.ndarray, nodes: int, load_mva: np.ndarray) -> np.ndarray:
        """Each node's share of constant current, and of constant impedance, as two rows."""
        counts = self._in_service | (load_mva[: len(self._bus)] != 0)
        loads = np.bincount(self._bus, counts, len(bus_node))
        buses = self._bus_order[loads[self._bus_order] > 0]
        shares = np.zeros((2, nodes + 1), complex)
        for of_node, of_load in zip(shares, (self._current, self._impedance), strict=True):
            of_bus = np.zeros(len(bus_node), complex)
            np.add.at(of_bus, self._bus, of_load * counts)
            of_node[bus_node[buses]] = of_bus[buses] / loads[buses]
        return shares[:, :-1]

    def drawn_mva(self, load_mva: np.ndarray, bus_vm_pu: np.ndarray) -> np.ndarray:
        """What the loads draw. Motors, which follow them in `load_mva`, do not depend on it."""
        vm_pu, drawn_mva = np.nan_to_num(bus_vm_pu[self._bus], nan=1), load_mva.copy()
        change = self._current * (vm_pu - 1) + self._impedance * (vm_pu**2 - 1)
        drawn_mva[: len(change)] += scaled(load_mva[: len(change)], change)
        return drawn_mva


def pooled_buses(net: pp.pandapowerNet, grid: Grid) -> np.ndarray:
    """The buses at which pandapower's results do not add up. Warns where that shows."""
    if not depends_on_voltage(net):
        return np.zeros(0, int)
    node = pd.Series(coupled_buses(net), net.bus.index)
    shares = pd.DataFrame(zip_shares(net.load)).groupby(node[net.load.bus].to_numpy())
    dependent = shares.max().ne(0).any(axis=1) | shares.min().ne(0).any(axis=1)
    mixed = dependent.index[(shares.max() != shares.min()).any(axis=1)]
    links = net.dcline[["from_bus", "to_bus"]].to_numpy(int).ravel()
    active = [mixed, node.iloc[grid.source_bus], node[links]]
    idle = []
    for table, column in _BESIDE_LOADS.items():
        rows = net[table]
        runs = rows.in_service & (rows[column] != 0)
        active.append(node[rows.bus[runs]])
        idle.append(node[rows.bus[~runs]])
    is_dependent = node.isin(dependent.index[dependent])
    if len(shown := node.index[is_dependent & node.isin(np.concatenate(active))]):
        warnings.warn(
            f"grid: at bus {shown[0]}{f' and {len(shown) - 1} more' * (len(shown) > 1)}, a "
            "voltage-dependent load shares its bus with other power. As in pandapower, the loads' "
            "mean dependence applies to all of it, so the elements' powers there do not quite add "
            "up. To avoid that, give the load a bus of its own.",
            InputWarning,
            stacklevel=2,
        )
    return np.flatnonzero(is_dependent & node.isin(np.concatenate([*active, *idle])))
