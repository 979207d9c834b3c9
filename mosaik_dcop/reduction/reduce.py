"""Reduce the grid to what a method has to decide on (Kimble et al. 2017, section 4.2)."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mosaik_dcop.protocol import GridModel, Mode, Observation
from mosaik_dcop.reduction.contraction import Contraction, MergedNode
from mosaik_dcop.reduction.network import Demand, Edge, Infeed, Network, Node, Unit, site_names

_FINE_SPREAD_PU = 0.001
# Past this size, whole low-voltage grids fold into their feeder and their loads are bundled.
_LARGE_NODES = 600
_COARSE_SPREAD_PU = 0.06
_BUNDLE_SHARES = (0.5, 0.75, 0.875)


def reduce_grid(
    model: GridModel,
    observation: Observation,
    scope: np.ndarray,
    reserve: float,
    simplify: bool = True,
) -> Network:
    """The network of the unfaulted buses in `scope`. Without `simplify`, each of them is a node."""
    conditions, branches = observation.conditions, model.branches
    sound_bus = model.buses.in_service & ~conditions.bus_faulted
    usable = model.conducting(conditions.switch_forced != 0) & ~conditions.branch_faulted
    usable &= sound_bus[branches.from_bus] & sound_bus[branches.to_bus]
    if model.phases:
        usable &= model.phases.can_feed.any(axis=1)
    ours = scope[branches.from_bus], scope[branches.to_bus]
    inside = usable & ours[0] & ours[1]
    sources = [
        position
        for position, source in enumerate(model.sources)
        if conditions.source_available[position] and scope[source.bus]
    ]
    graph = Contraction(
        _bus_nodes(model, observation, sound_bus & scope, inside, sources),
        _edges(model, observation, inside),
    )
    externals = [model.sources[each].bus for each in sources if model.sources[each].external]
    redundant_grids = graph.open_meshes(externals)
    is_large = False
    if simplify:
        graph.merge_fixed(_largest_flow_mva(observation))
        graph.fold_laterals(_FINE_SPREAD_PU)
        graph.join_series()
        if is_large := len(graph.nodes) > _LARGE_NODES:
            graph.fold_laterals(_COARSE_SPREAD_PU)
            graph.join_series()
    node_of_bus, edge_of_branch = np.full(len(model.buses), -1), np.full(len(branches), -1)
    for position, node in enumerate(graph.nodes.values()):
        node_of_bus[node.buses] = position
    edges = tuple(
        replace(edge, one=int(node_of_bus[edge.one]), other=int(node_of_bus[edge.other]))
        for _, edge in sorted(graph.edges.items())
    )
    for position, edge in enumerate(edges):
        edge_of_branch[list(edge.branches)] = position
    sites, zones = site_names(model), graph.zones()
    return Network(
        nodes=tuple(
            Node(
                model.buses.label(bus),
                bus,
                sites[bus],
                zones[bus],
                c.vm_min_pu,
                c.vm_max_pu,
                c.fixed_mva,
            )
            for bus, c in graph.nodes.items()
        ),
        edges=edges,
        demands=tuple(_demands(model, observation, node_of_bus, bundle=is_large)),
        infeeds=tuple(_infeeds(model, observation, node_of_bus)),
        units=tuple(_units(model, observation, node_of_bus, sources, redundant_grids, reserve)),
        node_of_bus=node_of_bus,
        edge_of_branch=edge_of_branch,
        inner_branches=np.array(graph.inner_branches, int),
        border_branches=np.flatnonzero(usable & (ours[0] != ours[1])),
        model=model,
        observation=observation,
        reserve=reserve,
    )


def _largest_flow_mva(observation: Observation) -> float:
    conditions = observation.conditions
    return float(np.abs(conditions.load_mva).sum() + np.abs(conditions.infeed_mva).sum())


def _load_roles(
    model: GridModel, observation: Observation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per load: its demand if connected, whether that is positive, and whether it cannot be
    shed."""
    conditions = observation.conditions
    demand_mva = conditions.load_mva * (conditions.load_forced != 0)
    return demand_mva, demand_mva.real > 0, ~model.loads.switchable | (conditions.load_forced == 1)


def _bus_nodes(
    model: GridModel,
    observation: Observation,
    buses: np.ndarray,
    inside: np.ndarray,
    sources: list[int],
) -> dict[int, MergedNode]:
    def per_bus(at: np.ndarray, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(model.buses), complex)
        np.add.at(total, at, values)
        return total

    branches, limits = model.branches, observation.limits
    demand_mva, has_worth, is_tied = _load_roles(model, observation)
    infeed_mva = observation.conditions.infeed_mva
    # The network's taps are fixed. Until the meters say otherwise, it may count on the regulators.
    regulated_pu = model.controls.reach_pu if model.controls else 0
    half_shunt_mva = branches.shunt_mva * inside / 2
    fixed_mva = model.buses.fixed_mva + per_bus(model.loads.bus, demand_mva * ~has_worth)
    fixed_mva += per_bus(branches.from_bus, half_shunt_mva) + per_bus(
        branches.to_bus, half_shunt_mva
    )
    columns = (
        np.maximum(limits.vm_min_pu - regulated_pu, 0),
        limits.vm_max_pu + regulated_pu,
        fixed_mva,
        per_bus(model.loads.bus, demand_mva * has_worth)
        - per_bus(model.infeeds.bus, infeed_mva * (infeed_mva.real < 0)),
        per_bus(model.infeeds.bus, infeed_mva * (infeed_mva.real >= 0)),
        np.isin(np.arange(len(buses)), [model.sources[each].bus for each in sources]),
        per_bus(model.loads.bus, is_tied & has_worth) != 0,
    )
    rows = zip(np.flatnonzero(buses).tolist(), *(c[buses].tolist() for c in columns), strict=True)
    return {bus: MergedNode([bus], *values) for bus, *values in rows}


def _edges(model: GridModel, observation: Observation, inside: np.ndarray) -> dict[int, Edge]:
    branches, limits = model.branches, observation.limits

    def count(which: np.ndarray) -> np.ndarray:
        return np.bincount(model.switches.branch[which], minlength=len(branches))

    open_now = count(~observation.plan.switch_closed)
    pickup_mva = np.sqrt(3) * model.buses.vn_kv[branches.to_bus] * limits.branch_pickup_ka
    columns = (
        branches.from_bus,
        branches.to_bus,
        branches.z_pu,
        branches.ratio,
        np.minimum(branches.rating_mva * limits.branch_percent / 100, pickup_mva),
        count(observation.conditions.switch_forced < 0) > 0,
        np.maximum(open_now, 1),
        open_now == 0,
        model.conducting(model.normal.switch_closed),
        branches.regulator,
    )
    rows = zip(np.flatnonzero(inside).tolist(), *(c[inside].tolist() for c in columns), strict=True)
    edges = {branch: Edge(*values, branches=(branch,)) for branch, *values in rows}  # type: ignore[misc]
    if phases := model.phases:
        for branch in np.flatnonzero(inside & ~phases.can_feed.all(axis=1)).tolist():
            edge = edges[branch]
            ends = (edge.one, edge.other) if phases.can_feed[branch, 1] else (edge.other, edge.one)
            edges[branch] = replace(edge, one=ends[0], other=ends[1], one_way=True)
    return edges


def _demands(
    model: GridModel, observation: Observation, node_of_bus: np.ndarray, bundle: bool
) -> Iterator[Demand]:
    loads = model.loads
    demand_mva, has_worth, is_tied = _load_roles(model, observation)
    served = observation.plan.load_share * (observation.flow.bus_island[loads.bus] >= 0)
    alike, least_share = defaultdict(list), loads.least_share
    for load in np.flatnonzero(has_worth & (node_of_bus[loads.bus] >= 0)).tolist():
        terms = float(loads.priority[load]), float(least_share[load]), not is_tied[load]
        alike[int(node_of_bus[loads.bus[load]]), terms].append(load)
    for (node, terms), members in alike.items():
        bundles = [[load] for load in members]
        if bundle and len(members) > len(_BUNDLE_SHARES) + 1:
            # Halving sizes let a few bundles add up to many different shares.
            running_mw = np.cumsum(demand_mva.real[members])
            cuts = np.searchsorted(running_mw, running_mw[-1] * np.array(_BUNDLE_SHARES))
            bundles = [part.tolist() for part in np.split(np.array(members), cuts) if len(part)]
        for part in bundles:
            yield Demand(
                node,
                tuple(part),
                complex(demand_mva[part].sum()),
                *terms,
                float(served[part].mean()),
            )


def _infeeds(
    model: GridModel, observation: Observation, node_of_bus: np.ndarray
) -> Iterator[Infeed]:
    infeed_mva, node = observation.conditions.infeed_mva, node_of_bus[model.infeeds.bus]
    together = defaultdict(list)
    for infeed in np.flatnonzero((infeed_mva != 0) & (node >= 0)).tolist():
        together[int(node[infeed]), infeed_mva[infeed].real < 0].append(infeed)
    for (at, _), members in together.items():
        yield Infeed(at, tuple(members), complex(infeed_mva[members].sum()))


def _can_form(model: GridModel, observation: Observation, sources: list[int]) -> dict[int, bool]:
    """An empty store forms an island only where no source with power is in reach."""
    now, can_form = observation.conditions, {k: model.sources[k].can_form for k in sources}
    if empty := [k for k in sources if can_form[k] and now.source_p_max_mw[k] <= 0]:
        area = model.parts(model.conducting(now.switch_forced != 0) & ~now.branch_faulted)
        supplied = {area[model.sources[k].bus] for k in sources if can_form[k] and k not in empty}
        can_form |= {k: area[model.sources[k].bus] not in supplied for k in empty}
    return can_form


def _units(
    model: GridModel,
    observation: Observation,
    node_of_bus: np.ndarray,
    sources: list[int],
    redundant_grids: set[int],
    reserve: float,
) -> Iterator[Unit]:
    conditions, fed_nodes = observation.conditions, set()
    can_form = _can_form(model, observation, sources)
    for position in sources:
        source = model.sources[position]
        node = int(node_of_bus[source.bus])
        if source.external:
            if source.bus in redundant_grids or node in fed_nodes:
                continue
            fed_nodes.add(node)
            limits = -np.inf, np.inf, -np.inf, np.inf
        else:
            limits = (
                min(float(conditions.source_p_min_mw[position]), 0.0),
                float(conditions.source_p_max_mw[position]) * (1 - reserve),
                # The network's capacitors are on. What a unit cannot absorb may be switched off.
                source.q_min_mvar - (model.controls.capacitors_mvar if model.controls else 0),
                source.q_max_mvar,
            )
        runs_normally = model.normal.source_mode[position] != Mode.OFF
        yield Unit(
            node,
            position,
            source.name,
            source.external,
            can_form[position],
            float(conditions.source_vm_pu[position]),
            *limits,
            mode=Mode(observation.plan.source_mode[position]),
            own_mva=complex(conditions.source_own_mva[position] * runs_normally),
        )
