"""One period's exact join: a max-plus convolution over net feed-in (Phases 3 and 4 of DEEDS).

A line that lies on no loop carries the total of the subtree behind it, so its limit only cuts that
subtree's table short. The tables' slopes are the prices.
"""

from collections.abc import Sequence

import numpy as np

from mosaik_dcop.dcop.kernels import Kernel, Table


class PeriodJoin:
    """An agent's own tables joined with its children's. It later splits a total among them."""

    def __init__(self, kernel: Kernel, parts: Sequence[Table], fixed: int):
        """`fixed` levels are fed in besides."""
        self._kernel, self._totals = kernel, [part.low[0] for part in parts]
        sizes = [len(part.values) for part in parts]
        self._wide = sorted((k for k, size in enumerate(sizes) if size > 1), key=sizes.__getitem__)
        rigid = [part for part in parts if len(part.values) == 1]
        self._shift = fixed + sum(part.low[0] for part in rigid)
        first = parts[self._wide[0]] if self._wide else Table(np.zeros(1), (0,))
        worth = sum(part.values[0] for part in rigid)
        self.chain = [Table(first.values + worth, (first.low[0] + self._shift,))]
        self.chain += [parts[k] for k in self._wide[1:]]
        self.joins: list[Table] = []
        """The first table of `chain`, that joined with the second, and so on."""

    @property
    def table(self) -> Table:
        return self.joins[-1]

    def split(self, total: int) -> list[int]:
        """Each part's share of a total."""
        for at in range(len(self._wide) - 1, 0, -1):
            operands = self.joins[at - 1], self.chain[at]
            (total,), (self._totals[self._wide[at]],) = self._kernel.split(*operands, (total,))
        if self._wide:
            self._totals[self._wide[0]] = total - self._shift
        return self._totals


def join_periods(
    kernel: Kernel, parts: Sequence[Sequence[Table]], fixed: Sequence[int], reach: int | None
) -> list[PeriodJoin]:
    """Join `parts[part][period]` in every period. With `reach`, only totals that near 0 count."""
    periods = [PeriodJoin(kernel, [part[k] for part in parts], fed) for k, fed in enumerate(fixed)]
    chains = [period.chain for period in periods]
    for period, joins in zip(periods, kernel.join_chains(chains, reach), strict=True):
        period.joins = joins
    return periods


def within(table: Table, low: float, high: float) -> Table:
    """The cells from total `low` to `high`; a single impossible one if there are none."""
    first, last = int(max(low, table.low[0])), int(min(high, table.high[0]))
    if first > last:
        return Table(np.full(1, -np.inf), (0,))
    return Table(table.between((first,), (last,)), (first,))


def price_at(table: Table, total: int) -> float:
    """What one more level costs at `total`, on the table's concave hull. 0 if it has no other."""
    cells = np.flatnonzero(table.values > -np.inf)
    worth, at = table.values[cells], int(cells.searchsorted(total - table.low[0]))
    if len(cells) == 1:
        return 0.0
    below, above = slice(max(at, 1)), slice(min(at + 1, len(cells) - 1), None)
    left, chords = below.stop - 1, []
    while left not in chords:
        chords.append(left)
        rises = (worth[above] - worth[left]) / (cells[above] - cells[left])
        right = above.start + int(rises.argmax())
        rises = (worth[right] - worth[below]) / (cells[right] - cells[below])
        left = int(rises.argmin())
    return 0.0 - float(rises[left])
