"""Make a new plan: run the methods against the grid, and choose among what was tried."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.briefing.areas import Areas
from mosaik_dcop.controller.briefing.brief import Brief
from mosaik_dcop.controller.briefing.calm import Calm, served_share
from mosaik_dcop.controller.communication import Communication
from mosaik_dcop.controller.energy.markets import Markets
from mosaik_dcop.controller.energy.planner import EnergyPlanner
from mosaik_dcop.controller.energy.surplus import SurplusCharging
from mosaik_dcop.controller.fallback import make_safe
from mosaik_dcop.controller.groups import Pick, Task, run_method
from mosaik_dcop.controller.method import Method, Proposal
from mosaik_dcop.controller.own_method import create_method
from mosaik_dcop.controller.registry import BUILT_IN, COMBINED, ONE_SOURCE_AN_ISLAND
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.controller.settings import LoopSettings
from mosaik_dcop.controller.staging.sizes import LoadSizes
from mosaik_dcop.controller.triggers import Cause
from mosaik_dcop.protocol import GridModel, Mode, Observation

_EQUAL_MW = 1e-7
_BRIEF_IS_MET = 0.98
"""The share of the allowed load's worth at which no other brief is tried."""


class Planner:
    """Holds the method that switches, the one that dispatches, and the plan of fuel and charge.

    Each may be absent.
    """

    def __init__(
        self, model: GridModel, settings: LoopSettings, communication: Communication
    ) -> None:
        self._model, self._name, self._communication = model, settings.method, communication
        self._reserve = settings.reserve
        self.calm, self.sizes = Calm(model), LoadSizes(model)
        self.dispatch: Method | None = None
        self.energy: EnergyPlanner | None = None
        self.surplus: SurplusCharging | None = None
        self._markets: Markets | None = None
        names = {"none": (), "combined": COMBINED}.get(settings.method, (settings.method,))
        self._switching = {k: create_method(k, model, settings) for k in names if k != "dispatch"}
        self.method: Method | None = next(reversed(self._switching.values()), None)
        if "dispatch" in names or (settings.dispatch and self.method):
            self.dispatch = create_method("dispatch", model, settings)
        if (first := self.method or self.dispatch) and model.stores:
            links = communication if first.distributed else None
            self._markets = Markets(model, links, settings.reserve)
            if model.rationing:
                self.energy = EnergyPlanner(model, self._markets, self.calm, bool(self.method))
            elif not self.dispatch:  # which schedules the stores by itself
                self.surplus = SurplusCharging(model, self._markets)

    def forget(self) -> None:
        """Drop what was learnt of a grid that has changed since."""
        self.sizes.forget()
        if self._markets:
            self._markets.forget()
        if self.energy:
            self.energy.forget()

    def plan(self, rounds: Rounds, start: Trial, cause: Cause) -> Dialogue[Trial]:
        """The goal for this step: switched, with its energy planned, and dispatched."""
        brief, seen = self._brief(start.seen, cause), start.seen
        must_switch = bool(cause.trouble or cause.method_is_due)

        def switch(briefs: Sequence[Brief]) -> Dialogue[Trial]:
            if briefs[0].followers is None:
                briefs = self._with_pooling(seen, briefs[0])
            return self._reconfigure(rounds, start, briefs, cause.method_is_due)

        if self.energy and self.energy.is_due(seen):
            goal = yield from self.energy.plan(rounds, start, brief, switch, must_switch)
        else:
            goal = (yield from switch([brief])) if must_switch else start
            if self.surplus:
                goal = yield from self.surplus.plan(rounds, goal)
        if self.dispatch is None:
            return goal
        brief = replace(brief, priority=self._model.loads.priority)
        if self._markets and self._markets.schedule:
            brief = self._markets.schedule.held_to(goal.seen, brief, self._reserve)
        everywhere, start_s = np.ones(len(self._model.buses), bool), rounds.last_arrival_s
        task = Task("dispatch", self.dispatch, brief, lambda ok: ok[-1], everywhere, start_s)
        found = yield from run_method(rounds, task, self._communication, goal)
        return found if found and (found.holds or not goal.holds) else goal

    def _brief(self, seen: Observation, cause: Cause) -> Brief:
        barred = self.calm.held_off(seen)
        if self._model.staging:
            step_mw = Areas(self._model, seen).total(self._model.staging.source_step_mw)
            barred |= self.sizes.too_large(seen, step_mw)
        return Brief(1.0 - barred, self.calm.priority(seen, cause.is_new_grid))

    def _with_pooling(self, seen: Observation, brief: Brief) -> list[Brief]:
        """For a method that pools no sources, first a brief that does it, where that matters."""
        model, staging = self._model, self._model.staging
        if self._name not in ONE_SOURCE_AN_ISLAND or not (staging or model.stores):
            return [brief]
        areas = Areas(model, seen)
        wanted = model.stores.recharges if model.stores else np.zeros(len(model.sources), bool)
        if not (followers := areas.pooled(wanted | bool(staging), self._reserve)):
            return [brief]
        apart = brief
        if staging:
            barred = self.sizes.too_large(seen, areas.total(staging.source_step_mw, np.maximum))
            apart = replace(brief, load_most=brief.load_most * ~barred)
        return [replace(brief, followers=followers), apart]

    def _reconfigure(
        self, rounds: Rounds, start: Trial, briefs: Sequence[Brief], method_is_due: bool
    ) -> Dialogue[Trial]:
        """The normal state if the grid is healthy and it holds, else the best plan found."""
        model, brief = self._model, briefs[0]
        worth = functools.partial(_worth_mw, model, brief)
        normal, normal_plan = None, brief.within(model.normal)
        if self.method is None or (start.seen.conditions.healthy and not method_is_due):
            normal = yield from rounds.attempt("normal", Proposal(normal_plan))
            if self.method is None or normal.holds:
                return normal

        pick, found = functools.partial(_best, rounds, brief), None
        # A user's method keeps the model that it was made with, so it is shown no followers.
        if self._name not in BUILT_IN:
            briefs = [replace(briefs[-1], followers=None)]
        for each in briefs:
            last = yield from self._switch(rounds, start, each, pick)
            sound = [trial for trial in (last, found) if trial and trial.holds]
            found = pick(sound) if sound else last or found
            if each is briefs[-1] or (found and found.holds and self._meets(brief, found)):
                break
        if found and found.holds and method_is_due:
            return found
        is_allowed = any(each.allows(model, start.seen) for each in briefs)
        if found and (not (start.holds and is_allowed) or worth(found) > worth(start)):
            found = yield from make_safe(rounds, found)
        if not (is_allowed or (found and found.holds)):
            start = yield from rounds.attempt("protection", Proposal(brief.within(start.seen.plan)))
            is_allowed = True
        sound = [trial for trial in (start if is_allowed else None, found) if trial and trial.holds]
        if all(_reached_mw(model, brief, start.seen) > worth(trial) + _EQUAL_MW for trial in sound):
            normal = normal or (yield from rounds.attempt("protection", Proposal(normal_plan)))
            if (normal := (yield from make_safe(rounds, normal))).holds:
                sound.insert(0, normal)  # first, since the last of equal plans wins
        return pick(sound) if sound else found or start

    def _switch(
        self, rounds: Rounds, start: Trial, brief: Brief, pick: Pick
    ) -> Dialogue[Trial | None]:
        """Under `combined` two methods work side by side, in areas that no switch can join."""
        areas = [np.ones(len(self._model.buses), bool)]
        if len(self._switching) > 1:
            is_external = np.array([source.external for source in self._model.sources], float)
            on_grid = Areas(self._model, start.seen).total(is_external) > 0
            areas = [on_grid, ~on_grid]
        found, start_s = None, rounds.last_arrival_s
        for (name, method), area in zip(self._switching.items(), areas, strict=True):
            task = Task(name, method, brief, pick, area, start_s)
            found = (
                yield from run_method(rounds, task, self._communication, found or start)
            ) or found
        return found

    def _meets(self, brief: Brief, trial: Trial) -> bool:
        """Whether it serves nearly all that is allowed, of the load that a source can reach."""
        model, seen = self._model, trial.seen
        can_form = np.array([source.can_form for source in model.sources], float)
        reachable = Areas(model, seen).total(can_form)[model.loads.bus] > 0
        allowed_mw = brief.worth_mw(seen, reachable & (seen.conditions.load_forced != 0))
        return _worth_mw(model, brief, trial) >= _BRIEF_IS_MET * allowed_mw


def _worth_mw(model: GridModel, brief: Brief, trial: Trial) -> float:
    return brief.worth_mw(trial.seen, served_share(model, trial.seen))


def _best(rounds: Rounds, brief: Brief, trials: list[Trial]) -> Trial:
    """Most weighted load, then fewest islands off the external grid, then fewest operations."""
    worth_mw = {trial: _worth_mw(rounds.model, brief, trial) for trial in trials}
    most_mw = max(worth_mw.values())
    equals = [trial for trial in reversed(trials) if worth_mw[trial] >= most_mw - _EQUAL_MW]
    return min(
        equals, key=lambda trial: (_own_islands(rounds.model, trial), rounds.operations(trial))
    )


def _own_islands(model: GridModel, trial: Trial) -> int:
    formers = np.flatnonzero(trial.seen.plan.source_mode == Mode.FORMING)
    return sum(not model.sources[source].external for source in formers)


def _reached_mw(model: GridModel, brief: Brief, seen: Observation) -> float:
    """The worth of the load that the normal switch states reach, with the faults isolated."""
    conditions, forced = seen.conditions, seen.conditions.switch_forced
    closed = np.where(forced < 0, model.normal.switch_closed, forced == 1)
    part = model.parts(model.conducting(closed))
    running = np.flatnonzero((model.normal.source_mode != Mode.OFF) & conditions.source_available)
    live = np.isin(part, part[[model.sources[source].bus for source in running]])
    return brief.worth_mw(seen, live[model.loads.bus] & (conditions.load_forced != 0))
