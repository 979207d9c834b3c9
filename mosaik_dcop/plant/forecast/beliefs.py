"""The profiles as the agents believe them: from a forecast file, and with random errors."""

import math
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.forecast.settings import ForecastSettings
from mosaik_dcop.plant.inputs import Inputs, bind_profiles
from mosaik_dcop.plant.profiles import TIME_TOLERANCE_S, Profiles, Values
from mosaik_dcop.readers.profiles import ProfileFile, ProfileTable, read_profiles

_STREAM = 0xF0CA
"""Keeps these random numbers apart from others that are drawn from the same seed."""
_HOUR_S = 3600.0
_HOURLY_CORRELATION = math.exp(-1 / 6)


class Beliefs:
    def __init__(self, grid: Grid, inputs: Inputs, folder: Path) -> None:
        self.settings = settings = grid.settings.forecast or ForecastSettings()
        self._inputs, self._start = inputs, grid.settings.start
        self._profiles: Profiles | None = None
        self._table: ProfileTable | None = None
        if settings.profiles:
            self._table = read_forecast(settings.profiles, folder, self._start, 0.0)
            self._profiles = bind_profiles(grid, self._table, settings.profiles.file)
        self._random = np.random.default_rng([settings.seed or 0, _STREAM])
        self._errors = [self._random.normal(size=2)]
        self._has_tank = np.array(
            [bool(u.entry and u.entry.holds_energy) for u in grid.units], bool
        )

    def require_cover(self, t_s: float) -> None:
        if self._table and self.settings.profiles:
            _require_cover(self._table, self.settings.profiles, self._start, t_s)

    def follows_weather(self) -> np.ndarray:
        """Per source, whether its rating changes with time, and not for want of energy."""
        return self._inputs.varies("source", "p_max_mw", self._profiles) & ~self._has_tank

    def over(self, times_s: np.ndarray) -> Values:
        """The believed values at these times, each as [time, row]."""
        values, settings = self._inputs.over(times_s, self._profiles), self.settings
        if settings.demand_error or settings.infeed_error:
            errors = self._standard_errors(times_s) * (settings.demand_error, settings.infeed_error)
            demand, infeed = np.maximum(1 + errors, 0).T[:, :, None]
            values["load", "scaling"] = values["load", "scaling"] * demand
            values["sgen", "scaling"] = values["sgen", "scaling"] * infeed
            rating = np.where(self.follows_weather(), infeed, 1)
            values["source", "p_max_mw"] = values["source", "p_max_mw"] * rating
        return values

    def _standard_errors(self, times_s: np.ndarray) -> np.ndarray:
        """[time, (demand, infeed)]: one draw an hour, each much like the one before."""
        hour = (times_s // _HOUR_S).astype(int).clip(0)
        while len(self._errors) <= hour.max():
            fresh = math.sqrt(1 - _HOURLY_CORRELATION**2) * self._random.normal(size=2)
            self._errors.append(_HOURLY_CORRELATION * self._errors[-1] + fresh)
        return np.array([self._errors[each] for each in hour])


def read_forecast(spec: ProfileFile, folder: Path, start: datetime, last_s: float) -> ProfileTable:
    """Read a forecast file, and refuse it unless it reaches from the start to `last_s`."""
    try:
        table = read_profiles(spec, folder, start)
    except InputError as error:
        raise InputError(f"under forecast: {error}") from None
    first_row = np.searchsorted(table.offsets_s, TIME_TOLERANCE_S) - 1
    blank = np.isnan(table.values[first_row]) | (first_row < 0)
    if blank.any():
        column = table.columns[int(blank.argmax())]
        raise InputError(
            f"forecast.profiles: {spec.file} does not cover the run: it has no value for "
            f"{column} at the start, {start}"
        )
    _require_cover(table, spec, start, last_s)
    return table


def _require_cover(table: ProfileTable, spec: ProfileFile, start: datetime, t_s: float) -> None:
    """The last row holds for as long as the one before it."""
    *_, before_s, last_s = table.offsets_s[0], *table.offsets_s[-2:]
    if t_s > max(last_s + TIME_TOLERANCE_S, 2 * last_s - before_s - TIME_TOLERANCE_S):
        last, needed = (start + timedelta(seconds=float(each)) for each in (last_s, t_s))
        raise InputError(
            f"forecast.profiles: {spec.file} does not cover the run: its last row is for {last}, "
            f"and the run has a step at {needed}"
        )
