"""The bus agents of DEEDS and R-DEEDS: what each knows, and what its units can do in a window."""

import math
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from mosaik_dcop.agents import Links, Mailbox, Tree, run_agents
from mosaik_dcop.dcop.pseudotree import pseudo_tree
from mosaik_dcop.errors import InfeasibleError
from mosaik_dcop.methods.dispatch.solver.options import Options
from mosaik_dcop.methods.dispatch.solver.problem import Generator, Load, Problem
from mosaik_dcop.methods.solution import Solution


@dataclass(frozen=True)
class UnitOffer:
    """What one unit can inject in each period of a window, in levels. A load injects below 0."""

    low: tuple[int, ...]
    worth: tuple[np.ndarray, ...]
    """Per period, the discounted worth of each level from `low` on; -inf where it is barred."""
    ramp: int | None = None
    """The most levels between one period and the next; None if the periods are independent."""

    @property
    def high(self) -> tuple[int, ...]:
        return tuple(low + len(worth) - 1 for low, worth in zip(self.low, self.worth, strict=True))

    def levels(self, period: int) -> np.ndarray:
        return self.low[period] + np.arange(len(self.worth[period]))

    def worth_of(self, levels: np.ndarray) -> float:
        chosen = zip(self.worth, levels, self.low, strict=True)
        return sum(float(worth[level - low]) for worth, level, low in chosen)


@dataclass(frozen=True)
class DeedsBus:
    """All that one agent knows: its own units, and public facts of the lines that have a limit."""

    name: str
    generators: tuple[Generator, ...]
    loads: tuple[Load, ...]
    line_names: tuple[str, ...]
    limits_mw: np.ndarray
    flow_factors: np.ndarray
    """The MW on each line per MW that this bus injects (Eqs. 8 and 10)."""
    step_mw: float
    discount: tuple[float, ...]
    options: Options

    @property
    def horizon(self) -> range:
        return range(len(self.discount))

    def offers(self, window: range, before: np.ndarray | None = None) -> list[UnitOffer]:
        """The generators' offers, then the loads'. `before` has the levels just before `window`."""
        return [
            *(
                self._generator_offer(generator, window, None if before is None else before[unit])
                for unit, generator in enumerate(self.generators)
            ),
            *(self._load_offer(load, window) for load in self.loads),
        ]

    def _generator_offer(
        self, generator: Generator, window: range, before: int | None
    ) -> UnitOffer:
        """The levels that a generator can reach, and their cost (Eqs. 2, 4 and 11 to 13)."""
        allowed = generator.levels(self.step_mw)
        levels = np.arange(allowed[0], allowed[-1] + 1)
        ramp = generator.ramp_levels(self.step_mw)
        ramp = len(levels) if ramp is None else min(ramp, len(levels))
        if before is None:
            reached = np.isin(levels, generator.first_levels(self.step_mw))
        else:
            reached = np.abs(levels - before) <= ramp
        if not reached.any():
            raise InfeasibleError(
                f"period 0: a generator at bus '{self.name}' cannot ramp from p_start_mw "
                f"{generator.p_start_mw:g} to any output that it may have"
            )
        is_allowed, lows, worths = np.isin(levels, allowed), [], []
        for period in window:
            reached &= is_allowed
            first, last = np.flatnonzero(reached)[[0, -1]]
            lows.append(int(levels[first]))
            cost = generator.cost(levels * self.step_mw, period)
            worth = np.where(reached, -self.discount[period] * cost, -np.inf)
            worths.append(worth[first : last + 1])
            reached = maximum_filter1d(reached, 2 * ramp + 1, mode="constant")
        ties_periods = len(window) > 1 and ramp < len(levels) - 1
        return UnitOffer(tuple(lows), tuple(worths), ramp if ties_periods else None)

    def _load_offer(self, load: Load, window: range) -> UnitOffer:
        """The levels that a load may take, and their utility (Eqs. 3, 5 and 6)."""
        drawn = {period: load.levels(self.step_mw, period)[::-1] for period in window}
        return UnitOffer(
            tuple(-int(levels[0]) for levels in drawn.values()),
            tuple(
                self.discount[t] * load.utility(each * self.step_mw) for t, each in drawn.items()
            ),
        )


def untied(offers: Sequence[UnitOffer]) -> list[UnitOffer]:
    """A relaxation: each period's range is kept, and the ramps between periods are dropped."""
    return [replace(offer, ramp=None) for offer in offers]


@dataclass(frozen=True)
class BusPlan:
    levels: np.ndarray
    """[unit, period]: the injections, in the order of `DeedsBus.offers`."""
    bound: float | None = None
    """An upper bound on the welfare, or None if the plan is proven optimal."""


def bus_data(problem: Problem, options: Options) -> dict[str, DeedsBus]:
    limits_mw = problem.limits_mw()
    limited = np.flatnonzero(np.isfinite(limits_mw))
    names = tuple(f"{problem.lines[at].from_bus}-{problem.lines[at].to_bus}" for at in limited)
    return {
        bus: DeedsBus(
            bus,
            tuple(generator for generator in problem.generators if generator.bus == bus),
            tuple(load for load in problem.loads if load.bus == bus),
            names,
            limits_mw[limited],
            factors.copy(),
            problem.step_mw,
            problem.discount,
            options,
        )
        for bus, factors in zip(problem.buses, problem.flow_factors()[limited].T, strict=True)
    }


def run_buses(
    algorithm: str,
    program: Callable[[Mailbox, Tree, DeedsBus], Coroutine[Any, Any, BusPlan]],
    problem: Problem,
    options: Options,
    links: Links | None,
) -> Solution:
    """Run one agent per bus, and read the schedule off their results."""

    async def agent(mailbox: Mailbox, bus: DeedsBus) -> BusPlan:
        return await program(mailbox, await pseudo_tree(mailbox), bus)  # Phase 1 comes first

    outcome = run_agents(agent, bus_data(problem, options), problem.neighbours, links)
    levels = {bus: plan.levels for bus, plan in outcome.results.items()}
    generation_mw, load_mw = problem.schedule_mw(levels)
    welfare = problem.welfare(generation_mw, load_mw)
    bound = outcome.results[problem.buses[0]].bound
    if bound is None or math.isclose(bound, welfare, rel_tol=1e-12):  # equal but for rounding
        bound = welfare
    plan = {"generation_mw": generation_mw.tolist(), "load_mw": load_mw.tolist()}
    return Solution(algorithm, welfare, bound, plan, outcome.traffic)
