"""What each node is told: its own part of the reduced grid, and its own meters."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mosaik_dcop.methods.feedback import highest, rated_output_mva, used_share
from mosaik_dcop.protocol import RATING_KINDS, Mode, Observation
from mosaik_dcop.reduction.network import Demand, Edge, Infeed, Network, Node, Unit


@dataclass(frozen=True)
class EdgeEnd:
    edge: Edge
    arc: int
    """The edge in the direction towards this end: twice its position, plus 1 at the end `one`."""
    most_mw: float
    """What it and the edges in parallel with it can carry, at the highest voltage allowed."""

    @property
    def is_head(self) -> bool:
        return self.arc % 2 == 0

    @property
    def rated_pu(self) -> float:
        """The most current in its impedance. A tap that lifts the voltage draws more than that."""
        return self.edge.limit_mva * min(self.edge.ratio, 1)


@dataclass(frozen=True)
class MeterReading:
    """A live node's meters."""

    diverged: bool
    squared_pu: float
    above_floor_pu: float
    below_ceiling_pu: float
    """The margins of the squared voltage at the node's worst bus. Negative is a violation."""
    edge_loading: dict[int, float]
    """By the edge's position; 1 is the limit."""
    inner_loading: float
    """The highest loading of the branches inside it, and of a mesh that feeds it."""
    units_mva: complex
    """What its units make, external grids aside."""
    unit_is_overloaded: bool


@dataclass(frozen=True)
class LocalData:
    node: Node
    inner_sag_pu: float
    """How much of the node's squared voltage floor is an allowance for the drop inside it."""
    reading: MeterReading | None
    """Before the agents act; None where it is dark."""
    edges: dict[str, EdgeEnd] = field(default_factory=dict)
    """By the neighbour's name."""
    demands: dict[int, Demand] = field(default_factory=dict)
    infeeds: dict[int, Infeed] = field(default_factory=dict)
    units: dict[int, Unit] = field(default_factory=dict)
    """Demands, infeeds and units are keyed by their position in the network."""
    normally_running: list[int] = field(default_factory=list)

    @cached_property
    def demand_mw(self) -> float:
        return sum(demand.mva.real for demand in self.demands.values())

    @cached_property
    def worth_mw(self) -> float:
        return sum(demand.priority * demand.mva.real for demand in self.demands.values())

    @cached_property
    def rating_mw(self) -> float:
        return sum(rating_mw(unit) for unit in self.units.values() if not unit.external)

    @cached_property
    def infeed_mw(self) -> float:
        fed_mw = sum(max(infeed.mva.real, 0) for infeed in self.infeeds.values())
        return fed_mw + max(-self.node.fixed_mva.real, 0)

    @property
    def followers(self) -> list[int]:
        """The units that run in the normal state, or cannot form an island."""
        units = {k: unit for k, unit in self.units.items() if not unit.external}
        return [k for k, unit in units.items() if k in self.normally_running or not unit.can_form]

    @property
    def has_external_grid(self) -> bool:
        return any(unit.external for unit in self.units.values())


def rating_mw(unit: Unit) -> float:
    """Finite, for a unit that the net gives no rating."""
    return min(max(unit.p_max_mw, 0), 1e6)


def split(network: Network) -> dict[str, LocalData]:
    nodes, limits = network.nodes, network.observation.limits
    floor_pu = highest(limits.vm_min_pu**2, network.node_of_bus, len(nodes))
    inner_pu = np.maximum([node.vm_min_pu**2 for node in nodes] - floor_pu, 0).tolist()
    readings = read_meters(network, network.observation)
    own = [LocalData(node, inner_pu[k], readings[node.name]) for k, node in enumerate(nodes)]
    for position, demand in enumerate(network.demands):
        own[demand.node].demands[position] = demand
    for position, infeed in enumerate(network.infeeds):
        own[infeed.node].infeeds[position] = infeed
    for position, unit in enumerate(network.units):
        own[unit.node].units[position] = unit
        if network.model.normal.source_mode[unit.source] != Mode.OFF:
            own[unit.node].normally_running.append(position)
    # A forest uses one of several parallel edges; the last one written here stays.
    for position, edge in sorted(enumerate(network.edges), key=lambda each: _merit(each[1])):
        highest_pu = max(limits.vm_max_pu[nodes[end].bus] for end in (edge.one, edge.other))
        for back, (near, far) in enumerate(((edge.other, edge.one), (edge.one, edge.other))):
            ends, name = own[near].edges, nodes[far].name
            most_mw = edge.limit_mva * float(highest_pu) + (name in ends and ends[name].most_mw)
            ends[name] = EdgeEnd(edge, 2 * position + back, most_mw)
    return {local.node.name: local for local in own}


def _merit(edge: Edge) -> tuple[bool, bool, float]:
    return not edge.switchable, edge.closed, edge.limit_mva


def read_meters(network: Network, seen: Observation) -> dict[str, MeterReading | None]:
    flow, limits, branches = seen.flow, seen.limits, network.model.branches
    loading = used_share(seen)
    receiving = np.where(flow.branch_from_mva.real >= 0, branches.to_bus, branches.from_bus)
    inner = np.where(network.edge_of_branch < 0, network.node_of_bus[receiving], -1)
    inner_loading = highest(loading, inner, len(network.nodes))
    edge_loading = highest(loading, network.edge_of_branch, len(network.edges))
    squared_pu, owners = flow.vm_pu**2, (network.node_of_bus, len(network.nodes))
    (lowest_pu, highest_pu), made_mva = flow.vm_range_pu(), rated_output_mva(seen)
    above_floor_pu = -highest(limits.vm_min_pu**2 - lowest_pu**2, *owners)
    below_ceiling_pu = -highest(highest_pu**2 - limits.vm_max_pu**2, *owners)
    units_mva = np.zeros(len(network.nodes), complex)
    for unit in network.units:
        if not unit.external:
            units_mva[unit.node] += np.nan_to_num(made_mva[unit.source])
    overloaded = network.node_of_bus[
        [each.bus for each in seen.objections if each.kind in RATING_KINDS]
    ].tolist()
    return {
        node.name: MeterReading(
            diverged=int(flow.bus_island[node.bus]) in flow.diverged,
            squared_pu=float(squared_pu[node.bus]),
            above_floor_pu=float(above_floor_pu[k]),
            below_ceiling_pu=float(below_ceiling_pu[k]),
            edge_loading={edge: float(edge_loading[edge]) for _, edge in network.graph.adjacent[k]},
            inner_loading=float(inner_loading[k]),
            units_mva=complex(units_mva[k]),
            unit_is_overloaded=k in overloaded,
        )
        if flow.bus_island[node.bus] >= 0
        else None
        for k, node in enumerate(network.nodes)
    }
