"""Charge and fuel: what each source holds, and the power that this leaves it for a step."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.interface import Grid, SourceData
from mosaik_dcop.plant.step_state import StepEvent
from mosaik_dcop.protocol import Conditions, Mode, Observation, Stores

_EMPTY_SHARE = 1e-6
"""The share of its capacity below which a source is empty."""
_DREGS_SHARE = 0.1
"""Without an energy plan, a source stops with up to this share left, if that is too little for
its load."""


class Energy:
    """Arrays run along the sources, and hold NaN for those without an energy limit."""

    def __init__(self, grid: Grid, passive: bool = False) -> None:
        self._grid, self._hours = grid, grid.model.step_s / 3600
        rows = np.array([_read_store(grid, unit) for unit in grid.units], float).reshape(-1, 5)
        if passive:
            rows[:] = np.nan
        self.capacity_mwh, self._floor_mwh, self.stored_mwh, self._efficiency = rows.T[:4]
        self._recharges = rows[:, 4] == 1
        self.is_limited = ~np.isnan(self.capacity_mwh)
        self.binds = bool(self.is_limited.any())
        self._is_planned = grid.settings.ration_energy
        self._running_out = np.zeros(len(rows), bool)
        self._empty = self._holds_nothing()
        self._has_supply = np.full(len(rows), grid.model.normal.source_mode.any())

    @property
    def stores(self) -> Stores | None:
        room_mwh = self.capacity_mwh - self._floor_mwh
        return Stores(room_mwh, self._efficiency, self._recharges) if self.binds else None

    def take(self, sent_mwh: np.ndarray) -> None:
        """Let other simulators say what the sources hold. NaN means that none does."""
        is_sent = ~np.isnan(sent_mwh)
        for source in np.flatnonzero(is_sent & ~(sent_mwh <= self.capacity_mwh * (1 + 1e-6))):
            name, most_mwh = self._grid.model.sources[source].name, self.capacity_mwh[source]
            cause = f"holds {most_mwh:g} MWh at most"
            if np.isnan(most_mwh):
                cause = "has neither capacity_mwh nor fuel_mwh"
            raise InputError(f"{name} was sent an E[MWh] of {sent_mwh[source]:g}, but {cause}")
        if is_sent.any():
            self.stored_mwh = np.where(is_sent, sent_mwh, self.stored_mwh)
            self._empty = np.where(is_sent, self._holds_nothing(), self._empty)

    def limit(self, conditions: Conditions, is_ahead: bool = False) -> Conditions:
        """The conditions with no more power than a source can give or take for a whole step.

        What a store will hold `is_ahead` depends on the plans until then, so it is not limited.
        """
        if not self.binds:
            return conditions
        low_mw, high_mw = np.where(is_ahead & self._recharges, np.nan, self._range_mw())
        p_max_mw = np.fmin(conditions.source_p_max_mw, high_mw)
        may_charge = self._has_supply | self._is_planned | (conditions.infeed_mva.real > 0).any()
        has_use = ~self._empty | (self._recharges & may_charge)
        return replace(
            conditions,
            source_available=conditions.source_available & has_use,
            source_p_min_mw=np.minimum(np.fmax(conditions.source_p_min_mw, low_mw), p_max_mw),
            source_p_max_mw=p_max_mw,
            source_stored_mwh=self._content_mwh(),
        )

    def can_sustain(self, source: int, p_mw: float) -> bool:
        low_mw, high_mw = self._range_mw()
        return not (p_mw < low_mw[source] or p_mw > high_mw[source])

    def lasting_mw(self, span_s: float) -> np.ndarray:
        """The power that each source's fuel or charge would give for so long."""
        return self._content_mwh() * self._efficiency / (span_s / 3600)

    def after(self, seen: Observation, steps: float = 1.0) -> np.ndarray:
        """What the sources hold after so many steps in this state."""
        if not self.binds:
            return self.stored_mwh
        made_mwh = np.nan_to_num(seen.flow.source_mva.real) * self._hours * steps
        charged_mwh = np.maximum(-made_mwh, 0) * self._efficiency * self._recharges
        stored_mwh = self.stored_mwh + charged_mwh - np.maximum(made_mwh, 0) / self._efficiency
        return np.clip(stored_mwh, 0, self.capacity_mwh)  # the power flow has a tolerance

    def advance(self, seen: Observation, steps: float = 1.0) -> list[StepEvent]:
        """Advance by so many steps in this state, and report the sources that run out.

        A source that cannot keep its output for another step gets one last step at reduced power.
        If little is left then, it counts as empty, so that the dregs do not keep it running. An
        energy plan needs neither the warning nor that rule.
        """
        if not self.binds:
            return []
        made_mw, was_empty = np.nan_to_num(seen.flow.source_mva.real), self._empty
        before_mwh, self.stored_mwh = self.stored_mwh, self.after(seen, steps)
        has_charged = self.stored_mwh > before_mwh
        is_spent = self._running_out & (self._content_mwh() < _DREGS_SHARE * self.capacity_mwh)
        self._empty = ((was_empty | is_spent) & ~has_charged) | self._holds_nothing()
        self._running_out = ~self._empty & (self._range_mw()[1] < made_mw * (1 - _EMPTY_SHARE))
        self._running_out &= not self._is_planned
        island = seen.flow.bus_island[self._grid.source_bus]
        supplied = island[(seen.plan.source_mode != Mode.OFF) & ~self._empty]
        self._has_supply = np.isin(island, supplied)
        events, on_grid = [], (island >= 0) & self._grid.source_external[island]
        for kind, state, which in (
            ("event", "is nearly empty", self._running_out),
            ("trip", "is empty", self._empty & ~was_empty),
        ):
            for position in np.flatnonzero(which):
                name = self._grid.model.sources[position].name
                text, is_harmless = f"{name} {state}", on_grid[position]
                events.append(StepEvent("event" if is_harmless else kind, text, text, name))
        return events

    def _range_mw(self) -> tuple[np.ndarray, np.ndarray]:
        room_mwh = (self.capacity_mwh - self.stored_mwh) / self._efficiency * self._recharges
        return -room_mwh / self._hours, self._content_mwh() * self._efficiency / self._hours

    def _content_mwh(self) -> np.ndarray:
        return np.where(self._empty, 0.0, np.maximum(self.stored_mwh - self._floor_mwh, 0))

    def _holds_nothing(self) -> np.ndarray:
        return self.stored_mwh - self._floor_mwh <= _EMPTY_SHARE * self.capacity_mwh


def _read_store(grid: Grid, unit: SourceData) -> tuple[float, ...]:
    """Capacity, least content and initial content in MWh; efficiency; whether it can charge."""
    entry, source = unit.entry, unit.source
    if entry is None:
        return (np.nan,) * 5
    capacity_mwh = entry.fuel_mwh or entry.capacity_mwh or unit.max_e_mwh
    key = f"sources[{grid.settings.sources.index(entry)}]"
    if not 0 < capacity_mwh < np.inf:
        if entry.state_of_charge is not None or entry.efficiency != 1:
            raise InputError(f"{key}: storage {source.index} has no max_e_mwh; give capacity_mwh")
        return (np.nan,) * 5
    share = unit.soc_percent / 100 if entry.state_of_charge is None else entry.state_of_charge
    floor_mwh = unit.min_e_mwh
    if not (0 <= share <= 1 and 0 <= floor_mwh < capacity_mwh):
        raise InputError(
            f"{key}: storage {source.index} needs soc_percent from 0 to 100, "
            f"and min_e_mwh from 0 to its capacity of {capacity_mwh:g} MWh"
        )
    return capacity_mwh, floor_mwh, share * capacity_mwh, entry.efficiency, entry.fuel_mwh is None
