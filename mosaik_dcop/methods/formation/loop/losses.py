"""The MILP has no losses. A regional agent makes up for that with a branch flow of its own."""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.methods.formation.loop.translation import KW_PER_MW, forming_units, to_choice
from mosaik_dcop.methods.formation.solver.feeder import Feeder, FlowLimit, Microgrids
from mosaik_dcop.reduction.network import Choice, Network
from mosaik_dcop.reduction.radial import RadialFlow, radial_flow
from mosaik_dcop.topology.voltage_drop import squared_drop_pu

_SWEEPS = 20
_COLLAPSED_PU = 0.25
_TOLERANCE = 1e-7
_FIRST_MARGIN = 5e-5
_NEAR_LOADING = 0.8


class LossyFlow(NamedTuple):
    lossless: RadialFlow
    squared_pu: np.ndarray
    inflow_mva: np.ndarray
    current_pu: np.ndarray
    """Per node: in the edge that feeds it, at the end where it is larger."""


def branch_flow(network: Network, choice: Choice) -> LossyFlow:
    """Baran and Wu's DistFlow equations, solved by sweeps up and down the trees."""
    trees = radial_flow(network, choice)
    fed = np.array(trees.fed, int)
    parent, edges = trees.parent[fed], [network.edges[k] for k in trees.parent_edge[fed]]
    z_pu, ratio = network.edge_z_pu[trees.parent_edge[fed]], np.array([e.ratio**2 for e in edges])
    # The ratio sits at an edge's first end, and the impedance at its second.
    forwards = fed == [edge.other for edge in edges]
    far, near = np.where(forwards, ratio, 1), np.where(forwards, 1, 1 / ratio)
    drawn_mva = trees.inflow_mva.copy()
    np.subtract.at(drawn_mva, parent, trees.inflow_mva[fed])
    shunt_mva = np.array([node.fixed_mva for node in network.nodes], complex)
    squared_pu = np.maximum(np.nan_to_num(trees.vm_pu**2, nan=1), _COLLAPSED_PU)
    inflow_mva, current_pu = trees.inflow_mva, np.zeros(len(network.nodes))
    for _ in range(_SWEEPS):
        current_pu[fed] = abs(inflow_mva[fed]) / np.sqrt(near * squared_pu[fed])
        total_mva, before_pu = drawn_mva + shunt_mva * (squared_pu - 1), squared_pu
        np.add.at(total_mva, parent, z_pu * current_pu[fed] ** 2)
        inflow_mva, levels = trees.subtree_sums(total_mva), squared_pu.tolist()
        drop_pu = squared_drop_pu(z_pu, inflow_mva[fed]) + abs(z_pu * current_pu[fed]) ** 2
        for node, above, a, b, drop in zip(
            *(x.tolist() for x in (fed, parent, far, near, drop_pu)), strict=True
        ):
            levels[node] = max((levels[above] / a - drop) / b, _COLLAPSED_PU)
        squared_pu = np.array(levels)
        if _COLLAPSED_PU in squared_pu or np.allclose(squared_pu, before_pu, 0, 1e-10):
            break
    current_pu[fed] /= np.sqrt(np.minimum(ratio, 1))
    return LossyFlow(trees, squared_pu, inflow_mva, current_pu)


class FittedFeeder:
    """A feeder whose limits are moved by what the lossless model gets wrong under some plan."""

    def __init__(self, network: Network, feeder: Feeder) -> None:
        self._network, self._stated, self._margin = network, feeder, _FIRST_MARGIN
        self._buses, self._lines = list(feeder.buses), list(feeder.lines)
        self._generators = list(feeder.generators)

    @property
    def feeder(self) -> Feeder:
        return Feeder(
            tuple(self._buses), self._stated.loads, tuple(self._lines), tuple(self._generators)
        )

    def fit(self, plan: Microgrids, may_ease: bool) -> bool:
        """Move the limits for this plan, and tell whether it keeps them with its losses.

        Without `may_ease` they only tighten, and by a growing margin, so that the solves end.
        """
        network, units = self._network, forming_units(self._network)
        flow, self._may_ease, self._holds = (
            branch_flow(network, to_choice(network, plan)),
            may_ease,
            True,
        )
        formers = {units[k]: k for k in plan.forming}
        for node in flow.lossless.order:
            if (former := int(flow.lossless.former[node])) not in formers:
                continue
            if flow.lossless.parent[node] < 0:
                self._fit_generator(formers[former], node, flow)
            else:
                self._fit_bus(node, flow)
                self._fit_line(node, flow)
        self._margin *= 1 if may_ease else 3
        return self._holds

    def _upper(self, old: float, modelled: float, room: float, size: float) -> float:
        """A limit that is as far above the model's value as the true one is above the true."""
        if room < -_TOLERANCE * size:
            self._holds, room = False, room - self._margin * size
        new = modelled + room + _TOLERANCE * size / 10
        return new if self._may_ease else min(old, new)

    def _band(
        self,
        old: tuple[float, float],
        stated: tuple[float, float],
        modelled: float,
        true: float,
        size: float,
    ) -> tuple[float, float]:
        low = -self._upper(-old[0], -modelled, true - stated[0], size)
        return low, self._upper(old[1], modelled, stated[1] - true, size)

    def _fit_bus(self, node: int, flow: LossyFlow) -> None:
        bus, levels = self._buses[node], (flow.lossless.vm_pu[node] ** 2, flow.squared_pu[node])
        low, high = self._band(bus[1:], self._stated.buses[node][1:], *levels, size=0.2)
        self._buses[node] = bus._replace(lowest_level=low, highest_level=high)

    def _fit_generator(self, k: int, node: int, flow: LossyFlow) -> None:
        old, stated = self._generators[k], self._stated.generators[k]
        modelled, true = (
            KW_PER_MW * flow.lossless.inflow_mva[node],
            KW_PER_MW * flow.inflow_mva[node],
        )
        size = abs(true) + 1e-3
        p_kw = self._band(
            (old.p_min_kw, old.p_max_kw),
            (stated.p_min_kw, stated.p_max_kw),
            modelled.real,
            true.real,
            size,
        )
        q_kvar = self._band(
            (old.q_min_kvar, old.q_max_kvar),
            (stated.q_min_kvar, stated.q_max_kvar),
            modelled.imag,
            true.imag,
            size,
        )
        self._generators[k] = old._replace(
            p_min_kw=p_kw[0], p_max_kw=p_kw[1], q_min_kvar=q_kvar[0], q_max_kvar=q_kvar[1]
        )

    def _fit_line(self, node: int, flow: LossyFlow) -> None:
        """The limit on the current is a circle, and the MILP gets its tangent at this flow."""
        position = int(flow.lossless.parent_edge[node])
        edge, line = self._network.edges[position], self._lines[position]
        kva = complex(KW_PER_MW * flow.lossless.inflow_mva[node]) * (
            1 if edge.other == node else -1
        )
        self._holds &= not (edge.one_way and kva.real < -_TOLERANCE * KW_PER_MW)
        if (loading := flow.current_pu[node] / max(edge.limit_mva, 1e-12)) > _NEAR_LOADING and kva:
            most_kva = self._upper(np.inf, abs(kva), abs(kva) * (1 / loading - 1), abs(kva))
            tangent = FlowLimit(kva / abs(kva), most_kva)
            kept = (
                limit
                for limit in line.limits
                if not (
                    self._may_ease and limit.kva and (limit.direction * kva.conjugate()).real > 0
                )
            )
            self._lines[position] = line._replace(limits=(*kept, tangent))
