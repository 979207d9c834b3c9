"""The beam search's choice of pairs in CuPy's array operations. It has never run on a GPU.

The CPU goes through the pairs one by one, and skips those that cannot enter the beam. Here each
batch of pairs is ranked at once, which keeps the same ones.
"""

from typing import Any

import numpy as np

from mosaik_dcop.dcop.kernels import gpu
from mosaik_dcop.methods.dispatch.solver.prices.beam_rules import (
    CELL_HASH,
    CELLS_PER_LEVEL,
    OUT_OF_REACH,
    PASSES,
    SETTLED,
)

_BATCH_ENTRIES = 2**24


def best_pairs(
    first: Any,
    first_regret: Any,
    second: Any,
    second_regret: Any,
    coupling: np.ndarray,
    limits: np.ndarray,
    prices: np.ndarray,
    below: float,
    above: float,
    width: int,
) -> Any:
    """As `beam._best_pairs`. The rows and the result are on the device."""
    xp, count = gpu.arrays(True), len(second)
    rows_a_batch = max(1, _BATCH_ENTRIES // (count * len(limits)))
    pairs, losses, cells = xp.zeros(0, np.int64), xp.zeros(0), xp.zeros(0, np.int64)
    with gpu.within_memory(f"a join of {len(first):,} with {count:,} rows"):
        for start in range(0, len(first), rows_a_batch):
            ours = slice(start, start + rows_a_batch)
            flows = (first[ours, None] + second).reshape(-1, len(limits))
            surplus = flows[:, 0]
            loss = (first_regret[ours, None] + second_regret).ravel()
            loss += surplus**2 / float(2 * coupling[0, 0])
            beyond = xp.maximum(surplus + float(below), -surplus - float(above))
            loss += xp.where(beyond > 0.5, OUT_OF_REACH * beyond, 0.0)
            cell = xp.zeros(len(flows), np.int64)
            for column in range(len(limits)):
                cell = cell * CELL_HASH + xp.rint(flows[:, column] * CELLS_PER_LEVEL).astype(
                    np.int64
                )
            loss += _line_loss(xp, flows, coupling, limits, prices)
            pairs = xp.concatenate((pairs, start * count + xp.arange(len(flows))))
            losses, cells = xp.concatenate((losses, loss)), xp.concatenate((cells, cell))
            ranked = xp.lexsort(xp.stack((pairs.astype(np.float64), losses)))
            best_of_cells = xp.unique(cells[ranked], return_index=True)[1]
            kept = ranked[xp.sort(best_of_cells)[:width]]
            pairs, losses, cells = pairs[kept], losses[kept], cells[kept]
        return xp.stack((pairs // count, pairs % count), axis=1)


def _line_loss(
    xp: Any, flows: Any, coupling: np.ndarray, limits: np.ndarray, old_prices: np.ndarray
) -> Any:
    """As `beam._line_loss`, for each row of `flows`. A row that has settled keeps its prices."""
    loss, effects = xp.zeros(len(flows)), xp.asarray(coupling)
    prices, is_moving = xp.zeros(flows.shape) + xp.asarray(old_prices), loss == 0
    for _ in range(PASSES if len(limits) > 1 else 0):
        before = loss
        for line in range(1, len(limits)):
            give, limit, old = float(coupling[line, line]), float(limits[line]), prices[:, line]
            unpriced = flows[:, line] - give * old
            new = xp.where(is_moving, (xp.clip(unpriced, -limit, limit) - unpriced) / give, old)
            change = new - old
            loss = loss - (
                change * (flows[:, line] + 0.5 * give * change) + limit * (abs(new) - abs(old))
            )
            prices[:, line], flows = new, flows + change[:, None] * effects[line]
        is_moving &= loss - before > SETTLED * loss
    return loss
