"""Microgrid formation after Chen, Wang, Qiu and Zhao.

"Resilient Distribution System by Microgrids Formation After Natural Disasters", IEEE Transactions
on Smart Grid, 2016, doi:10.1109/TSG.2015.2429653. Local agents discover the feeder's state, and
regional agents at the generators solve a MILP that gives each generator one microgrid.
"""

import functools

from mosaik_dcop.agents import Links
from mosaik_dcop.errors import InfeasibleError, InputError, nearest_name
from mosaik_dcop.methods.formation.solver.coordination import coordinate
from mosaik_dcop.methods.formation.solver.operating_point import operating_point
from mosaik_dcop.methods.formation.solver.planning import form_microgrids
from mosaik_dcop.methods.formation.solver.problem import Options, Problem
from mosaik_dcop.methods.milp import Budget
from mosaik_dcop.methods.solution import Solution

__all__ = ["Options", "Problem", "solve"]


def solve(problem: Problem, options: Options, links: Links | None = None) -> Solution:
    feeder = problem.feeder()
    budget = Budget(options.gap, nodes=20_000, seconds=300)
    planner = functools.partial(form_microgrids, allow_dark=options.allow_dark, budget=budget)
    entries = {name: entry for entry, name in enumerate(feeder.state_names())}
    for one, other in (line.ends for line in feeder.lines):
        entries.setdefault(f"{other}-{one}.switch", entries[f"{one}-{other}.switch"])
    for name in options.trace:
        if name not in entries:
            raise InputError(f"trace: there is no reading '{name}'. {nearest_name(name, entries)}")
    traced = [entries[name] for name in options.trace]
    agreement = coordinate(
        feeder, options.algorithm, planner, links, problem.agents(), options.tolerance, traced
    )
    plan = agreement.plan
    if plan.infeasible:
        raise InfeasibleError(f"no plan is feasible: {plan.infeasible}")
    objective, bound, notes = feeder.worth(plan), plan.bound, plan.notes
    if options.tolerance and agreement.error_kva:
        bound = sum(load.weight * load.p_kw for load in feeder.loads)
        notes += (
            f"the regional agents misjudged loads by up to {agreement.error_kva:.3g} kVA. So the "
            "plan may exceed a limit, and the bound is all the load. Lower the tolerance.",
        )
    keys = {
        "closed": list(plan.closed),
        "served": [feeder.loads[index].node for index, _ in plan.served],
        "iterations": agreement.iterations,
        **operating_point(feeder, plan),
    }
    if traced:
        keys["trace"] = {
            name: {agent: rows[:, column].tolist() for agent, rows in agreement.estimates.items()}
            for column, name in enumerate(options.trace)
        }
    bound = max(objective, bound)
    return Solution(options.algorithm, objective, bound, keys, agreement.traffic, notes=notes)
