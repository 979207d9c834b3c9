"""From a problem file to arrays: the part of the feeder that a source can reach (Eqs. 5, 6)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import (
    PartitionProblem,
    Quantities,
    Sections,
    VertexLoads,
    VertexSources,
)
from mosaik_dcop.methods.partitioning.solver.problem_file import Problem
from mosaik_dcop.topology.graph import Graph

_GROSS_DEMAND_PU = 10.0


@dataclass(frozen=True, eq=False)
class HealthyPart:
    """The positions in the file of each vertex, section, load and source of `problem`."""

    file: Problem
    operation_kw: float | None
    nodes: np.ndarray
    lines: np.ndarray
    loads: np.ndarray
    sources: np.ndarray

    @cached_property
    def base_kva(self) -> float:
        """Keeps the model's numbers near 1."""
        return float(abs(self._demand_kva).sum() / _GROSS_DEMAND_PU) or 1.0

    @cached_property
    def base_a(self) -> float:
        return self.base_kva / (math.sqrt(3) * self.file.kv)

    @cached_property
    def problem(self) -> PartitionProblem:
        sections, sources = self._sections(), self._sources()
        count, tolerance = len(self.nodes), self.file.voltage_tolerance
        free = np.full(len(self.lines), np.inf)
        most_pu = np.array([self.file.lines[k].max_a or np.inf for k in self.lines]) / self.base_a
        weight = np.array([self.file.nodes[k].weight for k in self.loads])
        return PartitionProblem(
            Graph(count, sections.one, sections.other).components(~sections.switchable),
            np.zeros(count, complex),
            sections,
            VertexLoads(
                np.searchsorted(self.nodes, self.loads),
                self._demand_kva / self.base_kva,
                weight * np.maximum(self._demand_kva.real, 0),
                # Infeed can be curtailed.
                (self._demand_kva.real > 0).astype(float),
                np.ones(len(self.loads), bool),
            ),
            sources,
            Quantities(np.full(count, 1 - tolerance), -free, -free, sources.low_pu),
            Quantities(np.full(count, 1 + tolerance), most_pu, free, sources.high_pu),
            self.operation_kw,
        )

    @cached_property
    def _demand_kva(self) -> np.ndarray:
        loads = (self.file.nodes[k] for k in self.loads)
        return np.array([complex(each.p_kw, each.q_kvar) for each in loads], complex)

    @cached_property
    def _vertex(self) -> dict[str, int]:
        return {self.file.nodes[k].id: vertex for vertex, k in enumerate(self.nodes)}

    def _sections(self) -> Sections:
        lines = [self.file.lines[k] for k in self.lines]
        base_ohm = 1e3 * self.file.kv**2 / self.base_kva
        return Sections(
            np.array([self._vertex[line.from_] for line in lines], int),
            np.array([self._vertex[line.to] for line in lines], int),
            np.array([complex(line.r_ohm, line.x_ohm) for line in lines], complex) / base_ohm,
            np.array([1 / (1 + line.boost) for line in lines]),
            np.array([line.switch != "none" for line in lines], bool),
            np.array([line.switch != "open" for line in lines], bool),
            np.ones(len(lines)),
        )

    def _sources(self) -> VertexSources:
        sources = [self.file.sources[k] for k in self.sources]
        high_pu = np.array([(each.p_max_kw, each.q_max_kvar) for each in sources]) / self.base_kva
        cost = np.array([-1.0 if each.running else 1.0 for each in sources])
        return VertexSources(
            np.array([self._vertex[each.node] for each in sources]),
            np.zeros(len(sources), bool),
            np.ones(len(sources), bool),
            np.ones(len(sources)),
            high_pu * (0, -1),
            high_pu,
            np.zeros(len(sources), complex),
            cost,
            cost,
        )


def healthy_part(file: Problem, operation_kw: float | None) -> HealthyPart:
    at = {node.id: position for position, node in enumerate(file.nodes)}
    graph = Graph.from_pairs(len(at), ((at[line.from_], at[line.to]) for line in file.lines))
    is_fixed = np.array([line.switch == "none" for line in file.lines], bool)
    is_faulted = np.array([line.faulted for line in file.lines], bool)
    zone = graph.components(is_fixed)
    hit = np.r_[zone[[node.faulted for node in file.nodes]], zone[graph.one[is_fixed & is_faulted]]]
    is_sound = ~np.isin(zone, hit)
    usable = ~is_faulted & is_sound[graph.one] & is_sound[graph.other]
    hosts = np.array([at[source.node] for source in file.sources], int)
    is_reached = graph.trees(hosts[is_sound[hosts]], usable).root >= 0
    has_load = np.array([bool(node.p_kw or node.q_kvar) for node in file.nodes])
    masks = is_reached, usable & is_reached[graph.one], is_reached & has_load, is_sound[hosts]
    return HealthyPart(file, operation_kw, *map(np.flatnonzero, masks))
