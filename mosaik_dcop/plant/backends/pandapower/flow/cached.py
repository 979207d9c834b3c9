"""The fast power flow: our Newton on pandapower's matrices, which are kept for each topology."""

from collections import OrderedDict, defaultdict

import numpy as np
import pandapower as pp

from mosaik_dcop.plant.backends.interface import Grid, Injections, Topology
from mosaik_dcop.plant.backends.pandapower.demands import FixedDemand
from mosaik_dcop.plant.backends.pandapower.flow.matrices import build_matrices
from mosaik_dcop.plant.backends.pandapower.flow.newton import (
    Newton,
    RefillableMatrix,
    entries,
    entry_places,
)
from mosaik_dcop.plant.backends.pandapower.flow.regulators import Regulators, read_positions
from mosaik_dcop.plant.backends.pandapower.flow.solution import Solved
from mosaik_dcop.plant.backends.pandapower.flow.voltage_dependence import (
    VoltageDependence,
    depends_on_voltage,
    scaled,
)
from mosaik_dcop.plant.backends.pandapower.net_state import WorkingNet
from mosaik_dcop.protocol import Mode

_CACHED_TOPOLOGIES = 16
_CURRENT_PASSES = 50
_SETTLED_PU = 1e-10


class TopologyCache:
    def __init__(self, net: pp.pandapowerNet, grid: Grid, regulators: Regulators | None) -> None:
        self.grid, self.regulators, self.working = grid, regulators, WorkingNet(net, grid)
        self.fixed = FixedDemand(net, len(grid.model.buses))
        self.dependence = VoltageDependence(net) if depends_on_voltage(net) else None
        self.normal_positions = read_positions(net)
        self._cache: OrderedDict[bytes, CachedTopology] = OrderedDict()

    def of(self, topology: Topology, like: Injections) -> "CachedTopology":
        forms, holds = topology.source_mode == Mode.FORMING, topology.source_holds_voltage
        key = np.concatenate([topology.switch_closed, forms, holds]).tobytes()
        if key not in self._cache:
            self._cache[key] = CachedTopology(self, topology, like)
            if len(self._cache) > _CACHED_TOPOLOGIES:
                self._cache.popitem(last=False)
        self._cache.move_to_end(key)
        return self._cache[key]


class CachedTopology:
    """One topology's matrices and warm start."""

    def __init__(self, cache: TopologyCache, topology: Topology, like: Injections) -> None:
        grid, working, model = cache.grid, cache.working, cache.grid.model
        self._fixed, self._dependence = cache.fixed, cache.dependence
        self._regulators = cache.regulators
        working.set_topology(topology)
        idle = (np.zeros_like(each) for each in (like.load_mva, like.infeed_mva, like.source_mva))
        working.set_injections(Injections(*idle, like.source_vm_pu))  # type: ignore[call-arg]
        with np.errstate(divide="ignore", invalid="ignore"):
            self._matrices = matrices = build_matrices(working.net, model.buses, model.branches)
        self._newton = Newton(matrices)
        node = matrices.layout.bus_node
        self._holders = np.flatnonzero(topology.source_holds_voltage)
        self._holder_node = node[grid.source_bus[self._holders]]
        self._holds = topology.source_holds_voltage
        buses = np.concatenate([model.loads.bus, model.infeeds.bus, grid.source_bus])
        self._element_slot = node[buses] + 1  # slot 0 collects all dark elements
        self._v_unit = matrices.v_flat[self._holder_node] / abs(matrices.v_flat[self._holder_node])
        self._set_up_meters()
        rows = [working.holding_row(each, topology) for each in self._holders.tolist()]
        forms = topology.source_mode[self._holders] == Mode.FORMING
        weights = [working.net[table].slack_weight.get(index, 0) for table, index in rows]
        self._p_part, self._q_part, self._q_offset_mvar, is_even = _split_nodes(
            self._holder_node,
            forms,
            np.nan_to_num(np.array(weights, float)),
            np.array([matrices.q_range_mvar[row] for row in rows]),
        )
        self._without_set_point = self._holders[forms & is_even]
        self._normal_mva = self._fixed.impedance_mva(self._fixed.normal_step)
        self._vm_pu = np.ones(len(matrices.node_y))
        self._positions: bytes | None = None
        self._set_positions(cache.normal_positions)

    def solve(self, injections: Injections, positions: np.ndarray) -> Solved:
        if self._regulators:
            self._set_positions(positions)
        matrices, holders, nodes = self._matrices, self._holders, self._holder_node
        source_mva = np.where(self._holds, injections.source_mva.real, injections.source_mva)
        source_mva[self._without_set_point] = 0
        made_mva = np.concatenate([-injections.load_mva, injections.infeed_mva, source_mva])
        node_mva = np.zeros(len(matrices.v_flat) + 1, complex)
        np.add.at(node_mva, self._element_slot, made_mva)
        injection_pu = matrices.injection_pu + node_mva[1:] / matrices.base_mva
        v_set = matrices.v_flat.copy()
        v_set[nodes] = self._v_unit * injections.source_vm_pu[holders]
        load_mva = injections.load_mva
        if self._dependence:
            voltage = self._solve_dependent(injection_pu, v_set, source_mva[holders], load_mva)
            bus_vm_pu = np.append(abs(voltage), np.nan)[matrices.layout.bus_node]
            load_mva = self._dependence.drawn_mva(load_mva, bus_vm_pu)
        else:
            voltage = self._newton.solve(injection_pu, v_set, self._node_y.real)
        metered_mva = voltage[self._metered_node] * (self._y_metered.matrix @ voltage).conj()
        lacking_mva = metered_mva[self._holder_meter] - injection_pu[nodes] * matrices.base_mva
        q_mvar = lacking_mva.imag * self._q_part + self._q_offset_mvar
        source_mva[holders] += lacking_mva.real * self._p_part + 1j * q_mvar
        return Solved(
            matrices.layout,
            voltage,
            metered_mva[: matrices.layout.branch_nodes.size].reshape(2, -1),
            Injections(load_mva, injections.infeed_mva, source_mva, injections.source_vm_pu),
            self._fixed.constant_mva,
            self._impedance_mva,
        )

    def _solve_dependent(
        self,
        injection_pu: np.ndarray,
        v_set: np.ndarray,
        held_mva: np.ndarray,
        load_mva: np.ndarray,
    ) -> np.ndarray:
        """Constant impedances go into the matrix, and constant currents follow the last voltage."""
        assert self._dependence is not None
        demand_pu = -injection_pu
        np.add.at(demand_pu, self._holder_node, held_mva / self._matrices.base_mva)
        shares = self._dependence.of_nodes(self._matrices.layout.bus_node, len(v_set), load_mva)
        current_pu, impedance_pu = scaled(demand_pu, shares)
        node_y = self._node_y + impedance_pu.conj()
        self._newton.set_admittances(self._branch_y, node_y)
        for _ in range(_CURRENT_PASSES):
            rest_pu = injection_pu + impedance_pu + current_pu * (1 - self._vm_pu)
            voltage = self._newton.solve(rest_pu, v_set, node_y.real)
            before_pu, self._vm_pu = self._vm_pu, np.nan_to_num(abs(voltage), nan=1)
            if not current_pu.any() or abs(self._vm_pu - before_pu).max() < _SETTLED_PU:
                break
        return voltage

    def _set_up_meters(self) -> None:
        """One product gives all currents: into both ends of each branch, and out of the holders."""
        matrices = self._matrices
        rows, columns = entry_places(matrices)
        held, which = np.unique(self._holder_node, return_inverse=True)
        branch = np.arange(matrices.branch_y.shape[1])
        at_ends = np.r_[branch, branch, branch + len(branch), branch + len(branch)]
        at_holders = np.flatnonzero(np.isin(rows, held))
        self._metered_entries = np.r_[np.arange(len(at_ends)), at_holders]
        self._metered_node = np.r_[matrices.layout.branch_nodes.ravel(), held]
        self._holder_meter = 2 * len(branch) + which
        self._y_metered = RefillableMatrix(
            np.r_[at_ends, 2 * len(branch) + np.searchsorted(held, rows[at_holders])],
            columns[self._metered_entries],
            (len(self._metered_node), len(matrices.node_y)),
        )

    def _set_positions(self, positions: np.ndarray) -> None:
        if positions.tobytes() == self._positions:
            return
        self._positions = positions.tobytes()
        matrices, layout = self._matrices, self._matrices.layout
        self._branch_y = matrices.branch_y.copy()
        if self._regulators:
            windings, branch_y = self._regulators.moved_windings(positions)
            is_live = (rows := layout.branch_row[windings]) >= 0
            self._branch_y[:, rows[is_live]] = branch_y[:, is_live]
        steps = positions[len(positions) - len(self._fixed.normal_step) :]
        self._impedance_mva = self._fixed.impedance_mva(steps)
        node_y = np.append(matrices.node_y, 0)
        added_pu = (self._impedance_mva - self._normal_mva) / matrices.base_mva
        np.add.at(node_y, layout.bus_node, added_pu.conj())
        self._node_y = node_y[:-1]
        self._newton.set_admittances(self._branch_y, self._node_y)
        values = entries(self._branch_y, self._node_y)[self._metered_entries]
        self._y_metered.fill(values * matrices.base_mva)


def _split_nodes(
    node: np.ndarray, forms: np.ndarray, slack_weight: np.ndarray, q_range_mvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """How machines on one node share its power in pandapower: P by weight, Q by their ranges.

    The last array is true where the slacks split all of P evenly, whatever their set-points.
    """
    p_part, q_part, q_offset_mvar = forms.astype(float), np.ones(len(node)), np.zeros(len(node))
    is_even, together = np.ones(len(node), bool), defaultdict(list)
    for machine, at in enumerate(node):
        together[at].append(machine)
    for machines in together.values():
        if len(machines) > 1:
            weight = (slack_weight * forms)[machines]
            if weight.sum() > 0:
                p_part[machines], is_even[machines] = weight / weight.sum(), False
            else:
                p_part[machines] /= max(forms[machines].sum(), 1)
            low, high = q_range_mvar[machines].T
            if (width := (high - low).sum()) > 0:
                q_part[machines] = (high - low) / width
                q_offset_mvar[machines] = low - low.sum() * q_part[machines]
            else:
                q_part[machines] = 1 / len(machines)
    return p_part, q_part, q_offset_mvar, is_even
