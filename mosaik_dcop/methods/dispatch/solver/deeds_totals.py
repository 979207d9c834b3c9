"""Utility and value propagation with one row per total (Fioretto et al. 2017, section 6).

A total is a subtree's net injection, in levels. Its table is kept as a sum of parts. Generators
whose ramp limits couple the periods share one part with an axis per period. All other units share
one part per period, with a single axis. Only the root combines the parts, so the large table with
an axis per period never grows by the other units' ranges.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mosaik_dcop.agents import Mailbox, Tree, broadcast
from mosaik_dcop.dcop.kernels import Kernel, Table
from mosaik_dcop.dcop.kernels.table import Index
from mosaik_dcop.errors import InfeasibleError, TooLargeError
from mosaik_dcop.methods.dispatch.solver.deeds_buses import DeedsBus, UnitOffer, untied

_TIED = -1
"""The key of the part with an axis per period. The other parts have their period as key."""

_WORKING_COPIES = 8  # copies of the largest table while it is padded, joined, encoded and decoded


async def choose_levels(
    mailbox: Mailbox,
    tree: Tree,
    kernel: Kernel,
    bus: DeedsBus,
    window: range,
    offers: Sequence[UnitOffer],
) -> np.ndarray:
    """Phases 2 to 4. Returns this agent's levels in the best balanced plan, as [unit, period].

    If the offers allow none, every agent raises an InfeasibleError.
    """
    parts = await _propagate_utilities(mailbox, tree, kernel, offers)
    totals = await await_value(mailbox, tree, lambda: _best_balance(parts, window, bus.step_mw))
    levels = np.zeros((len(offers), len(window)), np.int64)
    for_child: dict[str, dict[int, Sequence[int]]] = {child: {} for child in tree.children}
    for key, part in parts.items():
        for source, total in part.shares(totals[key]).items():
            if isinstance(source, str):
                for_child[source][key] = total
            else:
                levels[source, slice(None) if key == _TIED else slice(key, key + 1)] = total
    for child, theirs in for_child.items():
        mailbox.send(child, "value", theirs)
    return levels


async def await_value(mailbox: Mailbox, tree: Tree, choose: Callable[[], Any]) -> Any:
    """The parent's choice for this agent; at the root, that of `choose`.

    If `choose` finds nothing feasible, its reason goes down the tree, and every agent raises it.
    """
    if tree.parent is not None:
        value = (await mailbox.receive("value", sender=tree.parent)).payload
    else:
        try:
            value = choose()
        except InfeasibleError as error:
            value = str(error)
    if isinstance(value, str):
        mailbox.send_all(tree.children, "value", value)
        raise InfeasibleError(value)
    return value


async def bound_by_periods(mailbox: Mailbox, tree: Tree, kernel: Kernel, bus: DeedsBus) -> float:
    """The optimum with no line limits and with ramps counted only from the start.

    That problem allows every schedule that the real one does, so its worth is a bound, and a
    period that it cannot balance proves the real one infeasible.
    """
    offers = untied(bus.offers(bus.horizon))
    await require_memory(mailbox, tree, bus, offers)
    parts = await _propagate_utilities(mailbox, tree, kernel, offers)

    def total() -> float:
        bound = 0.0
        for period in bus.horizon:
            table = parts[period].table()
            _require_balance(table, np.zeros(1, int), period, bus.step_mw)
            bound += table.between((0,), (0,)).item()
        return bound

    bound = await await_value(mailbox, tree, total)
    mailbox.send_all(tree.children, "value", bound)
    return bound


async def require_memory(
    mailbox: Mailbox, tree: Tree, bus: DeedsBus, offers: Sequence[UnitOffer]
) -> None:
    """Refuse, from their shapes alone, tables that would exceed the memory limit."""
    needed_mib = await needed_memory_mib(mailbox, tree, offers)
    if needed_mib > bus.options.memory_limit_mib:
        raise TooLargeError(
            f"the tables need {np.ceil(needed_mib):.6g} MiB, and memory_limit_mib is "
            f"{bus.options.memory_limit_mib:g}. Choose a smaller window, a larger step_mw, "
            "or the algorithm 'prices'."
        )


async def needed_memory_mib(mailbox: Mailbox, tree: Tree, offers: Sequence[UnitOffer]) -> float:
    """The memory that `choose_levels` would need at all agents together."""
    shapes: dict[int, list[Sequence[float]]] = {}
    for offer in offers:
        sizes = [float(len(worth)) for worth in offer.worth]
        own = {t: [size] for t, size in enumerate(sizes)} if offer.ramp is None else {_TIED: sizes}
        for key, shape in own.items():
            shapes.setdefault(key, []).append(shape)
    cells = 0.0
    for their_cells, theirs in (await mailbox.gather(tree.children, "shapes")).values():
        cells += their_cells
        for key, shape in theirs.items():
            shapes.setdefault(key, []).append(shape)
    joined = {}
    for key, operands in shapes.items():
        partial = (np.cumsum(np.subtract(operands, 1), axis=0) + 1).tolist()
        if len(operands) > 1:
            cells += sum(map(math.prod, [*operands, *partial[1:]]))
        joined[key] = partial[-1]
    if tree.parent is not None:
        mailbox.send(tree.parent, "shapes", (cells, joined))
    cells += _WORKING_COPIES * sum(map(math.prod, joined.values()))
    return await broadcast(mailbox, tree, 8 * cells / 2**20)


class _PartialSum:
    """A running join of tables, each from an own unit (by number) or from a child (by name)."""

    def __init__(self, kernel: Kernel, source: int | str, table: Table) -> None:
        self._kernel, self._first_source = kernel, source
        self._joined: Table | None = table
        self._joins: list[tuple[Table, int | str, Table]] = []

    def add(self, source: int | str, table: Table) -> None:
        assert self._joined is not None
        self._joins.append((self._joined, source, table))
        self._joined = self._kernel.join(self._joined, table)

    def table(self) -> Table:
        """Return the joined table and forget it: value propagation needs only its operands."""
        assert self._joined is not None
        joined, self._joined = self._joined, None
        return self._kernel.fetch(joined)

    def shares(self, total: Sequence[int]) -> dict[int | str, Sequence[int]]:
        shares: dict[int | str, Sequence[int]] = {}
        for earlier, source, table in reversed(self._joins):
            total, shares[source] = self._kernel.split(earlier, table, total)
        return shares | {self._first_source: total}


async def _propagate_utilities(
    mailbox: Mailbox, tree: Tree, kernel: Kernel, offers: Sequence[UnitOffer]
) -> dict[int, _PartialSum]:
    parts: dict[int, _PartialSum] = {}

    def add(key: int, source: int | str, table: Table) -> None:
        if key in parts:
            parts[key].add(source, table)
        else:
            parts[key] = _PartialSum(kernel, source, table)

    for unit, offer in enumerate(offers):
        for key, table in _initial_tables(offer).items():
            add(key, unit, table)
    for child, theirs in (await mailbox.gather(tree.children, "util")).items():
        for key, (values, low) in theirs.items():
            add(key, child, Table(values, low))
    if tree.parent is not None:
        tables = {key: part.table() for key, part in parts.items()}
        mailbox.send(tree.parent, "util", {key: (t.values, t.low) for key, t in tables.items()})
    return parts


def _initial_tables(offer: UnitOffer) -> dict[int, Table]:
    if offer.ramp is None:
        return {t: Table(worth, (offer.low[t],)) for t, worth in enumerate(offer.worth)}
    values = offer.worth[0]
    for period in range(1, len(offer.worth)):
        change = offer.levels(period) - offer.levels(period - 1)[:, None]
        step = np.where(np.abs(change) <= offer.ramp, offer.worth[period], -np.inf)  # Eq. 12
        values = values[..., None] + step
    return {_TIED: Table(values, offer.low)}


def _best_balance(parts: dict[int, _PartialSum], window: range, step_mw: float) -> dict[int, Index]:
    """Eq. 7: each part's total in the best plan whose net injection is 0."""
    tables = {key: part.table() for key, part in parts.items()}
    axes = range(len(window))
    if _TIED not in tables:
        for axis in axes:
            _require_balance(tables[axis], np.zeros(1, int), window[axis], step_mw)
        return dict.fromkeys(axes, (0,))
    tied = tables[_TIED]
    worth = tied.values.copy()
    for axis in axes:
        single = tables.get(axis, Table(np.zeros(1), (0,)))
        along = np.moveaxis(worth, axis, -1)
        totals = tied.low[axis] + np.arange(along.shape[-1])
        possible = along.max(axis=tuple(axes[:-1])) > -np.inf
        _require_balance(single, totals[possible], window[axis], step_mw)
        along += _worth_at(single, -totals)
    best = np.add(tied.low, np.unravel_index(worth.argmax(), worth.shape)).tolist()
    return {axis: (-best[axis],) for axis in axes} | {_TIED: tuple(best)}


def _worth_at(table: Table, totals: np.ndarray) -> np.ndarray:
    inside = (table.low[0] <= totals) & (totals <= table.high[0])
    return np.where(inside, table.values.take(totals - table.low[0], mode="clip"), -np.inf)


def _require_balance(table: Table, others: np.ndarray, period: int, step_mw: float) -> None:
    """Raise an `InfeasibleError` unless some total of the table and one of `others` add up to 0."""
    if (_worth_at(table, -others) > -np.inf).any():
        return
    own = table.low[0] + np.flatnonzero(table.values > -np.inf)
    above = own.searchsorted(-others)
    nets = others + own.take([above - 1, above], mode="clip")
    net_mw = nets.flat[np.abs(nets).argmin()] * step_mw
    miss = f"{-net_mw:g} MW short of" if net_mw < 0 else f"{net_mw:g} MW above"
    raise InfeasibleError(
        f"in period {period}, counting from 0, the generators' ranges and ramps leave them "
        f"{miss} the demand"
    )
