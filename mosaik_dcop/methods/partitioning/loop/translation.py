"""A connected part of the reduced network, as a problem for the solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mosaik_dcop.methods.partitioning.loop.scope import scopes
from mosaik_dcop.methods.partitioning.solver.problem import (
    Partition,
    PartitionProblem,
    Quantities,
    Sections,
    VertexLoads,
    VertexSources,
)
from mosaik_dcop.protocol import Mode, Observation
from mosaik_dcop.reduction.network import Choice, Network

_GROSS_DEMAND_PU = 10.0
_UNIT_COST_BESIDE_GRID = 12
"""In switching operations: rather switch a lot than run a unit for what the grid can serve."""


def areas(network: Network, operation_mw: float | None = None) -> list["Area"]:
    """The parts that a source can energise. No plan for one affects another."""
    formers = {unit.node for unit in network.units if unit.external or unit.can_form}
    return [_area(network, *each, operation_mw) for each in scopes(network) if each[0] & formers]


def _area(network: Network, nodes: set[int], is_whole: bool, operation_mw: float | None) -> "Area":
    def inside(items: tuple[Any, ...]) -> np.ndarray:
        return np.flatnonzero([item.node in nodes for item in items])

    edges = np.flatnonzero([edge.one in nodes and edge.other in nodes for edge in network.edges])
    demands, infeeds, units = map(inside, (network.demands, network.infeeds, network.units))
    return Area(
        network, np.array(sorted(nodes)), edges, demands, infeeds, units, is_whole, operation_mw
    )


@dataclass(frozen=True, eq=False)
class Area:
    """A connected part of the network, as the positions of its nodes, edges and so on.

    The problem's loads are the demands, then the infeeds.
    """

    network: Network
    nodes: np.ndarray
    edges: np.ndarray
    demands: np.ndarray
    infeeds: np.ndarray
    units: np.ndarray
    is_whole: bool
    """False if ties lead out of it, so that a bound on its problem is no bound on the grid."""
    operation_mw: float | None

    @cached_property
    def base_mva(self) -> float:
        """Keeps the model's numbers near 1, be the loads in kW or in hundreds of MW."""
        powers = [self._column(table, "mva", complex) for table in ("demands", "infeeds")]
        gross_mva = abs(np.r_[*powers, self._column("nodes", "fixed_mva", complex)]).sum()
        return float(gross_mva / _GROSS_DEMAND_PU) or 1.0

    @cached_property
    def vertex_of_bus(self) -> np.ndarray:
        """−1 outside the area."""
        vertex = np.full(len(self.network.nodes) + 1, -1)
        vertex[self.nodes] = np.arange(len(self.nodes))
        return vertex[self.network.node_of_bus]

    @cached_property
    def problem(self) -> PartitionProblem:
        sources = self._sources()
        return PartitionProblem(
            np.unique(self._column("nodes", "zone", int), return_inverse=True)[1],
            self._column("nodes", "fixed_mva", complex) / self.base_mva,
            self._sections(),
            self._loads(),
            sources,
            *self._limits(sources),
            self.operation_mw,
        )

    def write(self, partition: Partition, choice: Choice) -> None:
        """Enter a partition of this area into a choice for the whole network."""
        choice.closed[self.edges] = partition.closed
        shares = np.split(partition.share, [len(self.demands)])
        choice.demand_share[self.demands], choice.infeed_share[self.infeeds] = shares
        mode = partition.forms * Mode.FORMING + partition.follows * Mode.FOLLOWING
        choice.unit_mode[self.units] = mode
        own = ~self.problem.sources.external
        choice.unit_mva[self.units[own]] = partition.output_pu[own] * self.base_mva

    def observed(self, seen: Observation) -> Partition:
        """The partition that the grid has run, with the outputs that its sources really had."""
        network, plan, flow = self.network, seen.plan, seen.flow
        conducting = network.model.conducting(plan.switch_closed)
        live = flow.bus_island[self._column("nodes", "bus", int)] >= 0
        closed = [conducting[list(network.edges[each].branches)].all() for each in self.edges]
        taken_mw = [flow.load_mva[list(network.demands[k].loads)].sum() for k in self.demands]
        taken_mw += [-flow.infeed_mva[list(network.infeeds[k].infeeds)].sum() for k in self.infeeds]
        source = self._column("units", "source", int)
        return Partition(
            closed=np.array(closed, bool) & live[self.problem.sections.one],
            share=abs(np.nan_to_num(taken_mw) / (self.problem.loads.demand_pu * self.base_mva)),
            forms=plan.source_mode[source] == Mode.FORMING,
            follows=plan.source_mode[source] == Mode.FOLLOWING,
            output_pu=np.nan_to_num(flow.source_mva[source]) / self.base_mva,
        )

    def _column(self, table: str, key: str, kind: type = float) -> np.ndarray:
        items = getattr(self.network, table)
        return np.array([getattr(items[each], key) for each in getattr(self, table)], kind)

    def _vertices(self, table: str, key: str = "node") -> np.ndarray:
        return np.searchsorted(self.nodes, self._column(table, key, int))

    def _sections(self) -> Sections:
        return Sections(
            self._vertices("edges", "one"),
            self._vertices("edges", "other"),
            self._column("edges", "z_pu", complex) * self.base_mva,
            self._column("edges", "ratio"),
            self._column("edges", "switchable", bool),
            self._column("edges", "closed", bool),
            self._column("edges", "operations"),
        )

    def _loads(self) -> VertexLoads:
        demand_mva, none = self._column("demands", "mva", complex), np.zeros(len(self.infeeds))
        return VertexLoads(
            np.r_[self._vertices("demands"), self._vertices("infeeds")],
            np.r_[demand_mva, -self._column("infeeds", "mva", complex)] / self.base_mva,
            np.r_[demand_mva.real * self._column("demands", "priority"), none],
            np.r_[self._column("demands", "critical"), none],
            np.r_[self._column("demands", "switchable", bool), none == 0],
        )

    def _sources(self) -> VertexSources:
        def pair(*keys: str) -> np.ndarray:
            return np.c_[*(self._column("units", key) for key in keys)] / self.base_mva

        external = self._column("units", "external", bool)
        normal_mode = self.network.model.normal.source_mode[self._column("units", "source", int)]
        cost = _UNIT_COST_BESIDE_GRID if external.any() else 1
        follow_cost = np.where(normal_mode == Mode.OFF, cost, -1.0)
        return VertexSources(
            self._vertices("units"),
            external,
            self._column("units", "can_form", bool),
            self._column("units", "vm_pu"),
            pair("p_min_mw", "q_min_mvar"),
            pair("p_max_mw", "q_max_mvar"),
            np.nan_to_num(self._column("units", "own_mva", complex)) * ~external / self.base_mva,
            follow_cost,
            np.where(external, 0, cost if external.any() else follow_cost),
        )

    def _limits(self, sources: VertexSources) -> tuple[Quantities, Quantities]:
        low_pu, high_pu = self._column("nodes", "vm_min_pu"), self._column("nodes", "vm_max_pu")
        # No plan can move the voltage of an external grid.
        held, held_pu = sources.vertex[sources.external], sources.vm_pu[sources.external]
        np.minimum.at(low_pu, held, held_pu)
        np.maximum.at(high_pu, held, held_pu)
        allowed_mw = self.network.observation.limits.branch_backfeed_mw
        allowed_mw = np.nan_to_num(allowed_mw, posinf=0)  # a one-way switch has no losses
        backflow_mw = [allowed_mw[self.network.edges[each].branches[0]] for each in self.edges]
        backflow_pu = np.where(self._column("edges", "one_way", bool), backflow_mw, np.inf)
        backflow_pu /= self.base_mva
        rated_pu, free = (
            self._column("edges", "limit_mva") / self.base_mva,
            np.full(len(self.edges), np.inf),
        )
        return (
            Quantities(low_pu, -free, -backflow_pu, sources.low_pu),
            Quantities(high_pu, rated_pu, free, sources.high_pu),
        )
