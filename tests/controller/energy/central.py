"""One programme over a whole outage, on SciPy's HiGHS, with no lines and no losses.

Losses only cost energy, so its bound holds for any plan on the real grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


class Central(NamedTuple):
    worth: float
    bound: float
    """In MWh times priority."""


def best_plan(demand_mw, infeed_mw, priority, sources, hours, whole_loads=True, **options):
    """`demand_mw` is [step, load], and `sources` are scenario entries with an energy limit."""
    (steps, loads), eye = demand_mw.shape, sparse.eye_array(len(demand_mw))
    change = eye - sparse.eye_array(steps, k=-1)
    drawn = sparse.block_diag([row[None] for row in demand_mw])
    # Columns: load shares, the infeed that is used, then each source's output, intake and content.
    blocks = [[-drawn, eye, *[eye, -eye, None] * len(sources)]]
    high, sides = [np.ones(steps * loads), infeed_mw], [np.zeros(steps)]
    for k, source in enumerate(sources):
        efficiency, size_mwh = source.get("efficiency", 1), source.get("capacity_mwh")
        own = [eye * hours / efficiency, -eye * hours * efficiency, change]
        blocks.append([None] * (2 + 3 * k) + own + [None] * 3 * (len(sources) - k - 1))
        full_mwh, rating_mw = size_mwh or source["fuel_mwh"], source["p_max_mw"]
        high += [np.full(steps, each) for each in (rating_mw, rating_mw * bool(size_mwh), full_mwh)]
        sides.append(np.eye(steps)[0] * full_mwh * source.get("state_of_charge", 1))
    high, sides = np.concatenate(high), np.concatenate(sides)
    worth, is_whole = np.zeros((2, len(high)))
    worth[: steps * loads], is_whole[: steps * loads] = (demand_mw * priority * hours).ravel(), 1
    found = milp(
        -worth,
        constraints=LinearConstraint(sparse.block_array(blocks), sides, sides),
        integrality=is_whole * whole_loads,
        bounds=Bounds(0, high),
        options=options,
    )
    return Central(-found.fun, -(found.mip_dual_bound or found.fun))


def best_for(results, **options):
    """For a run that spends all its steps in one outage."""

    def by_step(table, column):
        return table[column].to_numpy().reshape(len(results.times), -1)

    return best_plan(
        by_step(results.loads, "demand_mw"),
        by_step(results.infeeds, "available_mw").clip(0).sum(axis=1),
        results.load_metrics.priority.to_numpy(),
        results.scenario["sources"],
        results.scenario["step"] / 3600,
        **options,
    )


def served_worth(results):
    return results.steps.weighted_served_mw.sum() * results.scenario["step"] / 3600
