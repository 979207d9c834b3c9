"""What the root does: find prices for the summed bids, and settle the first period."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import numpy as np

from mosaik_dcop.market.bids import Bid
from mosaik_dcop.market.data import MarketTerms
from mosaik_dcop.market.demand import GROUPS, INTERRUPTION_H, PoolDemand
from mosaik_dcop.market.pricing import find_prices
from mosaik_dcop.market.programme import LEVEL, PriceTaker
from mosaik_dcop.market.rounding import ROUNDINGS, whole_loads
from mosaik_dcop.market.sources import Guidance, Range

_TOLERANCE = 1e-5
"""The duality gap at which prices count as found, as a share of the demand's least worth."""
_FIRST_PRIORITY_WEIGHT = 20.0
"""A rounding that leaves a little of the first priority unserved would darken a whole load."""
_SMALL_ROUNDING = 0.005
"""Of the load that is served. The sources take up this much with no new plan."""

AskSources = Callable[..., Awaitable[list[tuple[int, Any]]]]
"""Like `pricing.Ask`, but its second argument may be any sequence by pool."""


class PoolResult(NamedTuple):
    infeed_share: float
    price_per_mwh: float
    former: tuple[str, int] | None
    """The source that is to form the voltage, as in `Range.source`."""


class _Search(NamedTuple):
    number: int
    """Which of the searches for prices it came from. The sources keep their plan of each."""
    score: float
    prices: np.ndarray
    solutions: list[np.ndarray]
    output_mw: np.ndarray
    """Per pool, what its sources make in the first period."""


class Auction:
    def __init__(
        self,
        ask: AskSources,
        bid: Bid,
        terms: MarketTerms,
        first_priority: float,
        has_lower_priorities: bool,
    ) -> None:
        self._is_ranked = has_lower_priorities
        self._ask_sources, self._bid, self._terms = ask, bid, terms
        self._first_priority, self._searches = first_priority, 0

    async def run(self) -> tuple[int, np.ndarray, list[PoolResult]]:
        """The search whose plans the sources are to follow, each block's share, and each pool."""
        await self._prepare()
        relaxed = await self._clear(None)
        tried: list[dict[int, float]] = []
        best = None
        for rounding in ROUNDINGS:
            shares: dict[int, float] = {}
            for pool, x in zip(self._pools, relaxed.solutions, strict=True):
                spare_mvar = pool.spare_mvar(pool.used_infeed_mw(x) / (pool.infeed_mw[0] or 1))
                shares |= whole_loads(pool, x[LEVEL, GROUPS], self._terms, spare_mvar, rounding)
            if shares in tried:
                continue
            tried.append(shares)
            outcome = self._absorbed(relaxed, shares) or await self._clear(shares)
            if not any(shares.values()):
                # Or a horizon that rolls on with no known repair could keep all dark for ever.
                outcome = outcome._replace(score=outcome.score - self._worth_a_light)
            if best is None or outcome.score > best[0].score:
                best = outcome, shares
            if best[0].score >= relaxed.score - self._worth_a_switching:
                break
        assert best is not None
        outcome, shares = best
        results = [self._result(k, outcome, relaxed) for k in range(len(self._pools))]
        return outcome.number, np.array([shares[k] for k in range(len(shares))]), results

    async def _prepare(self) -> None:
        terms, bid = self._terms, self._bid
        answers = await self._ask_sources("ranges", [None] * len(terms.island))
        self._ranges = [(pool, Range(*each)) for pool, each in answers]
        self._pools = [
            PoolDemand(
                k, bid, [each for pool, each in self._ranges if pool == k], terms, self._is_ranked
            )
            for k in range(len(terms.island))
        ]
        ranges = [each for _, each in self._ranges]
        priorities = [block[1] for block in bid.blocks if block[1] > 0]
        self._unit_worth = min(priorities, default=self._first_priority)
        peak_mw = sum(pool.peak_mw for pool in self._pools) or 1.0
        self._scale = 0.1 * self._first_priority * peak_mw * terms.hours.mean()
        self._tolerance = _TOLERANCE * self._unit_worth * peak_mw * terms.hours.sum() / 4
        least = min((b[1] * b[2] for b in bid.blocks if b[1] > 0), default=0.0)
        self._worth_a_switching = 0.2 * INTERRUPTION_H * least + 10 * self._tolerance
        self._worth_a_light = 10 * self._worth_a_switching * (least > 0)
        stores_mw = sum(-each.low_mw for each in ranges if not each.is_external)
        self._guidance = [
            Guidance(
                pool.loss_share,
                max(1 - pool.headroom_mw / pool.high_mw, 0) if pool.high_mw else 1.0,
                peak_mw + sum(e.high_mw for e in ranges if e.high_mw < np.inf) + stores_mw,
                self._unit_worth,
                pool.idling_mwh,
            )
            for pool in self._pools
        ]

    async def _clear(self, fixed: dict[int, float] | None) -> _Search:
        """The best plan with fractions of loads; with `fixed`, only after the first period."""
        terms, pools = self._terms, self._pools
        offers, firm_mw, worths = zip(
            *(pool.offer(fixed, self._first_priority, self._unit_worth) for pool in pools),
            strict=True,
        )
        takers = [PriceTaker(offer, terms.before, self._scale) for offer in offers]

        async def ask(question: str, by_pool: np.ndarray, *rest: float) -> list[tuple[int, Any]]:
            own = [getattr(t, question)(row, *rest) for t, row in zip(takers, by_pool, strict=True)]
            return [*enumerate(own), *await self._ask_sources(question, by_pool, *rest)]

        await self._ask_sources("begin", self._guidance, self._scale)
        prices, score = await find_prices(ask, terms, np.array(firm_mw), self._tolerance)
        score += sum(worths)
        if any(group.rank for pool in pools for group in pool.groups):
            weight = _FIRST_PRIORITY_WEIGHT * self._first_priority
            for pool, taker in zip(pools, takers, strict=True):
                score += weight * pool.first_priority_mwh(taker.x, fixed)
        output_mw = np.array(firm_mw)[:, 0] - [taker.feed_mw()[:, 0].sum() for taker in takers]
        self._searches += 1
        return _Search(self._searches - 1, score, prices, [t.x for t in takers], output_mw)

    def _absorbed(self, relaxed: _Search, shares: dict[int, float]) -> _Search | None:
        """The relaxed plan, if whole loads are so near to it that the sources can make up."""
        output_mw = relaxed.output_mw.copy()
        for k, (pool, x) in enumerate(zip(self._pools, relaxed.solutions, strict=True)):
            planned_mw = x[LEVEL, GROUPS, 0] * pool.demand_mw[:, 0]
            more_mw = pool.group_shares(shares) * pool.demand_mw[:, 0] - planned_mw
            output_mw[k] += more_mw.sum()
            fits = output_mw[k] <= pool.high_mw - pool.headroom_mw / 2
            if not fits or abs(more_mw).sum() > _SMALL_ROUNDING * planned_mw.sum() + 1e-7:
                return None
        return relaxed._replace(output_mw=output_mw)

    def _result(self, k: int, outcome: _Search, relaxed: _Search) -> PoolResult:
        pool = self._pools[k]
        used_mw, offered_mw = pool.used_infeed_mw(outcome.solutions[k]), pool.infeed_mw[0]
        used_mw = offered_mw if used_mw > 0.998 * offered_mw else used_mw
        # Should the losses be lower than expected, some source must be able to give way.
        used_mw -= max(pool.low_mw + pool.headroom_mw - outcome.output_mw[k], 0)
        former = max(
            (each for at, each in self._ranges if at == k and each.can_form),
            key=lambda each: (each.high_mw > 0, each.forms, each.high_mw - each.low_mw),
            default=None,
        )
        return PoolResult(
            max(used_mw, 0) / offered_mw if offered_mw else 1.0,
            float(relaxed.prices[k, 0] / self._terms.hours[0]),
            former.source if former else None,
        )
