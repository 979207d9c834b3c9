"""Plan fuel and charge in each step, and have the method switch where that plan needs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.agents import AgentTimeoutError, Links, Traffic
from mosaik_dcop.controller.briefing.areas import Areas
from mosaik_dcop.controller.briefing.brief import Brief
from mosaik_dcop.controller.briefing.calm import Calm, served_share
from mosaik_dcop.controller.communication import Communication
from mosaik_dcop.controller.energy.pools import find_clusters, outlook_of
from mosaik_dcop.controller.energy.schedule import EnergySchedule
from mosaik_dcop.controller.energy.sites import Sites, Stakes, firm_loads
from mosaik_dcop.controller.energy.tied_loads import find_reach
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.market import LoadState, MarketTerms
from mosaik_dcop.protocol import DYNAMIC_KINDS, GridModel, Mode, Observation, Outlook, Plan

_ORIGIN = "energy"
_HEADROOMS = (0.004, 0.008, 0.03)
"""For the first try, and for those that follow a violated rating."""
_TRUSTED_S = 7200.0
"""How long the agents go by what the network has refused, before they ask for it again."""

Switch = Callable[[Sequence[Brief]], Dialogue[Trial]]
"""Runs the method under each brief in turn until one is met, and gives the best plan."""


@dataclass(frozen=True, eq=False)
class _NetworkLimits:
    """What a method could not deliver of a schedule."""

    until_s: float
    as_switched: np.ndarray
    """Per bus: its pool is its live island, and not all that switching could join."""
    load_most: np.ndarray
    infeed_most_mw: np.ndarray


class EnergyPlanner:
    def __init__(
        self,
        model: GridModel,
        communication: Communication | None,
        calm: Calm,
        reserve: float,
        can_switch: bool,
    ) -> None:
        """With no `communication` the plan is central, and its messages do not count."""
        assert model.stores is not None
        self._model, self._communication, self._calm = model, communication, calm
        self._reserve, self._sites, self._recharges = reserve, Sites(model), model.stores.recharges
        self._source_bus = np.array([source.bus for source in model.sources], int)
        self._is_external = np.array([source.external for source in model.sources], bool)
        self._has_tied_loads = not model.loads.switchable.all()
        self._is_limited = ~np.isnan(model.stores.capacity_mwh)
        self._unlimited = self._limits = _NetworkLimits(
            np.inf,
            np.full(len(model.buses), not can_switch),
            np.ones(len(model.loads)),
            np.full(len(model.infeeds), np.inf),
        )
        self.schedule: EnergySchedule | None = None
        """The latest; None since the grid has changed."""

    def forget(self) -> None:
        self._limits, self.schedule = self._unlimited, None
        self._sites.forget()

    @property
    def planned_buses(self) -> np.ndarray:
        """Where this plan decides on the loads, so that no other trigger needs to."""
        if self.schedule is None:
            return np.zeros(len(self._model.buses), bool)
        return self.schedule.covers | (self._limits.as_switched & ~self._unlimited.as_switched)

    def is_due(self, seen: Observation) -> bool:
        """Under `ration_energy`, in each step in which a limited source is off the grid."""
        if self._model.rationing is None:
            return bool(self._has_surplus(seen).any())
        is_off_grid = ~self._on_grid(seen)[self._source_bus]
        return bool((self._is_limited & seen.conditions.source_available & is_off_grid).any())

    def plan(
        self, rounds: Rounds, start: Trial, brief: Brief, switch: Switch, must_switch: bool
    ) -> Dialogue[Trial]:
        """The schedule on the present switches if that holds, else on those of the method."""
        if start.seen.conditions.t_s >= self._limits.until_s:
            self._limits = self._unlimited
        elif self._has_tied_loads:  # only the method can shed those, so it must stay in play
            self._limits = replace(self._limits, as_switched=self._unlimited.as_switched)
        outlook = yield from rounds.outlook()
        priority, part = find_reach(self._model, outlook, start.seen)
        ends = part[self._model.branches.from_bus], part[self._model.branches.to_bus]
        outlook = replace(outlook, branch_usable=outlook.branch_usable & (ends[0] == ends[1]))

        def ration(seen: Observation, headroom: float = _HEADROOMS[0]) -> EnergySchedule:
            stakes = self._stakes(rounds.standing.seen, seen, brief, priority)
            self.schedule = self._clear(
                rounds, outlook, seen, stakes, self._limits.as_switched, headroom
            )
            rounds.energy_plan = self.schedule.energy_plan()
            return self.schedule

        def follow(base: Trial, plan: Plan) -> Dialogue[Trial | None]:
            return self._follow(rounds, base, plan, ration)

        ration(start.seen)
        tried = None if must_switch else (yield from follow(start, start.seen.plan))
        if tried and tried.holds:
            return tried
        schedule = self.schedule
        assert schedule is not None
        self._report(rounds, schedule)
        if schedule.covers.any():
            found = yield from switch(schedule.briefs(brief, self._reserve))
            tried = yield from follow(found, schedule.reclosed(found.seen.plan, start.seen.plan))
            if not (tried and tried.holds):
                self._learn(schedule, found.seen, tried, bars_all=self._has_tied_loads)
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
        if self.schedule and self.schedule.covers.any():
            self._learn(self.schedule, found.seen, tried, bars_all=True)
        return found

    def store_surplus(self, rounds: Rounds, start: Trial) -> Dialogue[Trial]:
        """With no plan over time: charge an island's stores before any infeed is curtailed."""
        seen, now, model = start.seen, start.seen.conditions, self._model
        inside = self._has_surplus(seen)
        if not (inside.any() and start.holds):
            return start
        runs = (seen.plan.source_mode != Mode.OFF) | (self._recharges & now.source_available)
        runs &= inside[self._source_bus]
        outlook = outlook_of(model, seen, model.step_s / 3600, runs)
        stakes = firm_loads(model, served_share(model, seen), self._reserve)

        def balance(measured: Observation, headroom: float) -> EnergySchedule:
            self.schedule = self._clear(
                rounds, outlook, measured, stakes, np.ones_like(inside), headroom
            )
            return self.schedule

        balance(seen, _HEADROOMS[0])
        tried = yield from self._follow(rounds, start, seen.plan, balance)
        self.schedule = None
        return tried if tried and tried.holds else start

    def _follow(
        self,
        rounds: Rounds,
        base: Trial,
        switched: Plan,
        clear: Callable[[Observation, float], EnergySchedule],
    ) -> Dialogue[Trial | None]:
        """Try the schedule on these switches. None if they do not allow it.

        The schedule guesses the losses. So if only a rating is exceeded, the agents plan again
        from their meters.
        """
        schedule = self.schedule
        assert schedule is not None
        trial = None
        for headroom in (*_HEADROOMS[1:], None):
            if not schedule.covers.any():
                self._report(rounds, schedule)
                return base
            if (plan := schedule.on(switched)) is None:
                self._report(rounds, schedule)
                break
            traffic, schedule.traffic = schedule.traffic, Traffic()
            proposal = Proposal(
                replace(plan, reserve=self._reserve),
                traffic=traffic,
                note="; ".join(schedule.notes),
            )
            trial = yield from rounds.attempt(_ORIGIN, proposal)
            kinds = {each.kind for each in trial.seen.objections} - {*DYNAMIC_KINDS}
            if not kinds or kinds - {"source_p", "source_q"} or headroom is None:
                break
            schedule = clear(trial.seen, headroom)
        return trial

    def _report(self, rounds: Rounds, schedule: EnergySchedule) -> None:
        """Log the messages of a schedule that is not tried as it is."""
        if schedule.traffic.messages or schedule.notes:
            note = "; ".join(schedule.notes) or "the method is to switch for this energy plan"
            rounds.log_without_plan(_ORIGIN, Proposal(None, traffic=schedule.traffic, note=note))
            schedule.traffic, schedule.notes = Traffic(), []

    def _clear(
        self,
        rounds: Rounds,
        outlook: Outlook,
        seen: Observation,
        stakes: Stakes,
        as_switched: np.ndarray,
        headroom: float,
    ) -> EnergySchedule:
        """Run the markets of all clusters, side by side."""
        model, now_s, rationing = self._model, rounds.last_arrival_s, self._model.rationing
        group_of_bus, links = np.zeros(len(model.buses), int), Links()
        if self._communication:
            group_of_bus = self._communication.group_of_bus(seen.conditions, now_s)
            links = self._communication.links(seen.conditions, now_s)
        schedule, traffics = EnergySchedule(model, seen), []
        for cluster in find_clusters(model, outlook, seen, group_of_bus, as_switched):
            count = cluster.island.shape[1]
            terms = MarketTerms(
                outlook.hours[:count],
                outlook.days[:count],
                cluster.island,
                rationing.infeed_margin if rationing else 0.0,
                rationing.demand_margin if rationing else 0.0,
                headroom=headroom,
                keeps_stores_full=rationing is not None,
            )
            try:
                traffic = self._sites.clear(cluster, terms, outlook, seen, stakes, links, schedule)
            except AgentTimeoutError as timeout:
                traffic = timeout.traffic
                schedule.notes.append(str(timeout))
            traffics.append(traffic)
            rounds.arrival_s[cluster.pool_of_bus >= 0] = now_s + traffic.elapsed_s
        if self._communication:
            schedule.traffic = Traffic.side_by_side(traffics)
        return schedule

    def _stakes(
        self, standing: Observation, seen: Observation, brief: Brief, priority: np.ndarray
    ) -> Stakes:
        loads, now, share = self._model.loads, seen.conditions, served_share(self._model, standing)
        most = np.minimum(brief.load_most, self._limits.load_most)
        is_switched = (self._limits.as_switched | self._shares_a_grid(seen))[loads.bus]
        is_tied = ~loads.switchable & is_switched
        is_firm = (now.load_forced == 1) | (now.load_mva.real < 0)
        state = np.select(
            [
                is_firm,
                is_tied,
                (most == 0) | (now.load_forced == 0),
                share == 0,
                self._calm.held_on(seen),
            ],
            [LoadState.FIRM, LoadState.TIED, LoadState.BARRED, LoadState.OFF, LoadState.HELD],
            LoadState.ON,
        )
        share, most = (np.where(is_firm | is_tied, 1, each) for each in (share, most))
        return Stakes(state, priority, share, most, self._limits.infeed_most_mw, self._reserve)

    def _learn(
        self, schedule: EnergySchedule, found: Observation, tried: Trial | None, bars_all: bool
    ) -> None:
        """Plan within what the method has delivered, for a while.

        With `bars_all`, not even a load that the method was not asked for may get more.
        """
        loads, old, now = self._model.loads, self._limits, found.conditions
        share = served_share(self._model, found)
        is_ours = schedule.covers[loads.bus] & (now.load_mva.real > 0)
        is_refused = is_ours & (share < schedule.load_share - 1e-6)
        is_first = loads.priority == loads.priority.max(initial=0)
        is_first &= not is_first.all()
        is_urgent = (is_refused & is_first & (share == 0)).any()
        is_refused = (is_ours if bars_all else is_refused) & ~is_first
        kinds = {each.kind for each in tried.seen.objections} if tried else set()
        is_curtailed = found.plan.infeed_share < schedule.infeed_share - 0.02
        is_curtailed &= bool(kinds & {"overvoltage", "overload", "pickup", "backfeed"})
        self._limits = _NetworkLimits(
            min(old.until_s, now.t_s + (0 if is_urgent else _TRUSTED_S)),
            old.as_switched | schedule.covers,
            np.where(is_refused, share, old.load_most),
            np.where(is_curtailed, found.flow.infeed_mva.real, old.infeed_most_mw),
        )

    def _on_grid(self, seen: Observation) -> np.ndarray:
        former = seen.flow.bus_island
        return (former >= 0) & self._is_external[former]

    def _shares_a_grid(self, seen: Observation) -> np.ndarray:
        """Per bus, whether switching could join it to an external grid."""
        return Areas(self._model, seen).total(self._is_external) > 0

    def _has_unplanned_island(self, seen: Observation) -> bool:
        runs = self._is_limited & (seen.plan.source_mode != Mode.OFF)
        return bool((~self._on_grid(seen) & ~self.planned_buses)[self._source_bus[runs]].any())

    def _has_surplus(self, seen: Observation) -> np.ndarray:
        """Per bus, whether its island has a store that charges, or could take curtailed infeed."""
        island, plan, now = seen.flow.bus_island, seen.plan, seen.conditions
        is_curtailed = (plan.infeed_share < 1) & (now.infeed_mva.real > 0)
        of_source = island[self._source_bus]
        has_room = self._recharges & now.source_available & (now.source_p_min_mw < -1e-6)
        may_charge = has_room & np.isin(of_source, island[self._model.infeeds.bus[is_curtailed]])
        is_set_to_charge = (
            self._recharges & (plan.source_mode == Mode.FOLLOWING) & (plan.source_p_mw < 0)
        )
        wanted = np.isin(island, of_source[may_charge | is_set_to_charge])
        return wanted & (island >= 0) & ~self._on_grid(seen)
