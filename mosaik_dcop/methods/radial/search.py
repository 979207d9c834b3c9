"""One node's program: agree on a forest, improve it by exchanges, and settle loads and units."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mosaik_dcop.agents import Mailbox, Tree, all_reduce, broadcast, reduce_up
from mosaik_dcop.agents.election import elect_and_sum
from mosaik_dcop.methods.radial.exchanges import Below, Exchange, Exchanges, tie_of
from mosaik_dcop.methods.radial.forest import Start, grow_forest, source_ranks
from mosaik_dcop.methods.radial.local_data import LocalData, MeterReading
from mosaik_dcop.methods.radial.node import DARK, NodePlan, Supply, TreeNode
from mosaik_dcop.methods.radial.tables import Resolution
from mosaik_dcop.methods.radial.totals import GroupTotals, added, bound_on_worth


class _Pass(NamedTuple):
    levels_per_band: int
    focus: float


_FIRST, _SEARCH, _SETTLE = _Pass(128, 10.0), _Pass(128, 0.15), _Pass(16, 0.04)
"""In settling, the bands near the last plan are about sixteen times as fine as the mean."""
_LEAST_GAIN = 1e-3
_LEAST_GAIN_OF_AN_ISLAND = 3e-3
"""As shares of the load served. Pooled units ride through a load step better than apart."""
_WORTH_A_NEW_SEARCH = 0.003
_FREE_TURNS = 2
_GAIN_FOR_A_TURN = 1 / 3
"""After the free turns, the last must have gained this share of a mean load for another."""
_MOST_JOINS = 60_000
_MOST_SETBACKS = 3
_FEW_LOADS = 80
"""With fewer, each load matters more and time less, so tables have twice the bands."""


@dataclass(frozen=True)
class SearchOptions:
    exchanges: int
    pools_units: bool
    """Whether a standby unit that can form an island may also follow another source."""
    power_levels: int = 2048
    gap: float = 0.0


class NodeResult(NamedTuple):
    plan: NodePlan
    bound_mw: float
    """Of the whole group at its leader, and 0 elsewhere."""


class _Standing(NamedTuple):
    """What all agree on after the UTIL phase."""

    score: float
    worth_mw: float
    bound_mw: float


class NodeAgent:
    def __init__(self, given: tuple[LocalData, Start | None, SearchOptions]) -> None:
        self._local, self._start, self._options = given
        self._node: TreeNode | None = None
        """None in a group with no source."""
        self._bound_mw: float | None = None
        self._turns = self._joins = 0
        self._standing = _Standing(0.0, 0.0, 0.0)
        self._enough_mw = math.inf
        """While the forest is worth this much within the corrected limits, it stays."""

    async def plan(self, mailbox: Mailbox) -> NodeResult:
        """The first plan, or after `learn` one within the corrected limits."""
        if self._bound_mw is None:
            await self._set_up(mailbox)
        elif self._node:
            await self._settle(mailbox)
        if self._node is None:
            return NodeResult(NodePlan(), 0.0)
        for _ in range(2):
            if self._standing.worth_mw < self._enough_mw:
                await self._search(mailbox, self._node)
        return NodeResult(self._node.plan, self._bound_mw or 0.0)

    async def learn(self, reading: MeterReading | None) -> bool:
        """Correct the node's own limits. True if it asks for another plan, to use their room."""
        node = self._node
        if node is None or node.plan.expected is None or reading is None:
            return False
        eased = node.limits.learn(node.plan.parent, node.plan.expected, reading)
        if not (node.plan.on_external_grid or reading.diverged):
            eased |= node.limits.learn_losses(node.plan.expected, reading)
        return eased and self._shortfall_mw > 0

    async def _set_up(self, mailbox: Mailbox) -> None:
        """The best source leads, so that most decisions are made where the tables arrive."""
        local = self._local
        # A hashed rank keeps consecutive names along a feeder from costing n² messages.
        rank = min(source_ranks(local).values(), default=(2,)), zlib.crc32(mailbox.name.encode())
        leader, sums = await elect_and_sum(mailbox, rank, GroupTotals.own_part(local), added)
        if leader[0][0] == (2,):
            self._bound_mw = 0.0
            return
        self._node = TreeNode(local, GroupTotals.of(sums), self._options.pools_units)
        leads = leader[1] == mailbox.name
        apart = not (self._options.pools_units or self._node.totals.external_grids)
        closed = [name for name, end in local.edges.items() if end.edge.closed]
        start = self._start or Start(closed, local.units if apart else ())
        self._group: Tree = await grow_forest(mailbox, local, start, self._node.plan, leads)

    async def _search(self, mailbox: Mailbox, node: TreeNode) -> None:
        """Make the best exchanges that share no edge, while they gain. Undo those that do not."""
        best, kept, setbacks = None, node.plan, 0
        batches: list[list[Exchange]] = []
        while True:
            node.expect_last_voltage()
            exchanges = await self._send_tables(
                mailbox, _FIRST if self._bound_mw is None else _SEARCH
            )
            if best is None or self._standing.score > best.score:
                goes_on = self._may_gain(self._standing.score - best.score if best else math.inf)
                best, tried, kept = self._standing, exchanges, node.plan
                batches = await self._choose(mailbox, exchanges if goes_on else None)
            else:
                setbacks, self._standing = setbacks + 1, best
            node.plan = replace(kept, children=list(kept.children))
            if not batches or setbacks == _MOST_SETBACKS:
                break
            for exchange in batches.pop(0):
                tried.carry_out(exchange)
        self._enough_mw = self._standing.worth_mw - node.totals.operation_worth
        if self._shortfall_mw:
            self._enough_mw = self._standing.worth_mw * (1 - _WORTH_A_NEW_SEARCH)
            node.expect_last_voltage()
            await self._settle(mailbox)

    async def _settle(self, mailbox: Mailbox) -> None:
        await self._send_tables(mailbox, _SETTLE)
        await self._choose(mailbox, None)

    async def _send_tables(self, mailbox: Mailbox, phase: _Pass) -> Exchanges:
        """The UTIL phase. Afterwards all know what the forest is worth."""
        node = self._node
        assert node is not None
        plan = node.plan
        node.begin(self._resolution(node.totals, phase), is_fine=phase is _SETTLE)
        heard = await mailbox.gather(sorted(plan.children), "util")
        node.below = {child: np.array(rows) for child, (rows, _) in heard.items()}
        exchanges = Exchanges(mailbox, node, {k: Below(*each) for k, (_, each) in heard.items()})
        self._at_root = DARK, 0.0, 0.0
        if plan.parent is not None:
            mailbox.send(plan.parent, "util", (node.util(), exchanges.report))
        else:
            assert plan.former is not None
            self._at_root = node.best_row(node.util(), plan.former)
        if self._bound_mw is None:
            self._bound_mw = await bound_on_worth(mailbox, self._group, self._local)
        own = (*self._at_root[1:], self._bound_mw)
        self._standing = _Standing(*await all_reduce(mailbox, self._group, own, _summed))
        return exchanges

    async def _choose(self, mailbox: Mailbox, exchanges: Exchanges | None) -> list[list[Exchange]]:
        """The VALUE phase. With `exchanges` it tries those too, and returns the ones to make."""
        node, (row, score, worth_mw) = self._node, self._at_root
        assert node is not None
        plan, above = node.plan, None
        if plan.parent is not None:
            supply, above = (await mailbox.receive("value", sender=plan.parent)).payload
        else:
            unit = node.local.units[plan.former or 0]
            supply = row, unit.vm_pu**2, unit.external
        supplies, onward = node.value(Supply(*supply)), {}
        if exchanges:
            rows = {child: each.row for child, each in supplies.items()}
            onward = exchanges.pass_down(above, rows, worth_mw, self._turns)
        for child, each in supplies.items():
            mailbox.send(child, "value", (each, onward.get(child, {})))
        if exchanges is None:
            return []
        await exchanges.pass_up(score)
        own = dict(exchanges.gains), (exchanges.rivals,), exchanges.joins
        gains, rivals, joins = await reduce_up(mailbox, self._group, own, _merged)
        batches = self._batches(gains, rivals) if self._group.is_root else None
        batches, joins = await broadcast(mailbox, self._group, (batches, joins))
        self._turns, self._joins = self._turns + 1, self._joins + joins
        return list(batches)

    def _batches(self, gains: dict[Exchange, float], rivals: Any) -> list[list[Exchange]]:
        """The best exchanges that go together; then, should they disappoint, the best alone."""

        def least(exchange: Exchange) -> float:
            splits = exchange[0] < 0 and self._options.pools_units
            share = _LEAST_GAIN_OF_AN_ISLAND if splits else _LEAST_GAIN
            return min(share * self._standing.worth_mw, self._shortfall_mw / 2)

        ranked = sorted(
            (each for each in gains if gains[each] > least(each)),
            key=lambda each: (-gains[each], each),
        )
        together: list[Exchange] = []
        barred: set[int] = set()
        for exchange in ranked:
            if (tie := tie_of(exchange[0])) not in barred:
                together.append(exchange)
                barred = barred.union([tie], *(each for each in rivals if tie in each))
        return [together] * (len(together) > 1) + [[each] for each in ranked[:_MOST_SETBACKS]]

    @property
    def _shortfall_mw(self) -> float:
        """How far the plan is below the bound; 0 if that is less than an operation is worth."""
        assert self._node is not None
        lacking_mw = self._standing.bound_mw - self._standing.worth_mw
        return lacking_mw if lacking_mw > self._node.totals.operation_worth else 0.0

    def _may_gain(self, last_gain: float) -> bool:
        assert self._node is not None
        totals, options = self._node.totals, self._options
        load_worth = totals.marginal_priority * totals.demand_mw / (totals.loads or 1)
        return (
            self._shortfall_mw > options.gap * self._standing.bound_mw
            and (self._turns < _FREE_TURNS or last_gain > _GAIN_FOR_A_TURN * load_worth)
            and self._turns < options.exchanges
            and self._joins < _MOST_JOINS
        )

    def _resolution(self, totals: GroupTotals, phase: _Pass) -> Resolution:
        bands = self._options.power_levels // phase.levels_per_band
        sink_mw = math.inf if totals.external_grids else totals.demand_mw + totals.sink_mw
        return Resolution(
            bands=max(bands, 8) * (2 if totals.loads < _FEW_LOADS else 1),
            focus=phase.focus,
            price_per_mw=totals.marginal_priority,
            least_mw=-1.5 * sink_mw,
            most_mw=totals.supply_mw,
            forfeit=10 * (totals.worth_mw + totals.least_priority * (totals.infeed_mw + 1)),
        )


def _summed(one: tuple[float, ...], other: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(sum, zip(one, other, strict=True)))


def _merged(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
    rivals = {each for each in (*one[1], *other[1]) if len(each) > 1}
    return added(one[0], other[0]), tuple(sorted(rivals)), one[2] + other[2]
