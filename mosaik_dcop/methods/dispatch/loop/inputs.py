"""All that reaches a bus agent other than by messages: its own data, and its own meters."""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.methods.dispatch.loop.costs import Curve
from mosaik_dcop.methods.dispatch.loop.placement import Place
from mosaik_dcop.methods.dispatch.loop.settings import DispatchSettings
from mosaik_dcop.protocol import Source, Violation


class OwnStore(NamedTuple):
    stored_mwh: float
    capacity_mwh: float
    efficiency: float


class OwnSource(NamedTuple):
    """Here and below, arrays run along the periods of the forecast."""

    source: Source
    forms: bool
    low_mw: np.ndarray
    high_mw: np.ndarray
    start_mw: float
    ramp_mw: float
    may_stop: bool
    cost: np.ndarray
    """[period, (c0, c1, c2, e, f)]. Only c1 changes with time."""
    curve: Curve
    store: OwnStore | None
    """For a source whose charge dispatch is to schedule."""


class OwnLoad(NamedTuple):
    demand_mw: np.ndarray
    most_share: float
    share_before: float
    flexible: float
    alpha: float
    beta: float
    """NaN where it states no utility."""
    priority: float
    critical: float
    sheddable: bool


class CommonTerms(NamedTuple):
    """What is the same for all agents of an island."""

    options: DispatchSettings
    periods: int
    period_h: float
    island: str
    is_on_grid: bool


class OwnData(NamedTuple):
    place: Place
    terms: CommonTerms
    sources: tuple[OwnSource, ...]
    loads: tuple[OwnLoad, ...]
    infeeds_mw: tuple[np.ndarray, ...]


class BranchMeter(NamedTuple):
    inflow_mva: complex
    """Towards this bus: the mean of the branch's two ends."""
    percent: float
    limit_percent: float
    stated_percent: float
    """The user's own limit, where an overload of the healthy grid is tolerated; else infinite."""
    objections: tuple[Violation, ...]


class BusMeters(NamedTuple):
    vm_pu: float
    """NaN if the island's power flow has no solution."""
    source_mw: tuple[float, ...]
    fed_mw: float
    """By its infeeds, less what its loads draw."""
    sink_mw: float
    """Shunts and half the losses of each branch at the bus, less the sources that are not moved."""
    branches: tuple[BranchMeter, ...]
    objections: tuple[Violation, ...]
    """At the bus and its sources."""


class SetPoints(NamedTuple):
    """What leaves an agent: one period's decisions for its own sources, loads and infeeds."""

    source_mw: list[float]
    load_share: list[float]
    load_response: list[float]
    infeed_share: list[float]
    price_per_mwh: float
