"""Correct the network's limits by the meters that a regional agent has discovered.

Its branch flow leaves out what happens inside nodes and meshes, tap changers, and loads that depend
on the voltage. Each correction moves a limit by the error at that place, so the rejected plan is
ruled out and little else.
"""

from dataclasses import replace

import numpy as np

from mosaik_dcop.methods.feedback import AFTER_DIVERGENCE, highest, used_share
from mosaik_dcop.methods.formation.loop.losses import LossyFlow, branch_flow
from mosaik_dcop.protocol import Observation
from mosaik_dcop.reduction.network import Choice, Network

_VIOLATED = 5e-7
_MARGIN = 5e-4
_MARGIN_PU = 5e-5


def present_state(network: Network) -> Choice:
    seen = network.observation
    return replace(
        network.present_choice(),
        demand_share=np.array([demand.share for demand in network.demands]),
        infeed_share=np.array([seen.plan.infeed_share[i.infeeds[0]] for i in network.infeeds]),
        unit_mva=seen.flow.source_mva[[unit.source for unit in network.units]],
    )


class Corrections:
    def __init__(self, network: Network) -> None:
        self._stated, self._margin_factor = network, 1.0
        self._nodes, self._edges = list(network.nodes), list(network.edges)
        self._units = list(network.units)
        self._admit_present_state()

    @property
    def network(self) -> Network:
        return replace(
            self._stated,
            nodes=tuple(self._nodes),
            edges=tuple(self._edges),
            units=tuple(self._units),
        )

    def rule_out(self, choice: Choice, seen: Observation) -> bool:
        """Tighten the limits that the meters show to be violated. False if none has moved."""
        network, before = self._stated, (*self._nodes, *self._edges, *self._units)
        flow, (under_pu, over_pu) = branch_flow(network, choice), self._excess_pu(seen)
        for node in flow.lossless.order:
            if flow.lossless.parent[node] < 0:
                self._source(node, flow, seen)
            if max(under_pu[node], over_pu[node]) > _VIOLATED:
                self._voltage(node, flow, under_pu[node], over_pu[node], seen)
        loading = used_share(seen)
        for branch in np.flatnonzero(loading > 1 + _VIOLATED / 100).tolist():
            self._branch(branch, flow, 1 / loading[branch])
        self._margin_factor *= 1.5  # margins grow, so that the rounds end
        return before != (*self._nodes, *self._edges, *self._units)

    def _excess_pu(self, seen: Observation) -> tuple[np.ndarray, np.ndarray]:
        """Per node, how far its worst bus is below its band, and how far above it."""
        (low_pu, high_pu), owners = (
            seen.flow.vm_range_pu(),
            (self._stated.node_of_bus, len(self._nodes)),
        )
        limits = seen.limits
        return highest(limits.vm_min_pu - low_pu, *owners), highest(
            high_pu - limits.vm_max_pu, *owners
        )

    def _admit_present_state(self) -> None:
        """Where the meters show a limit to be kept now, the model must not be stricter."""
        network, seen = self._stated, self._stated.observation
        flow, excess_pu = (
            branch_flow(network, present_state(network)),
            np.maximum(*self._excess_pu(seen)),
        )
        loading = highest(used_share(seen), network.edge_of_branch, len(network.edges))
        for node in (each for each in flow.lossless.fed if np.isfinite(excess_pu[each])):
            old, vm_pu = self._nodes[node], flow.squared_pu[node] ** 0.5
            if excess_pu[node] <= 2 * _VIOLATED:
                low_pu, high_pu = min(old.vm_min_pu, vm_pu - 1e-7), max(old.vm_max_pu, vm_pu + 1e-7)
                self._nodes[node] = replace(old, vm_min_pu=low_pu, vm_max_pu=high_pu)
            edge = self._edges[position := flow.lossless.parent_edge[node]]
            if loading[position] <= 1 + _VIOLATED:
                limit_mva = max(edge.limit_mva, flow.current_pu[node] + 1e-7)
                self._edges[position] = replace(edge, limit_mva=limit_mva)

    def _voltage(
        self, node: int, flow: LossyFlow, under_pu: float, over_pu: float, seen: Observation
    ) -> None:
        old, vm_pu = self._nodes[node], flow.squared_pu[node] ** 0.5
        excess_pu = max(under_pu, over_pu) + _MARGIN_PU * self._margin_factor
        if flow.lossless.parent[node] < 0:  # inside the source's own node, only less power helps
            inside_pu = np.array(seen.flow.vm_range_pu())[:, self._stated.node_of_bus == node]
            away_pu = max(np.nanmax(abs(inside_pu - vm_pu)), excess_pu)
            self._scale_island(node, flow, 1 - excess_pu / away_pu)
        elif under_pu > over_pu:
            self._nodes[node] = replace(old, vm_min_pu=max(old.vm_min_pu, vm_pu + excess_pu))
        else:
            self._nodes[node] = replace(old, vm_max_pu=min(old.vm_max_pu, vm_pu - excess_pu))

    def _branch(self, branch: int, flow: LossyFlow, factor: float) -> None:
        """For a branch inside a node or a mesh, limit the edge that feeds its deeper end."""
        network, trees, branches = self._stated, flow.lossless, self._stated.model.branches
        ends = network.node_of_bus[[branches.from_bus[branch], branches.to_bus[branch]]].tolist()
        if (position := network.edge_of_branch[branch]) >= 0:
            ends = [network.edges[position].one, network.edges[position].other]
        if not (live := [end for end in ends if end >= 0 and trees.former[end] >= 0]):
            return
        node = max(live, key=lambda end: len(trees.path_up(end)))
        if (position := trees.parent_edge[node]) < 0:
            self._scale_island(node, flow, factor)
            return
        edge, most_mva = self._edges[position], flow.current_pu[node] * self._with_margin(factor)
        self._edges[position] = replace(edge, limit_mva=min(edge.limit_mva, most_mva))

    def _source(self, root: int, flow: LossyFlow, seen: Observation) -> None:
        position = int(flow.lossless.former[root])
        unit = self._stated.units[position]
        if seen.flow.bus_island[self._nodes[root].bus] in seen.flow.diverged:
            self._scale_island(root, flow, AFTER_DIVERGENCE)
            return
        made, modelled = seen.flow.source_mva[unit.source], flow.inflow_mva[root]
        for key, true, expected in (
            ("p_{}_mw", made.real, modelled.real),
            ("q_{}_mvar", made.imag, modelled.imag),
        ):
            excess = true - np.clip(true, *(getattr(unit, key.format(k)) for k in ("min", "max")))
            if abs(excess) > _VIOLATED:
                excess += np.sign(excess) * _MARGIN * self._margin_factor * abs(true)
                self._move_rating(position, key, expected - excess, is_upper=excess > 0)

    def _scale_island(self, root: int, flow: LossyFlow, factor: float) -> None:
        position, p_mw = int(flow.lossless.former[root]), flow.inflow_mva[root].real
        self._move_rating(position, "p_{}_mw", p_mw * self._with_margin(factor), p_mw > 0)

    def _move_rating(self, position: int, key: str, value: float, is_upper: bool) -> None:
        unit, field = self._units[position], key.format("max" if is_upper else "min")
        old = getattr(unit, field)
        new = min(old, value) if is_upper else max(old, value)
        self._units[position] = replace(unit, **{field: float(new)})  # type: ignore[arg-type]

    def _with_margin(self, factor: float) -> float:
        return max(factor - _MARGIN * self._margin_factor, 0.0)
