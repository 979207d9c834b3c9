"""The areas of a damaged grid: sets of buses that switching could join."""

from functools import cached_property

import numpy as np

from mosaik_dcop.controller.briefing.followers import Followers
from mosaik_dcop.protocol import GridModel, Mode, Observation, source_buses


class Areas:
    def __init__(self, model: GridModel, seen: Observation) -> None:
        self._model, self._seen, now = model, seen, seen.conditions
        self.of_bus = model.parts(model.conducting(now.switch_forced != 0) & ~now.branch_faulted)
        self._of_source = self.of_bus[source_buses(model)]
        self._is_external = np.array([source.external for source in model.sources], bool)

    def total(self, by_source: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """Per bus, the sum over the available sources of its area."""
        total, available = np.zeros(self.of_bus.max() + 1), self._seen.conditions.source_available
        combine.at(total, self._of_source[available], by_source[available])
        return total[self.of_bus]

    def pooled(self, wanted: np.ndarray, reserve: float) -> Followers | None:
        """One leader in each area off the grid that has several sources, one of them `wanted`.

        The others offer the share of their ratings at which all would meet the demand.
        """
        model, now = self._model, self._seen.conditions
        rating_mw, forms = now.source_p_max_mw * (1 - reserve), self._seen.plan.source_mode
        leader, output_mw = np.full(len(rating_mw), -1), np.zeros(len(rating_mw))
        for area in np.unique(self._of_source[wanted & now.source_available]):
            ours = np.flatnonzero((self._of_source == area) & now.source_available)
            able = [k for k in ours if model.sources[k].can_form and rating_mw[k] > 0]
            if len(able) < 2 or self._is_external[ours].any() or np.isinf(rating_mw[ours]).any():
                continue
            leader[ours] = max(able, key=lambda k: (forms[k] == Mode.FORMING, rating_mw[k]))
            share = 1.05 * self._net_demand_mw[area] / rating_mw[ours].sum()
            output_mw[ours] = rating_mw[ours] * np.clip(share, 0, 1)
        return Followers(model, leader, output_mw) if (leader >= 0).any() else None

    @cached_property
    def _net_demand_mw(self) -> np.ndarray:
        model, now, count = self._model, self._seen.conditions, self.of_bus.max() + 1
        demand_mw = np.bincount(self.of_bus[model.loads.bus], now.load_mva.real, count)
        return demand_mw - np.bincount(self.of_bus[model.infeeds.bus], now.infeed_mva.real, count)
