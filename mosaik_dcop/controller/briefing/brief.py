"""Limits that the controller sets a method. The method sees them as facts of the grid."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.briefing.followers import Followers
from mosaik_dcop.protocol import Conditions, GridModel, Observation, Plan


@dataclass(frozen=True, eq=False)
class Brief:
    load_most: np.ndarray
    """The most of each load that may be served. A load with none looks stuck open."""
    priority: np.ndarray
    source_range_mw: np.ndarray | None = None
    """[(least, most), source], in this step; NaN leaves a source its own."""
    followers: Followers | None = None

    def model(self, model: GridModel) -> GridModel:
        loads = model.loads
        if self.priority is not loads.priority or self._is_partial:
            least_share = np.minimum(loads.least_share / self._scale, 1)
            model = replace(
                model, loads=replace(loads, priority=self.priority, critical=least_share)
            )
        return self.followers.model(model) if self.followers else model

    def view(self, seen: Observation) -> Observation:
        if self.load_most.min(initial=1) < 1 or self.source_range_mw is not None:
            share = np.minimum(seen.plan.load_share, self.load_most) / self._scale
            seen = replace(
                seen,
                conditions=self._limited(seen.conditions),
                plan=replace(seen.plan, load_share=share),
                forecast=tuple(map(self._limited, seen.forecast)),
            )
        return self.followers.view(seen) if self.followers else seen

    def plan(self, viewed: Plan) -> Plan:
        """A plan that was made for the view, as one for the grid."""
        plan = self.followers.plan(viewed) if self.followers else viewed
        if self.load_most.min(initial=1) == 1:
            return plan
        return replace(plan, load_share=plan.load_share * self.load_most)

    def within(self, plan: Plan) -> Plan:
        """A plan for the grid, without the load that may not be served."""
        if (plan.load_share <= self.load_most).all():
            return plan
        return replace(plan, load_share=np.minimum(plan.load_share, self.load_most))

    def allows(self, model: GridModel, seen: Observation) -> bool:
        """Whether a state takes no more, of loads and sources, than it may."""
        most_mw = np.nan if self.source_range_mw is None else self.source_range_mw[1]
        is_over = (seen.flow.source_mva.real > most_mw).any()
        return bool((served_share(model, seen) <= self.load_most + 1e-9).all() and not is_over)

    def worth_mw(self, seen: Observation, load_share: np.ndarray) -> float:
        demand_mw = np.maximum(seen.conditions.load_mva.real, 0)
        return float(self.priority @ (demand_mw * np.minimum(load_share, self.load_most)))

    @property
    def _is_partial(self) -> bool:
        return bool((self._scale < 1).any())

    @property
    def _scale(self) -> np.ndarray:
        return np.where(self.load_most > 0, self.load_most, 1)

    def _limited(self, conditions: Conditions) -> Conditions:
        is_free = conditions.load_forced < 0
        conditions = replace(
            conditions,
            load_mva=conditions.load_mva * self._scale,
            load_forced=np.where(is_free & (self.load_most == 0), 0, conditions.load_forced),
        )
        if self.source_range_mw is None:
            return conditions
        high_mw = np.fmin(conditions.source_p_max_mw, self.source_range_mw[1])
        low_mw = np.fmax(conditions.source_p_min_mw, self.source_range_mw[0])
        return replace(
            conditions, source_p_min_mw=np.minimum(low_mw, high_mw), source_p_max_mw=high_mw
        )
