"""Turn violations into tighter capacities, since the agents' model knows only active power."""

import math
from dataclasses import replace

import numpy as np

from mosaik_dcop.methods.feedback import AFTER_DIVERGENCE, RadialFeedback
from mosaik_dcop.protocol import Mode, Observation, Violation
from mosaik_dcop.reduction.network import Choice, Network, Unit
from mosaik_dcop.reduction.radial import RadialFlow, radial_flow
from mosaik_dcop.topology.voltage_drop import shared_z_pu, squared_drop_pu

_MARGIN = 0.002
_BLIND_STEP = 0.8
"""The share that is kept where the model cannot tell how much has to go."""
_MESH_SHARE = 0.5
"""Of the load shed at the end of a branch in a mesh, about this much came through that branch."""


class Capacities:
    """Limits in MW on the lossless flow. They only ever shrink, so feedback accumulates.

    They start at the ratings, as if there were no losses and no reactive power: the grid would
    never report a capacity that is too low.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        vm_pu = max((unit.vm_pu for unit in network.units), default=1.0)
        limits = [(edge.limit_mva, 0 if edge.one_way else edge.limit_mva) for edge in network.edges]
        self.edge_mw = np.array(limits, float).reshape(-1, 2) * vm_pu
        """Per edge: from `one` to `other`, and back."""
        self.unit_mw = np.array([unit.p_max_mw for unit in network.units], float)
        self.infeed_share = np.ones(len(network.infeeds))
        self.export_mw = np.full(len(network.nodes), math.inf)
        """Per node, the surplus that it may send towards its source. More is curtailed."""
        self.counted_mw = np.array([demand.mva.real for demand in network.demands], float)
        """Per demand, the MW that it takes of a capacity. Feedback raises it for reactive power."""

    def tighten(self, choice: Choice, verdict: Observation) -> bool:
        """Rule the rejected choice out. False if nothing was left to tighten."""
        limits = self.edge_mw, self.unit_mw, self.infeed_share, self.export_mw, self.counted_mw
        before = [each.copy() for each in limits]
        reactive_first = sorted(verdict.violations, key=lambda each: each.kind != "source_q")
        verdict = replace(verdict, violations=tuple(reactive_first))
        _Rejection(self, choice, verdict).rule_out(choice, verdict)
        return any((new != old).any() for new, old in zip(limits, before, strict=True))

    def curtailed(self, choice: Choice) -> Choice:
        """The choice without the infeed that its trees can neither use nor export."""
        network, flow = self.network, radial_flow(self.network, choice)
        export_mw = self.export_mw.copy()
        for position, unit in enumerate(network.units):
            if flow.former[unit.node] == position and not unit.external:
                # The units that follow in this island can turn down.
                others = [u for u in network.units if flow.former[u.node] == position and u != unit]
                room_mw = sum(max(other.own_mva.real, 0) for other in others) - unit.p_min_mw
                export_mw[unit.node] = min(export_mw[unit.node], room_mw)
        share, surplus_mw = choice.infeed_share.copy(), -flow.inflow_mva.real
        fed_mva = np.array([each.mva for each in network.infeeds], complex)
        mvar_per_mw = (fed_mva.imag.clip(0) / fed_mva.real.clip(1e-9)).round(2)
        for node in reversed(flow.order):
            if surplus_mw[node] <= export_mw[node]:
                continue
            made_mw = _generation_beyond(network, flow, node) * share
            cut_mw = min(surplus_mw[node] - export_mw[node], made_mw.sum())
            surplus_mw[[flow.parent[each] for each in flow.path_up(node)]] -= cut_mw
            # An island keeps the infeeds that give it reactive power for last.
            turn = mvar_per_mw * (flow.parent[node] < 0)
            for together in (turn == each for each in np.unique(turn[made_mw > 0])):
                part_mw = min(cut_mw, made_mw[together].sum())
                share[together & (made_mw > 0)] *= 1 - part_mw / made_mw[together].sum()
                cut_mw -= part_mw
        return replace(choice, infeed_share=share)


class _Rejection(RadialFeedback):
    """Tightens the capacities for the violations of one rejected choice."""

    def __init__(self, capacities: Capacities, choice: Choice, verdict: Observation) -> None:
        super().__init__(capacities.network)
        self._capacities, self._choice, self._verdict = capacities, choice, verdict
        self._relieved_feeders: set[tuple[str, int]] = set()
        self._recounted: set[int] = set()

    def _voltage(self, node: int, violation: Violation) -> None:
        """Tighten the deepest edge on the path whose flow can cure it: that costs the least."""
        flow, sign = self._flow, 1 if violation.kind == "undervoltage" else -1
        path = flow.path_up(node)
        feeder = (path or [node])[-1]
        # The worst voltage of a feeder is listed first, and relieving it relieves the others.
        if (violation.kind, feeder) in self._relieved_feeders:
            return
        self._relieved_feeders.add((violation.kind, feeder))
        mva, z_pu = flow.inflow_mva[path], shared_z_pu(flow, self._network.edge_z_pu, node)[path]
        reach_pu = np.where(sign * mva.real > 0, sign * squared_drop_pu(z_pu, mva), 0)
        need_pu = 2 * abs(violation.value - violation.limit) * violation.value
        if (reach_pu > 0).any():
            enough = np.flatnonzero(reach_pu >= need_pu)
            at = enough[0] if len(enough) else int(np.argmax(reach_pu))
            self._scale(path[at], 1 - need_pu / reach_pu[at], violation.kind == "undervoltage")
        elif violation.kind == "undervoltage":
            self._scale_everything(feeder, _BLIND_STEP)
        else:
            self._scale_infeed(feeder, _BLIND_STEP)

    def _branch(self, node: int, violation: Violation) -> None:
        network, flow, branch = self._network, self._flow, violation.position
        factor = 0.0 if violation.kind == "backfeed" else violation.limit / violation.value
        position = network.edge_of_branch[branch]
        children = np.flatnonzero(flow.parent_edge == position)
        if position >= 0 and len(children) and math.isfinite(network.edges[position].limit_mva):
            self._scale(int(children[0]), factor, by_current=violation.kind != "backfeed")
            return
        # The branch is inside a mesh or a node, so the model does not know its flow.
        ends, mva = self._end_nodes(branch), self._verdict.flow.branch_from_mva[branch]
        sender, receiver = ends if mva.real > 0 else ends[::-1]
        relief_mw = abs(mva) * (1 - factor) / _MESH_SHARE
        for end, sign in ((receiver, 1), (sender, -1)):
            if end >= 0 and (carried_mw := sign * flow.inflow_mva[end].real) > 0:
                self._scale(end, 1 - relief_mw / carried_mw, by_current=False)
                return

    def _source(self, root: int, violation: Violation) -> None:
        flow, unit_mw = self._flow, self._capacities.unit_mw
        position, excess = flow.former[root], violation.value - violation.limit
        former = self._network.units[position]
        units = [unit for unit in self._network.units if flow.former[unit.node] == position]
        absorbs = violation.kind == "source_q" and excess < 0
        is_standby = not (former.external or former.own_mva)
        if violation.kind == "source_p":
            if position not in self._recounted:  # else the losses will change with the loads
                self._limit(root, flow.inflow_mva[root].real - excess, export=excess < 0)
        elif (absorbs or violation.kind == "diverged") and is_standby and _any_runs(units):
            unit_mw[position] = 0  # it works against another unit's voltage, whatever the load
        elif violation.kind == "diverged":
            self._scale_everything(root, AFTER_DIVERGENCE)
        elif absorbs:
            if is_standby:  # a smaller island has less charging
                factor = min(violation.limit / violation.value, _BLIND_STEP)
                self._limit(root, factor * flow.inflow_mva[root].real, export=False)
        elif not (is_standby and self._count_reactive_power(position, excess)):
            made_mvar = self._verdict.flow.source_mva[[unit.source for unit in units]].sum().imag
            self._scale_everything(root, 1 - excess / max(made_mvar, excess))

    def _count_reactive_power(self, former: int, excess_mvar: float) -> bool:
        """Let loads of a poor power factor take as much of the unit's P rating as of its Q rating.

        A lower supply would only pass such a load on to the next unit. False if they are not the
        cause.
        """
        unit, demands = self._network.units[former], self._network.demands
        if unit.q_max_mvar <= 0:
            return False
        mw_per_mvar, counted_mw = unit.p_max_mw / unit.q_max_mvar, self._capacities.counted_mw
        ours = [each.switchable and self._flow.former[each.node] == former for each in demands]
        shares = self._choice.demand_share * ours
        reactive_mw = np.array([each.mva.imag * mw_per_mvar for each in demands])
        more_mw = np.maximum(reactive_mw - counted_mw, 0) * (shares > 0)
        if more_mw @ shares < excess_mvar * mw_per_mvar:
            return False
        counted_mw += more_mw
        self._recounted.add(former)
        return True

    def _scale(self, node: int, factor: float, by_current: bool) -> None:
        mva = self._flow.inflow_mva[node]
        if by_current and mva.imag > abs(mva.real):
            self._scale_everything(node, factor)
        else:
            self._limit(node, mva.real * max(factor, 0), export=mva.real < 0)

    def _scale_everything(self, node: int, factor: float) -> None:
        """Scale load and infeed alike, since infeed offsets loads' active power but not
        reactive."""
        made_mw = _generation_beyond(self._network, self._flow, node) @ self._choice.infeed_share
        load_mw = self._flow.inflow_mva[node].real + made_mw
        kept_mw = factor * min(made_mw, max(load_mw, 0))
        if made_mw:
            self._scale_infeed(node, kept_mw / made_mw)
        self._limit(node, factor * load_mw - kept_mw, export=False)

    def _scale_infeed(self, node: int, factor: float) -> None:
        beyond = _generation_beyond(self._network, self._flow, node) > 0
        share = self._capacities.infeed_share
        share[beyond] = np.minimum(share, self._choice.infeed_share * max(factor, 0))[beyond]

    def _limit(self, node: int, inflow_mw: float, export: bool) -> None:
        """Hold the power into the node's subtree below `inflow_mw`, or with `export` above it."""
        capacities, flow = self._capacities, self._flow
        limit_mw = -inflow_mw if export else inflow_mw
        limit_mw -= _MARGIN * abs(flow.inflow_mva[node].real)
        if export:
            capacities.export_mw[node] = min(capacities.export_mw[node], limit_mw)
        if flow.parent[node] >= 0:
            position = flow.parent_edge[node]
            arc = position, int((self._network.edges[position].one == node) != export)
            capacities.edge_mw[arc] = min(capacities.edge_mw[arc], max(limit_mw, 0))
        elif not export:
            self._limit_units(node, limit_mw)

    def _limit_units(self, root: int, limit_mw: float) -> None:
        """Lower the forming unit's limit, and below zero those of the units that follow it."""
        flow, units, unit_mw = self._flow, self._network.units, self._capacities.unit_mw
        former = flow.former[root]
        unit_mw[former] = min(unit_mw[former], max(limit_mw, 0))
        for position, unit in enumerate(units):
            follows = self._choice.unit_mode[position] == Mode.FOLLOWING
            if limit_mw < 0 and follows and flow.former[unit.node] == former:
                cut_mw = min(-limit_mw, max(unit.own_mva.real, 0))
                unit_mw[position] = min(unit_mw[position], max(unit.own_mva.real - cut_mw, 0))
                limit_mw += cut_mw


def _any_runs(units: list[Unit]) -> bool:
    return any(unit.own_mva for unit in units)


def _generation_beyond(network: Network, flow: RadialFlow, top: int) -> np.ndarray:
    """Per infeed, the MW that it could generate within the subtree of `top`."""
    inside = flow.subtree(top)
    return np.array([max(each.mva.real, 0) * inside[each.node] for each in network.infeeds])
