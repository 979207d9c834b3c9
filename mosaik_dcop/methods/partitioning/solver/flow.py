"""The exact branch flow of a radial partition, by sweeps (DistFlow; Baran and Wu 1989).

Losses count here, since the paper's model has them.
"""

from dataclasses import dataclass

import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import Partition, PartitionProblem, Quantities
from mosaik_dcop.topology.voltage_drop import squared_drop_pu

_SWEEPS = 60
_SETTLED = 1e-11
_COLLAPSED_PU = 0.4


@dataclass(frozen=True, eq=False)
class BranchFlow:
    readings: Quantities
    """NaN at dark vertices, open sections and sources that form no island."""
    sent_pu: np.ndarray
    """The complex power into each section at its `one` end."""
    former: np.ndarray
    feeding: np.ndarray
    """Per vertex, the source that forms its island and the section that feeds it, or −1."""


def branch_flow(problem: PartitionProblem, partition: Partition) -> BranchFlow | None:
    """None if the voltage collapses."""
    sections, sources = problem.sections, problem.sources
    roots, former_at = sources.vertex[partition.forms], np.full(len(problem.zone) + 1, -1)
    former_at[roots] = np.flatnonzero(partition.forms)
    trees = problem.graph.trees(roots, partition.closed)
    former, parent, feeding = former_at[trees.root], trees.parent, trees.parent_edge
    levels = trees.levels()
    own_pu = problem.fixed_pu.astype(complex)
    np.add.at(own_pu, problem.loads.vertex, problem.loads.demand_pu * partition.share)
    np.add.at(own_pu, sources.vertex, -partition.output_pu * partition.follows)
    fed = np.flatnonzero(parent >= 0)
    forwards = sections.other[feeding[fed]] == fed
    z_pu, before, after = np.zeros_like(own_pu), np.ones(len(own_pu)), np.ones(len(own_pu))
    z_pu[fed] = sections.z_pu[feeding[fed]]
    # The ideal transformer sits at the section's `one` end: before the impedance, or after it.
    before[fed] = np.where(forwards, sections.ratio[feeding[fed]] ** -2.0, 1)
    after[fed] = np.where(forwards, 1, sections.ratio[feeding[fed]] ** 2.0)
    squared_vm = np.where(former >= 0, sources.vm_pu[former] ** 2, np.nan)
    squared_i = np.zeros(len(own_pu))
    for _ in range(_SWEEPS):
        drawn_pu, previous = own_pu + z_pu * squared_i, squared_i.copy()
        for level in reversed(levels):
            np.add.at(drawn_pu, parent[level], drawn_pu[level])
        for level in levels:
            start = squared_vm[parent[level]] * before[level]
            squared_i[level] = abs(drawn_pu[level]) ** 2 / start
            drop = squared_drop_pu(z_pu[level], drawn_pu[level])
            squared_vm[level] = start - drop + abs(z_pu[level]) ** 2 * squared_i[level]
            squared_vm[level] *= after[level]
            if (squared_vm[level] < _COLLAPSED_PU**2).any() or (abs(drop) > 1).any():
                return None
        if (abs(z_pu * (squared_i - previous)) < _SETTLED).all():
            break
    sent_pu, current_pu = np.zeros(len(sections.one), complex), np.full(len(sections.one), np.nan)
    sent_pu[feeding[fed]] = np.where(forwards, drawn_pu[fed], (z_pu * squared_i - drawn_pu)[fed])
    current_pu[feeding[fed]] = np.sqrt(squared_i[fed])
    made_pu = np.where(partition.forms, drawn_pu[sources.vertex], complex(np.nan, np.nan))
    readings = Quantities(
        np.sqrt(squared_vm),
        current_pu,
        sent_pu.real - sections.z_pu.real * current_pu**2,
        np.c_[made_pu.real, made_pu.imag],
    )
    return BranchFlow(readings, sent_pu, former, feeding)
