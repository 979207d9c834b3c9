"""One site's linear model of its own zone: its limits, and what a change of load does to them.

A limit is a linear form in the voltages and the inflowing currents of one bus. Its weight on
the voltages passes up the feeder, and its weight on a drawn current comes back down. Both go
through each branch's matrices, so a site needs only the weights at its borders.
"""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.methods.phases.site_data import SiteData
from mosaik_dcop.topology.graph import Graph
from mosaik_dcop.topology.phases import SEQUENCES

_PER_PU, _PER_PERCENT = 10.0, 0.02
"""A room of 1 is a whole rating. These make volts and unbalance about as hard to come by."""
_IDLE_CURRENT = 0.02 * np.exp(-0.4j)
"""Gives a direction to a current that is zero now: that of a usual load."""
_FACETS = np.exp(1j * np.radians([0, 50, -50]))
"""The limit on unbalance is a circle. It gets three tangents, in the place of three phases."""
_RATING_FACETS = np.exp(1j * np.radians([0, 8, -8, 18, -18, 32, -32]))[:, None]
"""So is a source's rating on a phase, and one capacitor can move its power far along it."""


class LinearLimits(NamedTuple):
    """The real part of the weights times a change is what that change takes of the room."""

    group: np.ndarray
    """Its kind and its phase at the substation."""
    room: np.ndarray
    bus: np.ndarray
    on_voltage: np.ndarray
    on_current: np.ndarray

    def at(self, rows: np.ndarray) -> "LinearLimits":
        return LinearLimits(*(column[rows] for column in self))


class SiteTree:
    """Each bus has the matrices of the branch that feeds it. The entry's may be a switch."""

    def __init__(self, site: SiteData, parent: str | None) -> None:
        count, inner = len(site.voltage_pu), np.flatnonzero((site.ends >= 0).all(axis=1))
        feed = -1 if parent is None else site.neighbours[parent]
        self.entry = (
            site.former.bus if parent is None and site.former else int(site.ends[feed].max())
        )
        trees = Graph(count, *site.ends[inner].T).trees([self.entry])
        self._parent, self._levels = trees.parent, trees.levels()
        self._branch = np.append(inner, -1)[trees.parent_edge]
        self._branch[self.entry] = feed
        self._fed = np.flatnonzero(self._branch >= 0)
        self._end = (site.ends[self._branch[self._fed], 1] == self._fed).astype(int)
        self._transfer = self._by_bus(site.transfer, np.eye(3, dtype=complex))
        self._impedance_pu = self._by_bus(site.impedance_pu, 0j)

    def _by_bus(self, by_branch_end: np.ndarray, at_source: np.ndarray | complex) -> np.ndarray:
        shape = len(self._branch), *by_branch_end.shape[2:]
        values = np.broadcast_to(at_source, shape).copy()
        values[self._fed] = by_branch_end[self._branch[self._fed], self._end]
        return values

    def limits(self, site: SiteData) -> tuple[LinearLimits, np.ndarray]:
        """All on its buses and branches, and which have less room than their like beside them."""
        voltage_pu, count = site.voltage_pu, len(site.voltage_pu)
        vm_pu, inflow_pu = abs(voltage_pu), -self._by_bus(site.current_pu, 0j)
        most_pu = self._by_bus(site.most_current_pu, np.inf)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            along = _on_own_phase(voltage_pu.conj() / vm_pu * _PER_PU)
            heading = inflow_pu / most_pu + _IDLE_CURRENT * voltage_pu
            one, other = voltage_pu @ SEQUENCES[0], voltage_pu @ SEQUENCES[1]
            is_reversed = abs(other) > abs(one)
            negative = np.where(is_reversed, one, other)[:, None]
            facets = (
                100
                * (negative * _FACETS).conj()
                / abs(negative)
                / np.maximum(abs(one), abs(other))[:, None]
            )
            none = np.zeros_like(along)
            rooms, on_voltage, on_current = zip(
                ((vm_pu - site.vm_min_pu[:, None]) * _PER_PU, -along, none),
                ((site.vm_max_pu[:, None] - vm_pu) * _PER_PU, along, none),
                (
                    1
                    - abs(inflow_pu) / most_pu
                    + np.where(np.isfinite(most_pu), 0 * vm_pu, np.nan),
                    none,
                    _on_own_phase(heading.conj() / abs(heading) / most_pu),
                ),
                (
                    (site.unbalance_limit_percent[:, None] - (facets * negative).real)
                    * _PER_PERCENT,
                    facets[:, :, None] * SEQUENCES[1 - is_reversed][:, None] * _PER_PERCENT,
                    none,
                ),
                strict=True,
            )
        room = np.nan_to_num(np.stack(rooms, axis=1), nan=np.inf, posinf=np.inf)
        least_below, has_parent = np.full(room.shape, np.inf), self._parent >= 0
        np.minimum.at(least_below, self._parent[has_parent], room[has_parent])
        above = np.where(has_parent[:, None, None], room[self._parent], np.inf)
        limits = LinearLimits(
            (3 * np.arange(len(rooms))[:, None] + site.feeder_phase[:, None]).ravel(),
            room.ravel(),
            np.arange(count).repeat(3 * len(rooms)),
            *(np.stack(each, axis=1).reshape(-1, 3) for each in (on_voltage, on_current)),
        )
        return limits, ((room < least_below) & (room <= above)).ravel()

    def source_limits(self, site: SiteData) -> LinearLimits:
        """The forming unit's: most P, most Q, least P, least Q, and its rating on each phase."""
        assert site.former
        bus, made_mva, rating_mva, low_mva, high_mva = site.former
        voltage_pu, total_mva = np.nan_to_num(site.voltage_pu[bus]), made_mva.sum()
        up, down = high_mva - total_mva, total_mva - low_mva
        heading = made_mva + _IDLE_CURRENT.conjugate() * rating_mva
        facets = _RATING_FACETS * heading / abs(heading) / rating_mva
        by_phase = _on_own_phase(voltage_pu.conj() * facets).reshape(-1, 3)
        in_all = np.outer([1, 1j, -1, -1j], voltage_pu.conj()) / (3 * rating_mva)
        in_all_room = np.array([up.real, up.imag, down.real, down.imag]) / (3 * rating_mva)
        room = np.r_[in_all_room, 1 - (made_mva * facets.conj()).real.ravel()]
        return LinearLimits(
            np.full(len(room), -1),
            room,
            np.full(len(room), bus),
            np.zeros((len(room), 3), complex),
            np.r_[in_all, by_phase],
        )

    def climb(
        self, bus: np.ndarray, on_voltage: np.ndarray, trail: np.ndarray | None = None
    ) -> np.ndarray:
        """Each limit's weights on the voltages at which this site is fed.

        `trail`, by bus and limit, gets those at each bus on the way. A bus of −1 is elsewhere.
        """
        bus, weights = bus.copy(), on_voltage.copy()
        while len(rows := np.flatnonzero(bus >= 0)):
            at = bus[rows]
            if trail is not None:
                trail[at, rows] = weights[rows]
            weights[rows] = (weights[rows, None] @ self._transfer[at])[:, 0]
            bus[rows] = self._parent[at]
        return weights

    def effects(
        self, site: SiteData, limits: LinearLimits, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each offer takes of each limit, and each bus's weights on a current drawn there.

        `above` has those weights at the bus that feeds this site.
        """
        trail = np.zeros((len(self._parent), len(above), 3), complex)
        self.climb(limits.bus, limits.on_voltage, trail)
        weights, own = np.zeros_like(trail), np.flatnonzero(limits.bus >= 0)
        on_paths = np.flatnonzero(trail.reshape(len(trail), -1).any(axis=1))
        weights[on_paths] = -trail[on_paths] @ self._impedance_pu[on_paths]
        weights[limits.bus[own], own] += limits.on_current[own]
        upwards = self._transfer.conj().swapaxes(1, 2)
        weights[self.entry] += above @ upwards[self.entry]
        for buses in self._levels:
            weights[buses] += weights[self._parent[buses]] @ upwards[buses]
        offers = site.offers
        drawn_pu = (offers.draw_mva / np.nan_to_num(site.voltage_pu[offers.bus], nan=1)).conj()
        effects = np.einsum("okp,op->ok", weights[offers.bus], drawn_pu).real
        for offer in np.flatnonzero(offers.branch >= 0):
            for k in np.flatnonzero(self._branch[self._fed] == offers.branch[offer]):
                effects[offer] += (trail[self._fed[k]] @ offers.step_pu[offer, self._end[k]]).real
        return effects, weights


def _on_own_phase(by_phase: np.ndarray) -> np.ndarray:
    """For each phase a limit, with a weight on that phase alone."""
    return np.nan_to_num(by_phase)[..., None] * np.eye(3)
