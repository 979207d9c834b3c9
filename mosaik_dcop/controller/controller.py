"""Decide, step by step, whether to plan, and when a plan takes effect."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.controller.borders import split_between_groups
from mosaik_dcop.controller.communication import Communication
from mosaik_dcop.controller.fallback import make_safe
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.pending import Pending, interim_plan
from mosaik_dcop.controller.planning import Planner
from mosaik_dcop.controller.registry import site_agent
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.controller.settings import LoopSettings
from mosaik_dcop.controller.staging.search import in_stages, with_idle_sources
from mosaik_dcop.controller.triggers import Cause, Triggers
from mosaik_dcop.protocol import Command, GridModel, Observation, plan_key

_TOO_LARGE = "a load is too large for its island"
_MOST_PLANS = 4
"""In one step, where islands turn out to be too weak for loads of the plan before."""


class Controller:
    def __init__(self, model: GridModel, settings: LoopSettings, seed: int = 0) -> None:
        self._model = model
        self._processes = None
        if count := settings.processes:
            from mosaik_dcop.agents.processes.pool import Processes  # few runs need ZeroMQ

            # Zones take turns, so that the agents which work at one time are spread evenly.
            homes = {model.buses.label(k): z % count for k, z in enumerate(model.zones().tolist())}
            self._processes = Processes(homes, site_agent(settings.method))
        self._communication = Communication(model, settings.communication, seed, self._processes)
        self._planner = Planner(model, settings, self._communication)
        self._triggers = Triggers(model)
        self._pending: Pending | None = None
        self._dialogue: Dialogue[None] | None = None
        self._spent_in: Observation | None = None
        """The state of the latest step, as far as it is decided."""
        self._nowhere = np.zeros(len(model.buses), bool)
        self.plan_arrives_s = -np.inf
        """When the last message of the latest plan arrives."""

    @property
    def is_waiting(self) -> bool:
        """Whether a later step may bring another plan, although the grid stays as it is."""
        return bool(self._pending) or self._planner.calm.will_release(self._spent_in)

    def respond(self, observation: Observation) -> Command | None:
        """The next command, or None if the standing plan needs no change."""
        methods = [each for each in (self._planner.method, self._planner.dispatch) if each]
        if not methods:
            return None
        if observation.round == 0:
            if self._processes and any(each.distributed for each in methods):
                self._processes.keep_running()
            self._communication.begin_step(observation.conditions)
            self._planner.calm.note(self._spent_in)
            self._spent_in, self._dialogue = observation, self._decide(observation)
            return next(self._dialogue, None)
        assert self._dialogue is not None
        return self._dialogue.send(observation)

    def close(self) -> None:
        if self._processes:
            self._processes.close()

    def _decide(self, seen: Observation) -> Dialogue[None]:
        """One step: wait for a pending plan, apply it, make a new one, or do nothing."""
        if change := self._change(seen):
            self._pending = None
            self._planner.forget()
            self._planner.sizes.last_change_s = seen.conditions.t_s
        if self._pending and self._pending.is_late(self._model, seen):
            yield from self._wait_for(self._pending, seen)
            return
        cause = self._cause(seen, change)
        if self._pending:
            yield from self._try_pending(self._pending, seen, cause)
        elif cause.reason:
            yield from self._plan_anew(Rounds(self._model, seen), cause)

    def _change(self, seen: Observation) -> str | None:
        """What has happened since the last step that voids any earlier plan."""
        t_s = seen.conditions.t_s
        change = self._triggers.grid_change(seen)
        # Agents in the middle of a solve notice a failed link by their timeouts: do not restart.
        if self._pending and self._pending.last_arrival_s >= t_s and not change:
            return None
        link_change = self._triggers.link_change(seen, self._communication.outages_at(t_s))
        return change or link_change

    def _cause(self, seen: Observation, change: str | None) -> Cause:
        planner = self._planner
        method, energy, dispatch = planner.method, planner.energy, planner.dispatch
        planned = energy.planned_buses if energy else self._nowhere
        trouble = change or self._triggers.violation_or_headroom(seen, planned)
        if not trouble and planner.calm.has_released(seen, planned):
            trouble = "a load's least time on or off is over"
        return Cause(
            trouble=trouble,
            is_new_grid=bool(change),
            method_is_due=method is not None and method.is_due(seen),
            energy_is_due=any(each and each.is_due(seen) for each in (energy, planner.surplus)),
            dispatch_is_due=dispatch is not None and dispatch.is_due(seen),
        )

    def _wait_for(self, pending: Pending, seen: Observation) -> Dialogue[None]:
        rounds = Rounds(self._model, seen)
        start = yield from self._split_islands(rounds, rounds.standing)
        in_force = yield from interim_plan(rounds, pending, start)
        if rounds.has_rounds:
            yield self._conclude(rounds, "a plan is under way", in_force)

    def _try_pending(self, pending: Pending, seen: Observation, cause: Cause) -> Dialogue[None]:
        """Try an earlier plan on the grid as it is now, and plan anew if it has gone stale."""
        rounds = Rounds(self._model, seen)
        rounds.energy_plan = pending.energy_plan
        due = yield from rounds.attempt(
            "pending", Proposal(pending.plan, economics=pending.economics), pending.decided_by
        )
        due = yield from self._split_islands(rounds, due)
        if not due.holds:
            trouble = "an earlier plan no longer holds"
            yield from self._plan_anew(rounds, replace(cause, trouble=trouble), stale=due)
        elif in_force := (yield from self._put_in_force(rounds, due, rounds.standing, True)):
            yield self._conclude(rounds, "an earlier plan is due", in_force)
        else:
            yield from self._plan_anew(rounds, replace(cause, trouble=_TOO_LARGE))

    def _plan_anew(
        self, rounds: Rounds, cause: Cause, stale: Trial | None = None
    ) -> Dialogue[None]:
        reason, seen = cause.reason, rounds.standing.seen
        for plans_left in reversed(range(_MOST_PLANS)):
            start = yield from self._split_islands(rounds, rounds.standing, looks_ahead=True)
            goal = yield from self._planner.plan(rounds, start, cause)
            goal = yield from make_safe(rounds, goal)
            if start is not rounds.standing and not self._knows_groups(rounds):
                # The islands stay whole until the roll call has ended.
                found = self._communication.roll_call(rounds, seen.conditions.t_s)
                rounds.arrival_s = np.fmax(rounds.arrival_s, found.known_at_s)
                start = rounds.standing
            # While demand rises, a slow plan is always outdated when it arrives. It is still used
            # for now, with some load shed, if it serves more than the standing plan.
            interim = stale if stale and stale.weighted_mw > start.weighted_mw else start
            if in_force := (yield from self._put_in_force(rounds, goal, interim, plans_left > 0)):
                break
            cause = replace(cause, trouble=_TOO_LARGE, is_new_grid=False)
        for at_s in self._communication.failure_times_s(seen.conditions.t_s, rounds.last_arrival_s):
            self._triggers.failed_while_planning.update(self._communication.outages_at(at_s))
        if cause.trouble or not cause.energy_is_due:
            self._triggers.decided(seen)
        assert in_force is not None
        self.plan_arrives_s = rounds.last_arrival_s
        yield self._conclude(rounds, reason, in_force)

    def _put_in_force(
        self, rounds: Rounds, goal: Trial, interim: Trial, may_refuse: bool
    ) -> Dialogue[Trial | None]:
        """The plan for this step. A goal that is late, or too large for it, stays pending.

        With `may_refuse`, None says that an island cannot take one of the goal's loads at all.
        """
        self._pending = None
        if goal is rounds.standing:
            return goal
        if goal.needs_stages:
            goal = yield from with_idle_sources(rounds, goal, self._planner.sizes)
        pending = Pending(
            goal.plan,
            goal.economics,
            rounds.energy_plan,
            rounds.arrival_s,
            rounds.last_arrival_s,
            rounds.decider(goal),
        )
        if pending.is_late(self._model, goal.seen):
            self._pending = pending
            return (yield from interim_plan(rounds, pending, interim))
        if not goal.needs_stages:
            return goal
        last = yield from in_stages(rounds, goal, self._planner.sizes if may_refuse else None)
        if last and plan_key(last.plan) == plan_key(goal.plan):
            return replace(last, economics=goal.economics)
        # An energy plan is made anew in the next step, and goes on from there.
        self._pending = pending if last and not rounds.energy_plan else None
        return last

    def _conclude(self, rounds: Rounds, reason: str, in_force: Trial) -> Command:
        self._spent_in = in_force.seen
        if in_force is not rounds.standing:
            self._planner.sizes.last_change_s = in_force.seen.conditions.t_s
        return rounds.conclude(reason, in_force)

    def _split_islands(
        self, rounds: Rounds, trial: Trial, looks_ahead: bool = False
    ) -> Dialogue[Trial]:
        """Open the switches between agents that have found that they cannot reach each other.

        With `looks_ahead`, also if they find that out only after this step.
        """
        conditions, method = trial.seen.conditions, self._planner.method
        if conditions.healthy or method is None or not method.distributed:
            return trial
        if not (looks_ahead or self._knows_groups(rounds)):
            return trial
        groups = self._communication.roll_call(rounds, conditions.t_s).group_of_bus
        if (plan := split_between_groups(self._model, trial.seen, groups)) is None:
            return trial
        note = "switches are opened between agents that cannot reach each other"
        return (yield from rounds.attempt("protection", Proposal(plan, note=note)))

    def _knows_groups(self, rounds: Rounds) -> bool:
        """Whether the latest roll call ends before this step does."""
        t_s = rounds.standing.seen.conditions.t_s
        known_at_s = self._communication.roll_call(rounds, t_s).known_at_s
        return bool(known_at_s.max() < t_s + self._model.step_s)
