"""Schedule an island's stores over the horizon, ahead of the dispatch of the present period.

The paper's model has no state of charge. So the agents first agree on prices for every period in
the market of the energy plan, and each store then bids its plan's first period as a cost.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mosaik_dcop.agents import Links, Traffic
from mosaik_dcop.controller.energy.pools import Cluster, outlook_of
from mosaik_dcop.controller.energy.schedule import EnergySchedule
from mosaik_dcop.controller.energy.sites import Sites, firm_loads
from mosaik_dcop.market import MarketTerms
from mosaik_dcop.methods.dispatch.loop.costs import costs_of, curves_of, is_store, slopes_per_mwh
from mosaik_dcop.methods.dispatch.loop.island import DispatchIsland
from mosaik_dcop.protocol import GridModel, Observation, Plan

_GIVE = 0.05
"""A store leaves its plan by this share of its range where the price is twice the planned one."""


class StoreScheduler:
    def __init__(self, model: GridModel, interval_s: float) -> None:
        self._model, self._hours = model, interval_s / 3600
        self._is_bare_row = np.array(
            [source.table == "storage" and source.cost is None for source in model.sources], bool
        )
        self._keeps_profile = self._is_bare_row & ~is_store(model)

    @cached_property
    def _sites(self) -> Sites:
        return Sites(self._model)

    def keep_profile(self, seen: Observation) -> np.ndarray:
        """Per source, whether it is a storage row with no cost that has an output of its own."""
        for each in (seen.conditions, *seen.forecast):
            self._keeps_profile |= self._is_bare_row & (each.source_own_mva.real != 0)
        return self._keeps_profile

    def schedule(
        self, island: DispatchIsland, seen: Observation, base: Plan, links: Links
    ) -> tuple[DispatchIsland, Traffic]:
        """The island with a cost for each store, and the messages that this took."""
        model, stores = self._model, is_store(self._model)[island.sources]
        # Off the grid, an energy plan has set the stores' outputs already.
        if not stores.any() or (model.rationing and not model.sources[island.former].external):
            return island, Traffic()
        periods, inside = (seen.conditions, *seen.forecast), seen.flow.bus_island == island.former
        moves = np.isin(np.arange(len(model.sources)), island.sources)
        outlook = outlook_of(model, seen, self._hours, moves)
        costs = np.stack([costs_of(model, each) for each in periods], axis=1)
        # The market knows no curves.
        costs[..., 1] += [[slopes_per_mwh(c).mean()] for c in curves_of(model, seen.conditions)]
        is_unpriced = is_store(model) & ~costs.any(axis=(1, 2))
        own_mw = np.array([each.source_own_mva.real for each in periods]).T
        made_mw = np.nan_to_num(seen.flow.source_mva.real)[:, None]
        stakes = replace(
            firm_loads(model, base.load_share, base.reserve),
            source_price_per_mwh={k: costs[k, :, 1] for k in np.flatnonzero(~is_unpriced).tolist()},
            source_c2=dict(enumerate(costs[:, 0, 2].clip(0))),
            source_fixed_mw=(made_mw + own_mw - own_mw[:, :1]) * ~moves[:, None],
        )
        cluster = Cluster(inside - 1, np.zeros((1, len(periods)), int))
        terms = MarketTerms(outlook.hours, outlook.days, cluster.island, by_cost=True)
        plan = EnergySchedule(model, seen)
        traffic = self._sites.clear(cluster, terms, outlook, seen, stakes, links, plan)

        dearest = abs(costs[moves & ~is_unpriced, :, 1]).max(initial=0) or 1.0
        price = np.clip(plan.bus_price_per_mwh[inside][0], -2 * dearest, 2 * dearest)
        cost, range_mw = island.cost.copy(), (island.high_mw - island.low_mw)[:, 0]
        for at in np.flatnonzero(stores):
            planned_mw = plan.source_mw[island.sources[at]]
            c2 = dearest / (2 * _GIVE * max(range_mw[at], island.step_mw))
            cost[at] = c2 * planned_mw**2, price - 2 * c2 * planned_mw, c2, 0, 0
        curves = [() if is_one else c for c, is_one in zip(island.curves, stores, strict=True)]
        return replace(island, cost=cost, curves=curves, is_steered=stores), traffic
