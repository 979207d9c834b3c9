"""A wind field that crosses the grid, and the overhead lines that it brings down."""

import warnings
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.naming import find
from mosaik_dcop.plant.settings.common import NonNegative, Positive, Reference, Share
from mosaik_dcop.protocol import bus_graph
from mosaik_dcop.readers.validation import Section

_SPOTS = 8
"""The places on each line at which the wind is read."""
_CABLE_NF_PER_KM = 50.0
"""Overhead lines have about 10, and cables over 100."""
_POLES_PER_KM = 20.0
_KM_PER_DEGREE = 111.2
_M_PER_S_PER_MPH = 0.44704


class Wind(Section):
    peak_m_per_s: Annotated[float, Field(gt=0, le=120)]
    """The wind on the storm's track."""
    radius_km: Positive
    """The distance from its centre at which the wind is half of that."""
    speed_km_per_h: Positive = 30.0
    """How fast the centre moves."""
    from_degree: Annotated[float, Field(ge=0, le=360)] = 270.0
    """Where it comes from: 0 is north, 90 east, 270 west."""
    through: Reference | None = None
    """A bus on its track. Default: the middle of the grid."""
    track_std_km: NonNegative = 0.0
    """Each seed shifts the track to one side, with this standard deviation."""
    poles_per_km: Positive | None = None
    """For the default fragility curve, which is that of one pole. Default 20."""
    fragility: Annotated[tuple[tuple[NonNegative, Share], ...], Field(min_length=2)] | None = None
    """Your own curve, as points `[m/s, probability that a km of overhead line fails]`. It is 0
    below the first, straight between them, and level beyond the last."""

    @model_validator(mode="after")
    def _has_one_rising_curve(self) -> Self:
        if self.fragility and self.poles_per_km:
            raise ValueError("poles_per_km is for the default curve; fragility is per km already")
        if self.fragility and (np.diff(self.fragility, axis=0) < [1e-9, 0]).any():
            raise ValueError("fragility: speeds must rise, and probabilities may not fall")
        return self

    def survival_per_km(self, m_per_s: np.ndarray) -> np.ndarray:
        if self.fragility:
            speeds, probabilities = np.transpose(self.fragility)
            return 1 - np.interp(m_per_s, speeds, probabilities, left=0)
        # A pole fails with 0.0001·exp(0.0421·mph): Quanta Technology 2009, as temoatools gives it.
        # We take off its value in calm air, so that lines far from the storm stay up.
        pole = 1e-4 * np.expm1(0.0421 * m_per_s / _M_PER_S_PER_MPH)
        return (1 - np.minimum(pole, 1)) ** (self.poles_per_km or _POLES_PER_KM)


def blow(wind: Wind, grid: Grid, length_km: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Per line, when it fails after the centre has reached the grid; infinite if it does not.

    A spot meets its strongest wind as the centre passes it, and fails then or never.
    """
    is_overhead = _is_overhead(grid, length_km)
    bus_km, spots_km = _places_km(grid, length_km)
    if not is_overhead.any():
        message = "storm.wind has no effect: all of the grid's lines are cables"
        warnings.warn(message, InputWarning, stacklevel=2)
    middle_km = complex(*((at.min() + at.max()) / 2 for at in (spots_km.real, spots_km.imag)))
    if wind.through is not None:
        middle_km = bus_km[find(grid.model.buses, "bus", wind.through, "storm.wind.through")[0]]
    heading = -1j * np.exp(-1j * np.radians(wind.from_degree))
    # Along the track, and across it.
    on_track_km = (spots_km - middle_km) / heading - 1j * wind.track_std_km * random.normal()
    m_per_s = wind.peak_m_per_s * 0.5 ** ((on_track_km.imag / wind.radius_km) ** 2)
    survival = wind.survival_per_km(m_per_s) ** ((length_km * is_overhead)[:, None] / _SPOTS)
    after_s = (on_track_km.real - on_track_km.real.min()) / wind.speed_km_per_h * 3600
    return np.where(random.random(survival.shape) >= survival, after_s, np.inf).min(axis=1)


def _is_overhead(grid: Grid, length_km: np.ndarray) -> np.ndarray:
    """By each line's type, and else by its capacitance."""
    branches, types = grid.model.branches, np.array(grid.line_types())
    is_line = np.array(branches.table) == "line"
    vn_kv = grid.model.buses.vn_kv[branches.from_bus[is_line]]
    c_nf = -1e9 * branches.shunt_mva.imag[is_line] / vn_kv**2 / (2 * np.pi * grid.nominal_hz)
    return (types == "ol") | ((types != "cs") & (c_nf <= _CABLE_NF_PER_KM * length_km))


def _places_km(grid: Grid, length_km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As east + i·north: the buses, and [line, spot] on the straight way between each line's ends.

    Coordinates are degrees if that fits the lines' lengths. Any others are scaled to those lengths.
    """
    branches, (points, _) = grid.model.branches, grid.coordinates()
    ends = np.c_[branches.from_bus, branches.to_bus][np.array(branches.table) == "line"]
    is_placed = np.isfinite(points[ends]).all(axis=1)
    spans = np.diff(points[ends[is_placed]])[:, 0]
    if not spans.any() or length_km[is_placed].sum() < length_km.sum() / 2:
        raise InputError(
            f"storm.wind: the grid has {'too few' if spans.any() else 'no'} coordinates. Give its "
            "buses some (`geo` in pandapower, `BusCoords` in OpenDSS), or use probability_per_km"
        )
    points, placed_km = bus_graph(grid.model).filled(points), length_km[is_placed].sum()
    squeeze = np.cos(np.radians(points.imag.mean()))
    as_degrees_km = _KM_PER_DEGREE * abs(spans.real * squeeze + 1j * spans.imag).sum()
    if abs(points.imag).max() < 85 and 1 / 4 < as_degrees_km / placed_km < 2:
        bus_km = _KM_PER_DEGREE * (points.real * squeeze + 1j * points.imag)
    else:
        bus_km = points * placed_km / abs(spans).sum()
    shares = (np.arange(_SPOTS) + 0.5) / _SPOTS
    return bus_km, bus_km[ends[:, :1]] + np.diff(bus_km[ends]) * shares
