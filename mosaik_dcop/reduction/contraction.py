"""The steps of the reduction: replace meshes by trees, and merge nodes that need no decision."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import compress

import networkx as nx

from mosaik_dcop.reduction.network import Edge
from mosaik_dcop.topology.graph import Graph, named_components
from mosaik_dcop.topology.voltage_drop import squared_drop_pu

_UPSTREAM = -1
_SAFE_LOADING = 0.9
_LOW_VM_PU = 0.9
"""At this voltage a power needs more current, and so drops more, than at 1 pu."""
_NEGLIGIBLE_PU = 1e-4
_SAME_BAND_PU = 2e-3


@dataclass
class MergedNode:
    """The buses that have become one node; the first is its main bus."""

    buses: list[int]
    vm_min_pu: float
    vm_max_pu: float
    fixed_mva: complex = 0j
    load_mva: complex = 0j
    """Charging storage included."""
    infeed_mva: complex = 0j
    has_source: bool = False
    has_tied_load: bool = False
    spread_pu: float = 0.0
    """The largest voltage difference between its main bus and a bus folded into it."""
    edges: set[int] = field(default_factory=set)

    def absorb(self, other: "MergedNode") -> None:
        self.buses += other.buses
        self.fixed_mva += other.fixed_mva
        self.load_mva += other.load_mva
        self.infeed_mva += other.infeed_mva
        self.has_source |= other.has_source
        self.has_tied_load |= other.has_tied_load


class Contraction:
    """Nodes are keyed by their main bus, and edges by their first branch."""

    def __init__(self, nodes: dict[int, MergedNode], edges: dict[int, Edge]) -> None:
        self.nodes, self.edges = nodes, edges
        self.inner_branches: list[int] = []
        for key, edge in edges.items():
            nodes[edge.one].edges.add(key)
            nodes[edge.other].edges.add(key)

    def open_meshes(self, external_buses: Iterable[int]) -> set[int]:
        """Keep the normal state's loops closed, and replace each mesh by a spanning tree.

        The split of power in a mesh is left to the power flow: its tree edges get no limit and half
        their impedance. Where several external grids feed a mesh, the first stands for all, and the
        buses of the others are returned.
        """
        closed = [(_UPSTREAM, bus, _UPSTREAM) for bus in dict.fromkeys(external_buses)]
        closed += [(e.one, e.other, key) for key, e in self.edges.items() if e.normally_closed]
        place = {bus: k for k, bus in enumerate([_UPSTREAM, *self.nodes])}
        graph = Graph.from_pairs(len(place), ((place[a], place[b]) for a, b, _ in closed))
        normal = nx.MultiGraph()
        for one, other, key in compress(closed, ~graph.bridges()):
            length = 0 if key == _UPSTREAM else abs(self.edges[key].z_pu)
            normal.add_edge(one, other, key, length=length)
        feeds = list(normal[_UPSTREAM]) if _UPSTREAM in normal else []
        normal.remove_nodes_from([_UPSTREAM, *nx.isolates(normal)])
        redundant_grids: set[int] = set()
        for part in sorted(nx.connected_components(normal), key=min):
            roots = [bus for bus in feeds if bus in part]
            redundant_grids.update(roots[1:])
            self._open_mesh(normal.subgraph(part), roots[0] if roots else min(part), len(roots) > 1)
        fixed = nx.utils.UnionFind()
        for key, edge in list(self.edges.items()):
            if edge.one == edge.other or (
                not edge.switchable and fixed[edge.one] == fixed[edge.other]
            ):
                self._remove(key, inner=not edge.switchable)
            elif not edge.switchable:
                fixed.union(edge.one, edge.other)
        return redundant_grids

    def _open_mesh(self, mesh: nx.MultiGraph, root: int, fed_from_several: bool) -> None:
        predecessors, distance = nx.dijkstra_predecessor_and_distance(mesh, root, weight="length")
        rank = {bus: order for order, bus in enumerate(distance)}
        in_tree = set()
        for bus in mesh:
            if bus != root:
                parallel = mesh[min(predecessors[bus], key=rank.__getitem__)][bus]
                in_tree.add(min(parallel, key=lambda key: (parallel[key]["length"], key)))
        for key in sorted(key for *_, key in mesh.edges(keys=True)):
            if key in in_tree:
                edge = self.edges[key]
                z_pu = 0j if fed_from_several else edge.z_pu / 2
                self.edges[key] = replace(
                    edge, z_pu=z_pu, limit_mva=math.inf, switchable=False, closed=True
                )
            else:
                self._remove(key, inner=True)

    def merge_fixed(self, total_mva: float) -> None:
        """Join the ends of fixed edges on which neither voltage nor loading can matter."""
        for key in list(self.edges):
            edge = self.edges.get(key)
            if edge is None or edge.switchable or edge.one_way or edge.ratio != 1:
                continue
            if (
                abs(edge.z_pu) * total_mva > _NEGLIGIBLE_PU
                or _SAFE_LOADING * edge.limit_mva < total_mva
            ):
                continue
            self._remove(key, inner=True)
            kept, gone = sorted((edge.one, edge.other), key=lambda bus: -len(self.nodes[bus].edges))
            keeper, other = self.nodes[kept], self.nodes.pop(gone)
            keeper.absorb(other)
            keeper.vm_min_pu = max(keeper.vm_min_pu, other.vm_min_pu)
            keeper.vm_max_pu = min(keeper.vm_max_pu, other.vm_max_pu)
            keeper.edges |= other.edges
            for moved in sorted(other.edges):
                old = self.edges[moved]
                ends = [kept if end == gone else end for end in (old.one, old.other)]
                self.edges[moved] = new = replace(old, one=ends[0], other=ends[1])
                if new.one == new.other:
                    self._remove(moved, inner=False)

    def fold_laterals(self, spread_pu: float) -> None:
        """Merge each end of a feeder that has no source into the node before it.

        Its edge must be safe from overload, and its voltage at full load within `spread_pu` of that
        node's. Its loads can still be shed one by one.
        """
        ends = list(self.nodes)
        while ends:
            bus = ends.pop()
            leaf = self.nodes.get(bus)
            if leaf is None or len(leaf.edges) != 1 or leaf.has_source:
                continue
            (key,) = leaf.edges
            edge = self.edges[key]
            inwards, ratio = (
                (edge.one, edge.ratio) if edge.other == bus else (edge.other, 1 / edge.ratio)
            )
            drawn_mva, fed_mva = leaf.load_mva + leaf.fixed_mva, leaf.infeed_mva - leaf.fixed_mva
            drop_pu, rise_pu = (
                max(squared_drop_pu(edge.z_pu, mva), 0) / (2 * _LOW_VM_PU)
                for mva in (drawn_mva, fed_mva)
            )
            spread = leaf.spread_pu + max(drop_pu, rise_pu)
            if edge.switchable:  # the node keeps the shifted band even if this edge opens
                spread += abs(ratio - 1)
            if (
                spread > spread_pu
                or max(abs(drawn_mva), abs(fed_mva)) > _SAFE_LOADING * edge.limit_mva
                or edge.one_way
                or (edge.switchable and (leaf.has_tied_load or not edge.normally_closed))
            ):
                continue
            self._remove(key, inner=True)
            main = self.nodes[inwards]
            main.absorb(self.nodes.pop(bus))
            main.spread_pu = max(main.spread_pu, spread)
            main.vm_min_pu = max(main.vm_min_pu, (leaf.vm_min_pu + drop_pu) * ratio)
            main.vm_max_pu = min(main.vm_max_pu, (leaf.vm_max_pu - rise_pu) * ratio)
            ends.append(inwards)

    def join_series(self) -> None:
        """Replace two edges through a node that has no load, infeed or source by one."""
        for bus, middle in list(self.nodes.items()):
            if len(middle.edges) != 2 or middle.has_source or middle.load_mva or middle.infeed_mva:
                continue
            keys = sorted(middle.edges)
            pair = [self.edges[key] for key in keys]
            one, other = (edge.one + edge.other - bus for edge in pair)
            if one == other or any(edge.one_way or edge.ratio != 1 for edge in pair):
                continue
            nearer = self.nodes[other if pair[0].switchable and not pair[1].switchable else one]
            if not _is_negligible(middle, nearer, pair[0].z_pu + pair[1].z_pu):
                continue
            for key in keys:
                self._remove(key, inner=False)
            closed = all(edge.closed for edge in pair)
            self.edges[keys[0]] = Edge(
                one=one,
                other=other,
                z_pu=pair[0].z_pu + pair[1].z_pu,
                ratio=1.0,
                limit_mva=min(edge.limit_mva for edge in pair),
                switchable=any(edge.switchable for edge in pair),
                operations=1 if closed else sum(e.operations for e in pair if not e.closed),
                closed=closed,
                normally_closed=all(edge.normally_closed for edge in pair),
                one_way=False,
                branches=pair[0].branches + pair[1].branches,
            )
            self.nodes[one].edges.add(keys[0])
            self.nodes[other].edges.add(keys[0])
            nearer.absorb(self.nodes.pop(bus))

    def zones(self) -> dict[int, int]:
        fixed = ((edge.one, edge.other) for edge in self.edges.values() if not edge.switchable)
        return named_components(self.nodes, fixed)

    def _remove(self, key: int, inner: bool) -> None:
        edge = self.edges.pop(key)
        self.nodes[edge.one].edges.discard(key)
        self.nodes[edge.other].edges.discard(key)
        if inner:
            self.inner_branches += edge.branches


def _is_negligible(middle: MergedNode, nearer: MergedNode, z_pu: complex) -> bool:
    """Whether moving a node's voltage band and fixed demand to its neighbour changes little."""
    return (
        middle.vm_min_pu <= nearer.vm_min_pu + _SAME_BAND_PU
        and middle.vm_max_pu >= nearer.vm_max_pu - _SAME_BAND_PU
        and abs(z_pu * middle.fixed_mva) <= _NEGLIGIBLE_PU
    )
