"""The part of building a `Grid` that is the same for every backend: the scenario's entries."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.interface import SourceData
from mosaik_dcop.plant.naming import find, find_row
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.plant.settings.units import InfeedEntry, LoadEntry, SourceEntry
from mosaik_dcop.protocol import (
    Branches,
    Buses,
    Elements,
    GridModel,
    Infeeds,
    Loads,
    Mode,
    Plan,
    Source,
    Switches,
)

_Q_PER_P = 0.75  # a rated power factor of 0.8


def gather_sources(
    tables: Mapping[str, Elements],
    entries: Sequence[SourceEntry],
    read_source: Callable[[str, int], SourceData],
    further: Iterable[tuple[str, int]] = (),
) -> tuple[SourceData, ...]:
    """Every external grid and gen, `further`, the rows that `entries` name, the standby units.

    A row is a table and a position in it. `read_source` gives its own data.
    """
    described: dict[tuple[str, int], SourceEntry | None] = {
        (table, row): None for table in ("ext_grid", "gen") for row in range(len(tables[table]))
    }
    described |= dict.fromkeys(further)
    standby = []
    for number, entry in enumerate(entries):
        table, reference = entry.choice
        key = f"sources[{number}].{table}"
        row = find_row(tables[table], table, reference, key)
        if table == "bus":
            standby.append(_with_entry(_standby_unit(number, row), entry))
        elif described.get((table, row)) is not None:
            raise InputError(f"{key}: {tables[table].label(row)} is described twice")
        else:
            described[table, row] = entry
    units = [_with_entry(read_source(*row), entry) for row, entry in described.items()]
    return _with_unique_names(units + standby)


def weigh_loads(
    rows: Elements,
    bus: np.ndarray,
    entries: Sequence[LoadEntry],
    customers: Sequence[int] | int = 1,
) -> Loads:
    """The loads, with the priorities and other keys under the scenario's `loads`."""
    defaults: dict[str, Any] = {
        "priority": 1.0,
        "critical": 1.0,
        "switchable": True,
        "customers": customers,
    }
    defaults |= {"min_on_s": 0.0, "min_off_s": 0.0}
    defaults |= dict.fromkeys(("flexible", "utility_alpha", "utility_beta"), np.nan)
    columns = {key: np.full(len(rows), value) for key, value in defaults.items()}
    loads = rows.table.count("load")
    parts = {"load": slice(0, loads), "motor": slice(loads, len(rows))}
    own = {
        table: replace(rows, table=rows.table[at], index=rows.index[at], name=rows.name[at])
        for table, at in parts.items()
    }
    for number, entry in enumerate(entries):
        table, reference = entry.choice if entry.bus is None else ("load", str(entry.name))
        if entry.bus is None and reference == "*":
            at: slice | int = slice(parts[table].start, None)  # motors are loads too
        else:
            key = f"loads[{number}].{table}"
            at = parts[table].start + find_row(own[table], table, reference, key)
        given = entry.model_dump(exclude_none=True)
        given |= {f"{key}_s": given[key] for key in ("min_on", "min_off") if key in given}
        given |= {f"utility_{key}": value for key, value in given.pop("utility", {}).items()}
        for key in given.keys() & columns.keys():
            columns[key][at] = given[key]
    return Loads(rows.table, rows.index, rows.name, bus, by_name=rows.by_name, **columns)


def additions(settings: GridSettings) -> Iterator[tuple[str, str, LoadEntry | InfeedEntry]]:
    """The loads and infeeds that a scenario puts at buses, each with its key and its table."""
    found: list[tuple[str, str, LoadEntry | InfeedEntry]] = [
        *(
            (f"loads[{k}]", "load", each)
            for k, each in enumerate(settings.loads)
            if each.bus is not None
        ),
        *((f"infeeds[{k}]", "sgen", each) for k, each in enumerate(settings.infeeds or ())),
    ]
    for key, table, entry in found:
        if entry.profile and not (settings.profiles and settings.profiles.file == "simbench"):
            raise InputError(
                f"{key}.profile needs `profiles: simbench`. In a file of profiles, give it the "
                f"column {table}.{entry.name}.scaling"
            )
        yield key, table, entry


def mark_regulators(branches: Branches, settings: GridSettings) -> None:
    for number, regulator in enumerate(settings.limits.regulators):
        key = f"limits.regulators[{number}]"
        branches.regulator[find(branches, *regulator.choice, key)] = True


def assemble(
    elements: tuple[Buses, Branches, Switches, Loads, Infeeds],
    units: tuple[SourceData, ...],
    has_external_grid: bool,
    step_s: float,
) -> tuple[GridModel, tuple[SourceData, ...]]:
    """The model with its normal plan, and the sources as the model has them."""
    _, _, switches, loads, infeeds = elements
    normal = Plan(
        switch_closed=switches.normally_closed,
        load_share=np.ones(len(loads)),
        load_response=np.zeros(len(loads)),
        infeed_share=np.ones(len(infeeds)),
        source_mode=np.array([_normal_mode(unit, has_external_grid) for unit in units], np.int8),
        source_p_mw=np.full(len(units), np.nan),
        source_q_mvar=np.full(len(units), np.nan),
    )
    model = GridModel(*elements, (), normal, step_s)
    units = _joined_slacks_as_external(units, model)
    return replace(model, sources=tuple(unit.source for unit in units)), units


def _standby_unit(number: int, bus: int) -> SourceData:
    source = Source(
        f"source {number}", "source", number, bus, False, True, 1.0, 0, 0, np.nan, np.nan
    )
    return SourceData(source, None, is_slack=False, sn_mva=np.nan)


def _with_entry(unit: SourceData, entry: SourceEntry | None) -> SourceData:
    """The source with the scenario's keys, and with defaults for missing ratings."""
    source = unit.source
    given: dict[str, Any] = {}
    if entry is not None:
        keys = ("name", "p_max_mw", "p_min_mw", "q_max_mvar", "vm_pu", "ramp_mw_per_min")
        given = {key: getattr(entry, key) for key in keys if getattr(entry, key) is not None}
        given |= {
            "can_form": entry.can_form or source.external,
            "prohibited_mw": entry.prohibited_mw,
        }
        if entry.q_max_mvar is not None:
            given["q_min_mvar"] = -entry.q_max_mvar
        if entry.cost is not None:
            given["cost"] = tuple(entry.cost.model_dump().values())
            given["cost_points"] = ()
    source = replace(source, **given)
    usual_mvar = np.inf if source.external else _Q_PER_P * source.p_max_mw
    source = replace(
        source,
        p_min_mw=min(source.p_min_mw, source.p_max_mw),
        q_min_mvar=-usual_mvar if np.isnan(source.q_min_mvar) else source.q_min_mvar,
        q_max_mvar=usual_mvar if np.isnan(source.q_max_mvar) else source.q_max_mvar,
    )
    sn_mva = source.p_max_mw if np.isnan(unit.sn_mva) else unit.sn_mva
    return replace(unit, source=source, entry=entry, sn_mva=sn_mva)


def _with_unique_names(units: list[SourceData]) -> tuple[SourceData, ...]:
    """Rows that share a name are renamed by table and index. The scenario's names must differ."""
    uses = Counter(unit.source.name for unit in units)
    for position, unit in enumerate(units):
        source = unit.source
        if uses[source.name] > 1 and not (unit.entry and unit.entry.name):
            units[position] = replace(
                unit, source=replace(source, name=f"{source.table} {source.index}")
            )
    for name, count in Counter(unit.source.name for unit in units).items():
        if count > 1:
            raise InputError(f"sources: {count} sources are named '{name}'")
    return tuple(units)


def _normal_mode(unit: SourceData, has_external_grid: bool) -> Mode:
    """A standby unit is off, unless it can form a grid that has no other supply."""
    if unit.is_slack:
        return Mode.FORMING
    is_standby = unit.source.table == "source" and (has_external_grid or not unit.source.can_form)
    return Mode.OFF if is_standby else Mode.FOLLOWING


def _joined_slacks_as_external(
    units: tuple[SourceData, ...], model: GridModel
) -> tuple[SourceData, ...]:
    """A slack gen that is connected to another slack stands for a grid, not for a machine."""
    part = model.parts(model.conducting(model.normal.switch_closed))
    slacks = Counter(part[unit.source.bus] for unit in units if unit.is_slack)
    return tuple(
        replace(unit, source=replace(unit.source, external=True))
        if unit.is_slack and slacks[part[unit.source.bus]] > 1
        else unit
        for unit in units
    )
