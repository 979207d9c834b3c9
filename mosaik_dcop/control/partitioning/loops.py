"""The two ways in which one area's model and the grid's power flow take turns."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.control.partitioning.area import Area
from mosaik_dcop.control.partitioning.margins import Margins
from mosaik_dcop.protocol import Observation
from mosaik_dcop.solvers.milp import Budget
from mosaik_dcop.solvers.partitioning.bilp import Bilp
from mosaik_dcop.solvers.partitioning.flow import branch_flow
from mosaik_dcop.solvers.partitioning.planner import Planner
from mosaik_dcop.solvers.partitioning.problem import Partition, Problem

_WORTH_A_ROUND = 1e-4


@dataclass(frozen=True, eq=False)
class Offer:
    partition: Partition
    bound: float
    timed_out: bool


Offers = Generator[Offer, Observation, None]
"""Each offer is answered with the grid's verdict on this area. Once one has been accepted, only
better ones follow."""


def no_good_cuts(area: Area, budget: Budget, loss_factor: float) -> Offers:
    """The paper's Figure 1: the programme knows no power flow, and Eq. 22 bans what fails."""
    bilp = Bilp(_as_in_the_paper(area.problem, loss_factor))
    sources = area.problem.sources
    while (answer := bilp.milp.solve(budget)).values is not None:
        partition = bilp.partition(answer.values)
        # The programme has no set-points: an island's sources share its load, and a standby
        # unit beside the external grid gives its rating.
        output_pu = sources.usual_pu.copy()
        if flow := branch_flow(bilp.problem, partition):
            helps = sources.external[flow.former[sources.vertex]] & (sources.follow_cost > 0)
            output_pu[helps] = sources.high_pu[helps, 0]
        offered = replace(partition, output_pu=output_pu)
        if (yield Offer(offered, bilp.worth_bound(answer.bound), answer.timed_out)).accepted:
            return
        bilp.ban(partition)


def _as_in_the_paper(problem: Problem, loss_factor: float) -> Problem:
    """No impedances or line ratings, the margin of Eq. 15, and PV that is either on or off."""
    loads, sections, sources = problem.loads, problem.sections, problem.sources
    is_infeed = (loads.worth == 0) & (loads.least_share == 0)
    token_worth = 1e-3 * loads.worth[loads.worth > 0].min(initial=1.0)
    return replace(
        problem,
        sections=replace(sections, z_pu=np.zeros_like(sections.z_pu)),
        loads=replace(
            loads,
            demand_pu=loads.demand_pu * np.where(is_infeed, 1, loss_factor),
            worth=np.where(is_infeed, token_worth, loads.worth),
            least_share=np.where(is_infeed, 1, np.maximum(loads.least_share, 1e-3)),
        ),
        sources=sources,
        high=replace(problem.high, current_pu=np.full(len(sections.one), np.inf)),
    )


def derived_cuts(area: Area, budget: Budget) -> Offers:
    """The power flow's findings move the limits of a model that knows voltages and losses."""
    planner, margins = Planner(area.problem, budget), Margins(area)

    def learn(seen: Observation, rejected: bool) -> None:
        if flow := branch_flow(area.problem, area.observed(seen)):
            planner.physics.cut_at(flow)
            margins.learn(flow, seen, rejected)
            planner.set_limits(margins.low, margins.high)

    learn(area.network.observation, rejected=False)
    candidate, to_beat = planner.improve(planner.first()), -np.inf
    while candidate and candidate.score > to_beat:
        bound = planner.bilp.worth_bound(planner.bound)
        verdict = yield Offer(candidate.partition, bound, planner.timed_out)
        if verdict.accepted:
            to_beat = candidate.score + max(_WORTH_A_ROUND * abs(candidate.score), 0.5)
            if (candidate.partition.share[area.problem.loads.worth > 0] == 1).all():
                return
        elif any(each.kind in ("loop", "diverged") for each in verdict.objections):
            planner.bilp.ban(candidate.partition, with_loads=False)
        learn(verdict, rejected=not verdict.accepted)
        candidate = planner.improve(planner.refit(candidate))
