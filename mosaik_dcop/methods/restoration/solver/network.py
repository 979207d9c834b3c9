"""The network to restore, and its split into what each region's operator knows (section 2).

For real grids it goes beyond the paper: several loads at a vertex, loads that can be served in
part or cannot be shed, lines with no switch, and generation that follows the grid.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from mosaik_dcop.methods.restoration.solver.problem import Problem


class SinkLoad(NamedTuple):
    vertex: int
    demand: float
    weight: float
    shares: tuple[float, ...] = (0.0, 1.0)
    """The shares that can be served while the vertex is live, in rising order."""


class SupplyEdge(NamedTuple):
    start: int
    end: int
    capacities: tuple[float, float]
    """The most power from `start` to `end`, and the most in the other direction."""
    length: float = 1.0
    """A positive length. The initial feeder trees take the shortest paths by it."""
    operations: int = 0
    """What using the edge adds to the switching operations. Decides between equal plans."""
    fixed: bool = False
    """Whether it cannot open. Such edges form no loop, stay in a region and join no two sources."""


@dataclass(frozen=True)
class SupplyNetwork:
    regions: tuple[str, ...]
    """The region of each vertex."""
    supply: Mapping[int, float]
    """The capacity of each source vertex. Nothing flows into a source, and it has no load."""
    loads: tuple[SinkLoad, ...]
    edges: tuple[SupplyEdge, ...]
    loss: float
    infeed: Mapping[int, float] = field(default_factory=dict)
    """Power that a vertex can add while some source keeps it live."""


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
    loads: dict[int, SinkLoad]
    arcs: dict[int, Arc]
    fixed: set[int]
    """Both arcs of each fixed edge."""
    infeed: dict[int, float]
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

    @cached_property
    def zone_of(self) -> dict[int, tuple[int, ...]]:
        """For each vertex, those that fixed edges join it to. They are live or dark together."""
        zones: dict[int, tuple[int, ...]] = {}
        for vertex in self.vertices:
            if vertex not in zones:
                zone = (vertex, *(head for _, head in self.fixed_beyond(vertex)))
                zones.update(dict.fromkeys(zone, zone))
        return zones

    def fixed_beyond(self, entry: int) -> list[tuple[int, int]]:
        """The fixed arcs, with their heads, by which power spreads through a zone from `entry`."""
        reached = [(-1, entry)]
        for arrival, vertex in reached:
            for arc in self.arcs_from[vertex]:
                head = self.arcs[arc].head
                if arc in self.fixed and arc != arrival ^ 1 and head is not None:
                    reached.append((arc, head))
        return reached[1:]

    def is_tied_to_source(self, vertex: int) -> bool:
        return any(source in self.zone_of[vertex] for source in self.supply)

    def drawn(self, load: SinkLoad) -> float:
        """A load's demand with its part of the loss on the line that feeds its vertex."""
        return load.demand + self.loss / len(self.loads_at[load.vertex])

    def limited_to(self, power: float) -> "Region":
        """The same region with no capacity above `power`."""
        return replace(
            self,
            supply={vertex: min(supply, power) for vertex, supply in self.supply.items()},
            arcs={n: a._replace(capacity=min(a.capacity, power)) for n, a in self.arcs.items()},
        )


def network_of(problem: Problem) -> SupplyNetwork:
    """Sink i becomes vertex i and load i; the sources follow."""
    ids = [sink.id for sink in problem.sinks] + [source.id for source in problem.sources]
    vertex = {name: number for number, name in enumerate(ids)}
    return SupplyNetwork(
        regions=(*(s.region for s in problem.sinks), *(s.region for s in problem.sources)),
        supply={vertex[source.id]: source.capacity for source in problem.sources},
        loads=tuple(SinkLoad(vertex[sink.id], sink.demand, sink.weight) for sink in problem.sinks),
        edges=tuple(
            SupplyEdge(vertex[line.start], vertex[line.end], (line.capacity, line.capacity))
            for line in problem.lines
        ),
        loss=problem.line_loss,
    )


def split(network: SupplyNetwork) -> dict[str, Region]:
    """Each region's own part, with a relay node in place of the far end of each cut line."""
    owner = network.regions
    vertices = defaultdict(list)
    for vertex, name in enumerate(owner):
        vertices[name].append(vertex)
    parts = {
        name: Region(tuple(own), {}, {}, {}, set(), {}, network.loss)
        for name, own in vertices.items()
    }
    for vertex, infeed in network.infeed.items():
        parts[owner[vertex]].infeed[vertex] = infeed
    for vertex, supply in network.supply.items():
        parts[owner[vertex]].supply[vertex] = supply
    for number, load in enumerate(network.loads):
        parts[owner[load.vertex]].loads[number] = load
    for position, edge in enumerate(network.edges):
        for back, (tail, head) in enumerate(((edge.start, edge.end), (edge.end, edge.start))):
            number = 2 * position + back
            capacity = 0.0 if head in network.supply else edge.capacities[back]
            arc = Arc(tail, head, None, capacity, edge.length, edge.operations)
            if edge.fixed:
                parts[owner[tail]].fixed.add(number)
            if owner[tail] == owner[head]:
                parts[owner[tail]].arcs[number] = arc
            else:
                parts[owner[tail]].arcs[number] = arc._replace(head=None, peer=owner[head])
                parts[owner[head]].arcs[number] = arc._replace(tail=None, peer=owner[tail])
    return parts
