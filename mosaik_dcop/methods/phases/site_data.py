"""What each site is told in the auction: its own zone and its own meters, phase by phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mosaik_dcop.methods.feedback import used_share
from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan, source_buses

_WORTHLESS, _INFEED_WORTH = 1e-3, 2e-3
"""The priority of a load that has none, and of infeed, as shares of the least that a load has."""
_LEAST_RELIABLE_LOADING = 0.02
_EVEN = 1e-4
_MOST_TAPS = 8
"""In one round. The auction's model is linear."""
_FIELDS = ("load_share", "infeed_share", "source_p_mw", "source_q_mvar", "control_pos")
_OF_SOURCES = 2, 3


class Offers(NamedTuple):
    """What can be set: shares of loads and infeeds, followers' P and Q, taps and capacitors."""

    terms: np.ndarray
    """A row each, with the columns that `clearing` names."""
    bus: np.ndarray
    draw_mva: np.ndarray
    """By phase, for one more unit of the setting."""
    branch: np.ndarray
    step_pu: np.ndarray
    """As in `Controls`."""


class Former(NamedTuple):
    """The source that forms an island."""

    bus: int
    made_mva: np.ndarray
    phase_rating_mva: float
    low_mva: complex
    high_mva: complex
    """Infinite for an external grid."""


@dataclass(frozen=True, eq=False)
class SiteData:
    """Buses and branches count within the site. Its branches are those that conduct."""

    voltage_pu: np.ndarray
    feeder_phase: np.ndarray
    vm_min_pu: np.ndarray
    vm_max_pu: np.ndarray
    unbalance_limit_percent: np.ndarray
    ends: np.ndarray
    """−1 for the end of a switch that lies in another site."""
    neighbours: dict[str, int]
    """The branch that leads to each."""
    transfer: np.ndarray
    impedance_pu: np.ndarray
    current_pu: np.ndarray
    most_current_pu: np.ndarray
    offers: Offers
    former: Former | None
    went_dark: bool = False
    """The last settings had no power flow, so these are the readings from before them."""


class SiteSettings(NamedTuple):
    settings: np.ndarray
    """One for each of its offers."""
    former_mva: complex | None
    """What its forming unit is then expected to make."""


class AuctionSites:
    """The sites of some islands. The switches stay as they are in the first observation."""

    def __init__(
        self, model: GridModel, seen: Observation, buses: np.ndarray, names: list[str]
    ) -> None:
        self._model, self._buses = model, buses
        self._names, self._site = np.unique(names, return_inverse=True)
        self._ends = np.c_[model.branches.from_bus, model.branches.to_bus]
        self._conducts = model.conducting(seen.plan.switch_closed) & buses[self._ends].all(axis=1)
        self._own_buses = _grouped(np.flatnonzero(buses), self._site[buses])
        self._local = np.zeros(len(buses), int)
        for own in self._own_buses.values():
            self._local[own] = np.arange(len(own))
        branch, site = (
            np.nonzero(self._conducts)[0].repeat(2),
            self._site[self._ends[self._conducts]],
        )
        self._own_branches = {k: np.unique(v) for k, v in _grouped(branch, site.ravel()).items()}
        self._targets: dict[str, tuple[np.ndarray, ...]] = {}
        self._formers: dict[str, int] = {}

    def read(self, seen: Observation, reserve: float) -> dict[str, SiteData]:
        model, flow, limits, phases = self._model, seen.flow, seen.limits, self._model.phases
        assert phases and flow.phase_voltage_pu is not None and flow.phase_current_pu is not None
        assert limits.unbalance_percent is not None
        used, branches = used_share(seen), model.branches
        rated_pu = branches.rating_mva * limits.branch_percent / 100
        rated_pu /= np.maximum((phases.link >= 0).sum(axis=1), 1)
        metered_pu = abs(flow.phase_current_pu).max(axis=2) / np.maximum(used, 1e-9)[:, None]
        most_pu = np.where((used > _LEAST_RELIABLE_LOADING)[:, None], metered_pu, rated_pu[:, None])
        *offers, field, position, unit = map(
            np.concatenate, zip(*_offers(model, seen, reserve), strict=True)
        )
        is_ours, sites = self._buses[offers[1]], {}
        by_site = _grouped(np.flatnonzero(is_ours), self._site[offers[1][is_ours]])
        for site, buses in self._own_buses.items():
            name, own = str(self._names[site]), self._own_branches.get(site, np.zeros(0, int))
            rows, end_sites = by_site.get(site, np.zeros(0, int)), self._site[self._ends[own]]
            terms, bus, draw_mva, branch, step_pu = (each[rows] for each in offers)
            branch = np.where(branch < 0, -1, np.searchsorted(own, branch))
            self._targets[name] = field[rows], position[rows], unit[rows]
            sites[name] = SiteData(
                flow.phase_voltage_pu[buses],
                phases.feeder_phase[buses],
                limits.vm_min_pu[buses],
                limits.vm_max_pu[buses],
                limits.unbalance_percent[buses],
                np.where(end_sites == site, self._local[self._ends[own]], -1),
                {
                    str(self._names[end_sites[k, end]]): int(k)
                    for k, end in np.argwhere(end_sites != site)
                },
                phases.transfer[own],
                phases.impedance_pu[own],
                flow.phase_current_pu[own],
                most_pu[own],
                Offers(terms, self._local[bus], draw_mva, branch, step_pu),
                self._former(name, site, seen, reserve),
            )
        return sites

    def with_orders(self, plan: Plan, orders: dict[str, SiteSettings]) -> Plan:
        """It holds all regulators and capacitors of these sites, as the auction has assumed."""
        arrays = {key: getattr(plan, key).astype(float) for key in _FIELDS}
        is_set = np.zeros(len(plan.source_mode), bool)
        for name, (settings, former_mva) in orders.items():
            field, position, unit = self._targets[name]
            is_set[position[np.isin(field, _OF_SOURCES) & (settings != 0)]] = True
            for number, key in enumerate(_FIELDS):
                arrays[key][position[field == number]] = (settings * unit)[field == number]
            if former_mva is not None:
                former = self._formers[name]
                arrays["source_p_mw"][former] = former_mva.real
                arrays["source_q_mvar"][former] = former_mva.imag
        starts = (plan.source_mode == Mode.OFF) & is_set
        return replace(
            plan, source_mode=plan.source_mode + starts * np.int8(Mode.FOLLOWING), **arrays
        )

    def _former(self, name: str, site: int, seen: Observation, reserve: float) -> Former | None:
        model, flow, now = self._model, seen.flow, seen.conditions
        assert model.phases and flow.phase_source_mva is not None
        position = int(flow.bus_island[self._own_buses[site][0]])
        if self._site[(source := model.sources[position]).bus] != site:
            return None
        self._formers[name] = position
        low = complex(min(now.source_p_min_mw[position], 0), source.q_min_mvar)
        high = complex(now.source_p_max_mw[position] * (1 - reserve), source.q_max_mvar)
        rating_mva = float(model.phases.source_rating_mva[position])
        if source.external:
            low, high, rating_mva = complex(-np.inf, -np.inf), complex(np.inf, np.inf), np.inf
        made_mva = flow.phase_source_mva[position]
        return Former(int(self._local[source.bus]), made_mva, rating_mva, low, high)


def _grouped(items: np.ndarray, keys: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(items[order], firsts[1:]), strict=False))


def _offers(
    model: GridModel, seen: Observation, reserve: float
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each of `_FIELDS`: the columns of `Offers`, then a plan's field, position and unit."""
    now, plan, flow, loads = seen.conditions, seen.plan, seen.flow, model.loads
    phases, controls = model.phases, model.controls
    assert phases and controls is not None and flow.devices and flow.devices.control_pos is not None
    assert flow.phase_source_mva is not None

    def offered(
        key: str,
        which: np.ndarray,
        terms: tuple[Any, ...],
        bus: np.ndarray,
        draw_mva: np.ndarray,
        unit: Any = 1.0,
    ) -> tuple[np.ndarray, ...]:
        count, is_control = len(which), key == "control_pos"
        columns = (
            np.column_stack([np.broadcast_to(each, count) for each in terms]).astype(float),
            bus,
            draw_mva,
            controls.branch if is_control else np.full(count, -1),
            controls.step_pu if is_control else np.zeros((count, 2, 3), complex),
            np.full(count, _FIELDS.index(key)),
            np.arange(count),
            np.broadcast_to(unit, count),
        )
        return tuple(each[which] for each in columns)

    least = loads.priority[loads.priority > 0].min(initial=1)
    worth_mw = np.maximum(loads.priority, _WORTHLESS * least) * now.load_mva.real
    # A load that is on shows what it draws at its voltage.
    is_on, share = flow.load_mva.real > 0, plan.load_share
    demand_mva = np.where(is_on, flow.load_mva / np.where(is_on, share, 1), now.load_mva)
    is_free = loads.switchable & (now.load_forced < 0) & (now.load_mva.real > 0)
    is_free &= (phases.at_bus[loads.bus] >= (phases.load_split != 0)).all(axis=1)
    terms: tuple[Any, ...] = 0, 1, share, loads.least_share, loads.least_share == 1, worth_mw
    yield offered("load_share", is_free, terms, loads.bus, demand_mva[:, None] * phases.load_split)

    terms = 0, 1, plan.infeed_share, 0, 0, _INFEED_WORTH * least * abs(now.infeed_mva.real)
    draw_mva = -now.infeed_mva[:, None] * phases.infeed_split
    yield offered("infeed_share", now.infeed_mva != 0, terms, model.infeeds.bus, draw_mva)

    # Beside an external grid, a unit that the method has left at its own set-point stays there.
    bus, made_mva = source_buses(model), np.nan_to_num(flow.source_mva)
    is_external = np.array([each.external for each in model.sources], bool)
    follows = (plan.source_mode == Mode.FOLLOWING) & ~flow.source_holds_voltage.astype(bool)
    follows &= ~is_external[flow.bus_island[bus]] | ~np.isnan(plan.source_p_mw)
    # The balanced model may have seen no need for a unit that a phase does need.
    follows |= (plan.source_mode == Mode.OFF) & now.source_available & ~is_external
    q_mvar = np.array([(each.q_min_mvar, each.q_max_mvar) for each in model.sources]).T
    p_mw = np.outer([0, 1 - reserve], np.nan_to_num(now.source_p_max_mw, posinf=0))
    # A unit in delta loads its phases unevenly, and keeps within their rating by making less Q.
    worst_mva = abs(flow.phase_source_mva).max(axis=1) * (phases.source_split != 0).sum(axis=1)
    is_uneven = follows & (worst_mva > abs(made_mva) * (1 + _EVEN) + _EVEN)
    for k in np.flatnonzero(is_uneven):
        most_mva = 3 * phases.source_rating_mva[k] * (abs(made_mva[k]) / worst_mva[k] - 20 * _EVEN)
        q_mvar[:, k] = q_mvar[:, k].clip(
            *np.sqrt(max(most_mva**2 - p_mw[1, k] ** 2, 0)) * np.array([-1, 1])
        )
    for key, turn, (low, high) in (("source_p_mw", 1 + 0j, p_mw), ("source_q_mvar", 1j, q_mvar)):
        made = (made_mva / turn).real
        is_rated = np.isfinite(high - low) & (high > low)
        size = np.where(is_rated, high - low, 1)
        low, high = np.where(
            is_uneven, (low, high), (np.minimum(low, made), np.maximum(high, made))
        )
        terms = low / size, high / size, made / size, 0, 0, 0
        draw_mva = -turn * size[:, None] * phases.source_split
        yield offered(key, follows & is_rated, terms, bus, draw_mva, size)

    pos = flow.devices.control_pos
    down, up = (
        np.clip(np.trunc(end - pos), -_MOST_TAPS, _MOST_TAPS)
        for end in (controls.lowest, controls.highest)
    )
    terms = pos + np.minimum(down, 0), pos + np.maximum(up, 0), pos, 0, 1, 0
    yield offered("control_pos", np.ones(len(pos), bool), terms, controls.bus, controls.step_mva)
