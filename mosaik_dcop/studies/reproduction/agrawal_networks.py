"""Stand-ins for the networks of Agrawal et al., and the DPOP that they compare with.

Demands are whole numbers, and every capacity has half a unit to spare for the losses. So DPOP,
which needs whole flows, solves the same problem exactly.
"""

import random
from collections import Counter
from itertools import combinations, pairwise
from typing import NamedTuple

import networkx as nx

from mosaik_dcop.dcop import Model, Result
from mosaik_dcop.studies.reproduction.paper import Document

_SUPPLY_SHARE = 0.6
_LINE_SHARE = 0.75
_LINKS_BETWEEN_LAYERS = 14
_LAYER_SUPPLY = (0.5, 1.5)
"""Layers are short of power and rich in it by turns."""


class NetworkSize(NamedTuple):
    sinks: int
    lines: int
    sources: int
    overlap: int
    """The most loops that share a line. The paper's DPOP solves Large, so its loops lie apart."""


SIZES = {"Large": NetworkSize(56, 66, 2, 1), "Complex": NetworkSize(119, 146, 3, 9)}


def network(name: str, regions: int, weights_seed: int = 0) -> Document:
    """The shortest tree over random points, with the next shortest lines that close long loops.

    The sources can serve 60 % of the demand, and a line three quarters of a source's power.
    """
    size, draw = SIZES[name], random.Random(name)
    nodes = range(size.sinks + size.sources)
    points = [complex(draw.random(), draw.random()) for _ in nodes]
    pairs = [(a, b, abs(points[a] - points[b])) for a, b in combinations(nodes, 2)]
    complete = nx.Graph()
    complete.add_weighted_edges_from(pairs)
    tree = nx.minimum_spanning_tree(complete)
    graph, loops = tree.copy(), Counter[frozenset[int]]()
    for one, other, _ in sorted(pairs, key=lambda pair: pair[2]):
        if len(graph.edges) < size.lines and nx.shortest_path_length(graph, one, other) > 3:
            loop = list(map(frozenset, pairwise(nx.shortest_path(tree, one, other))))
            if all(loops[line] < size.overlap for line in loop):
                graph.add_edge(one, other)
                loops.update(loop)
    hubs = [node for node in graph if graph.degree[node] > 2]
    sources = _far_apart(graph, hubs, size.sources)
    sinks = [node for node in graph if node not in sources]
    cells = nx.voronoi_cells(graph, _far_apart(graph, sinks, regions), weight=None)
    region = {node: str(centre) for centre, cell in cells.items() for node in cell}
    demand, weigh = {node: draw.randint(1, 3) for node in sinks}, random.Random(weights_seed)
    supply = round(_SUPPLY_SHARE * sum(demand.values()) / size.sources)
    return {
        "kind": "restoration",
        "line_loss": 0.001,
        "sources": [{"id": str(k), "capacity": supply + 0.5, "region": region[k]} for k in sources],
        "sinks": [
            {"id": str(k), "demand": demand[k], "weight": weigh.randint(1, 10), "region": region[k]}
            for k in sinks
        ],
        "lines": [
            {"from": str(one), "to": str(other), "capacity": round(_LINE_SHARE * supply) + 0.5}
            for one, other in sorted(graph.edges)
        ],
    }


def _far_apart(graph: nx.Graph, candidates: list[int], count: int) -> list[int]:
    chosen = candidates[:1]
    while len(chosen) < count:
        hops = nx.multi_source_dijkstra_path_length(graph, chosen, weight=None)
        chosen.append(max(candidates, key=hops.__getitem__))
    return chosen


def layered(layers: int, seed: int) -> Document:
    """Copies of Complex, each one region with weights of its own, and joined to the next."""
    whole, draw = network("Complex", 1), random.Random(0)
    stack: Document = whole | {"sources": [], "sinks": [], "lines": []}
    weigh, rating = random.Random(seed), whole["lines"][0]["capacity"]
    for layer in range(layers):
        for source in whole["sources"]:
            capacity = round(source["capacity"] * _LAYER_SUPPLY[layer % 2]) + 0.5
            own = {"id": f"{layer}.{source['id']}", "capacity": capacity, "region": str(layer)}
            stack["sources"].append(own)
        for sink in whole["sinks"]:
            own = {"id": f"{layer}.{sink['id']}", "weight": weigh.randint(1, 10)}
            stack["sinks"].append(sink | own | {"region": str(layer)})
        for line in whole["lines"]:
            stack["lines"].append(line | {end: f"{layer}.{line[end]}" for end in ("from", "to")})
        for sink in draw.sample(whole["sinks"], _LINKS_BETWEEN_LAYERS if layer else 0):
            ends = {"from": f"{layer - 1}.{sink['id']}", "to": f"{layer}.{sink['id']}"}
            stack["lines"].append(ends | {"capacity": rating})
    return stack


def by_dpop(problem: Document, memory_limit_mib: float) -> Result:
    """The optimum, as minus the cost, with an agent at each node and a whole flow on each line."""
    model = Model()
    inflows: dict[str, dict[str, int]] = {
        node["id"]: {} for node in (*problem["sources"], *problem["sinks"])
    }
    for position, line in enumerate(problem["lines"]):
        most = int(line["capacity"])
        flow = model.variable(f"flow {position}", range(-most, most + 1), agent=line["from"])
        inflows[line["from"]][flow], inflows[line["to"]][flow] = -1, 1
    for source in problem["sources"]:
        name = source["id"]
        made = model.variable(f"made {name}", range(int(source["capacity"]) + 1), agent=name)
        model.balance(inflows[name] | {made: 1}, agent=name)
        for flow, sign in inflows[name].items():
            model.require(flow, lambda value, sign=sign: sign * value <= 0, agent=name)
    for sink in problem["sinks"]:
        name = sink["id"]
        served = model.variable(f"served {name}", range(2), agent=name)
        model.cost(served, [0, -sink["weight"]], agent=name)
        model.balance(inflows[name] | {served: -sink["demand"]}, agent=name)
        for (one, sign), (other, its_sign) in combinations(inflows[name].items(), 2):
            model.require(  # at most one line feeds a sink
                (one, other), lambda a, b, s=sign, t=its_sign: min(s * a, t * b) <= 0, agent=name
            )
    return model.solve(algorithm="dpop", memory_limit_mib=memory_limit_mib)
