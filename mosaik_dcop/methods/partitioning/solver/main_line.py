"""The paper's reduction (sections 3.3 and 4.2), for a model that knows no power flow.

Laterals fold into the main line, and what no switch parts becomes one vertex. Loads stay apart, so
the best plan serves as much as on the whole feeder.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import (
    Partition,
    PartitionProblem,
    Quantities,
    Sections,
)


@dataclass(frozen=True, eq=False)
class MainLine:
    whole: PartitionProblem

    @cached_property
    def is_lateral(self) -> np.ndarray:
        """Per section, whether it is normally closed and leads to no source and no loop."""
        graph, sections = self.whole.graph, self.whole.sections
        degree = np.array([len(each) for each in graph.adjacent])
        degree[self.whole.sources.vertex] += len(degree) + 1
        is_lateral, leaves = np.zeros(len(graph.one), bool), np.flatnonzero(degree == 1).tolist()
        for leaf in leaves:
            for above, section in graph.adjacent[leaf]:
                if sections.closed[section] and not is_lateral[section]:
                    is_lateral[section] = True
                    degree[above] -= 1
                    if degree[above] == 1:
                        leaves.append(above)
        return is_lateral

    @cached_property
    def is_kept(self) -> np.ndarray:
        return self.whole.sections.switchable & ~self.is_lateral

    @cached_property
    def vertex(self) -> np.ndarray:
        """The reduced vertex of each whole one."""
        return self.whole.graph.components(~self.is_kept)

    @cached_property
    def problem(self) -> PartitionProblem:
        whole, vertex, count = self.whole, self.vertex, self.vertex.max() + 1
        kept = Sections(*(column[self.is_kept] for column in astuple(whole.sections)))
        anywhere, free = np.full(count, np.inf), np.full(len(kept.one), np.inf)
        return replace(
            whole,
            zone=np.arange(count),
            fixed_pu=np.zeros(count, complex),
            sections=replace(kept, one=vertex[kept.one], other=vertex[kept.other]),
            loads=replace(whole.loads, vertex=vertex[whole.loads.vertex]),
            sources=replace(whole.sources, vertex=vertex[whole.sources.vertex]),
            low=Quantities(-anywhere, -free, -free, whole.low.formed_pu),
            high=Quantities(anywhere, free, free, whole.high.formed_pu),
        )

    def projected(self, partition: Partition) -> Partition:
        """The same partition of the whole feeder."""
        closed, graph = ~self.is_kept, self.whole.graph
        closed[self.is_kept] = partition.closed
        is_live = graph.trees(self.whole.sources.vertex[partition.forms], closed).root >= 0
        return replace(partition, closed=closed & is_live[graph.one])
