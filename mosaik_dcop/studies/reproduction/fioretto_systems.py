"""Dispatch problems on the IEEE systems, drawn by the recipe in section 9 of Fioretto et al."""

import functools
import math
import random
from typing import Any

import numpy as np

from mosaik_dcop.methods.dispatch.solver.problem import Problem
from mosaik_dcop.studies.reproduction.paper import Document

PERIODS = 12
_RAMP_MW = 5
_ZONE_MW = 10
_DISCOUNT = 0.98
_LEAST_SHARE, _MOST_SHARE = 0.8, 1.3
_LINE_MARGIN, _LEAST_LIMIT_SHARE = 1.5, 0.08
"""A line's limit is a multiple of its first flow, but at least a share of all demand."""
_FIVE_BUSES = {
    "generators": [{"bus": "1", "p_max_mw": 100, "c1": 10, "c2": 0.07}],
    "demand_mw": {"3": 35, "4": 15, "5": 40},
    "lines": [
        {"from": ends[0], "to": ends[1], "x_pu": x_pu}
        for ends, x_pu in zip(
            ("12", "13", "23", "24", "25", "34", "45"),
            (0.05, 0.24, 0.25, 0.18, 0.12, 0.03, 0.24),
            strict=True,
        )
    ],
}
"""The figures of the 5-bus instance in the authors' repository, nandofioretto/Deeds-AAMAS17."""


@functools.cache
def _system(buses: int) -> dict[str, Any]:
    """Units with their quadratic costs, demand and reactances, from pandapower's IEEE case."""
    if buses == 5:
        return _FIVE_BUSES
    from mosaik_dcop.simulation.runner import build_plant, load_grid
    from mosaik_dcop.simulation.scenario import load_scenario

    scenario = load_scenario({"grid": f"pandapower:case{buses}"})
    plant = build_plant(scenario, load_grid(scenario))
    model, (conditions,) = plant.model, plant.forecast([0.0])
    demand_mw = np.bincount(model.loads.bus, conditions.load_mva.real).round().tolist()
    branches = model.branches.from_bus, model.branches.to_bus, model.branches.z_pu.imag
    return {
        "generators": [
            {"bus": str(each.bus), "p_max_mw": int(each.p_max_mw), "c1": cost[1], "c2": cost[2]}
            for each in model.sources
            if (cost := each.cost)
        ],
        "demand_mw": {str(bus): mw for bus, mw in enumerate(demand_mw) if mw > 0},
        "lines": [
            {"from": str(one), "to": str(other), "x_pu": float(x_pu)}
            for one, other, x_pu in zip(*branches, strict=True)
        ],
    }


def instance(buses: int, seed: int) -> Document:
    """The units start by sharing the demand by their ratings, and that always stays feasible."""
    system, draw = _system(buses), random.Random(seed)
    units, demand_mw = system["generators"], system["demand_mw"]
    ratings_mw = np.cumsum([0, *(unit["p_max_mw"] for unit in units)])
    start_mw = np.diff(np.round(ratings_mw / ratings_mw[-1] * sum(demand_mw.values()))).tolist()
    generators = [
        # The ripples are in the proportions of the largest unit of Walters and Sheble (1993).
        unit | {"e": 0.06 * unit["c1"] * unit["p_max_mw"], "f": 19 / unit["p_max_mw"]}
        | {"p_start_mw": p_mw, "ramp_mw": _RAMP_MW}
        for unit, p_mw in zip(units, start_mw, strict=True)
    ]  # fmt: skip
    zoned = draw.choice(generators)
    above_mw = zoned["p_start_mw"] + draw.randint(2, 20)
    zoned["prohibited_mw"] = [[above_mw, above_mw + _ZONE_MW]]
    # As printed, the first MW is worth about 1, which is below every cost. So we scale it.
    worth = 1.5 * np.average(
        [e["c1"] + 2 * e["c2"] * e["p_start_mw"] for e in generators], 0, start_mw
    )
    peaks = [draw.uniform(1, _MOST_SHARE) for _ in range(PERIODS)]
    loads = [
        {
            "bus": bus,
            "p_min_mw": [math.ceil(_LEAST_SHARE * mw)] * PERIODS,
            "p_max_mw": [round(mw * share) for share in peaks],
            "alpha": float(worth) * draw.gauss(0.01, 0.001),
            "beta": float(worth) * draw.gauss(1, 0.1),
        }
        for bus, mw in demand_mw.items()
    ]
    problem = {"kind": "dispatch", "discount": [_DISCOUNT**period for period in range(PERIODS)]}
    problem |= {"generators": generators, "loads": loads, "lines": system["lines"]}
    unlimited = Problem.model_validate(problem)
    fed_mw = {bus: -demand_mw.get(bus, 0) for bus in unlimited.buses}
    for generator in generators:
        fed_mw[generator["bus"]] += generator["p_start_mw"]
    flows_mw = abs(unlimited.flow_factors() @ np.array([*fed_mw.values()]))
    least_mw = _LEAST_LIMIT_SHARE * sum(demand_mw.values())
    limits_mw = np.ceil(np.maximum(_LINE_MARGIN * flows_mw, least_mw)).tolist()
    lines = zip(system["lines"], limits_mw, strict=True)
    return problem | {"lines": [line | {"limit_mw": limit_mw} for line, limit_mw in lines]}
