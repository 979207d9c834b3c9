"""Which buses plan their energy together. Like the reduction, this is worked out centrally."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.controller.communication import NOBODY
from mosaik_dcop.protocol import GridModel, Observation, Outlook, source_buses
from mosaik_dcop.topology.graph import Graph


@dataclass(frozen=True, eq=False)
class Cluster:
    """Pools that are, or after a repair will be, one island. They make one plan."""

    pool_of_bus: np.ndarray
    """−1 outside the cluster."""
    island: np.ndarray
    """As in the market's `MarketTerms`, up to the last period that needs a plan."""


def find_clusters(
    model: GridModel,
    outlook: Outlook,
    seen: Observation,
    group_of_bus: np.ndarray,
    as_switched: np.ndarray,
) -> Iterator[Cluster]:
    """The clusters that have a source with an energy limit.

    A pool is an area that no external grid can reach. In an area that one can, and at the buses
    in `as_switched`, it is a live island as `seen` has it.
    """
    assert model.stores is not None
    one, other, former = model.branches.from_bus, model.branches.to_bus, seen.flow.bus_island
    source_bus = source_buses(model)
    is_external = np.array([source.external for source in model.sources], bool)
    can_talk = (group_of_bus[one] == group_of_bus[other]) & (group_of_bus[one] != NOBODY)
    # A zone has one agent, so it stays whole even while it is faulted.
    inner = model.conducting(np.zeros(len(model.switches), bool))
    areas = np.array([model.parts(usable & can_talk | inner) for usable in outlook.branch_usable])
    has_grid_now = on_grid(model, seen)
    is_fed = np.isin(areas[0], areas[0][has_grid_now])

    is_switched = as_switched | is_fed
    is_split = np.isin(former, former[(former >= 0) & (areas[0] != areas[0][source_bus[former]])])
    label = np.where(is_switched, len(former) + former, areas[0])
    label[(is_switched & ((former < 0) | has_grid_now | is_split)) | (group_of_bus == NOBODY)] = -1
    labels, first_bus, pool_of_bus = np.unique(label, return_index=True, return_inverse=True)

    area = areas[:, first_bus][outlook.epoch].T
    island = np.where(is_switched[first_bus, None] | (labels[:, None] < 0), labels[:, None], area)
    can_form = np.array([source.can_form for source in model.sources], bool)
    has_former, has_grid = np.zeros((2, *island.shape), bool)
    for k in np.flatnonzero(can_form & outlook.source_available.any(axis=1)):
        runs = outlook.source_available[k]
        if is_external[k]:
            has_grid |= runs & (area == areas[outlook.epoch, source_bus[k]])
        else:
            has_former |= runs & (island == island[pool_of_bus[source_bus[k]]])
    island = np.where(has_former & ~(has_grid & ~is_fed[first_bus, None]), island, -1)

    cluster = _joined(island)
    has_limit = ~np.isnan(model.stores.capacity_mwh) & outlook.source_available.any(axis=1)
    for number in np.unique(cluster[pool_of_bus[source_bus[has_limit]]]):
        ours = cluster == number
        if (island[ours, 0] >= 0).any():
            periods = np.flatnonzero((island[ours] >= 0).any(axis=0))[-1] + 1
            renumbered = np.where(ours, np.cumsum(ours) - 1, -1)
            yield Cluster(renumbered[pool_of_bus], island[ours, :periods])


def on_grid(model: GridModel, seen: Observation) -> np.ndarray:
    """Per bus, whether an external grid forms its island."""
    is_external = np.array([*(source.external for source in model.sources), False])
    return is_external[seen.flow.bus_island]


def _joined(island: np.ndarray) -> np.ndarray:
    """Per pool, a number that it shares with all that are ever in its island."""
    pools, _ = np.nonzero(island >= 0)
    _, first, which = np.unique(island[island >= 0], return_index=True, return_inverse=True)
    return Graph(len(island), pools, pools[first[which]]).components()


def outlook_of(model: GridModel, seen: Observation, hours: float, runs: np.ndarray) -> Outlook:
    """The present and its forecast, on the present switches, with the sources that `runs` names."""
    periods = (seen.conditions, *seen.forecast)

    def by_period(field: str) -> np.ndarray:
        return np.array([getattr(each, field).real for each in periods]).T

    available = by_period("source_available") & runs[:, None]
    return Outlook(
        hours=np.full(len(periods), hours),
        days=np.ones(len(periods)),
        load_mw=by_period("load_mva"),
        infeed_mw=by_period("infeed_mva"),
        source_available=available,
        source_p_min_mw=np.where(available, by_period("source_p_min_mw"), 0),
        source_p_max_mw=np.where(available, by_period("source_p_max_mw"), 0),
        source_follows_weather=np.zeros(len(runs), bool),
        epoch=np.zeros(len(periods), int),
        branch_usable=model.conducting(seen.plan.switch_closed)[None],
    )
