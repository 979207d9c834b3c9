"""Decide, step by step, whether to act, and which of the plans that were tried to apply."""

import numpy as np

from mosaik_dcop.control.borders import parted
from mosaik_dcop.control.communication import Communication
from mosaik_dcop.control.deliberation import Deliberation, Dialogue, Trial, weighted_mw
from mosaik_dcop.control.fallback import make_safe
from mosaik_dcop.control.method import Method, Proposal
from mosaik_dcop.control.pending import Pending, meanwhile
from mosaik_dcop.control.registry import method_class
from mosaik_dcop.control.search import search
from mosaik_dcop.control.settings import ControllerSettings
from mosaik_dcop.control.staging import first_stage
from mosaik_dcop.control.triggers import Triggers
from mosaik_dcop.protocol import Command, GridModel, Mode, Observation

_EQUAL_MW = 1e-7


class Controller:
    def __init__(self, model: GridModel, settings: ControllerSettings, seed: int = 0) -> None:
        self._model, self._name = model, settings.method
        self._communication = Communication(model, settings.communication, seed)
        self._triggers = Triggers(model)
        self._method: Method | None = None
        self._dispatch: Method | None = None
        if settings.method not in ("none", "dispatch"):
            self._method = method_class(settings.method)(model, settings)
        if settings.method == "dispatch" or (settings.dispatch and self._method):
            self._dispatch = method_class("dispatch")(model, settings)
        self._pending: Pending | None = None
        self._outages: object = ()
        self._dialogue: Dialogue[None] | None = None

    def respond(self, observation: Observation) -> Command | None:
        """The next command, or None while the standing plan stands."""
        if self._method is None and self._dispatch is None:
            return None
        if observation.round == 0:
            self._dialogue = self._decide(observation)
            return next(self._dialogue, None)
        assert self._dialogue is not None
        return self._dialogue.send(observation)

    def _decide(self, seen: Observation) -> Dialogue[None]:
        t_s = seen.conditions.t_s
        step_end_s = t_s + self._model.step_s
        # A solve that is under way meets failures by its timeouts, so it is not started again.
        if not (self._pending and self._pending.last_arrival_s >= t_s):
            self._outages = self._communication.outages_at(t_s)
        change = self._triggers.change(seen, self._outages)
        pending = self._pending = None if change else self._pending
        if pending and pending.last_arrival_s >= step_end_s:
            yield from self._wait(seen, pending)
            return
        reason = change or self._triggers.strain(seen)
        asks = bool(self._method and self._method.is_due(seen))
        dispatch_is_due = bool(self._dispatch and self._dispatch.is_due(seen))
        if not (pending or reason or asks or dispatch_is_due):
            return
        talk, chosen, self._pending = Deliberation(self._model, seen), None, None
        start = talk.standing
        if pending:
            proposal = Proposal(pending.plan, economics=pending.economics)
            chosen = yield from self._parted(talk, (yield from talk.attempt("pending", proposal)))
            reason = "an earlier plan is due" if chosen.holds else "an earlier plan no longer holds"
        if chosen is None or not chosen.holds:
            stale, start = chosen, (yield from self._parted(talk, start))
            chosen = yield from self._plan(talk, start, bool(reason), asks)
            self._triggers.decided(seen)
            # Under rising demand every slow plan is stale. With some load shed, it still helps.
            start = stale if stale and stale.weighted_mw > start.weighted_mw else start
        goal = Pending(chosen.plan, chosen.economics, talk.arrival_s, talk.last_arrival_s)
        if goal.last_arrival_s >= step_end_s and chosen is not talk.standing:
            self._pending, chosen = goal, (yield from meanwhile(talk, goal, start))
        elif chosen.holds and not chosen.seen.accepted and chosen is not talk.standing:
            self._pending, chosen = goal, (yield from first_stage(talk, chosen))
        yield talk.conclude(reason or ("the method is due" if asks else "dispatch is due"), chosen)

    def _wait(self, seen: Observation, pending: Pending) -> Dialogue[None]:
        talk = Deliberation(self._model, seen)
        chosen = yield from meanwhile(talk, pending, (yield from self._parted(talk, talk.standing)))
        if talk.has_rounds:
            yield talk.conclude("a plan is under way", chosen)

    def _parted(self, talk: Deliberation, trial: Trial) -> Dialogue[Trial]:
        """Agents that lose each other open the switches between them at once."""
        conditions = trial.seen.conditions
        if conditions.healthy or not (self._method and self._method.distributed):
            return trial
        groups = self._communication.group_of_bus(conditions, conditions.t_s)
        if (plan := parted(self._model, trial.seen, groups)) is None:
            return trial
        note = "switches are opened between agents that cannot reach each other"
        return (yield from talk.attempt("protection", Proposal(plan, note=note)))

    def _plan(
        self, talk: Deliberation, start: Trial, has_reason: bool, method_asks: bool
    ) -> Dialogue[Trial]:
        chosen = start
        if has_reason or method_asks:
            chosen = yield from self._reconfigure(talk, start, method_asks)
        if self._dispatch:
            dispatched = yield from search(
                talk,
                "dispatch",
                self._dispatch,
                self._communication,
                chosen,
                lambda sound: sound[-1],
            )
            if dispatched and (dispatched.holds or not chosen.holds):
                chosen = dispatched
        return chosen if chosen.holds else (yield from make_safe(talk, chosen))

    def _reconfigure(
        self, talk: Deliberation, standing: Trial, method_asks: bool
    ) -> Dialogue[Trial]:
        """The method's best plan, unless the standing plan or protection alone is as good."""
        normal = None
        if self._method is None or (standing.seen.conditions.healthy and not method_asks):
            normal = yield from talk.attempt("normal", Proposal(self._model.normal))
            if self._method is None or normal.holds:
                return normal

        def best(trials: list[Trial]) -> Trial:
            most_mw = max(trial.weighted_mw for trial in trials)
            equals = [t for t in reversed(trials) if t.weighted_mw >= most_mw - _EQUAL_MW]
            return min(equals, key=lambda trial: (self._own_islands(trial), talk.operations(trial)))

        found = yield from search(
            talk, self._name, self._method, self._communication, standing, best
        )
        if found and method_asks and found.holds:
            return found
        if (
            found
            and not found.holds
            and (not standing.holds or found.weighted_mw > standing.weighted_mw)
        ):
            found = yield from make_safe(talk, found)
        sound = [trial for trial in (standing, found) if trial and trial.holds]
        if (
            self._protection_alone_mw(standing.seen)
            > max((t.weighted_mw for t in sound), default=-1) + _EQUAL_MW
        ):
            normal = normal or (yield from talk.attempt("protection", Proposal(self._model.normal)))
            normal = yield from make_safe(talk, normal)
            sound += [normal] if normal.holds else []
        return best(sound) if sound else found or standing

    def _own_islands(self, trial: Trial) -> int:
        """Islands off the external grid: among equal plans, rejoin it rather than burn fuel."""
        forms = np.flatnonzero(trial.seen.plan.source_mode == Mode.FORMING)
        return sum(not self._model.sources[source].external for source in forms)

    def _protection_alone_mw(self, seen: Observation) -> float:
        """The most that the normal switch states can serve round the present faults."""
        model, conditions = self._model, seen.conditions
        forced = conditions.switch_forced
        part = model.parts(
            model.conducting(np.where(forced < 0, model.normal.switch_closed, forced == 1))
        )
        runs = np.flatnonzero((model.normal.source_mode != Mode.OFF) & conditions.source_available)
        live = np.isin(part, part[[model.sources[source].bus for source in runs]])
        stuck_open_mw = (
            conditions.load_mva.real * (conditions.load_forced == 0) * live[model.loads.bus]
        )
        return weighted_mw(model, seen, model.normal, live) - model.loads.priority @ stuck_open_mw
