"""A quick estimate of the weighted load that can be served while some faults are present.

The external grids feed what the normal switch states reach. Dark buses join them one by one, each
over the branch with most room. What is left forms islands round its largest sources. Loads are
then served by priority, as far as ratings and LinDistFlow's voltages allow. If any is shed, a
second forest is grown without regard to the normal states, and the better one counts. All demand
has the grid's mean power factor, so that one number in MW describes each flow.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mosaik_dcop.compiling import compiled
from mosaik_dcop.plant.protection.zones import Damage
from mosaik_dcop.protocol import GridModel, Mode, Observation, bus_graph, source_buses
from mosaik_dcop.topology.voltage_drop import squared_drop_pu

_SLACK = 1e-9
# numba's cache names the tuples below, and a user's older cache fails to load if one is renamed.


class _GridLinks(NamedTuple):
    """A link is a branch in one direction. Those from bus k are `first[k]` to `first[k + 1]`."""

    first: np.ndarray
    near: np.ndarray
    far: np.ndarray
    branch: np.ndarray
    is_normal: np.ndarray
    is_switched: np.ndarray
    rating_mw: np.ndarray
    drop_per_mw: np.ndarray


class _Units(NamedTuple):
    """The sources, by position; and the order in which they are offered to form an island."""

    bus: np.ndarray
    most_mw: np.ndarray
    vm_squared: np.ndarray
    is_external: np.ndarray
    formers: np.ndarray


class _Needs(NamedTuple):
    """By load, and then by bus."""

    bus: np.ndarray
    mw: np.ndarray
    least_mw: np.ndarray
    priority: np.ndarray
    rank: np.ndarray
    bus_mw: np.ndarray
    infeed_mw: np.ndarray
    vm_min_squared: np.ndarray
    drop_on_grid: np.ndarray
    """The drop that is allowed from an external grid. It makes up for taps and losses."""


class SupplyEstimate:
    def __init__(
        self,
        model: GridModel,
        healthy: Observation,
        stuck: Damage,
        faults: Sequence[Damage],
        ties_and_islands: bool,
    ) -> None:
        """`healthy` has the usual demand, and `faults` the damage that each does by itself."""
        now, loads, limits = healthy.conditions, model.loads, healthy.limits
        demand_mva = now.load_mva * (now.load_mva.real > 0) * (stuck.load_forced != 0)
        total_mva = demand_mva.sum()
        mva_per_mw = complex(1, max(total_mva.imag, 0) / (total_mva.real or 1))
        count, priority = len(model.buses), loads.priority.astype(float)
        bus_mw = np.bincount(loads.bus, demand_mva.real, count).astype(float)
        infeed_mw = np.bincount(model.infeeds.bus, now.infeed_mva.real.clip(0), count).astype(float)

        # The healthy grid serves all its load, whatever this model makes of it.
        normal = model.conducting(model.normal.switch_closed)
        externals = [source.bus for source in model.sources if source.external]
        trees = bus_graph(model).trees(externals, normal)
        drop_per_mw = squared_drop_pu(model.branches.z_pu, mva_per_mw).clip(0)
        flow_mw, drop = trees.subtree_sums(bus_mw - infeed_mw)[trees.fed], np.zeros(count)
        feeds = trees.parent_edge[trees.fed]
        drop[trees.fed] = drop_per_mw[feeds] * flow_mw
        rating_mw = np.minimum(
            model.branches.rating_mva * limits.branch_percent / 100,
            np.sqrt(3) * model.buses.vn_kv[model.branches.to_bus] * limits.branch_pickup_ka,
        ) / abs(mva_per_mw)
        rating_mw[feeds] = np.maximum(rating_mw[feeds], flow_mw)
        vm_pu = np.nan_to_num(healthy.flow.vm_range_pu()[0], nan=1.0)
        allowed = trees.path_sums(drop) + (vm_pu**2 - limits.vm_min_pu**2).clip(0)

        self._demand = _Needs(
            loads.bus.astype(np.int64),
            demand_mva.real.copy(),
            demand_mva.real * loads.least_share,
            priority,
            np.unique(-priority, return_inverse=True)[1].astype(np.int64),
            bus_mw,
            infeed_mw,
            limits.vm_min_pu.astype(float) ** 2,
            allowed,
        )
        self._links = _links(model, stuck.switch_forced, ties_and_islands, rating_mw, drop_per_mw)
        self._units = _units(model, healthy, mva_per_mw.imag, ties_and_islands)
        lost = [np.r_[f.bus_faulted, f.branch_faulted, f.source_failed] for f in faults]
        self._lost_by, self._lost = (each.copy() for each in np.nonzero(lost))
        self._faults, self._items = len(faults), len(lost[0])

    def served_mw(self, present: int) -> float:
        """Bit k of `present` says whether fault k is."""
        bits = np.frombuffer(present.to_bytes(self._faults // 8 + 1, "little"), np.uint8)
        is_out = _taken_out(bits, self._lost_by, self._lost, self._items)
        return _served_mw(self._links, self._units, self._demand, is_out)


def _links(
    model: GridModel,
    forced: np.ndarray,
    may_switch: bool,
    rating_mw: np.ndarray,
    drop_per_mw: np.ndarray,
) -> _GridLinks:
    branches = model.branches
    normal = model.conducting(np.where(forced < 0, model.normal.switch_closed, forced == 1))
    usable = model.conducting(forced != 0) if may_switch else normal
    feeds = np.c_[usable & ~branches.regulator, usable]  # its from-bus, and its to-bus
    branch, end = np.nonzero(feeds & model.phases.can_feed if model.phases else feeds)
    ends = np.c_[branches.from_bus, branches.to_bus].astype(np.int64)
    by_bus = np.argsort(ends[branch, 1 - end], kind="stable")
    branch, end = branch[by_bus], end[by_bus]
    return _GridLinks(
        np.searchsorted(ends[branch, 1 - end], np.arange(len(model.buses) + 1)),
        ends[branch, 1 - end],
        ends[branch, end],
        branch,
        normal[branch],
        np.isin(branch, model.switches.branch[forced < 0]),
        rating_mw[branch],
        drop_per_mw[branch],
    )


def _units(model: GridModel, healthy: Observation, mvar_per_mw: float, may_start: bool) -> _Units:
    now, sources = healthy.conditions, model.sources
    runs = now.source_available & (may_start | (model.normal.source_mode != Mode.OFF))
    is_external = np.array([source.external for source in sources], bool)
    most_mvar = np.array([source.q_max_mvar for source in sources], float)
    most_mw = np.minimum(now.source_p_max_mw, most_mvar / max(mvar_per_mw, _SLACK))
    most_mw = np.where(runs, np.where(is_external, np.inf, most_mw.clip(0, 1e9)), 0.0)
    formers = [k for k in np.argsort(-most_mw, kind="stable") if sources[k].can_form and most_mw[k]]
    buses = source_buses(model).astype(np.int64)
    return _Units(buses, most_mw, now.source_vm_pu**2, is_external, np.array(formers, np.int64))


class _FeedTrees(NamedTuple):
    """By bus. The branch above a root is its source."""

    order: np.ndarray
    parent: np.ndarray
    former: np.ndarray
    """−1 where the bus is dark."""
    rating_mw: np.ndarray
    drop_per_mw: np.ndarray
    flow_mw: np.ndarray
    allowed: np.ndarray
    """The drop from the root to this bus that the bus itself, and all below it, can bear."""


@compiled()
def _taken_out(bits: np.ndarray, lost_by: np.ndarray, lost: np.ndarray, items: int) -> np.ndarray:
    """The buses, the branches and the sources, in one array."""
    is_out = np.zeros(items, np.bool_)
    for k, fault in enumerate(lost_by):
        if bits[fault >> 3] >> (fault & 7) & 1:
            is_out[lost[k]] = True
    return is_out


@compiled()
def _served_mw(links: _GridLinks, units: _Units, demand: _Needs, is_out: np.ndarray) -> float:
    served_mw, sheds = _served_by_forest(links, units, demand, is_out, True)
    if sheds:
        return max(served_mw, _served_by_forest(links, units, demand, is_out, False)[0])
    return served_mw


@compiled()
def _served_by_forest(
    links: _GridLinks, units: _Units, demand: _Needs, is_out: np.ndarray, keeps_normal: bool
) -> tuple[float, bool]:
    """And whether it sheds any load."""
    buses, unit_is_out = len(demand.bus_mw), is_out[len(is_out) - len(units.bus) :]
    given_mw = demand.infeed_mw.copy()
    for unit, bus in enumerate(units.bus):
        if not (unit_is_out[unit] or units.is_external[unit]):
            given_mw[bus] += units.most_mw[unit]
    usable = np.empty(len(links.far), np.bool_)
    for link, far in enumerate(links.far):
        usable[link] = not (is_out[buses + links.branch[link]] or is_out[far])
    forest, live = _grow(links, units, demand, usable, unit_is_out, given_mw, keeps_normal)

    is_strained = np.zeros(len(units.bus), np.bool_)
    for bus in forest.order[:live]:
        is_low = forest.parent[bus] < 0 and forest.allowed[bus] < -_SLACK
        is_strained[forest.former[bus]] |= (
            is_low or forest.flow_mw[bus] > forest.rating_mw[bus] + _SLACK
        )

    # Those trees start again with only their generation, and serve the nearest of a priority first.
    place = np.zeros(buses, np.int64)
    for k in range(live):
        bus = forest.order[k]
        place[bus], forest.flow_mw[bus] = k, -given_mw[bus]
        forest.allowed[bus] = _allowed_drop(units, demand, forest.former[bus], bus)
    _sum_up(forest, live)
    served_mw, sheds, waiting = 0.0, False, []
    for load, bus in enumerate(demand.bus):
        if forest.former[bus] >= 0 and is_strained[forest.former[bus]]:
            waiting.append((demand.rank[load] * buses + place[bus]) * len(demand.bus) + load)
        elif forest.former[bus] >= 0:
            served_mw += demand.mw[load] * demand.priority[load]
    heapq.heapify(waiting)
    while waiting:
        load = heapq.heappop(waiting) % len(demand.bus)
        mw = min(demand.mw[load], _room_mw(forest, demand.bus[load], np.inf, 0.0) + _SLACK)
        sheds |= mw < demand.mw[load]
        if mw > 0 and mw >= demand.least_mw[load]:
            _draw(forest, demand.bus[load], mw)
            served_mw += mw * demand.priority[load]
    return served_mw, sheds


@compiled()
def _grow(
    links: _GridLinks,
    units: _Units,
    demand: _Needs,
    usable: np.ndarray,
    unit_is_out: np.ndarray,
    given_mw: np.ndarray,
    keeps_normal: bool,
) -> tuple[_FeedTrees, int]:
    """The forest with all load on, and how many buses it has. Formers leave `given_mw`."""
    count = len(given_mw)
    order, parent, former = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    rating_mw, drop_per_mw = np.zeros(count), np.zeros(count)
    flow_mw, allowed = np.zeros(count), np.zeros(count)
    forest = _FeedTrees(order, parent, former, rating_mw, drop_per_mw, flow_mw, allowed)
    choices, live, done, waiting = np.empty(len(usable), np.int64), 0, 0, 0

    def add(bus: int, unit: int, link: int) -> None:
        order[live], former[bus], parent[bus] = bus, unit, -1 if link < 0 else links.near[link]
        rating_mw[bus] = units.most_mw[unit] if link < 0 else links.rating_mw[link]
        drop_per_mw[bus] = 0.0 if link < 0 else links.drop_per_mw[link]
        allowed[bus] = _allowed_drop(units, demand, unit, bus)
        if link < 0 and not units.is_external[unit]:
            given_mw[bus] -= units.most_mw[unit]

    for unit in units.formers:
        if units.is_external[unit] and not unit_is_out[unit] and former[units.bus[unit]] < 0:
            add(units.bus[unit], unit, -1)
            live += 1
    while done < live:
        bus, done = order[done], done + 1
        flow_mw[bus] = demand.bus_mw[bus] - given_mw[bus]
        for link in range(links.first[bus], links.first[bus + 1]):
            if usable[link] and former[links.far[link]] < 0:
                if links.is_normal[link] and (keeps_normal or not links.is_switched[link]):
                    add(links.far[link], former[bus], link)
                    live += 1
                else:
                    choices[waiting], waiting = link, waiting + 1
    _sum_up(forest, live)

    next_former = 0
    while True:
        while done < live:
            bus, done = order[done], done + 1
            _draw(forest, bus, demand.bus_mw[bus] - given_mw[bus])
            for link in range(links.first[bus], links.first[bus + 1]):
                if usable[link] and former[links.far[link]] < 0:
                    if links.is_switched[link]:
                        choices[waiting], waiting = link, waiting + 1
                    else:
                        add(links.far[link], former[bus], link)
                        live += 1
        waiting, link = _best_link(links, forest, choices[:waiting])
        if link >= 0:
            add(links.far[link], former[links.near[link]], link)
            live += 1
        elif next_former == len(units.formers):
            return forest, live
        else:
            unit, next_former = units.formers[next_former], next_former + 1
            if not unit_is_out[unit] and former[units.bus[unit]] < 0:
                add(units.bus[unit], unit, -1)
                live += 1


@compiled()
def _best_link(links: _GridLinks, forest: _FeedTrees, choices: np.ndarray) -> tuple[int, int]:
    """Keep the choices that lead to a dark bus. Returns their count, and the one with most room."""
    kept, best, most_mw = 0, -1, -np.inf
    for link in choices:
        if forest.former[links.far[link]] < 0:
            choices[kept], kept = link, kept + 1
            near = links.near[link]
            room_mw = _room_mw(forest, near, links.rating_mw[link], links.drop_per_mw[link])
            if best < 0 or room_mw > most_mw:
                best, most_mw = link, room_mw
    return kept, best


@compiled()
def _allowed_drop(units: _Units, demand: _Needs, former: int, bus: int) -> float:
    if units.is_external[former]:
        return demand.drop_on_grid[bus]
    return units.vm_squared[former] - demand.vm_min_squared[bus]


@compiled()
def _sum_up(forest: _FeedTrees, live: int) -> None:
    """From each bus's own flow and allowed drop to those with all below it."""
    for k in range(live - 1, -1, -1):
        bus = forest.order[k]
        above = forest.parent[bus]
        if above >= 0:
            forest.flow_mw[above] += forest.flow_mw[bus]
            left = forest.allowed[bus] - forest.drop_per_mw[bus] * forest.flow_mw[bus]
            forest.allowed[above] = min(forest.allowed[above], left)


@compiled()
def _draw(forest: _FeedTrees, bus: int, mw: float) -> None:
    while bus >= 0:
        forest.flow_mw[bus] += mw
        left = forest.allowed[bus] - forest.drop_per_mw[bus] * forest.flow_mw[bus]
        bus = forest.parent[bus]
        if bus >= 0:
            forest.allowed[bus] = min(forest.allowed[bus], left)


@compiled()
def _room_mw(forest: _FeedTrees, bus: int, rating_mw: float, drop_per_mw: float) -> float:
    """What more can be drawn at a bus, through a branch with this rating and drop."""
    drop, per_mw, above = 0.0, drop_per_mw, bus
    while above >= 0:
        drop += forest.drop_per_mw[above] * forest.flow_mw[above]
        per_mw += forest.drop_per_mw[above]
        above = forest.parent[above]
    room_mw = rating_mw
    while bus >= 0:
        room_mw = min(room_mw, forest.rating_mw[bus] - forest.flow_mw[bus])
        spare = forest.allowed[bus] - drop + _SLACK * 1e-3
        if per_mw > _SLACK and room_mw * per_mw > spare:
            room_mw = spare / per_mw
        drop -= forest.drop_per_mw[bus] * forest.flow_mw[bus]
        per_mw -= forest.drop_per_mw[bus] + drop_per_mw
        bus, drop_per_mw = forest.parent[bus], 0.0
    return room_mw
