"""DEEDS, the exact algorithm of Fioretto, Yeoh, Pontelli, Ma and Ranade (AAMAS 2017, section 4).

A row of a utility table holds a subtree's net injection and its share of each line's flow, in
every period. Two rows merge only if they agree in all of these, so tables grow exponentially.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.agents import Links, Mailbox, Tree, all_reduce
from mosaik_dcop.dcop.kernels import Kernel
from mosaik_dcop.errors import InfeasibleError, TooLargeError
from mosaik_dcop.methods.dispatch.solver.deeds_buses import BusPlan, DeedsBus, UnitOffer, run_buses
from mosaik_dcop.methods.dispatch.solver.deeds_totals import (
    await_value,
    bound_by_periods,
    choose_levels,
    needed_memory_mib,
)
from mosaik_dcop.methods.dispatch.solver.options import Options
from mosaik_dcop.methods.dispatch.solver.problem import SLACK_MW, Problem
from mosaik_dcop.methods.solution import Solution

_WORKING_COPIES = 8  # copies of a table that exist while it is summed, sorted and sent
_FLOW_DECIMALS = 10
_PAIRS_AT_ONCE = 2**15  # so that a join that grows too large is refused early


def solve_deeds(problem: Problem, options: Options, links: Links | None = None) -> Solution:
    """The optimal schedule. Raises TooLargeError rather than allocate a table that is too large."""
    return run_buses("deeds", deeds_agent, problem, options, links)


@dataclass(frozen=True)
class _Columns:
    """The global constraints: Eq. 7 in each period, then Eq. 9 wherever a line can overload."""

    factors: np.ndarray
    """The MW that one level injected at this bus adds to the balance, then to each line."""
    kept: np.ndarray
    """The constraints that can bind, as indices into the flattened [factor, period] array."""
    caps_mw: np.ndarray
    """The largest magnitude that each column may have at the root."""
    span: np.ndarray
    """The least and the greatest sum of each column over all units of the grid."""
    descriptions: tuple[str, ...]
    """Each constraint in words, for the message if it cannot be met."""


@dataclass(frozen=True)
class _Rows:
    columns: np.ndarray
    worth: np.ndarray
    span: np.ndarray
    """The least and the greatest sum of each column over the units joined so far."""


async def deeds_agent(mailbox: Mailbox, tree: Tree, bus: DeedsBus) -> BusPlan:
    kernel = Kernel(bus.options.device)
    await bound_by_periods(mailbox, tree, kernel, bus)  # raises if a period cannot be balanced
    offers, periods = bus.offers(bus.horizon), len(bus.horizon)
    columns = await _agree_on_columns(mailbox, tree, bus, offers)
    no_line_binds = len(columns.caps_mw) == periods
    limit_mib = bus.options.memory_limit_mib
    if no_line_binds and await needed_memory_mib(mailbox, tree, offers) <= limit_mib:
        return BusPlan(await choose_levels(mailbox, tree, kernel, bus, bus.horizon, offers))

    _require_rows(bus, sum(map(_count_schedules, offers)), len(columns.caps_mw))
    schedules, tables = [], []
    for offer in offers:
        levels, worth = _list_schedules(offer)  # Phase 2
        schedules.append(levels)
        factor, period = np.divmod(columns.kept, periods)
        span = _span([offer], columns.factors, periods)[:, columns.kept]
        tables.append(_Rows(levels[:, period] * columns.factors[factor], worth, span))
    origins, failure = await _propagate_utilities(mailbox, tree, bus, columns, tables)
    rows = _propagate_values(
        mailbox, tree, origins, await await_value(mailbox, tree, lambda: failure or 0)
    )
    chosen = [levels[row] for levels, row in zip(schedules, rows, strict=True)]
    return BusPlan(np.reshape(chosen, (len(offers), periods)))


async def _agree_on_columns(
    mailbox: Mailbox, tree: Tree, bus: DeedsBus, offers: Sequence[UnitOffer]
) -> _Columns:
    periods = len(bus.horizon)
    factors = np.append(1, bus.flow_factors) * bus.step_mw
    caps_mw = np.repeat(np.append(0, bus.limits_mw), periods) + SLACK_MW
    descriptions = [f"period {period} in balance" for period in bus.horizon] + [
        f"line {name} within {limit_mw:g} MW in period {period}"
        for name, limit_mw in zip(bus.line_names, bus.limits_mw, strict=True)
        for period in bus.horizon
    ]
    span = await all_reduce(mailbox, tree, _span(offers, factors, periods), np.add)
    can_bind = np.abs(span).max(axis=0) > caps_mw
    can_bind[:periods] = True
    kept = np.flatnonzero(can_bind)
    return _Columns(
        factors, kept, caps_mw[kept], span[:, kept], tuple(descriptions[k] for k in kept)
    )


def _span(offers: Sequence[UnitOffer], factors: np.ndarray, periods: int) -> np.ndarray:
    ends = (np.sort(np.kron(factors, [offer.low, offer.high]), axis=0) for offer in offers)
    return sum(ends, np.zeros((2, len(factors) * periods)))


def _successors(offer: UnitOffer, period: int, before: np.ndarray) -> tuple[np.ndarray, ...]:
    """The levels allowed in `period`, and the start and stop of those within a ramp of `before`."""
    levels = offer.levels(period)[offer.worth[period] > -np.inf]
    ramp = np.inf if offer.ramp is None or period == 0 else offer.ramp  # Eq. 12
    return levels, levels.searchsorted(before - ramp), levels.searchsorted(before + ramp, "right")


def _count_schedules(offer: UnitOffer) -> float:
    """How many rows `_list_schedules` would give. The count stops early once it passes 10¹⁵."""
    last, counts = np.zeros(1), np.ones(1)
    for period in range(len(offer.worth)):
        last, start, stop = _successors(offer, period, last)
        changes = np.bincount(start, counts, len(last) + 1) - np.bincount(
            stop, counts, len(last) + 1
        )
        counts = np.cumsum(changes)[:-1]
        if counts.sum() > 1e15:
            break
    return float(counts.sum())


def _list_schedules(offer: UnitOffer) -> tuple[np.ndarray, np.ndarray]:
    """Every schedule of one unit as [row, period], and the worth of each."""
    schedules, worth, last = np.zeros((1, 0), np.int64), np.zeros(1), np.zeros(1)
    for period, own_worth in enumerate(offer.worth):
        levels, start, stop = _successors(offer, period, last)
        row = np.repeat(np.arange(len(last)), stop - start)
        last = levels[np.arange(len(row)) + (stop - np.cumsum(stop - start))[row]]
        schedules = np.column_stack([schedules[row], last])
        worth = worth[row] + own_worth[last - offer.low[period]]
    return schedules, worth


async def _propagate_utilities(
    mailbox: Mailbox, tree: Tree, bus: DeedsBus, columns: _Columns, own: Sequence[_Rows]
) -> tuple[list[np.ndarray], str]:
    """Phase 3. Returns, for each join, the rows of its two operands behind each row: [2, row].

    Where no row is left, the reason goes up in place of a table, and is returned too.
    """
    received = (await mailbox.gather(tree.children, "util")).values()
    width, failure = len(columns.caps_mw), next((t for t in received if isinstance(t, str)), "")
    joined, origins = _Rows(np.zeros((1, width)), np.zeros(1), np.zeros((2, width))), []
    try:
        for table in () if failure else [*own, *(_Rows(*theirs) for theirs in received)]:
            joined, origin = _aggregate(bus, columns, joined, table)
            origins.append(origin)
    except InfeasibleError as error:
        failure = str(error)
    if tree.parent is not None:
        mailbox.send(tree.parent, "util", failure or (joined.columns, joined.worth, joined.span))
    elif not failure:
        origins[-1] = origins[-1][:, [joined.worth.argmax()]]
    return origins, failure


def _aggregate(
    bus: DeedsBus, columns: _Columns, one: _Rows, other: _Rows
) -> tuple[_Rows, np.ndarray]:
    """Join two tables, keeping the sums of rows that the remaining units can still make feasible.

    At the root no units remain, and the test is exactly Eqs. 7 and 9.
    """
    _require_rows(bus, len(one.worth) * len(other.worth), 0)
    span = one.span + other.span
    rest_least, rest_most = columns.span - span
    floors, ceilings = -columns.caps_mw - rest_most, columns.caps_mw - rest_least
    found, count, nearest = [], 0, (0, -np.inf)
    rows_at_once = max(_PAIRS_AT_ONCE // len(other.worth), 1)
    for start in range(0, len(one.worth), rows_at_once):
        pairs = np.indices((min(rows_at_once, len(one.worth) - start), len(other.worth)))
        ones, others = start + pairs[0].ravel(), pairs[1].ravel()
        for at in range(len(columns.caps_mw)):
            sums = one.columns[ones, at] + other.columns[others, at]
            room_mw = np.minimum(sums - floors[at], ceilings[at] - sums)
            ones, others = ones[room_mw >= 0], others[room_mw >= 0]
            if not ones.size:
                nearest = max(nearest, (at, room_mw.max()))
                break
        found.append((ones, others))
        count += len(ones)
        _require_rows(bus, count, len(columns.caps_mw))
    if not count:
        raise InfeasibleError(
            f"no schedule that meets the other limits keeps {columns.descriptions[nearest[0]]}, "
            f"counting periods from 0; the nearest that was tried misses by {-nearest[1]:.3g} MW"
        )
    origin = np.hstack(found)
    sums = one.columns[origin[0]] + other.columns[origin[1]]
    worth = one.worth[origin[0]] + other.worth[origin[1]]
    kept = _best_of_equal_rows(sums, worth)
    return _Rows(sums[kept], worth[kept], span), origin[:, kept]


def _best_of_equal_rows(columns: np.ndarray, worth: np.ndarray) -> np.ndarray:
    keys = columns.round(_FLOW_DECIMALS)
    order = np.lexsort((-worth, *keys.T))
    keys = keys[order]
    return order[np.append(True, (keys[1:] != keys[:-1]).any(axis=1))]


def _propagate_values(
    mailbox: Mailbox, tree: Tree, origins: Sequence[np.ndarray], row: int
) -> list[int]:
    """Phase 4: tell each child the row of its table, and return that of each own unit."""
    rows: list[int] = []
    for origin in reversed(origins):
        row, operand_row = origin[:, row].tolist()
        rows.insert(0, operand_row)
    units = len(rows) - len(tree.children)
    for child, theirs in zip(tree.children, rows[units:], strict=True):
        mailbox.send(child, "value", theirs)
    return rows[:units]


def _require_rows(bus: DeedsBus, rows: float, columns: int) -> None:
    needed_mib = 8 * rows * (_WORKING_COPIES * columns + 4) / 2**20
    if needed_mib > bus.options.memory_limit_mib:
        raise TooLargeError(
            f"deeds needs a table of at least {rows:.3g} rows ({needed_mib:.4g} MiB) at bus "
            f"'{bus.name}', and memory_limit_mib is {bus.options.memory_limit_mib:g}. "
            "Choose the algorithm 'prices' or 'r-deeds', fewer periods, or a larger step_mw."
        )
