"""A bus agent: it answers the root's questions about its own units, summed with its subtree's.

A constraint is the balance (index 0) or a limited line. Flows and limits count levels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_dcop.agents import Mailbox, Tree, reduce_up
from mosaik_dcop.dcop.kernels import Kernel, Table, gpu
from mosaik_dcop.methods.dispatch.solver.options import Options
from mosaik_dcop.methods.dispatch.solver.prices import beam
from mosaik_dcop.methods.dispatch.solver.prices.tables import (
    PeriodJoin,
    join_periods,
    price_at,
    within,
)
from mosaik_dcop.methods.dispatch.solver.prices.units import priced_units
from mosaik_dcop.methods.dispatch.solver.problem import Generator, Load

_PRICE_REACH = 500  # the root reads its price off this many levels on each side of the balance
_UNANSWERED = ("publish", "conclude")
_RIGID = 1e-12  # this share of the system's flexibility stands in for none, to avoid dividing by 0


@dataclass(frozen=True)
class BusData:
    """All that one agent knows: its own units, and public facts about the network."""

    generators: tuple[Generator, ...]
    loads: tuple[Load, ...]
    fixed: np.ndarray
    """The levels that it feeds in besides, in each period."""
    factors: np.ndarray
    """What one level fed in here adds to each constraint."""
    limits: np.ndarray
    bridges: dict[str, tuple[int, int]]
    """By neighbour, the limited line to it if that lies on no loop: its constraint, and the sign of
    a flow that leaves this bus."""
    step_mw: float
    discount: np.ndarray
    options: Options


class BusAgent:
    def __init__(self, mailbox: Mailbox, tree: Tree, data: BusData) -> None:
        self._mailbox, self._tree, self.data = mailbox, tree, data
        self.units = priced_units(data.generators, data.loads, data.step_mw, data.discount)
        self._on_gpu = data.options.device == "gpu"
        for unit in self.units:
            unit.on_gpu = self._on_gpu and unit.is_tied
        self.nodal_prices = np.zeros(len(data.discount))
        self._window = (0, 0)
        self._prices = np.zeros(len(data.discount))
        self._whole_tree = tree
        """`_tree` loses the subtrees that have no unit, once they have answered a first time."""
        self._fixed_flows = np.outer(data.factors, data.fixed)
        """[constraint, period]: what the fixed feed-in adds, here and in those subtrees."""
        self._idle: list[str] = []
        self._bridge = data.bridges.get(tree.parent or "")

    @property
    def is_root(self) -> bool:
        return self._tree.is_root

    async def ask(self, question: str, *arguments: Any) -> Any:
        """At the root: put a question to every agent, and get the sum of the answers."""
        return await self._answer(question, arguments)

    async def serve(self) -> bool:
        """At every other agent: answer until the root says whether there is a schedule."""
        while True:
            request = (await self._mailbox.receive("ask", sender=self._tree.parent)).payload
            if not isinstance(request, tuple):
                self.dismiss(request)
                return request
            await self._answer(request[0], request[1:])

    def dismiss(self, has_schedule: bool) -> None:
        self._mailbox.send_all(self._whole_tree.children, "ask", has_schedule)

    async def _answer(self, question: str, arguments: tuple[Any, ...]) -> Any:
        if children := (self._whole_tree if question == "publish" else self._tree).children:
            self._mailbox.send_all(children, "ask", (question, *arguments))
        own = getattr(self, question)(*arguments)
        if question.startswith("settle"):
            return await own
        return None if question in _UNANSWERED else await self._summed(own)

    async def _summed(self, own: Any) -> Any:
        return await reduce_up(self._mailbox, self._tree, own, _add)

    def ranges(self) -> np.ndarray:
        """Summed over units and periods: the least and most worth, the levels between the least and
        most feed-in, and how often there is a choice.

        The method's name is sent as the root's question, and so counts in the traffic.
        """
        rows = [table.values for unit in self.units for table in unit.tables]
        facts = [(v[v > -np.inf].min(), v.max(), len(v) - 1, len(v) > 1) for v in rows]
        return np.reshape(facts, (-1, 4)).sum(axis=0)

    def respond(
        self,
        start: int,
        end: int,
        priced: np.ndarray,
        prices: np.ndarray,
        temperature: float,
        *where: np.ndarray,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The units' best and smoothed profit, then what they add to each constraint on average.

        Beside that goes the `curvature` at `where`, which the root is likely to need next.
        """
        if (start, end) != self._window:
            self._window = (start, end)
            for unit in self.units:
                unit.open(start, end)
        self._prices, flows = self.data.factors[priced] @ prices, self._fixed_flows[:, start:end]
        if not (self.units or flows.any()):
            return None, None
        best = smoothed = np.vdot(prices, flows[priced])
        mean = np.zeros(end - start)
        for unit in self.units:
            profits = unit.respond(self._prices, temperature)
            best, smoothed, mean = best + profits[0], smoothed + profits[1], mean + unit.mean
        flows = flows + self.data.factors[:, None] * mean
        sums = np.concatenate(((best, smoothed), flows.ravel()))
        return sums, self.curvature(*where) if where and self.units else None

    def curvature(self, constraints: np.ndarray, periods: np.ndarray) -> np.ndarray | None:
        """The covariance of these constraints in these periods of the window."""
        covariance = sum(unit.covariance for unit in self.units)
        if not np.any(covariance):
            return None
        factors = self.data.factors[constraints]
        return (np.asarray(covariance)[periods] * factors[:, None])[:, periods] * factors

    def publish(self, priced: np.ndarray, prices: np.ndarray) -> None:
        """Store this bus's nodal price in each period: per MW, and not discounted."""
        per_level = self.data.factors[priced] @ prices
        self.nodal_prices = per_level / self.data.step_mw / self.data.discount

    def flexibility(self, period: int, watched: np.ndarray) -> np.ndarray:
        """How far the total can fall and rise from its mean, then `Outside.flexibility`, flat."""
        self._offers = [unit.offer(period) for unit in self.units]
        factors = self.data.factors[watched]
        spread = np.outer(factors, factors).ravel()
        self._shares = [
            np.concatenate((each.levels[[0, -1]] - each.mean, each.flexibility * spread))
            for each in self._offers
        ]
        return sum(self._shares, np.zeros(2 + len(spread)))

    async def settle_by_beam(
        self,
        period: int,
        watched: np.ndarray,
        flows: np.ndarray,
        prices: np.ndarray,
        trust: np.ndarray,
        flexibility: np.ndarray,
        width: int,
    ) -> np.ndarray:
        """Fix one period's levels by beam search. Returns their worth, then their flows."""
        factors, limits = self.data.factors[watched], self.data.limits[watched]
        parts = [
            (beam.BeamRows(np.outer(offer.levels - offer.mean, factors), offer.regret), share)
            for offer, share in zip(self._offers, self._shares, strict=True)
        ]
        below = await self._mailbox.gather(self._tree.children, "rows")
        parts += [
            (beam.BeamRows(shifts, regret), share) for shifts, regret, share in below.values()
        ]
        order = sorted(range(len(parts)), key=lambda part: parts[part][1][2])
        ridge = _RIGID * (flexibility[2] or 1.0) * np.eye(len(watched))
        rows = beam.BeamRows(np.zeros((1, len(watched))), np.zeros(1))
        inside = np.zeros(len(flexibility))
        origins: list[Any] = []
        for part in order:
            inside = inside + parts[part][1]
            if not origins and part != order[-1] and len(parts[part][0].regret) <= width:
                rows = parts[part][0]
                origins.append(np.arange(len(rows.regret))[:, None] * [0, 1])
                continue
            rest = flexibility - inside
            give = rest[2:].reshape(ridge.shape) * np.outer(trust, trust) + ridge
            outside = beam.Outside(flows, limits, prices, give, (rest[0], rest[1]))
            rows, pairs = beam.join(rows, parts[part][0], outside, width, self._on_gpu)
            origins.append(pairs)
        row = 0
        if self._tree.parent is not None:
            self._mailbox.send(self._tree.parent, "rows", (*map(gpu.to_host, rows), inside))
            row = (await self._mailbox.receive("chosen", sender=self._tree.parent)).payload
        chosen = [0] * len(parts)
        for part, pairs in zip(order[::-1], origins[::-1], strict=True):
            row, chosen[part] = gpu.to_host(pairs[int(row)])
        levels = [offer.levels[at] for offer, at in zip(self._offers, chosen, strict=False)]
        for child, choice in zip(self._tree.children, chosen[len(levels) :], strict=True):
            self._mailbox.send(child, "chosen", choice)
        return await self._summed(np.append(*self._draft(period, levels)))

    async def join_tables(
        self, own: list[list[Table]], reach: int | None = None
    ) -> list[PeriodJoin]:
        """Join the units' tables with the children's in every period, and pass them up."""
        below = await self._mailbox.gather(self._tree.children, "tables")
        parts = own + [[Table(*table) for table in tables] for tables, _ in below.values()]
        self._idle = [child for child, (_, has_units) in below.items() if not has_units]
        kernel, reach = Kernel(self.data.options.device), reach if self.is_root else None
        joins = join_periods(kernel, parts, self._fixed_flows[0].astype(int).tolist(), reach)
        if self._tree.parent is not None:
            tables = [join.table for join in joins]
            if self._bridge:
                limit = self.data.limits[self._bridge[0]]
                tables = [within(table, -limit, limit) for table in tables]
            has_units = bool(own) or len(self._idle) < len(below)
            cells = [(table.values, table.low) for table in tables]
            self._mailbox.send(self._tree.parent, "tables", (cells, has_units))
        return joins

    async def settle_apart(self, *corridor: Any) -> np.ndarray | None:
        """Draft the best levels of each period, as if no ramp or line on a loop could bind.

        With `corridor`, the units stay in theirs, and so the ramps hold. Gives rows over the
        periods: the worth, the levels by which ramps are broken, each constraint's flow, and then
        each one's price. Gives None if some period cannot be balanced.
        """
        own = [u.corridor(self._prices, *corridor) if corridor else u.tables for u in self.units]
        joins, count = await self.join_tables(own, _PRICE_REACH), len(self.data.limits)
        if self._tree.parent is not None:
            chosen = (await self._mailbox.receive("chosen", sender=self._tree.parent)).payload
        elif all(within(join.table, 0, 0).values[0] > -np.inf for join in joins):
            chosen = [(0, price_at(join.table, 0)) for join in joins]
        else:
            chosen = None
        if chosen is None:
            self._mailbox.send_all(self._tree.children, "chosen", None)
            return None
        answer, shares, prices = np.zeros((2 + 2 * count, len(joins))), [], []
        for period, (join, (total, price)) in enumerate(zip(joins, chosen, strict=True)):
            if self.is_root:
                answer[2 + count, period] = price
            elif self._bridge and abs(total) == self.data.limits[self._bridge[0]]:
                # Behind a full line, power is cheaper if it flows out, and dearer if it flows in.
                step = price_at(join.table, total) - price
                step *= step * total <= 0 and len(join.table.values) > 1
                answer[2 + count + self._bridge[0], period] = self._bridge[1] * step
                price += step
            shares.append(join.split(total))
            prices.append(price)
            drafted = self._draft(period, shares[-1][: len(own)])
            answer[0, period], answer[2 : 2 + count, period] = drafted
        for k, child in enumerate(self._tree.children, len(own)):
            theirs = [(each[k], price) for each, price in zip(shares, prices, strict=True)]
            self._mailbox.send(child, "chosen", theirs)
        for unit in (each for each in self.units if each.is_tied):
            answer[1, 1:] += (abs(np.diff(np.array(unit.draft))) - unit.ramp).clip(0)
        if not corridor:
            for unit in self.units:
                unit.apart = np.array(unit.draft)
            self.nodal_prices = np.array(prices) / self.data.step_mw / self.data.discount
        for theirs in (await self._mailbox.gather(self._idle, "up")).values():
            answer += theirs
            self._fixed_flows += theirs[2 : 2 + count]
        children = tuple(each for each in self._tree.children if each not in self._idle)
        self._tree = Tree(self._tree.parent, children)
        return await self._summed(answer)

    def conclude(self, keep: bool) -> None:
        """With `keep`, the draft schedule becomes the best so far. Otherwise it is discarded."""
        for unit in self.units:
            unit.kept = list(unit.draft if keep else unit.kept)
            unit.draft = list(unit.kept)
        self._window = (0, 0)

    def _draft(self, period: int, levels: list[int]) -> tuple[float, np.ndarray]:
        """Fix the units' levels. Gives their worth, and what the bus adds to each constraint."""
        worth = 0.0
        for unit, level in zip(self.units, levels, strict=True):
            unit.draft[period] = int(level)
            worth += float(unit.worth_at(period, level))
        return worth, self.data.factors * sum(levels) + self._fixed_flows[:, period]


def _add(one: Any, other: Any) -> Any:
    """The sum of two answers: arrays, None for nothing, or tuples of those."""
    if isinstance(one, tuple):
        return tuple(map(_add, one, other))
    return other if one is None else one if other is None else one + other
