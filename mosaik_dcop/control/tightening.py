"""Turn violations into tighter capacities, for methods whose model knows only active power."""

import numpy as np

from mosaik_dcop.control.network import Choice, Network
from mosaik_dcop.control.radial import RadialFlow, radial_flow
from mosaik_dcop.protocol import Observation, Violation

_MARGIN = 0.002
_AFTER_DIVERGENCE = 0.6


class Capacities:
    """Limits in MW on the lossless flow. They only ever shrink, so feedback accumulates."""

    def __init__(self, network: Network) -> None:
        self._network = network
        demand_mva = sum(demand.mva for demand in network.demands)
        power_factor = demand_mva.real / abs(demand_mva) if demand_mva else 1.0
        self.edge_mw = np.array(
            [
                (
                    edge.limit_mva * power_factor,
                    0.0 if edge.one_way else edge.limit_mva * power_factor,
                )
                for edge in network.edges
            ]
        ).reshape(-1, 2)
        """Per edge: from `one` to `other`, and back."""
        self.unit_mw = np.array([unit.p_max_mw for unit in network.units], float)
        self.infeed_share = np.ones(len(network.infeeds))

    def tighten(self, choice: Choice, verdict: Observation) -> bool:
        """Rule the rejected choice out. False if nothing was left to tighten."""
        before = [each.copy() for each in (self.edge_mw, self.unit_mw, self.infeed_share)]
        flow, handled = radial_flow(self._network, choice), set()
        for violation in verdict.objections:
            node = int(self._network.node_of_bus[violation.bus])
            if node < 0 or flow.former[node] < 0:
                continue
            if violation.kind in ("undervoltage", "overvoltage"):
                # The worst of a feeder comes first, and relieving it relieves its neighbours.
                feeder = violation.kind, (flow.path_up(node) or [node])[-1]
                if feeder not in handled:
                    handled.add(feeder)
                    self._relieve_voltage(choice, flow, node, violation)
            elif violation.kind in ("overload", "pickup", "backfeed"):
                self._relieve_branch(choice, flow, node, violation)
            elif violation.kind in ("source_p", "source_q", "diverged"):
                self._relieve_island(choice, flow, node, violation, verdict)
        after = self.edge_mw, self.unit_mw, self.infeed_share
        return any((new < old).any() for new, old in zip(after, before, strict=True))

    def _relieve_voltage(
        self, choice: Choice, flow: RadialFlow, node: int, violation: Violation
    ) -> None:
        """Tighten the deepest edge on the path whose flow can cure it: that costs the least."""
        sign = 1 if violation.kind == "undervoltage" else -1
        path = flow.path_up(node)
        mva = flow.inflow_mva[path]
        z_pu = np.array(
            [self._network.edges[flow.parent_edge[each]].z_pu for each in path], complex
        )
        shared_z_pu = np.cumsum(z_pu[::-1])[::-1]
        reach_pu = np.where(sign * mva.real > 0, sign * (shared_z_pu * mva.conj()).real, 0)
        if not (reach_pu > 0).any():
            self._scale_beyond(choice, flow, node, 0.5, curtail=sign < 0)
            return
        need_pu = abs(violation.value - violation.limit) * violation.value
        enough = np.flatnonzero(reach_pu >= need_pu)
        at = enough[0] if len(enough) else int(np.argmax(reach_pu))
        self._scale_edge(choice, flow, path[at], 1 - need_pu / reach_pu[at])

    def _relieve_branch(
        self, choice: Choice, flow: RadialFlow, node: int, violation: Violation
    ) -> None:
        network, branches = self._network, self._network.model.branches
        factor = 0.0 if violation.kind == "backfeed" else violation.limit / violation.value
        position = network.edge_of_branch[violation.position]
        ends = network.node_of_bus[
            [branches.from_bus[violation.position], branches.to_bus[violation.position]]
        ]
        if position >= 0:
            ends = np.array([network.edges[position].one, network.edges[position].other])
        fed = [int(end) for end in ends if end >= 0 and flow.parent[end] >= 0]
        if fed:  # for a branch inside a node or a mesh, the edge that feeds its deeper end
            self._scale_edge(choice, flow, max(fed, key=lambda end: len(flow.path_up(end))), factor)
        else:
            self._scale_beyond(choice, flow, node, factor, curtail=flow.inflow_mva[node].real < 0)

    def _relieve_island(
        self,
        choice: Choice,
        flow: RadialFlow,
        node: int,
        violation: Violation,
        verdict: Observation,
    ) -> None:
        units = self._network.units
        running = [
            k
            for k, unit in enumerate(units)
            if choice.unit_mode[k] and flow.former[unit.node] == flow.former[node]
        ]
        made_mva = verdict.flow.source_mva[[units[k].source for k in running]].sum()
        excess = violation.value - violation.limit
        if violation.kind == "source_p" and excess < 0:
            infeed_mw = sum(
                i.mva.real * s
                for i, s in zip(self._network.infeeds, choice.infeed_share, strict=True)
                if flow.former[i.node] == flow.former[node]
            )
            self._scale_beyond(choice, flow, node, 1 + excess / max(infeed_mw, 1e-9), curtail=True)
        elif violation.kind == "diverged":
            self._scale_beyond(choice, flow, node, _AFTER_DIVERGENCE, curtail=False)
        else:
            made = made_mva.real if violation.kind == "source_p" else made_mva.imag
            self._scale_beyond(choice, flow, node, 1 - excess / made, curtail=False)

    def _scale_edge(self, choice: Choice, flow: RadialFlow, child: int, factor: float) -> None:
        position, inflow_mw = flow.parent_edge[child], flow.inflow_mva[child].real
        backwards = int((self._network.edges[position].other == child) != (inflow_mw > 0))
        limit_mw = abs(inflow_mw) * max(factor - _MARGIN, 0)
        self.edge_mw[position, backwards] = min(self.edge_mw[position, backwards], limit_mw)
        if inflow_mw < 0:
            self._curtail(choice, flow, child, -inflow_mw - limit_mw)

    def _scale_beyond(
        self, choice: Choice, flow: RadialFlow, node: int, factor: float, curtail: bool
    ) -> None:
        """Scale what the units of this node's island make, or what its infeeds do."""
        network, factor = self._network, max(factor - _MARGIN, 0)
        root = network.units[flow.former[node]].node
        if curtail:
            for position, infeed in enumerate(network.infeeds):
                if flow.former[infeed.node] == flow.former[node] and infeed.mva.real > 0:
                    self.infeed_share[position] = choice.infeed_share[position] * factor
            return
        for position, unit in enumerate(network.units):
            if position == flow.former[node]:
                made_mw = flow.inflow_mva[root].real
            elif choice.unit_mode[position] and flow.former[unit.node] == flow.former[node]:
                made_mw = np.nan_to_num(choice.unit_mva[position].real, nan=unit.own_mva.real)
            else:
                continue
            self.unit_mw[position] = min(self.unit_mw[position], max(made_mw, 0) * factor)

    def _curtail(self, choice: Choice, flow: RadialFlow, top: int, surplus_mw: float) -> None:
        beyond = [
            position
            for position, infeed in enumerate(self._network.infeeds)
            if infeed.mva.real > 0 and top in flow.path_up(infeed.node)
        ]
        made_mw = sum(self._network.infeeds[k].mva.real * choice.infeed_share[k] for k in beyond)
        if made_mw > 0:
            allowed = choice.infeed_share[beyond] * max(1 - surplus_mw / made_mw, 0)
            self.infeed_share[beyond] = np.minimum(self.infeed_share[beyond], allowed)
