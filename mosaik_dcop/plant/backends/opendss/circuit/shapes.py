"""A circuit's load shapes, played as OpenDSS plays them in its yearly and daily modes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mosaik_dcop.plant.backends.opendss.circuit.units import PowerUnit
from mosaik_dcop.plant.backends.opendss.engine import Engine
from mosaik_dcop.plant.profiles import Binding, Profiles

_KINDS = ("yearly", "daily", "duty")
_IRRADIANCES = 400
_MOST_SAMPLES = 100_000
_TIE_S = 1e-3


@dataclass(frozen=True, eq=False)
class LoadShape:
    p: np.ndarray
    q: np.ndarray | None
    interval_s: float
    hours: np.ndarray
    """The times of its points, where it has no interval."""
    is_actual: bool
    """It gives kW, not multiples."""


@dataclass(frozen=True, eq=False)
class Follower:
    """A unit that has a shape."""

    shapes: dict[str, LoadShape]
    """By the kind of simulation in which it applies."""
    response_mw: np.ndarray | None = None
    """Of a PV system: two rows, multiples of its irradiance and what it then makes."""


def read_shapes(engine: Engine, units: Sequence[PowerUnit]) -> dict[str, Follower]:
    """By element. It leaves the engine's PV systems changed."""
    circuit, known, followers = engine.circuit, dict[str, LoadShape](), {}
    if circuit.LoadShapes.Count <= 1:  # every circuit has one called "default"
        return {}
    for unit in units:
        element = unit.element
        names = {kind: name for kind in _KINDS if (name := engine.ask(element.id, kind))}
        if not names or not _follows_shapes(engine, unit):
            continue
        for name in set(names.values()) - known.keys():
            known[name] = _read_shape(engine, name)
        shapes = {kind: known[name] for kind, name in names.items() if len(known[name].p)}
        response_mw = _response_mw(engine, unit, shapes) if element.kind == "pvsystem" else None
        followers[element.id] = Follower(shapes, response_mw)
    return followers


def _follows_shapes(engine: Engine, unit: PowerUnit) -> bool:
    if unit.element.kind == "storage":
        return engine.ask(unit.element.id, "dispmode").lower() == "follow"
    has_status = unit.element.kind in ("load", "generator")
    return not has_status or engine.ask(unit.element.id, "status").lower() != "fixed"


def _read_shape(engine: Engine, name: str) -> LoadShape:
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    count = shapes.Npts
    p, q, hours = (
        np.array(each)[:count] for each in (shapes.Pmult, shapes.Qmult, shapes.TimeArray)
    )
    has_q = len(q) == count and (count > 1 or q.any())
    return LoadShape(p, q if has_q else None, shapes.SInterval, hours, shapes.UseActual)


def _response_mw(engine: Engine, unit: PowerUnit, shapes: Mapping[str, LoadShape]) -> np.ndarray:
    """Ask the engine, since the inverter's efficiency, cut-in and rating all bend the curve."""
    systems = engine.circuit.PVSystems
    systems.Name = unit.element.name
    irradiance, most = systems.Irradiance, max((s.p.max() for s in shapes.values()), default=1)
    multiples, made_mw = np.linspace(0, most, _IRRADIANCES + 1), []
    for multiple in multiples.tolist():
        engine.run(f"edit {unit.element.id} irradiance={irradiance * multiple!r}")
        systems.Name = unit.element.name
        made_mw.append(systems.kW / 1e3)
    return np.array([multiples, made_mw])


def as_profiles(
    followers: Mapping[str, Follower],
    rows: Mapping[str, Sequence[PowerUnit]],
    kind: str | None,
    start: datetime,
    step_s: float,
) -> tuple[Profiles, ...]:
    """One for each shape. `rows` has the units of each table, and `kind` is `load_shapes`."""
    kinds = {None: ("yearly", "daily"), "yearly": ("yearly", "daily"), "duty": ("duty", "daily")}
    users: dict[LoadShape, list[tuple[PowerUnit, int]]] = defaultdict(list)
    for units in rows.values():
        for row, unit in enumerate(units):
            own = followers[unit.element.id].shapes if unit.element.id in followers else {}
            if shape := next((own[k] for k in kinds.get(kind, (kind,)) if k in own), None):
                users[shape].append((unit, row))
    profiles = []
    for shape, units_and_rows in users.items():
        times_s, p, q, period_s = _sampled(shape, step_s)
        # A shape of a day or less begins at midnight, and a longer one at the new year.
        origin = start.replace(hour=0, minute=0, second=0, microsecond=0)
        origin = origin if period_s <= 86400 else origin.replace(month=1, day=1)
        columns, cells = [p, p if q is None else q], defaultdict(list)
        for unit, row in units_and_rows:
            if (response_mw := followers[unit.element.id].response_mw) is not None:
                columns.append(np.interp(p, *response_mw))
            for key, column, factor in _factors(unit, shape, len(columns) - 1):
                cells[unit.table, key].append((row, column, factor))
        bindings = tuple(
            Binding(target, *map(np.array, zip(*each, strict=True)))
            for target, each in cells.items()
        )
        offsets_s = times_s - (start - origin).total_seconds()
        profiles.append(Profiles(offsets_s, np.column_stack(columns), bindings, period_s))
    return tuple(profiles)


def _sampled(
    shape: LoadShape, step_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    """The time from which each value holds, the values for P and for Q, and the period."""
    if interval_s := shape.interval_s:
        # The engine takes the nearest point, and halfway between two the even one.
        number = np.arange(1, len(shape.p) + 1)
        times_s = (number - 0.5) * interval_s + _TIE_S * (number % 2)
        return times_s, shape.p, shape.q, len(number) * interval_s
    points_s = 3600 * shape.hours
    times_s = np.arange(0, points_s[-1], max(min(step_s, 60), points_s[-1] / _MOST_SAMPLES))
    p, q = (None if v is None else np.interp(times_s, points_s, v) for v in (shape.p, shape.q))
    assert p is not None
    return times_s, p, q, points_s[-1]


def _factors(unit: PowerUnit, shape: LoadShape, own_column: int) -> list[tuple[str, int, float]]:
    """Each key that the shape sets, the column that it takes, and the factor on that."""
    kind, mva = unit.element.kind, unit.mva
    q_per_p = mva.imag / mva.real if mva.real else 0.0
    if kind == "vsource":
        return [("vm_pu", 0, 1 / (unit.kv * 3**0.5) if shape.is_actual else unit.vm_pu)]
    if kind == "pvsystem":
        return [("p_mw", own_column, 1.0), ("q_mvar", own_column, q_per_p)]
    if kind == "storage":  # the table counts charging as positive
        return [("p_mw", 0, -unit.rated_mw)]
    if shape.is_actual:
        mva = complex(1, q_per_p if shape.q is None else 1) / 1e3
    return [("p_mw", 0, mva.real), ("q_mvar", 1, mva.imag)]
