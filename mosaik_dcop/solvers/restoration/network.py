"""The network to restore, and its split into what each region's operator knows (section 2)."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mosaik_dcop.solvers.restoration.problem import Problem


class Load(NamedTuple):
    vertex: int
    demand: float
    weight: float
    shares: tuple[float, ...] = (0.0, 1.0)
    """The shares that can be served while the vertex is live, in rising order."""


class Edge(NamedTuple):
    start: int
    end: int
    capacities: tuple[float, float]
    """From `start` to `end`, and back."""
    length: float = 1.0
    """Positive. The first trees take the shortest paths."""
    operations: int = 0
    """What using the edge adds to the switching operations. Decides between equal plans."""


@dataclass(frozen=True)
class Network:
    regions: tuple[str, ...]
    """The region of each vertex."""
    supply: Mapping[int, float]
    """The capacity of each source vertex. Nothing flows into a source, and it has no load."""
    loads: tuple[Load, ...]
    edges: tuple[Edge, ...]
    loss: float


class Arc(NamedTuple):
    """One direction of an edge. Edge e has the arcs 2e and 2e + 1, so `arc ^ 1` is the reverse.

    On a cut line the end in the other region is None: it is this region's relay node.
    """

    tail: int | None
    head: int | None
    peer: str | None
    capacity: float
    length: float
    operations: int


@dataclass(frozen=True)
class Region:
    """All that one operator knows. Loads and arcs are keyed by their number in the network."""

    vertices: tuple[int, ...]
    supply: dict[int, float]
    loads: dict[int, Load]
    arcs: dict[int, Arc]
    loss: float

    @cached_property
    def peers(self) -> dict[int, str]:
        """The region across each arc of a cut line."""
        return {number: arc.peer for number, arc in self.arcs.items() if arc.peer is not None}

    @cached_property
    def loads_at(self) -> dict[int, list[int]]:
        loads: dict[int, list[int]] = {vertex: [] for vertex in self.vertices}
        for number, load in self.loads.items():
            loads[load.vertex].append(number)
        return loads

    @cached_property
    def arcs_from(self) -> dict[int, list[int]]:
        arcs: dict[int, list[int]] = {vertex: [] for vertex in self.vertices}
        for number, arc in self.arcs.items():
            if arc.tail is not None:
                arcs[arc.tail].append(number)
        return arcs

    def drawn(self, load: Load) -> float:
        """A load's demand with its part of the loss on the line that feeds its vertex."""
        return load.demand + self.loss / len(self.loads_at[load.vertex])

    def limited_to(self, power: float) -> "Region":
        """The same region with no capacity above `power`."""
        return replace(
            self,
            supply={vertex: min(supply, power) for vertex, supply in self.supply.items()},
            arcs={n: a._replace(capacity=min(a.capacity, power)) for n, a in self.arcs.items()},
        )


def network_of(problem: Problem) -> Network:
    """Sink i becomes vertex i and load i; the sources follow."""
    ids = [sink.id for sink in problem.sinks] + [source.id for source in problem.sources]
    vertex = {name: number for number, name in enumerate(ids)}
    return Network(
        regions=(*(s.region for s in problem.sinks), *(s.region for s in problem.sources)),
        supply={vertex[source.id]: source.capacity for source in problem.sources},
        loads=tuple(Load(vertex[sink.id], sink.demand, sink.weight) for sink in problem.sinks),
        edges=tuple(
            Edge(vertex[line.start], vertex[line.end], (line.capacity, line.capacity))
            for line in problem.lines
        ),
        loss=problem.line_loss,
    )


def split(network: Network) -> dict[str, Region]:
    """Each region's own part, with a relay node in place of the far end of each cut line."""
    owner = network.regions
    vertices = defaultdict(list)
    for vertex, name in enumerate(owner):
        vertices[name].append(vertex)
    parts = {name: Region(tuple(own), {}, {}, {}, network.loss) for name, own in vertices.items()}
    for vertex, supply in network.supply.items():
        parts[owner[vertex]].supply[vertex] = supply
    for number, load in enumerate(network.loads):
        parts[owner[load.vertex]].loads[number] = load
    for position, edge in enumerate(network.edges):
        for back, (tail, head) in enumerate(((edge.start, edge.end), (edge.end, edge.start))):
            number = 2 * position + back
            capacity = 0.0 if head in network.supply else edge.capacities[back]
            arc = Arc(tail, head, None, capacity, edge.length, edge.operations)
            if owner[tail] == owner[head]:
                parts[owner[tail]].arcs[number] = arc
            else:
                parts[owner[tail]].arcs[number] = arc._replace(head=None, peer=owner[head])
                parts[owner[head]].arcs[number] = arc._replace(tail=None, peer=owner[tail])
    return parts
