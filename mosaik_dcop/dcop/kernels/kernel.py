"""The join of two tables, a max-plus convolution, on whichever device suits it."""

import operator
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from mosaik_dcop.dcop.kernels import gpu
from mosaik_dcop.dcop.kernels.table import Index, Table
from mosaik_dcop.errors import InputError, nearest_name

Device = Literal["auto", "cpu", "gpu"]

# The CPU joins this many pairs of cells in tens of milliseconds, too few to repay starting CUDA.
_LEAST_PAIRS_FOR_GPU = 10**9


class Kernel:
    """Joins tables. Every device and every number of threads gives the same bits.

    `auto` sends large joins to a GPU if there is one. `threads` defaults to the cores that this
    process may use, or to NUMBA_NUM_THREADS.
    """

    def __init__(self, device: Device = "auto", threads: int | None = None) -> None:
        if device not in get_args(Device):
            advice = nearest_name(device, get_args(Device))
            raise InputError(f"device '{device}' is unknown. {advice}")
        if device == "gpu" and (obstacle := gpu.obstacle()):
            raise InputError(f"device 'gpu' cannot be used: {obstacle} Or choose device 'cpu'.")
        self._device, self._threads = device, threads

    def join(
        self,
        first: Table,
        second: Table,
        low: Sequence[int] | None = None,
        high: Sequence[int] | None = None,
    ) -> Table:
        """For each total, the best sum of two cells whose totals add up to it.

        Only totals from `low` to `high` are computed; if none is left, the table has no cells.
        A table joined on the GPU stays there for the next join, until `fetch`.
        """
        if len(first.low) != len(second.low):
            raise ValueError(f"cannot join tables of {len(first.low)} and {len(second.low)} axes")
        least = tuple(map(operator.add, first.low, second.low))
        most = tuple(map(operator.add, first.high, second.high))
        start = least if low is None else tuple(map(max, least, map(int, low)))
        end = most if high is None else tuple(map(min, most, map(int, high)))
        shape = tuple(max(last - at + 1, 0) for at, last in zip(start, end, strict=True))
        if 0 in shape or not first.values.size or not second.values.size:
            return Table(np.full(shape, -np.inf), start)
        skipped = tuple(map(operator.sub, start, least))
        if self._suits_gpu(first, second):
            return Table(gpu.convolve(first.values, second.values, skipped, shape), start)
        from mosaik_dcop.dcop.kernels import cpu  # numba is slow to import

        return Table(
            cpu.convolve(first.values, second.values, skipped, shape, self._threads), start
        )

    def join_chains(
        self, chains: Sequence[Sequence[Table]], reach: int | None = None
    ) -> list[list[Table]]:
        """For each chain of one-axis tables: its first, that joined with its second, and so on.

        With `reach`, a chain's last join needs only the totals that near 0. Under `gpu`, one launch
        makes a join of every chain, and only the last results come back from the device.
        """
        if self._device == "gpu":
            return _join_chains_at_once(chains, reach)
        ends = ((-reach,), (reach,)) if reach else ()
        results = []
        for first, *others in chains:
            joins = [first]
            for k, table in enumerate(others, 1):
                joins.append(self.join(joins[-1], table, *(ends if k == len(others) else ())))
            results.append([*joins[:-1], self.fetch(joins[-1])])
        return results

    def split(self, first: Table, second: Table, total: Sequence[int]) -> tuple[Index, Index]:
        """The totals in `first` and `second` that give their join its value at `total`.

        Among equally good pairs, it takes the lowest total in `first`. One pass over the tables
        finds them, so a join need not record its choices.
        """

        def rest(part: Index) -> Index:
            return tuple(int(whole) - each for whole, each in zip(total, part, strict=True))

        low = tuple(map(max, first.low, rest(second.high)))
        high = tuple(map(min, first.high, rest(second.low)))
        if all(map(operator.le, low, high)):
            theirs = gpu.to_host(second.between(rest(high), rest(low)))
            sums = gpu.to_host(first.between(low, high)) + np.flip(theirs)
            best = np.unravel_index(sums.argmax(), sums.shape)
            if sums[best] > -np.inf:
                part = tuple(at + int(offset) for at, offset in zip(low, best, strict=True))
                return part, rest(part)
        raise ValueError(f"no two cells add up to the total {tuple(total)}")

    def fetch(self, table: Table) -> Table:
        """The table with NumPy values, to read or to send."""
        return Table(gpu.to_host(table.values), table.low)

    def _suits_gpu(self, first: Table, second: Table) -> bool:
        if self._device != "auto":
            return self._device == "gpu"
        if gpu.holds(first.values) or gpu.holds(second.values):
            return True
        pairs = first.values.size * second.values.size
        return pairs >= _LEAST_PAIRS_FOR_GPU and gpu.obstacle() is None


def _join_chains_at_once(chains: Sequence[Sequence[Table]], reach: int | None) -> list[list[Table]]:
    results = [[chain[0]] for chain in chains]
    longest, batch = max(map(len, chains)), _stacked([chain[0].values for chain in chains])
    for k in range(1, longest):
        # A chain that has ended is joined with the table that changes nothing.
        others = _stacked([chain[k].values if k < len(chain) else np.zeros(1) for chain in chains])
        batch = gpu.convolve(batch, others, (0,), (batch.shape[1] + others.shape[1] - 1,))
        for row, (chain, joins) in enumerate(zip(chains, results, strict=True)):
            if k < len(chain):
                cells = joins[-1].values.size + chain[k].values.size - 1
                joins.append(Table(batch[row, :cells], (joins[-1].low[0] + chain[k].low[0],)))
    for values, joins in zip(gpu.to_host(batch), results, strict=True):
        (low,), (high,) = joins[-1].low, joins[-1].high
        first, last = low, high
        if reach and len(joins) > 1:
            first, last = max(low, -reach), min(high, reach)
        joins[-1] = Table(values[first - low : max(first, last + 1) - low], (first,))
    return results


def _stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    batch = np.full((len(rows), max(map(len, rows))), -np.inf)
    for padded, values in zip(batch, rows, strict=True):
        padded[: len(values)] = values
    return batch
