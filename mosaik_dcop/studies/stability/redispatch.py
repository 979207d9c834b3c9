"""One run's closed loop: its agents dispatch again, from the loads that they measure."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.agents import Links
from mosaik_dcop.controller.method import Situation
from mosaik_dcop.methods.dispatch.loop.costs import is_store
from mosaik_dcop.methods.dispatch.loop.method import Dispatch
from mosaik_dcop.plant.checks import Checks, widened
from mosaik_dcop.plant.frequency.islands import StepDynamics
from mosaik_dcop.protocol import Conditions, Flow, Mode, Observation, Plan, plan_key
from mosaik_dcop.studies.stability.schedule import Schedule


class Redispatch:
    """Dispatches the present period alone. The schedule supplies the look-ahead: a source stays
    within half a ramp of it, and a store keeps to it. No unit starts or stops."""

    def __init__(self, schedule: Schedule, checks: Checks) -> None:
        self._schedule, self._checks, self._model = schedule, checks, schedule.plant.model
        self._plan: Plan | None = None

    def on(self, scheduled: Plan) -> Plan:
        """The schedule's plan with this run's latest set-points."""
        if (own := self._plan) is None:
            return scheduled
        return replace(
            scheduled,
            source_p_mw=own.source_p_mw,
            load_share=np.minimum(own.load_share, scheduled.load_share),
            load_response=own.load_response,
            infeed_share=own.infeed_share,
        )

    def decide(self, before: Plan, now: StepDynamics, measured: Conditions) -> np.ndarray:
        """Find new set-points. Returns by how many MW they move each source off the schedule."""
        schedule, model, operation = self._schedule, self._model, self._schedule.plant.operation
        stated = self._checks.normal_limits if measured.healthy else self._checks.emergency_limits
        as_scheduled = operation.settle(now.plan, measured)
        # No branch or bus may end up worse than the schedule leaves it, under either load.
        limits = widened(stated, as_scheduled[1], now.flow)
        shown = self._near_schedule(now, measured)

        def observe(plan: Plan, flow: Flow) -> Observation:
            violations = self._checks.violations(plan, flow, measured, limits, limits)
            return Observation(0, shown, plan, flow, limits, violations)

        method, seen = Dispatch(model, schedule.redispatch_settings), observe(*as_scheduled)
        # Ramps count from this run's own last set-points.
        last_mw = self.on(before).source_p_mw
        start_mw = np.where(np.isnan(last_mw), now.flow.source_mva.real, last_mw)
        method.is_due(replace(seen, plan=replace(seen.plan, source_p_mw=start_mw)))
        everywhere, best = np.ones(len(model.buses), bool), seen
        proposals = method.propose(Situation(model, seen, everywhere, Links(), now.plan.reserve))
        proposal, tried = next(proposals, None), None
        for _ in range(schedule.redispatch_settings.max_rounds):
            if proposal is None or proposal.plan is None:
                break
            if tried is None or plan_key(proposal.plan) != tried:
                seen = observe(*operation.settle(proposal.plan, measured))
                tried = plan_key(proposal.plan)
            best = seen if seen.accepted else best
            try:
                proposal = proposals.send(seen)
            except StopIteration:
                break
        self._plan = best.plan
        return (best.flow.source_mva - now.flow.source_mva).real

    def _near_schedule(self, now: StepDynamics, measured: Conditions) -> Conditions:
        schedule, made_mw = self._schedule, np.nan_to_num(now.flow.source_mva.real)
        minutes = schedule.steps_per_interval * schedule.step_s / 60
        reach_mw = (
            np.array([source.ramp_mw_per_min for source in self._model.sources]) * minutes / 2
        )
        reach_mw[is_store(self._model) & (now.plan.source_mode != Mode.FORMING)] = 0
        own_mw = measured.source_p_min_mw, measured.source_p_max_mw
        return replace(
            measured,
            source_available=measured.source_available & (now.plan.source_mode != Mode.OFF),
            source_p_min_mw=np.clip(made_mw - reach_mw, *own_mw),
            source_p_max_mw=np.clip(made_mw + reach_mw, *own_mw),
        )
