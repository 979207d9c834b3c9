"""Dispatch on a rolling horizon: plan ahead in every live island, and apply the first period."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_dcop.agents import Traffic
from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.dcop.kernels import Kernel
from mosaik_dcop.methods.dispatch.loop.costs import economics, is_store, warn_of_missing_costs
from mosaik_dcop.methods.dispatch.loop.island import interval_s, read_island
from mosaik_dcop.methods.dispatch.loop.placement import with_bus_sites
from mosaik_dcop.methods.dispatch.loop.scheduler import Scheduler
from mosaik_dcop.methods.dispatch.loop.settings import DispatchSettings
from mosaik_dcop.methods.dispatch.loop.stores import StoreScheduler
from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan

_TEMPORARY = ("load_share", "infeed_share", "source_mode")
"""Fields that dispatch changes for one period only. The next starts from the method's values."""


class Dispatch(Method):
    def __init__(self, model: GridModel, settings: Any) -> None:
        super().__init__(model, settings)
        self._options = settings.dispatch or DispatchSettings()
        Kernel(self._options.device)  # refuses a missing GPU before the run starts
        self._stores = StoreScheduler(model, interval_s(model, self._options))
        self._interval_s = interval_s(model, self._options)
        if is_store(model).any() or any(s.ramp_mw_per_min < np.inf for s in model.sources):
            self.forecast_s = tuple(self._interval_s * k for k in range(1, self._options.horizon))
        self._period: int | None = None
        self._revision = 0
        self._start_mw = np.full(len(model.sources), np.nan)
        self._stated_percent = np.full(len(model.branches), np.inf)
        self._prices = np.full(len(model.buses), np.nan)
        self._base = model.normal
        self._proposed: list[Plan] = []

    def is_due(self, observation: Observation) -> bool:
        """At the start of each period. Ramps count from the set-points in force then."""
        period = int(observation.conditions.t_s / self._interval_s + 1e-9)
        if period == self._period:
            return False
        if self._period is None:
            warn_of_missing_costs(self.model, observation.conditions)
        self._period, set_mw = period, observation.plan.source_p_mw
        self._start_mw = np.where(np.isnan(set_mw), observation.flow.source_mva.real, set_mw)
        return True

    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        seen = situation.observation
        if seen.conditions.revision != self._revision:
            # After a fault or a repair, the sources have already jumped to where they are now.
            self._revision, self._start_mw = seen.conditions.revision, seen.flow.source_mva.real
        base = replace(self._base_of(seen.plan), reserve=situation.reserve)
        self._note_stated_limits(seen)
        schedulers, cut_off = self._schedulers(situation, base)
        self._prices = np.where(situation.scope | (seen.flow.bus_island < 0), np.nan, self._prices)
        while working := [each for each in schedulers if not each.is_done]:
            for scheduler in working:
                scheduler.schedule()
            traffic = Traffic.side_by_side(each.traffic for each in working)
            note = "; ".join(dict.fromkeys(each.note for each in schedulers if each.note))
            if all(each.is_done and not each.was_sound for each in working):
                yield Proposal(None, traffic=traffic, note=note)
                return
            plan = self._plan(situation.observation.plan, base, schedulers)
            solutions = [each.solution for each in schedulers if each.solution]
            totals = [(each.objective, each.bound) for each in solutions] or [(np.nan, np.nan)]
            objective, bound = np.sum(totals, axis=0)
            worth = economics(self.model, situation.observation, plan, self._prices.copy())
            seen = yield Proposal(plan, float(objective), float(bound), traffic, note, worth)
            self._note_stated_limits(seen)
            for scheduler in working:
                if not scheduler.is_done:
                    scheduler.learn(seen)
        if cut_off:
            yield Proposal(
                None,
                note=f"the island of {cut_off[0]} keeps its set-points: an agent is out of reach",
            )

    def _schedulers(self, situation: Situation, base: Plan) -> tuple[list[Scheduler], list[str]]:
        """One for each island whose agents can all talk, and the names of the other islands."""
        model, seen, options = self.model, situation.observation, self._options
        links, schedulers, cut_off = with_bus_sites(model, situation.links), [], []
        keeps = self._stores.keep_profile(seen)
        for former in np.unique(seen.flow.bus_island[seen.flow.bus_island >= 0]).tolist():
            if situation.scope[seen.flow.bus_island == former].all():
                island = read_island(model, seen, base, former, self._start_mw, keeps, options)
                island, traffic = self._stores.schedule(island, seen, base, situation.links)
                shares = np.where(
                    seen.conditions.load_forced < 0, base.load_share, seen.plan.load_share
                )
                schedulers.append(
                    Scheduler(island, seen, shares, self._stated_percent, options, links, traffic)
                )
            elif situation.scope[model.sources[former].bus]:
                cut_off.append(model.sources[former].name)
        return schedulers, cut_off

    def _base_of(self, plan: Plan) -> Plan:
        """The plan without the load that dispatch has shed, and the units that it has started."""
        if self.settings.method == "dispatch":
            runs = (self.model.normal.source_mode != Mode.OFF) | (plan.source_mode == Mode.FORMING)
            mode = np.where(runs, np.maximum(plan.source_mode, Mode.FOLLOWING), Mode.OFF)
            self._base = replace(self.model.normal, source_mode=mode.astype(np.int8))
        elif not any(_has_same_choices(plan, ours) for ours in self._proposed):
            self._base, self._proposed = plan, []
        return replace(plan, **{key: getattr(self._base, key) for key in _TEMPORARY})

    def _plan(self, standing: Plan, base: Plan, schedulers: list[Scheduler]) -> Plan:
        keys = (*_TEMPORARY, "load_response", "source_p_mw")
        plan = replace(
            standing, reserve=base.reserve, **{key: getattr(standing, key).copy() for key in keys}
        )
        for scheduler in schedulers:
            island, setting = scheduler.island, scheduler.setting
            if setting is None:
                self._prices[island.buses] = np.nan
                continue
            plan.load_share[island.loads] = setting.load_share
            plan.load_response[island.loads] = setting.load_response
            plan.infeed_share[island.infeeds] = (
                base.infeed_share[island.infeeds] * setting.infeed_share
            )
            plan.source_p_mw[island.sources] = setting.source_mw
            standby_mode = np.where(setting.source_mw == 0, Mode.OFF, Mode.FOLLOWING)
            plan.source_mode[island.sources] = np.where(
                island.may_stop, standby_mode, base.source_mode[island.sources]
            )
            self._prices[island.buses] = setting.price_per_mwh
        self._proposed = [plan, standing, *self._proposed[: self.settings.max_rounds]]
        return plan

    def _note_stated_limits(self, seen: Observation) -> None:
        """Remember the user's own limit of each branch that has a tolerated overload."""
        for violation in seen.violations:
            if violation.kind == "overload" and violation.tolerated:
                self._stated_percent[violation.position] = violation.limit


def _has_same_choices(one: Plan, other: Plan) -> bool:
    keys = ("switch_closed", *_TEMPORARY)
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in keys)
