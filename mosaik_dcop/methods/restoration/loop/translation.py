"""From the reduced grid to the solver's network of active power, and from its trees back.

Nodes, edges and demands keep their numbers. Each unit adds a source vertex, joined to its node by
an edge that is open while it forms no island. Every entry is made from its own element alone.
"""

import math
from collections.abc import Sequence

import numpy as np

from mosaik_dcop.methods.radial.local_data import rating_mw
from mosaik_dcop.methods.restoration.solver.network import SinkLoad, SupplyEdge, SupplyNetwork
from mosaik_dcop.methods.restoration.solver.restore import FeederTrees
from mosaik_dcop.protocol import Mode
from mosaik_dcop.reduction.network import Choice, Demand, Edge, Network, Unit

_SHARE_STEPS = 8
_START_OPERATIONS = 10
"""Forming an island counts as this many switching operations, so the external grid comes first."""
_CLOSED_LENGTH = 1e-9
_TRACE_MW = 1e-9


def supply_network(network: Network, region_of_node: Sequence[str]) -> SupplyNetwork:
    regions, edges, supply = list(region_of_node), list(map(_edge, network.edges)), {}
    drawn_mw = np.array([node.fixed_mva.real for node in network.nodes])
    for infeed in network.infeeds:
        drawn_mw[infeed.node] -= max(infeed.mva.real, 0)
    for unit in network.units:
        drawn_mw[unit.node] -= _own_mw(unit)
    for unit in (network.units[position] for position in _formers(network)):
        spare_mw = math.inf if unit.external else max(unit.p_max_mw - _own_mw(unit), _TRACE_MW)
        supply[len(regions)] = spare_mw
        edges.append(_source_edge(len(regions), unit))
        regions.append(regions[unit.node])
    loads = [
        SinkLoad(each.node, each.mva.real, each.priority * each.mva.real, _shares(each))
        for each in network.demands
    ]
    loads += [
        SinkLoad(node, mw, 0.0, (1.0,)) for node, mw in enumerate(drawn_mw.tolist()) if mw > 0
    ]
    surplus = {node: -mw for node, mw in enumerate(drawn_mw.tolist()) if mw < 0}
    return SupplyNetwork(tuple(regions), supply, tuple(loads), tuple(edges), 0.0, surplus)


def chosen_trees(network: Network, trees: FeederTrees) -> Choice:
    """The edges and the forming units. A part that feeds nothing keeps its switches."""
    choice, count = network.present_choice(), len(network.edges)
    live = {arc // 2 for arc in trees.live}
    in_trees = np.isin(np.arange(count), [arc // 2 for arc in trees.arcs])
    choice.closed[:] = choice.closed & in_trees | np.isin(np.arange(count), list(live))
    choice.unit_mode[:] = Mode.OFF
    for edge, position in enumerate(_formers(network), count):
        if edge in live:
            choice.unit_mode[position] = Mode.FORMING
    return choice


def _formers(network: Network) -> list[int]:
    """One external grid a zone, and the units that can form an island."""
    units = network.units
    external = {network.nodes[unit.node].zone: k for k, unit in enumerate(units) if unit.external}
    return [*external.values(), *(k for k, u in enumerate(units) if u.can_form and not u.external)]


def _edge(edge: Edge) -> SupplyEdge:
    return SupplyEdge(
        edge.one,
        edge.other,
        (edge.limit_mva, 0.0 if edge.one_way else edge.limit_mva),
        _CLOSED_LENGTH if edge.closed else edge.operations + 1 + min(abs(edge.z_pu), 0.1),
        -edge.operations if edge.closed else edge.operations,
        fixed=not edge.switchable,
    )


def _source_edge(vertex: int, unit: Unit) -> SupplyEdge:
    """Short from an external grid, then from a unit that forms now, then from a large one."""
    rank = 0 if unit.external else 10 + (unit.mode != Mode.FORMING) + 1 / (1 + rating_mw(unit))
    operations = 0 if unit.external else _START_OPERATIONS
    return SupplyEdge(vertex, unit.node, (math.inf, 0.0), 1 + 100 * rank, operations, unit.external)


def _own_mw(unit: Unit) -> float:
    return 0.0 if unit.external else min(unit.own_mva.real, unit.p_max_mw)


def _shares(demand: Demand) -> tuple[float, ...]:
    if not demand.switchable:
        return (1.0,)
    return tuple(sorted({0.0, *np.linspace(demand.critical, 1, _SHARE_STEPS + 1).tolist()}))
