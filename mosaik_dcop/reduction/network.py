"""The reduced grid on which methods decide, and the way back to the full one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan
from mosaik_dcop.topology.graph import Graph


@dataclass(frozen=True)
class Node:
    name: str
    """The label of its main bus; unique."""
    bus: int
    site: str
    """The site of the communication network at which its agent sits."""
    zone: int
    """Shared by the nodes that fixed edges join: they are live or dark together."""
    vm_min_pu: float
    vm_max_pu: float
    """The band at the main bus that keeps all buses of the node within their limits."""
    fixed_mva: complex
    """Demand that cannot be shed and counts as no service: line charging, iron losses, shunts."""


@dataclass(frozen=True)
class Edge:
    one: int
    other: int
    z_pu: complex
    ratio: float
    """With no load, the voltage at `other` is that at `one` divided by this."""
    limit_mva: float
    """At 1 pu; the limit is one of current, so it scales with the voltage."""
    switchable: bool
    """False: always closed. Fixed edges form no loop."""
    operations: int
    """The switching operations that change it from its present state."""
    closed: bool
    normally_closed: bool
    one_way: bool
    """Power must not flow from `other` to `one`: a regulator, or a switch that would leave that
    side without a phase or a ground."""
    branches: tuple[int, ...]


@dataclass(frozen=True)
class Demand:
    """One load; on a very large grid, several alike at one node."""

    node: int
    loads: tuple[int, ...]
    mva: complex
    priority: float
    critical: float
    switchable: bool
    share: float
    """The share of it that is served now."""


@dataclass(frozen=True)
class Infeed:
    """A node's generation that follows the grid; negative for charging storage. Curtailable."""

    node: int
    infeeds: tuple[int, ...]
    mva: complex


@dataclass(frozen=True)
class Unit:
    """An available source. An external one always forms its island, and has no limits."""

    node: int
    source: int
    name: str
    external: bool
    can_form: bool
    vm_pu: float
    p_min_mw: float
    """Zero, or negative where it can absorb power."""
    p_max_mw: float
    """Its rating less the reserve."""
    q_min_mvar: float
    q_max_mvar: float
    mode: Mode
    own_mva: complex
    """Its output in the normal state; zero for a standby unit."""


@dataclass(frozen=True, eq=False)
class Choice:
    """A method's decision, with an entry for each edge, demand, infeed and unit."""

    closed: np.ndarray
    demand_share: np.ndarray
    infeed_share: np.ndarray
    unit_mode: np.ndarray
    unit_mva: np.ndarray
    """Set-points; NaN leaves a unit at its own. In an island without an external grid, the
    running units share whatever their set-points leave uncovered, within their limits."""


@dataclass(frozen=True, eq=False)
class Network:
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]
    demands: tuple[Demand, ...]
    infeeds: tuple[Infeed, ...]
    units: tuple[Unit, ...]
    node_of_bus: np.ndarray
    """−1 for a bus that is faulted or outside the scope."""
    edge_of_branch: np.ndarray
    """−1 for a branch inside a node, or not usable."""
    inner_branches: np.ndarray
    """The branches inside nodes and meshes, which have no edge. They are closed while live."""
    border_branches: np.ndarray
    """Branches to buses outside the scope. They are opened."""
    model: GridModel
    observation: Observation
    reserve: float

    @cached_property
    def graph(self) -> Graph:
        return Graph.from_pairs(len(self.nodes), ((edge.one, edge.other) for edge in self.edges))

    @cached_property
    def reaches_external_grid(self) -> np.ndarray:
        """Per node, whether some choice of switches joins it to one."""
        part = self.graph.components()
        return np.isin(part, part[[unit.node for unit in self.units if unit.external]])

    @cached_property
    def edge_z_pu(self) -> np.ndarray:
        return np.array([edge.z_pu for edge in self.edges], complex)

    def conducting(self, choice: Choice) -> np.ndarray:
        """Per edge, whether the choice closes it or it cannot open."""
        return choice.closed | np.array([not edge.switchable for edge in self.edges], bool)

    def present_choice(self) -> Choice:
        """The present switches and sources, with all demand and infeed on. A base to change."""
        return Choice(
            closed=np.array([edge.closed for edge in self.edges], bool),
            demand_share=np.ones(len(self.demands)),
            infeed_share=np.ones(len(self.infeeds)),
            unit_mode=np.array([unit.mode for unit in self.units], np.int8),
            unit_mva=np.full(len(self.units), complex(np.nan, np.nan)),
        )

    def live_nodes(self, choice: Choice) -> np.ndarray:
        island = self.graph.components(self.conducting(choice))
        return np.isin(island, island[self._forming_nodes(choice)])

    def _forming_nodes(self, choice: Choice) -> list[int]:
        modes = zip(self.units, choice.unit_mode, strict=True)
        return [unit.node for unit, mode in modes if unit.external or mode == Mode.FORMING]

    def _without_wrong_feeds(self, choice: Choice) -> Choice:
        """To save an operation, a method may leave a one-way switch closed with no load on it."""
        if (phases := self.model.phases) is None:
            return choice
        trees = self.graph.trees(self._forming_nodes(choice), self.conducting(choice))
        closed = choice.closed.copy()
        for node in trees.fed:
            edge = self.edges[position := trees.parent_edge[node]]
            closed[position] &= node == edge.other or phases.can_feed[edge.branches[0]].all()
        return replace(choice, closed=closed)

    def project(self, choice: Choice) -> Plan:
        """The plan for the full grid. Switches between dark nodes are left as they are."""
        choice = self._without_wrong_feeds(choice)
        standing, live = self.observation.plan, self.live_nodes(choice)
        ours = self.node_of_bus >= 0
        load_ours, infeed_ours = ours[self.model.loads.bus], ours[self.model.infeeds.bus]
        load_share = np.where(load_ours, 1.0, standing.load_share)
        for demand, share in zip(self.demands, choice.demand_share, strict=True):
            if live[demand.node]:
                load_share[list(demand.loads)] = _clean(share)
        infeed_share = np.where(infeed_ours, 1.0, standing.infeed_share)
        for infeed, share in zip(self.infeeds, choice.infeed_share, strict=True):
            if live[infeed.node]:
                infeed_share[list(infeed.infeeds)] = _clean(share)
        mode = standing.source_mode.copy()
        p_mw, q_mvar = standing.source_p_mw.copy(), standing.source_q_mvar.copy()
        for unit, asked, mva in zip(self.units, choice.unit_mode, choice.unit_mva, strict=True):
            mode[unit.source] = Mode.FORMING if unit.external else asked * live[unit.node]
            p_mw[unit.source], q_mvar[unit.source] = mva.real, mva.imag
        return replace(
            with_controls_released(self.model, standing, ours),
            switch_closed=self._switch_states(choice.closed, live),
            load_share=load_share,
            load_response=np.where(load_ours, 0.0, standing.load_response),
            infeed_share=infeed_share,
            source_mode=mode,
            source_p_mw=p_mw,
            source_q_mvar=q_mvar,
            reserve=self.reserve,
        )

    def _switch_states(self, edge_closed: np.ndarray, live: np.ndarray) -> np.ndarray:
        model = self.model
        inner_live = live[self.node_of_bus[model.branches.from_bus[self.inner_branches]]]
        to_close = self.inner_branches[inner_live].tolist()
        to_open: list[tuple[int, ...]] = [(branch,) for branch in self.border_branches.tolist()]
        for edge, closed in zip(self.edges, edge_closed, strict=True):
            if live[edge.one] or live[edge.other]:
                if closed or not edge.switchable:
                    to_close += edge.branches
                elif edge.closed:
                    to_open.append(edge.branches)
        states = self.observation.plan.switch_closed | np.isin(model.switches.branch, to_close)
        free = self.observation.conditions.switch_forced < 0
        for branches in to_open:
            on_them = np.isin(model.switches.branch, branches)
            if states[on_them].all() and len(operable := np.flatnonzero(on_them & free)):
                # A tie opens where it normally does.
                states[min(operable, key=model.normal.switch_closed.__getitem__)] = False
        return states


def with_controls_released(model: GridModel, plan: Plan, buses: np.ndarray) -> Plan:
    """The plan, with the regulators and capacitors at these buses left to their own controls."""
    if not (model.controls and len(plan.control_pos)):
        return plan
    return replace(plan, control_pos=np.where(buses[model.controls.bus], np.nan, plan.control_pos))


def site_names(model: GridModel) -> list[str]:
    """Per bus, its site: each zone has one, named after its first bus."""
    _, first, zone = np.unique(model.zones(), return_index=True, return_inverse=True)
    labels = [model.buses.label(bus) for bus in first]
    return [labels[each] for each in zone]


def _clean(share: float) -> float:
    """A share without a solver's rounding errors."""
    return 0.0 if share < 1e-6 else 1.0 if share > 1 - 1e-6 else float(share)
