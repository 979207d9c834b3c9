"""Gupta's DCOP on one tree: which loads are served, and by whom, within the capacities.

Power is counted in whole quanta. A subtree of small loads uses a finer quantum than its parent, and
rounds only its sum. The voltage sweep then checks the plan in exact MW, so rounding overloads
nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from mosaik_dcop.agents import Mailbox
from mosaik_dcop.dcop.dpop import dpop
from mosaik_dcop.dcop.part import Balance, CostFunction, Part, Variable
from mosaik_dcop.dcop.pseudotree import PseudoTree
from mosaik_dcop.dcop.settings import Settings
from mosaik_dcop.methods.islanding.loop.capacities import NodeCapacities
from mosaik_dcop.methods.islanding.loop.state import AgentState
from mosaik_dcop.methods.islanding.loop.totals import TreeTotals, output_mva, rating_mw, usual_mw
from mosaik_dcop.reduction.network import Demand, Unit

# What breaks ties between plans that serve as much, per MW and as a share of a load's worth.
_CRITICAL_BONUS = 0.01
_ALREADY_SERVED_BONUS = 0.002
_INFEED_BONUS = 0.002
_REDISPATCH_COST = 0.0005
_CHARGING_BONUS = 0.0002
_LOSS_COST = 0.0005
_REVERSE_FLOW_BONUS = 0.05
"""Larger than the others, so that it moves infeeds and units; too small to shed a load."""
_SETTINGS = Settings()


class Scale(NamedTuple):
    quantum_mw: float
    span_mw: float
    """No flow, load or output is larger."""

    def levels(self, mw: float) -> int:
        return round(mw / self.quantum_mw)

    @property
    def most(self) -> int:
        return math.ceil(self.span_mw / self.quantum_mw) + 1


class Allocation(NamedTuple):
    energised: bool
    inflow_mw: float
    """Rounded to whole quanta."""


async def allocate(
    mailbox: Mailbox,
    state: AgentState,
    whole: TreeTotals,
    capacities: NodeCapacities,
    scale: Scale,
    above: Scale | None,
) -> Allocation:
    """Run DPOP with the whole subtree, and with the parent if it gives its scale as `above`."""
    model = _AllocationDcop(mailbox.name, state, whole, capacities, scale)
    model.add_edges(above)
    for position, demand in state.local.demands.items():
        model.add_demand(position, demand)
    for position in state.local.infeeds:
        model.add_infeed(position)
    for position in state.unit_mva:
        model.add_unit(position)
    tree = PseudoTree(state.parent if above else None, tuple(state.children))
    values = (await dpop(mailbox, model.part(), _SETTINGS, tree)).values
    model.apply(values)
    inflow_mw = values[f"inflow {mailbox.name}"] * (above or scale).quantum_mw
    return Allocation(bool(values.get(f"live {mailbox.name}", 1)), inflow_mw)


def _array(levels: range) -> np.ndarray:
    return np.arange(levels.start, levels.stop)


class _AllocationDcop:
    def __init__(
        self,
        name: str,
        state: AgentState,
        whole: TreeTotals,
        capacities: NodeCapacities,
        scale: Scale,
    ) -> None:
        self._name, self._state, self._whole = name, state, whole
        self._capacities, self._scale = capacities, scale
        # Only tied loads and line charging can make it worthwhile to leave a node dark.
        self._live = f"live {name}" if whole.tied_loads or capacities.charging_price else None
        self._variables: dict[str, Variable] = {}
        self._costs: list[CostFunction] = []
        self._balance: dict[str, int] = {}  # Eq. 2

    def part(self) -> Part:
        return Part(self._variables, tuple(self._costs), (Balance(self._balance),))

    def add_edges(self, above: Scale | None) -> None:
        state, capacities, outer = self._state, self._capacities, above or self._scale
        holders = 2 if above else 1
        if self._live:
            self._add_live(holders)
        low, high = (
            math.floor(min(max(mw, 0) / outer.quantum_mw + 1e-9, outer.most))
            for mw in (capacities.export_mw, capacities.import_mw)
        )
        levels = range(-low, high + 1)  # Eq. 6
        costs = np.zeros(len(levels))
        if state.former is not None and not state.on_external_grid:
            costs = self._redispatch(state.local.units[state.former], levels)
        inflow_mw = _array(levels) * outer.quantum_mw
        costs += self._reverse_flow_bonus(inflow_mw)
        if state.parent_edge is not None and self._whole.infeed_mw:
            costs += self._losses(max(state.parent_edge.z_pu.real, 0), inflow_mw)
        ratio = round(outer.quantum_mw / self._scale.quantum_mw)
        self._add(f"inflow {self._name}", ratio, levels, costs, holders)
        if ratio > 1:
            rounding = range(1 - ratio // 2, ratio // 2 + 1)
            self._add(f"rounding {self._name}", 1, rounding, np.zeros(ratio))
        for child in state.children:
            flows = range(-self._scale.most, self._scale.most + 1)
            self._variables[f"inflow {child}"] = Variable(flows, holders=2)
            self._balance[f"inflow {child}"] = -1

    def _reverse_flow_bonus(self, inflow_mw: np.ndarray) -> np.ndarray:
        """A negative capacity asks for a flow in the other direction.

        That is rewarded and not required, since the subtree may be unable to give it.
        """
        least_mw, most_mw = -self._capacities.export_mw, self._capacities.import_mw
        granted_mw = abs(np.clip(inflow_mw, min(most_mw, 0), max(least_mw, 0)))
        return -_REVERSE_FLOW_BONUS * self._whole.priority * granted_mw

    def _losses(self, r_pu: float, flow_mw: np.ndarray) -> np.ndarray:
        """A cost on losses makes DPOP curtail where the voltage is high, not on weak feeders."""
        return _LOSS_COST * self._whole.priority * r_pu * flow_mw**2

    def _add_live(self, holders: int) -> None:
        assert self._live is not None
        local = self._state.local
        self._variables[self._live] = Variable(range(2), holders)
        cost = -self._capacities.charging_price * min(local.node.fixed_mva.imag, 0)
        least_worth = _CHARGING_BONUS * self._whole.priority * self._scale.quantum_mw
        self._costs.append(CostFunction((self._live,), np.array([0, cost - least_worth])))
        for child in self._state.children:
            self._variables[f"live {child}"] = Variable(range(2), holders=2)
            left_dark = 0 if local.edges[child].switchable else np.inf
            table = np.array([[0, np.inf], [left_dark, 0]])
            self._costs.append(CostFunction((self._live, f"live {child}"), table))

    def add_demand(self, position: int, demand: Demand) -> None:
        """Eqs. 1 and 5. A load is worth less the more it strains a limit, but never less than 0."""
        size = self._scale.levels(demand.mva.real)
        worth = max(demand.priority, 1e-6) * demand.mva.real
        worth *= math.exp(
            -min(max((self._capacities.penalty.conjugate() * demand.mva).real / worth, -1), 5)
        )
        allowed = int(size * self._capacities.demand_share[position])
        levels = range(min(allowed, self._scale.most) + 1)
        share = _array(levels) / size if size else np.ones(1)
        critical = demand.critical if demand.switchable else 1
        gain = share + _CRITICAL_BONUS * np.minimum(share, critical)
        gain += _ALREADY_SERVED_BONUS * np.minimum(share, demand.share)
        costs = np.where(share < critical - 1e-9, np.inf, -worth * gain)
        if size and demand.switchable:
            costs[0] = 0
        self._add(f"load {position}", -1, levels, costs)

    def add_infeed(self, position: int) -> None:
        p_mw = self._state.local.infeeds[position].mva.real
        size = self._scale.levels(abs(p_mw))
        levels = range(
            min(int(size * self._capacities.infeed_share[position]), self._scale.most) + 1
        )
        bonus = (_INFEED_BONUS if p_mw > 0 else _CHARGING_BONUS) * self._whole.priority
        local, used_mw = self._state.local, self._scale.quantum_mw * _array(levels)
        costs = -bonus * used_mw
        if p_mw > 0:
            penalty, mvar_per_mw = self._capacities.penalty, local.infeeds[position].mva.imag / p_mw
            relief = penalty.real + penalty.imag * max(mvar_per_mw, 0)
            costs -= min(relief, _REVERSE_FLOW_BONUS * self._whole.priority) * used_mw
            costs += self._losses(
                local.inner_pu_per_mw / 2, np.maximum(local.demand_mw - used_mw, 0)
            )
        self._add(f"infeed {position}", 1 if p_mw > 0 else -1, levels, costs)

    def add_unit(self, position: int) -> None:
        """Eq. 4."""
        unit, most = self._state.local.units[position], self._scale.most
        low = max(self._scale.levels(min(usual_mw(unit, self._whole), 0)), -most)
        levels = range(low, min(self._scale.levels(self._capacities.unit_mw[position]), most) + 1)
        self._add(f"unit {position}", 1, levels, self._redispatch(unit, levels))

    def _redispatch(self, unit: Unit, levels: range) -> np.ndarray:
        """Convex, so that the units of an island share what is needed."""
        off_mw = abs(_array(levels) * self._scale.quantum_mw - usual_mw(unit, self._whole))
        steepness = 1 + off_mw / max(rating_mw(unit), self._scale.quantum_mw)
        return _REDISPATCH_COST * self._whole.priority * off_mw * steepness

    def _add(
        self, name: str, sign: int, levels: range, costs: np.ndarray, holders: int = 1
    ) -> None:
        self._variables[name] = Variable(levels, holders)
        self._balance[name] = sign
        if self._live:
            dark = np.where(_array(levels) == 0, 0, np.inf)
            self._costs.append(CostFunction((self._live, name), np.array([dark, costs])))
        elif costs.any():
            self._costs.append(CostFunction((name,), costs))

    def apply(self, values: dict[str, int]) -> None:
        state, local, scale, capacities = (
            self._state,
            self._state.local,
            self._scale,
            self._capacities,
        )
        for k, demand in local.demands.items():
            size = scale.levels(demand.mva.real)
            state.demand_share[k] = (
                values[f"load {k}"] / size if size else capacities.demand_share[k]
            )
        for k, infeed in local.infeeds.items():
            size = scale.levels(abs(infeed.mva.real))
            state.infeed_share[k] = (
                values[f"infeed {k}"] / size if size else capacities.infeed_share[k]
            )
        for k in state.unit_mva:
            level, p_mw = values[f"unit {k}"], usual_mw(local.units[k], self._whole)
            if level != scale.levels(p_mw):
                p_mw = level * scale.quantum_mw
            state.unit_mva[k] = output_mva(state, self._whole, k, min(p_mw, capacities.unit_mw[k]))
