"""Random small grids, and their best partitions by enumeration."""

import itertools

import networkx as nx
import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import (
    PartitionProblem,
    Quantities,
    Sections,
    VertexLoads,
    VertexSources,
)

VERTICES = 6


def random_problem(seed, external, units):
    """A tree with two ties and one fixed section. Vertex 0 has the external grid, if any."""
    draw = np.random.default_rng(seed)
    ends = [(draw.integers(vertex), vertex) for vertex in range(1, VERTICES)]
    ends += [draw.choice(VERTICES, 2, replace=False) for _ in range(2)]
    one, other = np.array(ends).T
    count, fixed = len(ends), draw.integers(1, VERTICES - 1)
    zone = np.arange(VERTICES)
    zone[other[fixed]] = one[fixed]
    sections = Sections(
        one,
        other,
        z_pu=draw.uniform(0.002, 0.02, count) * (1 + 0.7j),
        ratio=np.ones(count),
        switchable=np.arange(count) != fixed,
        closed=np.arange(count) < VERTICES - 1,
        operations=np.ones(count),
    )
    p_pu = draw.uniform(0.3, 1.5, VERTICES - 1).round(1)
    loads = VertexLoads(
        np.arange(1, VERTICES),
        p_pu * (1 + 0.3j),
        worth=p_pu * draw.integers(1, 4, len(p_pu)),
        least_share=np.ones(len(p_pu)),
        switchable=draw.random(len(p_pu)) > 0.25,
    )
    vertex = np.r_[[0] * external, draw.choice(np.arange(1, VERTICES), units, replace=False)]
    is_external = np.arange(len(vertex)) < external
    rating_pu = np.where(is_external, np.inf, draw.uniform(0.8, 3.5 / max(units, 1), len(vertex)))
    high_pu = np.c_[rating_pu, rating_pu]
    low_pu = np.c_[np.where(is_external, -np.inf, 0), -rating_pu]
    nothing, free = np.zeros(len(vertex)), np.full(count, np.inf)
    sources = VertexSources(
        vertex.astype(int),
        is_external,
        can_form=np.arange(len(vertex)) < 2,
        vm_pu=nothing + 1,
        low_pu=low_pu,
        high_pu=high_pu,
        usual_pu=nothing + 0j,
        follow_cost=nothing,
        form_cost=nothing,
    )
    return PartitionProblem(
        np.unique(zone, return_inverse=True)[1],
        np.zeros(VERTICES, complex),
        sections,
        loads,
        sources,
        Quantities(np.full(VERTICES, 0.96), -free, -free, low_pu),
        Quantities(np.full(VERTICES, 1.05), draw.uniform(1.5, 5, count), free, high_pu),
    )


def operations(problem, closed):
    return int((closed != problem.sections.closed).sum())


def best_by_enumeration(problem, holds):
    """The most worth, and the fewest operations that give it, over all switch and load states."""
    sections, results = problem.sections, []
    for states in itertools.product(*[(False, True)[1 - int(s) :] for s in sections.switchable]):
        closed, graph = np.array(states), nx.MultiGraph()
        graph.add_nodes_from(range(VERTICES))
        graph.add_edges_from((sections.one[k], sections.other[k], k) for k in closed.nonzero()[0])
        if nx.is_forest(graph):
            islands = [graph.subgraph(each) for each in nx.connected_components(graph)]
            worth = sum(_best_worth(problem, island, holds) for island in islands)
            results.append((round(worth, 9), -operations(problem, closed)))
    worth, negated = max(results)
    return worth, -negated


def _best_worth(problem, island, holds):
    loads, sources = problem.loads, problem.sources
    ours = np.isin(sources.vertex, island)
    if not (ours & sources.can_form).any():
        return 0.0
    choices = [
        ((0, 1) if switchable else (1,)) if vertex in island else (0,)
        for vertex, switchable in zip(loads.vertex, loads.switchable, strict=True)
    ]
    for share in sorted(map(np.array, itertools.product(*choices)), key=lambda s: -loads.worth @ s):
        if holds(problem, island, ours, share):
            return loads.worth @ share
    return -np.inf if (ours & sources.external).any() else 0.0


def ratings_suffice(problem, island, sources, share):
    return (problem.loads.demand_pu @ share).real <= problem.sources.high_pu[sources, 0].sum()


def power_flow_holds(problem, island, sources, share):
    """For an island with one source: Gauss iteration on complex voltages."""
    (source,) = np.flatnonzero(sources)
    root, demand_pu = problem.sources.vertex[source], np.zeros(VERTICES, complex)
    demand_pu[problem.loads.vertex] = problem.loads.demand_pu * share
    carries = np.zeros((len(problem.sections.one), VERTICES))
    for parent, child in nx.bfs_edges(island, root):
        (section,) = island[parent][child]
        carries[:, child] = carries[:, parent]
        carries[section, child] = 1
    v_pu = np.ones(VERTICES, complex)
    for _ in range(12):
        drawn_pu = np.conj(demand_pu / v_pu)
        v_pu = 1 - (problem.sections.z_pu * (carries @ drawn_pu)) @ carries
    return (
        (abs(v_pu) >= problem.low.vm_pu).all()
        and (abs(carries @ drawn_pu) <= problem.high.current_pu).all()
        and drawn_pu.sum().real <= problem.sources.high_pu[source, 0]
    )
