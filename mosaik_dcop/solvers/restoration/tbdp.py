"""Tree-based dynamic programming: which loads to serve on given feeder trees (section 3.3.2).

A subtree's table is C(z) of Eq. 21, the least power that buys each worth z, without the entries
that another beats on both counts. It is an array of two rows, power and worth, both rising.

With weights rounded down to multiples of K (Eq. 23), each load of the best plan loses less than K.
So the plan is worth at least 1 - K / (the least positive weight) of the best on these trees.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mosaik_dcop.errors import TooLargeError
from mosaik_dcop.solvers.restoration.agent import Agent
from mosaik_dcop.solvers.restoration.forest import Forest, sweep_down, sweep_up
from mosaik_dcop.solvers.restoration.network import Load, Region

_TABLE_ENTRIES = 256
"""Without K, a longer table keeps only the best entry in each of this many bands of power."""
_PAPER_K = 0.4
_MOST_STEPS = 2000
"""The default K is finer than the paper's only down to this many steps for all weight."""
_SORTED_ENTRIES = 8 * _TABLE_ENTRIES
_MOST_PAIRS = 20_000_000
_ROUNDING = 1 + 1e-12
_NOTHING = np.zeros((2, 1))
_DARK = -1


@dataclass(frozen=True)
class Choice:
    """One region's part of a feasible plan."""

    forest: Forest
    live: frozenset[int]
    """The arcs into this region's vertices that carry power."""
    shares: dict[int, float]
    """The served share of each load that gets any."""
    worth: float


class _Join(NamedTuple):
    """Entry i of a joined table came from entries divmod(pairs[i], width) of its two parts."""

    pairs: np.ndarray
    width: int


async def agree_k(agent: Agent) -> float:
    """The paper's K, scaled down for weights below 1, which it would round to little or nothing."""
    weights = [load.weight for load in agent.region.loads.values() if load.weight > 0]
    own = (min(weights, default=1.0), sum(weights))
    least, total = await agent.agree(own, lambda a, b: (min(a[0], b[0]), a[1] + b[1]))
    return min(_PAPER_K, max(_PAPER_K * least, total / _MOST_STEPS))


async def choose_loads(agent: Agent, forest: Forest, k: float | None) -> Choice:
    """Tables go up each tree, its source picks the best entry, and the picks come down."""
    tables = _Tables(agent.region, forest, k)
    await sweep_up(agent, forest, "table", tables.build)
    await sweep_down(agent, forest, "pick", tables.pick)
    shares = dict(sorted(tables.shares.items()))
    worth = math.fsum(agent.region.loads[load].weight * share for load, share in shares.items())
    return Choice(forest, frozenset(tables.live), shares, worth)


class _Tables:
    def __init__(self, region: Region, forest: Forest, k: float | None) -> None:
        self._region, self._forest, self._k = region, forest, k
        self._joins: dict[int, list[_Join]] = {}
        self._entries: dict[int, range | list[int]] = {}
        """For each entry that a vertex sent up, the entry of its last join, or `_DARK`."""
        self.shares: dict[int, float] = {}
        self.live: set[int] = set()

    def build(self, vertex: int, children: list[np.ndarray]) -> np.ndarray:
        """Eq. 22, one load or child at a time."""
        region = self._region
        arc = self._forest.parent.get(vertex)
        parts = [self._table_of(region.loads[load]) for load in region.loads_at[vertex]] + children
        least = [float(part[0, 0]) if part.size else 0.0 for part in parts]
        table = np.array([[-region.infeed.get(vertex, 0.0)], [0.0]])
        if arc is None:
            limit = region.supply[vertex] * _ROUNDING
        else:
            limit = region.arcs[arc].capacity * _ROUNDING - region.loss
        if region.fixed and region.is_tied_to_source(vertex):
            # No switch can darken this vertex, so what cannot be shed stays, even above the limit.
            limit = max(limit, sum(least, table[0, 0]) + 1e-9)
        joins = self._joins[vertex] = []
        for position, part in enumerate(parts, 1):
            still_to_come = sum(least[position:])
            table, pairs = _join(table, part, limit - still_to_come, thin=self._k is None)
            joins.append(_Join(pairs, part.shape[1]))
        self._entries[vertex] = range(table.shape[1])
        return table if arc is None else self._through(arc, vertex, table)

    def _through(self, arc: int, vertex: int, table: np.ndarray) -> np.ndarray:
        """The table as the arc's tail sees it, with the choice of opening the arc."""
        region = self._region
        # A surplus that the line cannot carry back has to be curtailed.
        table[0] = np.maximum(table[0] + region.loss, -region.arcs[arc ^ 1].capacity)
        if arc in region.fixed or (table.size and table[0, 0] < 0):
            return table
        worthless = int(table.size > 0 and table[1, 0] <= 0)
        self._entries[vertex] = [_DARK, *range(worthless, table.shape[1])]
        return np.concatenate((_NOTHING, table[:, worthless:]), axis=1)

    def pick(self, vertex: int, sent_entry: int | None) -> list[int]:
        """Trace an entry of the vertex's table back to its loads and its children's tables."""
        if sent_entry is None:
            entry = self._entries[vertex][-1]
        else:
            entry = _DARK if sent_entry == _DARK else self._entries[vertex][sent_entry]
        if entry == _DARK:
            return [_DARK] * len(self._forest.children[vertex])
        if sent_entry is not None:
            self.live.add(self._forest.parent[vertex])
        picks: list[int] = []
        for join in reversed(self._joins[vertex]):
            entry, picked = divmod(int(join.pairs[entry]), join.width)
            picks.append(picked)
        for load in self._region.loads_at[vertex]:
            if share := self._region.loads[load].shares[picks.pop()]:
                self.shares[load] = share
        return picks[::-1]

    def _table_of(self, load: Load) -> np.ndarray:
        worth = [load.weight * share for share in load.shares]
        if self._k is not None:
            worth = [float(math.floor(each / self._k * _ROUNDING)) for each in worth]  # Eq. 23
        return np.array(([load.demand * share for share in load.shares], worth))


def _join(
    one: np.ndarray, other: np.ndarray, limit: float, thin: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The undominated sums of two tables within `limit`, and the pair of entries behind each."""
    if one.shape[1] * other.shape[1] > _MOST_PAIRS:
        raise TooLargeError(
            f"TBDP would join tables of {one.shape[1]:,} and {other.shape[1]:,} entries. "
            "Raise the option k, the step to which weights are rounded."
        )
    sums = (one[:, :, None] + other[:, None, :]).reshape(2, -1)
    power, worth = sums[0], sums[1]
    pairs = (power <= limit).nonzero()[0]
    if thin and len(pairs) > _SORTED_ENTRIES:
        pairs = pairs[_best_of_bands(power[pairs], worth[pairs], _SORTED_ENTRIES)]
    pairs = pairs[np.lexsort((-worth[pairs], power[pairs]))]
    record = np.maximum.accumulate(worth[pairs])
    rises = np.ones(len(pairs), bool)
    np.greater(record[1:], record[:-1], out=rises[1:])
    pairs = pairs[rises]
    if thin and len(pairs) > _TABLE_ENTRIES:
        pairs = pairs[_best_of_bands(power[pairs], worth[pairs], _TABLE_ENTRIES - 1)]
    return sums[:, pairs], pairs


def _best_of_bands(power: np.ndarray, worth: np.ndarray, bands: int) -> np.ndarray:
    """Marks the entries of most worth in each band of power, and the first, which needs least."""
    band = ((power - power[0]) * ((bands - 1) / (np.ptp(power) or 1))).astype(np.intp)
    best = np.zeros(bands)
    np.maximum.at(best, band, worth)
    kept = worth == best[band]
    kept[0] = True
    return kept
