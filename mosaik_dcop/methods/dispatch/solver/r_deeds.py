"""R-DEEDS, by Fioretto, Yeoh, Pontelli, Ma and Ranade (AAMAS 2017, sections 5 and 6).

Line limits become penalties, so a table needs one row per total. The horizon is solved H_opt
periods at a time, each window starting from the outputs that the one before ended with.
"""

from collections.abc import Sequence

import numpy as np

from mosaik_dcop.agents import Links, Mailbox, Tree
from mosaik_dcop.dcop.kernels import Kernel
from mosaik_dcop.errors import InfeasibleError, MosaikDcopError
from mosaik_dcop.methods.dispatch.solver.deeds_buses import BusPlan, DeedsBus, UnitOffer, run_buses
from mosaik_dcop.methods.dispatch.solver.deeds_totals import (
    bound_by_periods,
    choose_levels,
    require_memory,
)
from mosaik_dcop.methods.dispatch.solver.options import Options
from mosaik_dcop.methods.dispatch.solver.problem import Problem
from mosaik_dcop.methods.dispatch.solver.r_deeds_penalty import WindowLimits, WindowPlan
from mosaik_dcop.methods.solution import Solution

_ITERATIONS = 10
_ITERATIONS_WITHOUT_A_PLAN = 60
_OMEGA_RANGE = 2.0**40  # ω grows by at most this factor, so that it cannot overflow


def solve_r_deeds(problem: Problem, options: Options, links: Links | None = None) -> Solution:
    """A schedule within all limits, and the bound of a relaxation that has no line limits."""
    return run_buses("r-deeds", r_deeds_agent, problem, options, links)


async def r_deeds_agent(mailbox: Mailbox, tree: Tree, bus: DeedsBus) -> BusPlan:
    kernel = Kernel(bus.options.device)
    bound = await bound_by_periods(mailbox, tree, kernel, bus)
    plans: list[np.ndarray] = []
    for start in bus.horizon[:: bus.options.window]:
        window = bus.horizon[start : start + bus.options.window]
        offers = bus.offers(window, plans[-1][:, -1] if plans else None)
        await require_memory(mailbox, tree, bus, offers)
        best, unpenalised_welfare = await _solve_window(mailbox, tree, kernel, bus, window, offers)
        plans.append(best.levels)
        if window == bus.horizon:
            bound = unpenalised_welfare
    return BusPlan(np.hstack(plans), bound)


async def _solve_window(
    mailbox: Mailbox,
    tree: Tree,
    kernel: Kernel,
    bus: DeedsBus,
    window: range,
    offers: Sequence[UnitOffer],
) -> tuple[WindowPlan, float]:
    """The loop of Figure 4: the best feasible plan, and the optimum with no penalty."""
    limits = await WindowLimits.agree(mailbox, tree, bus, window, offers)

    async def iterate(penalised: Sequence[UnitOffer]) -> WindowPlan:
        try:  # Phases 2 to 4
            levels = await choose_levels(mailbox, tree, kernel, bus, window, penalised)
        except InfeasibleError as error:
            if window.start == 0:
                raise
            raise _no_plan(bus, window, str(error)) from error
        return await limits.try_out(mailbox, tree, levels)

    first = last = await iterate(offers)
    if first.is_feasible:
        return first, first.welfare
    best, omega = None, bus.options.omega
    for done in range(1, bus.options.iterations or _ITERATIONS_WITHOUT_A_PLAN):
        if best and done >= (bus.options.iterations or _ITERATIONS):
            break
        limits.tighten(last)
        last = await iterate(limits.penalised_offers(last, omega))
        if last.is_feasible and (best is None or last.welfare > best.welfare):
            best = last
        omega = omega / 2 if last.is_feasible else min(omega * 2, bus.options.omega * _OMEGA_RANGE)
    if best is None:
        raise _no_plan(bus, window, limits.worst(last))
    return best, first.welfare


def _no_plan(bus: DeedsBus, window: range, cause: str) -> MosaikDcopError:
    """The error for a window with no plan. A schedule may exist, so it is no InfeasibleError."""
    periods = f"periods {window[0]} to {window[-1]}" if len(window) > 1 else f"period {window[0]}"
    more = "more iterations, " if bus.options.iterations else ""
    return MosaikDcopError(
        f"r-deeds found no schedule for {periods}: {cause}. One may still exist; "
        f"try {more}a larger window, or the algorithm 'prices'."
    )
