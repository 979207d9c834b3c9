"""The root's search for the prices at which every period balances."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import numpy as np

from mosaik_dcop.market.data import MarketTerms

_MOST_ITERATIONS = 50
_TO_THE_BOUND = 0.995
_BROKEN_CHAINS = 1e-5

Ask = Callable[..., Awaitable[list[tuple[int, Any]]]]
"""Puts a question to all price takers, and gives each one's pool and answer. Its second argument
is [pool, period], of which each gets its own row."""


class FoundPrices(NamedTuple):
    prices: np.ndarray
    """[pool, period]: the worth of one more MW throughout the period."""
    worth: float


async def find_prices(
    ask: Ask, terms: MarketTerms, demand_mw: np.ndarray, tolerance: float
) -> FoundPrices:
    """Iterate until the plans are proven to be within `tolerance` of the best worth.

    `demand_mw` [pool, period] is what the price takers must cover together.
    """
    balances = _Balances(terms)
    wanted_mw = balances.total(enumerate(demand_mw))
    prices, steps = np.zeros(demand_mw.shape), np.zeros(2)
    for iteration in range(_MOST_ITERATIONS + 1):
        answers = await ask("slope", prices, *steps)
        gap, bounds, broken, worth = np.sum([sums for _, (*_, sums) in answers], axis=0)
        if (gap < tolerance and broken < _BROKEN_CHAINS) or iteration == _MOST_ITERATIONS:
            break
        if gap < 1e-4 * tolerance:  # rounding errors would soon swamp the steps
            break
        balances.invert((pool, slope) for pool, (slope, *_) in answers)
        fed_mw = balances.total((pool, fed_mw) for pool, (_, fed_mw, _) in answers)

        answers = await ask("predict", balances.price_change(wanted_mw - fed_mw))
        primal, dual = np.min([longest for _, (longest, *_) in answers], axis=0).clip(max=1)
        gained = np.sum([each for _, (_, each, _) in answers], axis=0) @ (
            primal,
            dual,
            primal * dual,
        )
        target = max(1 + gained / gap, 0) ** 3 * gap / bounds
        fed_mw = balances.total((pool, (1, target) @ each) for pool, (*_, each) in answers)

        change = balances.price_change(wanted_mw - fed_mw)
        answers = await ask("correct", change, target)
        steps = (_TO_THE_BOUND * np.min([each for _, each in answers], axis=0)).clip(max=1)
        prices = prices + steps[1] * change
    return FoundPrices(prices, float(worth))


class _Balances:
    """One balance of power for each island and period."""

    def __init__(self, terms: MarketTerms) -> None:
        island = terms.island[:, terms.period]
        columns = np.arange(island.shape[1]) + island * island.shape[1]
        numbers, row = np.unique(np.where(island < 0, -1, columns), return_inverse=True)
        self._row, self._count = row.reshape(island.shape), len(numbers)

    def total(self, by_pool: Any) -> np.ndarray:
        total = np.zeros(self._count)
        for pool, values in by_pool:
            total[self._row[pool]] += values
        return total

    def invert(self, slopes: Any) -> None:
        total = np.zeros((self._count, self._count))
        for pool, slope in slopes:
            total[np.ix_(self._row[pool], self._row[pool])] += slope
        # Nothing feeds a balance that needs no plan.
        diagonal = total.diagonal()
        np.fill_diagonal(total, np.where(diagonal > 0, diagonal * (1 + 1e-12), 1))
        self._inverse = np.linalg.inv(total)

    def price_change(self, lacking_mw: np.ndarray) -> np.ndarray:
        return (self._inverse @ lacking_mw)[self._row]
