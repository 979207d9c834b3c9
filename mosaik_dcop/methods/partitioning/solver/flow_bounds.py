"""The most that each section can be asked to carry. Tight bounds make the programme fast."""

import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import PartitionProblem

LOSS_ALLOWANCE = 0.3
"""No plan is considered whose losses exceed this share of the apparent power that it serves."""


class FlowBounds:
    """Arrays are indexed [section, direction, P or Q]. In direction 0, `one` feeds `other`."""

    def __init__(self, problem: PartitionProblem) -> None:
        sources = problem.sources
        own = _per_vertex(problem)
        total = own.sum(0)
        beyond = np.tile(total, (len(problem.sections.one), 2, 1))
        # Only what lies beyond a bridge can flow through it. Elsewhere, everything can.
        graph, is_bridge = problem.graph, problem.graph.bridges()
        trees = graph.trees(graph.one, depth_first=True)
        below = trees.subtree_sums(own)
        for vertex in trees.fed:
            if is_bridge[section := trees.parent_edge[vertex]]:
                side = int(graph.one[section] == vertex)
                beyond[section, side] = below[vertex]
                beyond[section, 1 - side] = np.maximum(total - below[vertex], 0)
        self.drawn_pu, self.fed_pu = beyond[..., 0:2], beyond[..., 2:4]
        self.demand_pu = beyond[..., 4] + 1j * beyond[..., 5]
        """The full load beyond the section."""
        externals, formers = beyond[..., 6], beyond[..., 7]
        self.can_feed = formers[:, ::-1] > 0
        self.supply_pu = np.where(externals[:, ::-1] > 0, np.inf, self.fed_pu[:, ::-1, 0])
        """The active power available on the parent's side."""
        self.most_pu = float(total[:4].max() + abs(sources.usual_pu).sum())


def _per_vertex(problem: PartitionProblem) -> np.ndarray:
    """Columns: P and Q drawn at most, fed at most, and of load; external and forming sources."""
    loads, sources, count = problem.loads, problem.sources, len(problem.zone)
    vertex = np.r_[loads.vertex, np.arange(count)]
    demand_pu = np.r_[loads.demand_pu, problem.fixed_pu]
    parts = np.c_[demand_pu.real, demand_pu.imag]
    result = np.zeros((count, 8))
    drawn = np.maximum(parts, 0) + LOSS_ALLOWANCE * abs(demand_pu)[:, None]
    np.add.at(
        result[:, :6], vertex, np.c_[drawn, np.maximum(-parts, 0), parts * (parts[:, :1] > 0)]
    )
    most = 2 * (abs(demand_pu).sum() + abs(sources.usual_pu).sum()) * ~sources.external[:, None]
    ratings = np.clip(np.c_[-sources.low_pu, sources.high_pu], 0, most)
    ratings[:, :2] += LOSS_ALLOWANCE * ratings[:, 2:3]
    np.add.at(result[:, :4], sources.vertex, ratings)
    np.add.at(result[:, 6:], sources.vertex, np.c_[sources.external, sources.can_form])
    return result
