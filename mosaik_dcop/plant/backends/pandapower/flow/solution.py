"""A solved state in pandapower's numbering, and the `Flow` that it gives."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp

from mosaik_dcop.plant.backends.interface import Grid, Injections, Topology
from mosaik_dcop.plant.backends.pandapower.flow.matrices import TAPPED, Numbering
from mosaik_dcop.plant.backends.pandapower.options import option
from mosaik_dcop.protocol import Devices, Flow, GridModel, Mode

_NO_VOLTAGE = np.array([np.nan], complex)


@dataclass(frozen=True)
class Solved:
    layout: Numbering
    voltage: np.ndarray
    ends_mva: np.ndarray
    """The power into each live branch: a row for the from ends, and one for the to ends."""
    injections: Injections
    constant_mva: np.ndarray
    impedance_mva: np.ndarray
    """Per bus, what its devices draw at any voltage, and what they draw at 1 pu."""
    dc_line_mw: np.ndarray | float = 0.0

    def bus_voltage(self) -> np.ndarray:
        # A dark element has position −1, which picks the value that is appended here.
        return np.concatenate([self.voltage, _NO_VOLTAGE])[self.layout.bus_node]


def no_solution(model: GridModel, injections: Injections) -> Solved:
    none, idle_mva = np.zeros(0, int), np.zeros(len(model.buses), complex)
    nowhere = np.full(len(model.buses), -1), np.full(len(model.branches), -1)
    layout = Numbering(*nowhere, none.reshape(2, 0), none, none)
    return Solved(layout, none + 0j, none.reshape(2, 0) + 0j, injections, idle_mva, idle_mva)


class FlowReader:
    def __init__(self, net: pp.pandapowerNet, grid: Grid) -> None:
        self._grid = grid
        self._xward_bus = net.bus.index.get_indexer(net.xward.bus)
        by_power = option(net, "trafo_loading") == "power"
        self._rated_by_power = np.flatnonzero(np.isin(grid.model.branches.table, TAPPED) & by_power)
        self._star_mva = _star_losses_mva(net)

    def read(
        self,
        solved: Solved,
        topology: Topology,
        tap_pos: np.ndarray,
        controls: tuple[tuple[str, int, str, float], ...] = (),
        hunting: bool = False,
    ) -> Flow:
        layout, voltage = solved.layout, solved.bus_voltage()
        ends_mva = np.zeros((2, solved.ends_mva.shape[1] + 1), complex)
        ends_mva[:, :-1] = solved.ends_mva
        vm_pu = np.abs(voltage)
        device_mva = solved.constant_mva + (solved.impedance_mva + self._star_mva) * vm_pu**2
        if len(layout.xward_row):
            np.add.at(device_mva, self._xward_bus, ends_mva[0, layout.xward_row])
        device_mva[topology.bus_island < 0] = 0
        ends_ka = np.abs(ends_mva)
        ends_ka[:, :-1] /= (np.abs(solved.voltage) * layout.mva_per_ka)[layout.branch_nodes]
        ends_mva, ends_ka = ends_mva.take(layout.branch_row, 1), ends_ka.take(layout.branch_row, 1)
        percent = ends_ka * self._grid.percent_per_ka.T
        if len(trafos := self._rated_by_power):
            ends_pu = np.pad(np.abs(solved.voltage)[layout.branch_nodes], [(0, 0), (0, 1)])
            percent[:, trafos] *= ends_pu[:, layout.branch_row[trafos]]
        unsolved = (topology.source_mode == Mode.FORMING) & np.isnan(vm_pu[self._grid.source_bus])
        return Flow(
            bus_island=topology.bus_island,
            vm_pu=vm_pu,
            va_degree=np.degrees(np.arctan2(voltage.imag, voltage.real)),
            branch_from_mva=ends_mva[0],
            branch_to_mva=ends_mva[1],
            branch_i_ka=np.maximum(ends_ka[0], ends_ka[1]),
            branch_loading_percent=np.maximum(percent[0], percent[1]),
            load_mva=solved.injections.load_mva,
            infeed_mva=solved.injections.infeed_mva,
            source_mva=solved.injections.source_mva,
            source_holds_voltage=topology.source_holds_voltage,
            diverged=tuple(unsolved.nonzero()[0].tolist()),
            devices=Devices(device_mva, solved.dc_line_mw, tap_pos, controls, hunting),
        )


def _star_losses_mva(net: pp.pandapowerNet) -> np.ndarray | float:
    """Per bus, the iron losses that `trafo3w_losses` puts at the star points."""
    if option(net, "trafo3w_losses").lower() != "star":
        return 0.0
    rows = net.trafo3w
    p_mw, s_mva = rows.pfe_kw / 1e3, rows.sn_hv_mva * rows.i0_percent / 100
    turns = net.bus.vn_kv[rows.hv_bus].to_numpy() / rows.vn_hv_kv
    losses_mva = (p_mw + 1j * np.sqrt((s_mva**2 - p_mw**2).clip(0))) * turns**2
    return np.r_[np.zeros(len(net.bus)), losses_mva]
