"""The join of two tables whose rows hold line flows, cut down to the most promising rows.

This is a beam search: DEEDS keeps every row, and R-DEEDS one per total. A row's regret is the
profit that its units give up against their best answer to the prices. Rows are ranked by regret
plus an estimate of what the units outside the subtree would lose in restoring the balance and the
line limits. At the root no unit is outside, and the ranking is exact.
"""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.compiling import compiled
from mosaik_dcop.dcop.kernels import gpu
from mosaik_dcop.methods.dispatch.solver.prices import gpu_beam
from mosaik_dcop.methods.dispatch.solver.prices.beam_rules import (
    CELL_HASH,
    CELLS_PER_LEVEL,
    OUT_OF_REACH,
    PASSES,
    SETTLED,
)


class BeamRows(NamedTuple):
    """Joint choices of some units."""

    shifts: np.ndarray
    """[row, constraint]: how far the total and the tracked line flows lie from their means, which
    are their values under the units' smoothed answers to the prices."""
    regret: np.ndarray


class Outside(NamedTuple):
    """The constraints of one period, and how the other units can help to meet them."""

    flows: np.ndarray
    """The imbalance and then each watched flow, with every unit at its mean."""
    limits: np.ndarray
    prices: np.ndarray
    flexibility: np.ndarray
    """[constraint, constraint]: how the others move each flow when each price rises by one."""
    reach: tuple[float, float]
    """How far below and above their mean the others' total can go."""


def join(
    first: BeamRows, second: BeamRows, outside: Outside, width: int, on_gpu: bool = False
) -> tuple[BeamRows, np.ndarray]:
    """At most `width` rows, the best first, and for each the pair of rows that it came from.

    With `on_gpu`, both stay on the device for the next join.
    """
    # Eliminate the balance's price in closed form. The lines' prices then interact far less.
    give = outside.flexibility[0, 0]
    carried = outside.flexibility[0] / give
    coupling = outside.flexibility - give * np.outer(carried, carried)
    np.fill_diagonal(coupling, np.maximum(coupling.diagonal(), 1e-9 * give))
    coupling[0, 0] = give
    carried[0] = 0.0
    xp = gpu.arrays(on_gpu)
    first, second = (BeamRows(*map(xp.asarray, each)) for each in (first, second))
    ours, theirs = first.shifts + xp.asarray(outside.flows), second.shifts
    order, carried = xp.lexsort(second.regret[None]), xp.asarray(carried)  # stable in both
    pairs = (gpu_beam.best_pairs if on_gpu else _best_pairs)(
        ours - ours[:, :1] * carried,
        first.regret,
        (theirs - theirs[:, :1] * carried)[order],
        second.regret[order],
        coupling,
        outside.limits,
        outside.prices,
        *outside.reach,
        width,
    )
    pairs[:, 1] = order[pairs[:, 1]]
    one, other = pairs[:, 0], pairs[:, 1]
    shifts = first.shifts[one] + second.shifts[other]
    return BeamRows(shifts, first.regret[one] + second.regret[other]), pairs


@compiled()
def _best_pairs(
    first: np.ndarray,
    first_regret: np.ndarray,
    second: np.ndarray,
    second_regret: np.ndarray,
    coupling: np.ndarray,
    limits: np.ndarray,
    prices: np.ndarray,
    below: float,
    above: float,
    width: int,
) -> np.ndarray:
    constraints = len(limits)
    pairs, losses = np.zeros((width, 2), np.int64), np.full(width, np.inf)
    cells, count = np.zeros(width, np.int64), 0
    flows, moved = np.empty(constraints), np.empty(constraints)
    for one in range(len(first)):
        for other in range(len(second)):
            loss = first_regret[one] + second_regret[other]
            if loss >= losses[-1]:
                break
            surplus = first[one, 0] + second[other, 0]
            loss += surplus**2 / (2 * coupling[0, 0])
            beyond = max(surplus + below, -surplus - above)
            if beyond > 0.5:
                loss += OUT_OF_REACH * beyond
            if loss >= losses[-1]:
                continue
            cell = round(surplus * CELLS_PER_LEVEL)
            for line in range(1, constraints):
                flows[line] = first[one, line] + second[other, line]
                cell = cell * CELL_HASH + round(flows[line] * CELLS_PER_LEVEL)
            loss += _line_loss(flows, moved, coupling, limits, prices, losses[-1] - loss)
            if loss < losses[-1]:
                count = _insert(pairs, losses, cells, count, one, other, loss, cell)
    return pairs[:count]


@compiled()
def _line_loss(
    flows: np.ndarray,
    prices: np.ndarray,
    coupling: np.ndarray,
    limits: np.ndarray,
    old_prices: np.ndarray,
    enough: float,
) -> float:
    """The loss from overloads and from unused room on priced lines, by coordinate ascent on the
    line prices. The estimate only grows, so it may stop at `enough`."""
    loss = 0.0
    for line in range(1, len(flows)):
        prices[line] = old_prices[line]
    for _ in range(PASSES):
        before = loss
        for line in range(1, len(flows)):
            give, limit, old = coupling[line, line], limits[line], prices[line]
            unpriced = flows[line] - give * old
            new = (min(max(unpriced, -limit), limit) - unpriced) / give
            change = new - old
            if change != 0:
                loss -= change * (flows[line] + 0.5 * give * change) + limit * (abs(new) - abs(old))
                if loss >= enough:
                    return np.inf
                prices[line] = new
                for each in range(1, len(flows)):
                    flows[each] += coupling[line, each] * change
        if loss - before <= SETTLED * loss:
            break
    return loss


@compiled()
def _insert(
    pairs: np.ndarray,
    losses: np.ndarray,
    cells: np.ndarray,
    count: int,
    one: int,
    other: int,
    loss: float,
    cell: int,
) -> int:
    """Put a pair into the sorted beam. It replaces a worse pair of the same cell, or the worst."""
    at = 0
    while at < count and cells[at] != cell:
        at += 1
    if at < count and losses[at] <= loss:
        return count
    if at == count:
        count = min(count + 1, len(losses))
        at = count - 1
    while at and losses[at - 1] > loss:
        pairs[at, 0], pairs[at, 1] = pairs[at - 1, 0], pairs[at - 1, 1]
        losses[at], cells[at] = losses[at - 1], cells[at - 1]
        at -= 1
    pairs[at, 0], pairs[at, 1], losses[at], cells[at] = one, other, loss, cell
    return count
