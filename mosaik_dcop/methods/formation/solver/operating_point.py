"""The outputs and voltages that a plan gives in the paper's model (Eqs. 8, 9 and 12)."""

from typing import Any

import numpy as np

from mosaik_dcop.methods.formation.solver.feeder import Feeder, Microgrids
from mosaik_dcop.topology.graph import Graph


def operating_point(feeder: Feeder, plan: Microgrids) -> dict[str, Any]:
    """The plan's keys `generation`, `microgrid` and `voltage_pu`. Dark nodes are left out."""
    names = [bus.name for bus in feeder.buses]
    at = {name: position for position, name in enumerate(names)}
    graph = Graph.from_pairs(len(at), ((at[e.ends[0]], at[e.ends[1]]) for e in feeder.lines))
    roots = [at[feeder.generators[each].node] for each in plan.forming]
    trees = graph.trees(roots, np.isin(np.arange(len(feeder.lines)), plan.closed))
    drawn = np.zeros((len(at), 2))
    for index, share in plan.served:
        load = feeder.loads[index]
        drawn[at[load.node]] += share * np.array([load.p_kw, load.q_kvar])
    inflow, level = trees.subtree_sums(drawn), np.ones(len(at))
    for node in trees.order:
        if trees.parent[node] >= 0:
            line = feeder.lines[trees.parent_edge[node]]
            drop = inflow[node] @ (line.drop_per_kw, line.drop_per_kvar)
            level[node] = level[trees.parent[node]] - drop
    live, outputs = sorted(trees.order), inflow.round(9).tolist()
    return {
        "generation": {names[k]: {"p_kw": outputs[k][0], "q_kvar": outputs[k][1]} for k in roots},
        "microgrid": {names[node]: names[trees.root[node]] for node in live},
        "voltage_pu": {names[node]: round(float(level[node]), 9) for node in live},
    }
