"""Hand each bus agent its own data, run them, and read off the schedule that they hold."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mosaik_dcop.agents import Links, Mailbox, Traffic, run_agents, spanning_tree
from mosaik_dcop.methods.dispatch.solver.options import Options
from mosaik_dcop.methods.dispatch.solver.prices.bus import BusAgent, BusData
from mosaik_dcop.methods.dispatch.solver.prices.search import SearchResult, take_part
from mosaik_dcop.methods.dispatch.solver.problem import Problem, level_at_most


@dataclass(frozen=True)
class Clearing:
    """The outcome of one run of the agents. The schedule is valid only if `search.feasible`."""

    search: SearchResult
    generation_mw: np.ndarray
    load_mw: np.ndarray
    prices: dict[str, list[float]]
    traffic: Traffic


class _BusResult(NamedTuple):
    levels: list[list[int | None]]
    prices: list[float]
    search: SearchResult | None


def clear(problem: Problem, options: Options, links: Links | None) -> Clearing:
    outcome = run_agents(_agent, bus_data(problem, options), problem.neighbours, links)
    return Clearing(
        next(each.search for each in outcome.results.values() if each.search),
        *problem.schedule_mw({bus: each.levels for bus, each in outcome.results.items()}),
        {bus: each.prices for bus, each in outcome.results.items()},
        outcome.traffic,
    )


def bus_data(problem: Problem, options: Options) -> dict[str, BusData]:
    limits_mw = problem.limits_mw()
    limited = np.isfinite(limits_mw)
    factors = np.ones((1 + limited.sum(), len(problem.buses)))
    if limited.any():
        factors[1:] = problem.flow_factors()[limited]
    limits = np.append(0.0, limits_mw[limited] / problem.step_mw)
    bridges: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
    is_bridge = problem.graph().bridges()
    for constraint, at in enumerate(np.flatnonzero(limited).tolist(), 1):
        if is_bridge[at]:
            line, limits[constraint] = problem.lines[at], level_at_most(limits[constraint], 1)
            bridges[line.from_bus][line.to_bus] = constraint, 1
            bridges[line.to_bus][line.from_bus] = constraint, -1
    generators, loads = defaultdict(list), defaultdict(list)
    for generator in problem.generators:
        generators[generator.bus].append(generator)
    for load in problem.loads:
        loads[load.bus].append(load)
    return {
        bus: BusData(
            tuple(generators[bus]),
            tuple(loads[bus]),
            np.zeros(problem.periods, int),
            factors[:, column].copy(),
            limits,
            bridges[bus],
            problem.step_mw,
            np.array(problem.discount),
            options,
        )
        for column, bus in enumerate(problem.buses)
    }


async def _agent(mailbox: Mailbox, data: BusData) -> _BusResult:
    bus = BusAgent(mailbox, await spanning_tree(mailbox), data)
    _, search = await take_part(bus)
    prices = [float(f"{price:.8g}") for price in bus.nodal_prices]
    return _BusResult([unit.kept for unit in bus.units], prices, search)
