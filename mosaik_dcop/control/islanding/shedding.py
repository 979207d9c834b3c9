"""Survey a tree's plan, tighten the capacities that it passes, and solve again until it holds.

DPOP knows only active power. So a voltage or a reactive limit becomes a lower capacity, together
with a burden on the loads that strain it most, which makes DPOP shed those first. Only subtrees
below a tightened link run DPOP at all.
"""

import math
from typing import NamedTuple

from mosaik_dcop.agents import Node
from mosaik_dcop.control.islanding.allocation import Scale, Terms, allocate
from mosaik_dcop.control.islanding.census import Census, rating_mw
from mosaik_dcop.control.islanding.state import TOLERANCE, State
from mosaik_dcop.control.islanding.survey import (
    DARK,
    Bound,
    Sums,
    Survey,
    overload_mw,
    pu_per_mw,
    survey,
)

_MOST_PASSES = 14
_FIRST_STEP = 0.6
"""Shedding is not undone within a round, so a voltage is mended in more than one step."""
_GROWTH = 1.25
"""Each pass tightens by this much more than the one before, so that the passes end."""
_VOLTAGE_BURDEN = 1.0
_HINT = 0.2
"""The share of that burden while a voltage may yet mend by itself."""
_REACTIVE_BURDEN = 0.3
_EFFECTIVE_SHARE = 0.35
"""A voltage is relieved by loads that have at least this share of the worst node's effect."""
_LEAST_STANDBY, _STANDBY_STEP = 0.1, 0.95
_QUANTA_PER_DEVICE = 16


class _Order(NamedTuple):
    """What an agent tells its children in the downward sweep."""

    done: bool
    live: bool
    squared_pu: float
    pu_per_mw: float = 0.0
    burden_per_mw: float = 0.0
    burden_per_mvar: float = 0.0
    charging_price: float = 0.0
    waits: bool = False
    """Load is about to be shed for a rating above, so voltages are not yet acted on."""
    sag_is_handled: bool = False
    rise_is_handled: bool = False
    unit_factor: float = 1.0
    infeed_factor: float = 1.0
    scale: tuple[float, float] | None = None
    """The sender's, if it runs DPOP in this pass."""


class Shedding:
    """One agent's side. `safety` is the share of an island's ratings to stay clear of."""

    def __init__(
        self, node: Node, state: State, below: Census, whole: Census, levels: int, safety: float
    ) -> None:
        self._node, self._state, self._below, self._whole = node, state, below, whole
        self._levels, self._safety = levels, safety
        units = state.site.units
        unit_mw = {k: max(rating_mw(units[k]), mva.real) for k, mva in state.unit_mva.items()}
        self._terms = Terms(math.inf, math.inf, unit_mw, dict(state.infeed_share))
        if (link := state.uplink) is not None and state.parent is not None:
            self._terms.import_mw = state.limits.link_mva[state.parent] if link.may_import else 0
            self._terms.export_mw = state.limits.link_mva[state.parent] if link.may_export else 0
        self._energised, self._is_tight = True, False
        self._planned_mw: float | None = None
        self._own_burden = 0j
        self._boost = 1.0

    async def run(self) -> None:
        node, state = self._node, self._state
        for number in range(_MOST_PASSES + 1):
            self._boost = _GROWTH**number
            found = await survey(node, state, self._whole, self._energised, self._standby_mw())
            state.inflow_mva, state.subtree_served_mw = (
                complex(*found.sums[:2]),
                found.sums.served_mw,
            )
            if state.parent is None:
                above, (order, troubled) = None, self._judge_tree(found, number == _MOST_PASSES)
            else:
                order = _Order(*(await node.receive("order", sender=state.parent)).payload)
                above = Scale(*order.scale) if order.scale else None
                order, troubled = self._judge_link(found, order)
            state.live, state.squared_pu = order.live, order.squared_pu
            solves = not order.done and (above or (self._is_tight and troubled))
            scale = self._scale(above) if solves else None
            node.send_all(state.children, "order", order._replace(scale=scale))
            if order.done:
                return
            if scale:
                self._follow(order)
                allocation = await allocate(node, state, self._whole, self._terms, scale, above)
                self._energised, self._planned_mw = allocation

    def _judge_tree(self, found: Survey, last: bool) -> tuple[_Order, bool]:
        """The root's first order, and whether anything in the tree is wrong."""
        state, whole, sums = self._state, self._whole, found.sums
        assert state.former is not None
        order = _Order(False, found is not DARK, state.site.units[state.former].vm_pu ** 2)
        if found is DARK:
            return order._replace(done=True), False
        was_tight, troubled = self._is_tight, self._is_troubled(found, order)
        surplus_mw = sums.served_mw - state.limits.served_mw
        if not state.on_external_grid:
            troubled |= self._judge_former(sums)
            reactive_mw, reactive_trouble = self._judge_reactive(sums, was_tight)
            surplus_mw, troubled = max(surplus_mw, reactive_mw), troubled or reactive_trouble
        if found.room.squared_pu < order.squared_pu - TOLERANCE and sums.q_mvar < -abs(sums.p_mw):
            self._raise_charging_price(sums)
        if surplus_mw > TOLERANCE:
            order, troubled = self._derate(sums, surplus_mw * self._boost, order), True
        waits = self._is_tight and not was_tight
        self._is_tight |= troubled and bool(whole.tied_loads or not state.on_external_grid)
        return order._replace(
            done=last or not troubled,
            burden_per_mvar=self._own_burden.imag,
            charging_price=self._terms.charging_price,
            waits=waits,
        ), troubled

    def _judge_former(self, sums: Sums) -> bool:
        assert self._state.former is not None
        unit, whole, terms = self._state.site.units[self._state.former], self._whole, self._terms
        margin_mw = self._safety * min(whole.rating_mw, whole.demand_mw)
        most_mw = rating_mw(unit) - whole.losses_mw - margin_mw
        if self._planned_mw is None:
            terms.import_mw, terms.export_mw = most_mw - sums.fixed_mw, -unit.p_min_mw
        if most_mw < 0:
            # The followers must cover the losses too; the grid shares them out.
            most_mw = 0.0
        excess_mw = sums.p_mw - min(max(sums.p_mw, unit.p_min_mw), most_mw)
        if abs(excess_mw) > TOLERANCE:
            self._tighten(sums, excess_mw)
        return abs(excess_mw) > TOLERANCE

    def _judge_reactive(self, sums: Sums, was_tight: bool) -> tuple[float, bool]:
        """The MW to shed for want of reactive power, and whether a reactive limit is passed."""
        whole = self._whole
        made_mvar = sums.q_mvar + sums.followers_mvar + whole.losses_mvar
        margin_mvar = self._safety * abs(made_mvar)
        if made_mvar - margin_mvar < sums.q_min_mvar - TOLERANCE:
            self._raise_charging_price(sums)
            return 0.0, True
        excess_mvar = made_mvar + margin_mvar - sums.q_max_mvar
        if excess_mvar <= TOLERANCE:
            return 0.0, False
        if self._is_tight and not was_tight:
            return 0.0, True
        mvar_per_mw = max(made_mvar / max(sums.served_mw, TOLERANCE), whole.mvar_per_mw, 0.01)
        first_time = not self._own_burden
        self._own_burden = 1j * _REACTIVE_BURDEN * whole.priority / mvar_per_mw
        # Where load is shed anyway, shedding other loads may be enough.
        return 0.0 if first_time and was_tight else excess_mvar / mvar_per_mw / 2, True

    def _raise_charging_price(self, sums: Sums) -> None:
        worth = self._whole.priority * sums.served_mw
        first_price = 0.05 * worth / max(-sums.fixed_mvar, TOLERANCE)
        self._terms.charging_price = 2 * self._terms.charging_price or first_price
        self._is_tight = True

    def _derate(self, sums: Sums, surplus_mw: float, order: _Order) -> _Order:
        """Have the whole tree make `surplus_mw` less: the sources first, then the infeeds."""
        sources_mw = max(sums.p_mw - sums.fixed_mw, 0) + sums.followers_mw
        unit_factor = max(1 - surplus_mw / max(sources_mw, TOLERANCE), 0)
        infeed_factor = 1 - max(surplus_mw - sources_mw, 0) / max(sums.infeed_mw, TOLERANCE)
        self._tighten(sums, max((1 - unit_factor) * (sums.p_mw - sums.fixed_mw), TOLERANCE))
        return order._replace(unit_factor=unit_factor, infeed_factor=max(infeed_factor, 0))

    def _judge_link(self, found: Survey, order: _Order) -> tuple[_Order, bool]:
        """The order at this node, and whether anything in the subtree is wrong."""
        state, link, sums = self._state, self._state.uplink, found.sums
        assert link is not None
        order = order._replace(
            live=order.live and found is not DARK,
            squared_pu=order.squared_pu - link.drop_pu(state.inflow_mva),
            pu_per_mw=order.pu_per_mw + pu_per_mw(state, self._whole),
        )
        if sums.is_idle and link.switchable:
            # Such a subtree is simply cut off if its voltage ends up out of band.
            is_sound = not self._is_troubled(found, order)
            return order._replace(live=order.live and is_sound, waits=True), False
        if excess_mw := overload_mw(state, state.inflow_mva):
            order = order._replace(waits=order.waits or self._planned_mw is None)
            self._tighten(sums, excess_mw * (1 if self._planned_mw is None else self._boost))
        sag_pu = found.need.squared_pu - order.squared_pu
        if sag_pu > TOLERANCE:
            slope = max(order.pu_per_mw + found.need.pu_per_mw, TOLERANCE)
            weight = _VOLTAGE_BURDEN * self._whole.priority * (_HINT if order.waits else 1)
            self._own_burden = 2 * link.z_pu * weight / slope
            handles = not (order.waits or order.sag_is_handled)
            if handles and self._relieve(sums, found.need, sag_pu, order):
                order = order._replace(sag_is_handled=True)
        rise_pu = order.squared_pu - found.room.squared_pu
        handles = rise_pu > TOLERANCE and not (order.waits or order.rise_is_handled)
        if handles and self._relieve(sums, found.room._replace(spare_mw=0), -rise_pu, order):
            order = order._replace(rise_is_handled=True)
        return order._replace(
            burden_per_mw=order.burden_per_mw + self._own_burden.real,
            burden_per_mvar=order.burden_per_mvar + self._own_burden.imag,
        ), self._is_troubled(found, order)

    def _relieve(self, sums: Sums, worst: Bound, lack_pu: float, order: _Order) -> bool:
        """Tighten this link for a voltage, unless one nearer to the worst node costs less."""
        slope = max(order.pu_per_mw + worst.pu_per_mw, TOLERANCE)
        excess_mw = _FIRST_STEP * self._boost * lack_pu / slope
        if lack_pu > 0 and sums.standby_mw > _LEAST_STANDBY * excess_mw and order.pu_per_mw:
            # DPOP starts standby units before it sheds load.
            self._tighten(sums, min(lack_pu / order.pu_per_mw, _STANDBY_STEP * sums.standby_mw))
            return True
        is_far = order.pu_per_mw < _EFFECTIVE_SHARE * slope
        can_go_deeper = worst.spare_mw > 2 * excess_mw if lack_pu > 0 else True
        if (is_far and can_go_deeper) or self._flexible_mw(sums) * lack_pu <= 0:
            return False
        self._tighten(sums, excess_mw)
        return True

    def _standby_mw(self) -> float:
        state, most_mw = self._state, self._terms.unit_mw
        return state.on_external_grid * sum(most_mw[k] - s.real for k, s in state.unit_mva.items())

    def _is_troubled(self, found: Survey, order: _Order) -> bool:
        low_pu, high_pu = found.need.squared_pu - TOLERANCE, found.room.squared_pu + TOLERANCE
        return bool(found.sums.overloads) or not low_pu <= order.squared_pu <= high_pu

    def _flexible_mw(self, sums: Sums) -> float:
        """The inflow as DPOP counts it."""
        return sums.p_mw - sums.fixed_mw if self._planned_mw is None else self._planned_mw

    def _tighten(self, sums: Sums, excess_mw: float) -> None:
        terms, allowed_mw = self._terms, self._flexible_mw(sums) - excess_mw
        if excess_mw > 0:
            terms.import_mw = min(terms.import_mw, allowed_mw)
        else:
            terms.export_mw = min(terms.export_mw, -allowed_mw)
        self._is_tight = True

    def _follow(self, order: _Order) -> None:
        state, terms = self._state, self._terms
        terms.burden = complex(order.burden_per_mw, order.burden_per_mvar)
        terms.charging_price = order.charging_price
        if order.unit_factor < 1:
            terms.unit_mw = {
                k: max(s.real, 0) * order.unit_factor for k, s in state.unit_mva.items()
            }
        if order.infeed_factor < 1:
            terms.infeed_share = {k: s * order.infeed_factor for k, s in state.infeed_share.items()}

    def _scale(self, above: Scale | None) -> Scale:
        below, terms = self._below, self._terms
        used_mw = below.demand_mw + below.charging_mw
        made_mw = below.infeed_mw + below.rating_mw
        if self._state.former is not None and not self._state.on_external_grid:
            made_mw -= rating_mw(self._state.site.units[self._state.former])
        # A unit has no use for more than its tree's demand.
        made_mw = min(made_mw, below.infeed_mw + self._whole.demand_mw)
        span_mw = max(
            min(used_mw, max(terms.import_mw, 0) + made_mw),
            min(made_mw, max(terms.export_mw, 0) + used_mw),
            TOLERANCE,
        )
        if above is None:
            return Scale(span_mw / self._levels, span_mw)
        span_mw, quantum_mw = min(span_mw, above.span_mw), above.quantum_mw
        typical_mw = (used_mw + below.infeed_mw) / below.devices if below.devices else math.inf
        finest_mw = max(span_mw, above.quantum_mw) / self._levels
        while quantum_mw > typical_mw / _QUANTA_PER_DEVICE and quantum_mw / 2 >= finest_mw:
            quantum_mw /= 2
        return Scale(quantum_mw, span_mw)
