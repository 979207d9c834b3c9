"""The paper's model, which knows no power flow."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.methods.partitioning.solver.problem import PartitionProblem


def as_in_the_paper(
    problem: PartitionProblem, loss_factor: float, power_factor: float | None
) -> PartitionProblem:
    """No impedances or line ratings, the margin of Eq. 15, and PV that is either on or off."""
    loads, sections = problem.loads, problem.sections
    is_infeed = (loads.worth == 0) & (loads.least_share == 0)
    token_worth = 1e-3 * loads.worth[loads.worth > 0].min(initial=1.0)
    demand_pu = loads.demand_pu.real / power_factor + 0j if power_factor else loads.demand_pu
    return replace(
        problem,
        sections=replace(sections, z_pu=np.zeros_like(sections.z_pu)),
        loads=replace(
            loads,
            demand_pu=np.where(is_infeed, loads.demand_pu, loss_factor * demand_pu),
            worth=np.where(is_infeed, token_worth, loads.worth),
            least_share=np.where(is_infeed, 1, np.maximum(loads.least_share, 1e-3)),
        ),
        high=replace(problem.high, current_pu=np.full(len(sections.one), np.inf)),
    )
