"""Plan fuel and charge in each step, and have the method switch where that plan needs it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.briefing.areas import Areas
from mosaik_dcop.controller.briefing.brief import Brief
from mosaik_dcop.controller.briefing.calm import Calm, served_share
from mosaik_dcop.controller.energy.markets import Markets
from mosaik_dcop.controller.energy.network_limits import NetworkLimits
from mosaik_dcop.controller.energy.pools import on_grid
from mosaik_dcop.controller.energy.schedule import EnergySchedule
from mosaik_dcop.controller.energy.sites import Stakes
from mosaik_dcop.controller.energy.tied_loads import find_reach
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.market import LoadState
from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan, source_buses

Switch = Callable[[Sequence[Brief]], Dialogue[Trial]]
"""Runs the method under each brief in turn until one is met, and gives the best plan."""


class EnergyPlanner:
    def __init__(self, model: GridModel, markets: Markets, calm: Calm, can_switch: bool) -> None:
        assert model.stores is not None
        self._model, self._markets, self._calm = model, markets, calm
        self._source_bus = source_buses(model)
        self._is_external = np.array([source.external for source in model.sources], bool)
        self._is_limited = ~np.isnan(model.stores.capacity_mwh)
        self._has_tied_loads = not model.loads.switchable.all()
        self._unlimited = self._limits = NetworkLimits.none(model, can_switch)

    def forget(self) -> None:
        self._limits = self._unlimited

    @property
    def planned_buses(self) -> np.ndarray:
        """Where this plan decides on the loads, so that no other trigger needs to."""
        if (schedule := self._markets.schedule) is None:
            return np.zeros(len(self._model.buses), bool)
        return schedule.covers | (self._limits.as_switched & ~self._unlimited.as_switched)

    def is_due(self, seen: Observation) -> bool:
        """In each step in which a limited source is off the grid."""
        is_off_grid = ~on_grid(self._model, seen)[self._source_bus]
        return bool((self._is_limited & seen.conditions.source_available & is_off_grid).any())

    def plan(
        self, rounds: Rounds, start: Trial, brief: Brief, switch: Switch, must_switch: bool
    ) -> Dialogue[Trial]:
        """The schedule on the present switches if that holds, else on those of the method."""
        if start.seen.conditions.t_s >= self._limits.until_s:
            self._limits = self._unlimited
        elif self._has_tied_loads:  # only the method can shed those, so it must stay in play
            self._limits = replace(self._limits, as_switched=self._unlimited.as_switched)
        markets, outlook = self._markets, (yield from rounds.outlook())
        priority, part = find_reach(self._model, outlook, start.seen)
        ends = part[self._model.branches.from_bus], part[self._model.branches.to_bus]
        outlook = replace(outlook, branch_usable=outlook.branch_usable & (ends[0] == ends[1]))

        def ration(seen: Observation, *headroom: float) -> EnergySchedule:
            stakes = self._stakes(rounds.standing.seen, seen, brief, priority)
            as_switched = self._limits.as_switched
            schedule = markets.clear(rounds, outlook, seen, stakes, as_switched, *headroom)
            rounds.energy_plan = schedule.energy_plan()
            return schedule

        def follow(base: Trial, plan: Plan) -> Dialogue[Trial | None]:
            return markets.follow(rounds, base, plan, ration)

        # Where an external grid may take over, the method is free. Islands that remain follow.
        near_grid, markets.schedule = self._shares_a_grid(start.seen), None
        if not (must_switch and near_grid[self._source_bus[self._is_limited]].all()):
            ration(start.seen)
        tried = None if must_switch else (yield from follow(start, start.seen.plan))
        if tried and tried.holds:
            return tried
        if schedule := markets.schedule:
            markets.report(rounds, schedule)
            schedule.leave(near_grid)
        if schedule and schedule.covers.any():
            found = yield from switch(schedule.briefs(brief, markets.reserve))
            tried = yield from follow(found, schedule.reclosed(found.seen.plan, start.seen.plan))
            if not (tried and tried.holds):
                self._limits = self._limits.within(
                    schedule, found.seen, tried, bars_all=self._has_tied_loads
                )
            elif not self._has_unplanned_island(tried.seen):
                return tried
            else:
                found = tried
        else:
            found = yield from switch((brief,))
            if not self._has_unplanned_island(found.seen):
                return found
        ration(found.seen)
        tried = yield from follow(found, found.seen.plan)
        if tried and tried.holds:
            return tried
        if markets.schedule and markets.schedule.covers.any():
            self._limits = self._limits.within(markets.schedule, found.seen, tried, bars_all=True)
        return found

    def _stakes(
        self, standing: Observation, seen: Observation, brief: Brief, priority: np.ndarray
    ) -> Stakes:
        loads, now, share = self._model.loads, seen.conditions, served_share(self._model, standing)
        most = np.minimum(brief.load_most, self._limits.load_most)
        is_switched = (self._limits.as_switched | self._shares_a_grid(seen))[loads.bus]
        is_tied = ~loads.switchable & is_switched
        is_firm = (now.load_forced == 1) | (now.load_mva.real < 0)
        states = {
            LoadState.FIRM: is_firm,
            LoadState.TIED: is_tied,
            LoadState.WAITING: self._calm.held_off(seen),
            LoadState.BARRED: (most == 0) | (now.load_forced == 0),
            LoadState.OFF: share == 0,
            LoadState.HELD: self._calm.held_on(seen),
        }
        state = np.select([*states.values()], [*states], LoadState.ON)
        share, most = (np.where(is_firm | is_tied, 1, each) for each in (share, most))
        return Stakes(
            state, priority, share, most, self._limits.infeed_most_mw, self._markets.reserve
        )

    def _shares_a_grid(self, seen: Observation) -> np.ndarray:
        """Per bus, whether switching could join it to an external grid."""
        return Areas(self._model, seen).total(self._is_external) > 0

    def _has_unplanned_island(self, seen: Observation) -> bool:
        runs = self._is_limited & (seen.plan.source_mode != Mode.OFF)
        is_unplanned = ~on_grid(self._model, seen) & ~self.planned_buses
        return bool(is_unplanned[self._source_bus[runs]].any())
