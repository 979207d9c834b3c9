"""The first period of the agents' energy plan: as a plan for the grid, and as a method's brief."""

from dataclasses import replace

import numpy as np
from networkx.utils import UnionFind

from mosaik_dcop.agents import Traffic
from mosaik_dcop.controller.briefing.brief import Brief
from mosaik_dcop.controller.briefing.followers import Followers
from mosaik_dcop.protocol import EnergyPlan, GridModel, Mode, Observation, Plan, source_buses

_LEEWAY = 0.05
"""A method may have the sources exceed the plan by this share of the load, for its losses."""
_UNWANTED_WORTH = 1e-3
_IDLE_SHARE = 2e-3
"""A source's output counts as none below this share of what it could make."""


class EnergySchedule:
    """Its arrays hold only where `covers` is true."""

    def __init__(self, model: GridModel, seen: Observation) -> None:
        self._model, self._now = model, seen.conditions
        self._source_bus = source_buses(model)
        self.pool_of_bus = np.full(len(model.buses), -1)
        self.bus_price_per_mwh, self.bus_horizon_h = np.full((2, len(model.buses)), np.nan)
        self.load_share, self.infeed_share = np.ones(len(model.loads)), np.ones(len(model.infeeds))
        self.source_mw = np.zeros(len(model.sources))
        self.forms, self.runs = np.zeros((2, len(model.sources)), bool)
        self.traffic, self.notes = Traffic(), list[str]()

    @property
    def covers(self) -> np.ndarray:
        """Per bus."""
        return self.pool_of_bus >= 0

    def leave(self, buses: np.ndarray) -> None:
        """Decide nothing at these buses, which must be whole pools."""
        self.pool_of_bus[buses], self.bus_price_per_mwh[buses] = -1, np.nan
        for by_source in (self.runs, self.forms, self.source_mw):
            by_source[buses[self._source_bus]] = 0
        self.load_share[buses[self._model.loads.bus]] = 1
        self.infeed_share[buses[self._model.infeeds.bus]] = 1

    def energy_plan(self) -> EnergyPlan | None:
        return EnergyPlan(self.bus_price_per_mwh, self.bus_horizon_h) if self.covers.any() else None

    def on(self, base: Plan) -> Plan | None:
        """`base` with this schedule's loads and sources. None if its switches do not allow that."""
        model, covers, leader = self._model, self.covers, self._leaders()
        part = model.parts(model.conducting(base.switch_closed))
        live = np.isin(part, part[self._source_bus[leader[leader >= 0]]])
        load_ours, source_ours = covers[model.loads.bus], covers[self._source_bus]
        has_demand = self._now.load_mva.real > 0
        needed = np.r_[
            model.loads.bus[has_demand & (self.load_share > 0)],
            model.infeeds.bus[self._now.infeed_mva.real * self.infeed_share > 0],
            self._source_bus[self._is_active()],
        ]
        is_used = np.isin(self.pool_of_bus, self.pool_of_bus[self._source_bus[leader >= 0]])
        unwanted = model.loads.bus[has_demand & ~model.loads.switchable & (self.load_share == 0)]
        if (is_used & ~live)[needed].any() or live[unwanted].any() or (live & ~covers).any():
            return None
        runs = (leader >= 0) & live[self._source_bus]
        mode = runs * np.where(self.forms, Mode.FORMING, Mode.FOLLOWING)
        return replace(
            base,
            load_share=np.where(load_ours, self.load_share, base.load_share),
            load_response=np.where(load_ours, 0.0, base.load_response),
            infeed_share=np.where(covers[model.infeeds.bus], self.infeed_share, base.infeed_share),
            source_mode=np.where(source_ours, mode, base.source_mode).astype(np.int8),
            source_p_mw=np.where(source_ours, self.source_mw * self._is_active(), base.source_p_mw),
            source_q_mvar=np.where(source_ours, 0.0, base.source_q_mvar),
        )

    def reclosed(self, plan: Plan, standing: Plan) -> Plan:
        """`plan` without its needless openings. What is dark now may be wanted in a later step."""
        model, branches = self._model, self._model.branches
        part = model.parts(model.conducting(plan.switch_closed))
        joined = UnionFind()
        joined.union(*part[self._source_bus[plan.source_mode == Mode.FORMING]])
        joined.union(*part[model.loads.bus[~model.loads.switchable]], *part[~self.covers])
        opened = model.conducting(standing.switch_closed) & ~model.conducting(plan.switch_closed)
        opened &= self.covers[branches.from_bus] & self.covers[branches.to_bus]
        closed = plan.switch_closed.copy()
        for branch in np.flatnonzero(opened):
            ends = part[branches.from_bus[branch]], part[branches.to_bus[branch]]
            if joined[ends[0]] != joined[ends[1]]:
                joined.union(*ends)
                closed[model.switches.branch == branch] = True
        return replace(plan, switch_closed=closed)

    def briefs(self, brief: Brief, reserve: float) -> list[Brief]:
        """What to ask of a method: the scheduled loads from the scheduled sources, or else any."""
        loads, leader, leeway_mw = self._model.loads, self._leaders(), self._leeway_mw()
        is_free, ours = loads.switchable & (self._now.load_forced < 0), self.covers[loads.bus]
        # A load with no switch can be shed only with its zone, so only the sources can limit it.
        is_unwanted = ours & (self.load_share == 0)
        loads_only = replace(
            brief,
            load_most=np.where(ours & is_free, self.load_share, brief.load_most),
            priority=brief.priority * np.where(is_unwanted, _UNWANTED_WORTH, 1),
        )
        output_mw = self.source_mw * self._is_active()
        range_mw = np.array([-leeway_mw, (output_mw.clip(0) + leeway_mw) / (1 - reserve)])
        pooled = replace(
            loads_only,
            source_range_mw=np.where(leader >= 0, range_mw, np.nan),
            followers=Followers(self._model, leader, output_mw),
        )
        return [pooled] if (is_unwanted & ~loads.switchable).any() else [pooled, loads_only]

    def held_to(self, seen: Observation, brief: Brief, reserve: float) -> Brief:
        """The brief that keeps the loads of `seen`, and its output of each limited source."""
        assert self._model.stores is not None
        is_held = self.covers[self._source_bus] & ~np.isnan(self._model.stores.capacity_mwh)
        made_mw = np.where(is_held, seen.flow.source_mva.real, np.nan)
        is_off = self.covers[self._model.loads.bus] & (seen.plan.load_share == 0)
        leeway_mw = self._leeway_mw() / 5
        range_mw = np.array([made_mw - leeway_mw, (made_mw + leeway_mw) / (1 - reserve)])
        return replace(
            brief, load_most=np.where(is_off, 0, brief.load_most), source_range_mw=range_mw
        )

    def _leaders(self) -> np.ndarray:
        """Per source, the one that forms its pool; −1 where it is off, or the pool has no use."""
        pool, loads = self.pool_of_bus[self._source_bus], self._model.loads
        serving = self.pool_of_bus[loads.bus[self.load_share * self._now.load_mva.real > 0]]
        has_use = np.isin(pool, np.r_[serving, pool[self._is_active() & (self.source_mw < 0)]])
        former = {pool[k]: int(k) for k in np.flatnonzero(self.forms & has_use)}
        return np.where(self.runs, [former.get(each, -1) for each in pool], -1)

    def _is_active(self) -> np.ndarray:
        rating_mw = np.minimum(
            self._now.source_p_max_mw - self._now.source_p_min_mw.clip(max=0),
            self._leeway_mw() / _LEEWAY,
        )
        return abs(self.source_mw) > _IDLE_SHARE * rating_mw + 1e-7

    def _leeway_mw(self) -> np.ndarray:
        """Per source."""
        served_mw = self.load_share * self._now.load_mva.real.clip(0)
        pools = self.pool_of_bus + 1
        by_pool = np.bincount(pools[self._model.loads.bus], served_mw, pools.max() + 1)
        by_pool += np.bincount(pools[self._source_bus], abs(self.source_mw), pools.max() + 1)
        return _LEEWAY * by_pool[pools[self._source_bus]]
