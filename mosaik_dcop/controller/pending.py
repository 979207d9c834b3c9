"""A plan that is decided but not in force: its messages are under way, or it is staged."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.controller.fallback import make_safe
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.controller.staging.search import next_stage
from mosaik_dcop.protocol import (
    Decider,
    Economics,
    EnergyPlan,
    GridModel,
    Observation,
    Plan,
    source_buses,
)


@dataclass(frozen=True, eq=False)
class Pending:
    plan: Plan
    economics: Economics | None
    energy_plan: EnergyPlan | None
    arrival_s: np.ndarray
    """Per bus, when its group's last message arrives; NaN where no group has decided."""
    last_arrival_s: float
    decided_by: Decider

    def is_late(self, model: GridModel, seen: Observation) -> bool:
        """Whether its last message arrives only after this step."""
        return self.last_arrival_s >= seen.conditions.t_s + model.step_s

    def arrived(self, model: GridModel, standing: Plan, before_s: float) -> Plan | None:
        """`standing`, changed by the groups that are done by then; None if they change nothing."""
        done = self.arrival_s < before_s
        branches = done[model.branches.from_bus] | done[model.branches.to_bus]
        sources = done[source_buses(model)]
        done_with = {
            "switch_closed": branches[model.switches.branch],
            "load_share": done[model.loads.bus],
            "load_response": done[model.loads.bus],
            "infeed_share": done[model.infeeds.bus],
            "source_mode": sources,
            "source_p_mw": sources,
            "source_q_mvar": sources,
        }
        if model.controls:
            done_with["control_pos"] = done[model.controls.bus]
        new = {
            key: np.where(is_done, getattr(self.plan, key), getattr(standing, key))
            for key, is_done in done_with.items()
        }
        if all(np.array_equal(new[key], getattr(standing, key), equal_nan=True) for key in new):
            return None
        return replace(standing, reserve=self.plan.reserve, **new)


def interim_plan(rounds: Rounds, pending: Pending, start: Trial) -> Dialogue[Trial]:
    """The plan while messages are under way: `start`, changed by the groups that are done.

    Protection does not wait for the agents, so a state that does not hold is made safe at once.
    """
    step_end_s = start.seen.conditions.t_s + rounds.model.step_s
    if plan := pending.arrived(rounds.model, start.seen.plan, step_end_s):
        trial = yield from rounds.attempt("pending", Proposal(plan), pending.decided_by)
        if trial.holds or not start.holds:
            start = trial
    safe = yield from make_safe(rounds, start)
    if safe.needs_stages and safe is not rounds.standing:
        return (yield from next_stage(rounds, safe)) or safe
    return safe
