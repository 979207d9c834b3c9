"""What a load is worth to the energy plan where loads without a switch lie on the way to others.

Such a load is on whenever its zone is, so a zone beyond it needs it on too. The market knows no
lines, and gets that order as priorities.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mosaik_dcop.protocol import GridModel, Mode, Observation, Outlook
from mosaik_dcop.topology.graph import Graph
from mosaik_dcop.topology.trees import Trees

_PER_ZONE = 1e-4
"""Among equals, a zone nearer to the source is worth this much more."""


class Reach(NamedTuple):
    load_priority: np.ndarray
    part_of_bus: np.ndarray
    """A source that is not worth the way to it plans for a part of its own."""


def find_reach(model: GridModel, outlook: Outlook, seen: Observation) -> Reach:
    """Loads on the way to the first priority, or to a supply that is worth it, become first."""
    loads = model.loads
    if loads.switchable.all():
        return Reach(loads.priority, np.zeros(len(model.buses), int))
    zone, demand_mwh = model.zones(), outlook.load_mw.clip(0) @ outlook.hours
    at, first = zone[loads.bus], loads.priority.max()
    tied_mwh, worth = (
        np.bincount(at, each * ~loads.switchable, zone.max() + 1)
        for each in (demand_mwh, demand_mwh * loads.priority)
    )
    one, other = zone[model.branches.from_bus], zone[model.branches.to_bus]
    graph, joins = Graph(len(tied_mwh), one, other), outlook.branch_usable[0] & (one != other)
    length = np.where(joins, tied_mwh[one] + tied_mwh[other] + 1e-9, np.inf)
    formers, area = zone[_former_buses(model, outlook, seen)], graph.components(joins)
    roots = [*dict(zip(area[formers], formers, strict=True)).values()]
    trees = graph.shortest_paths(np.array(roots, int), length)

    is_first = (loads.priority == first) & (loads.priority.min() < first)
    needed = {k for each in at[is_first] for k in (*trees.path_up(each), trees.root[each])} - {-1}
    joined = {*needed, *roots}
    for bus, most_mwh in _supplies(model, outlook, seen):
        path = [k for k in trees.path_up(zone[bus]) if k not in joined]
        if most_mwh > tied_mwh[path].sum():
            joined.update(path)
    needed |= {k for k in joined if trees.root[k] in needed}
    apart = sorted({*formers} - joined)
    trees = graph.shortest_paths(np.array([*joined, *apart], int), length)

    density = _densities(trees, worth, tied_mwh)[at]
    priority = np.where(np.isinf(density) | loads.switchable, loads.priority, density)
    priority = np.minimum(priority, np.minimum(density, 0.99 * first))
    is_first |= ~loads.switchable & np.isin(at, [*needed])
    part = np.where(np.isin(trees.root, apart), trees.root + 1, 0)
    return Reach(np.where(is_first, first, priority), part[zone])


def _former_buses(model: GridModel, outlook: Outlook, seen: Observation) -> list[int]:
    """Of the sources that can form an island now; last the one that the market would choose."""
    high_mw, forms = outlook.source_p_max_mw[:, 0], seen.plan.source_mode == Mode.FORMING
    able = [k for k, s in enumerate(model.sources) if s.can_form and outlook.source_available[k, 0]]
    able.sort(key=lambda k: (high_mw[k] > 0, forms[k], high_mw[k] - outlook.source_p_min_mw[k, 0]))
    return [model.sources[k].bus for k in able]


def _densities(trees: Trees, worth: np.ndarray, tied_mwh: np.ndarray) -> np.ndarray:
    """Per zone, the best worth per MWh of it and zones beyond, but no more than its parent's."""
    density = np.full(len(worth), np.inf)
    beyond: dict[int, list[tuple[float, float, float]]] = defaultdict(list)
    for zone in reversed(trees.order):
        ours, mwh = worth[zone], tied_mwh[zone]
        for _, more, more_mwh in sorted(beyond[zone], reverse=True):
            if not mwh or more / more_mwh > ours / mwh:
                ours, mwh = ours + more, mwh + more_mwh
        if mwh:
            density[zone] = ours / mwh if tied_mwh[zone] else np.inf
            beyond[trees.parent[zone]].append((ours / mwh, ours, mwh))
    for zone in trees.fed:
        density[zone] = min(density[zone], density[trees.parent[zone]] * (1 - _PER_ZONE))
    return density


def _supplies(model: GridModel, outlook: Outlook, seen: Observation) -> Iterator[tuple[int, float]]:
    """The bus of each source and infeed, and the most that it could give."""
    assert model.stores is not None
    held_mwh = model.stores.efficiency * seen.conditions.source_stored_mwh
    usable_mwh = np.fmin(outlook.source_p_max_mw @ outlook.hours, held_mwh)
    yield from zip((source.bus for source in model.sources), usable_mwh, strict=True)
    yield from zip(model.infeeds.bus, outlook.infeed_mw @ outlook.hours, strict=True)
