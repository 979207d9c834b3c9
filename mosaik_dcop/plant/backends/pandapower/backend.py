"""The backend for balanced grids, given as pandapower nets."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends import assembly
from mosaik_dcop.plant.backends.interface import Backend, Exposure, Grid, PowerFlow, SourceData
from mosaik_dcop.plant.backends.pandapower import elements
from mosaik_dcop.plant.backends.pandapower.additions import (
    add_scenario_rows,
    require_known_profiles,
)
from mosaik_dcop.plant.backends.pandapower.elements import names_of, read_column, read_rows
from mosaik_dcop.plant.backends.pandapower.power_flow import BalancedPowerFlow
from mosaik_dcop.plant.backends.pandapower.replay import net_in_state
from mosaik_dcop.plant.backends.pandapower.sources import read_source
from mosaik_dcop.plant.naming import find_row
from mosaik_dcop.plant.profiles import SETTABLE, Binding, Profiles
from mosaik_dcop.plant.settings import GridSettings
from mosaik_dcop.protocol import Infeeds

_POWER_TABLES = tuple(table for table in SETTABLE if table != "source")
_TABLES = (*_POWER_TABLES, "bus", "line", "trafo", "trafo3w", "switch")
_METERING_OHM = 1e-3
_SIMBENCH_STEP_S = 900.0


@dataclass(frozen=True, eq=False)
class PandapowerGrid(Grid):
    net: pp.pandapowerNet

    def power_flow(self, run_control: bool) -> PowerFlow:
        return BalancedPowerFlow(self.net, self, run_control)

    def replay(self, step: Mapping[str, pd.DataFrame]) -> pp.pandapowerNet:
        return net_in_state(self.net, self, step)

    def as_text(self) -> str:
        return pp.to_json(self.net)

    def coordinates(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        places = np.full(len(self.model.buses), np.nan, complex)
        for bus, geo in enumerate(self.net.bus.get("geo", ())):
            if len(found := _points(geo)):
                places[bus] = found[0]
        # The lines are the first branches.
        return places, dict(enumerate(map(_points, self.net.line.get("geo", ()))))


@dataclass(frozen=True, eq=False)
class PandapowerBackend(Backend):
    net: pp.pandapowerNet

    def build(self, settings: GridSettings, step_s: float) -> PandapowerGrid:
        if not len(self.net.bus):
            raise InputError("grid: the net has no bus")
        net = without_results(self.net)
        add_scenario_rows(net, settings)
        if settings.switches == "every-line" and len(net.switch):
            elements.add_line_switches(net)
        tables = {table: read_rows(net, table) for table in _TABLES}
        for number, pickup in enumerate(settings.limits.pickups):
            if pickup.switch is not None:
                key = f"limits.pickups[{number}].switch"
                _meter_coupler(net, find_row(tables["switch"], "switch", pickup.switch, key))
        buses = elements.read_buses(net)
        branches, percent_per_ka = elements.read_branches(net, buses)
        assembly.mark_regulators(branches, settings)
        switches = elements.read_switches(net, branches)
        units = assembly.gather_sources(tables, settings.sources, partial(read_source, net))
        load_bus = net.bus.index.get_indexer(net.load.bus)
        loads = assembly.weigh_loads(tables["load"], load_bus, settings.loads)
        model, units = assembly.assemble(
            (buses, branches, switches, loads, _read_infeeds(net, units)),
            units,
            net.ext_grid.in_service.any(),
            step_s,
        )
        set_points = {
            (table, column): read_column(net[table], column)
            for table in _POWER_TABLES
            for column in (*SETTABLE[table], "in_service")
        }
        return PandapowerGrid(
            settings, model, units, tables, set_points, percent_per_ka, float(net.f_hz), net
        )

    def exposure(self) -> Exposure:
        net = self.net
        return Exposure(
            read_rows(net, "line"),
            net.line.length_km.to_numpy(float),
            # Without a switch table, a line out of service is a tie.
            net.line.in_service.to_numpy(bool) | net.switch.empty,
            read_rows(net, "ext_grid"),
            net.ext_grid.in_service.to_numpy(bool),
        )

    def as_text(self) -> str:
        return pp.to_json(without_results(self.net))

    def own_profiles(self, grid: Grid) -> Profiles | None:
        assert isinstance(grid, PandapowerGrid)
        sheets = self.net.get("profiles")
        return _simbench_year(grid, sheets) if sheets else None


def without_results(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy with no results, and without SimBench's year of profiles."""
    lean = copy.copy(net)
    for key in ("profiles", "loadcases"):
        lean.pop(key, None)
    lean = copy.deepcopy(lean)
    pp.reset_results(lean)
    return lean


def _meter_coupler(net: pp.pandapowerNet, row: int) -> None:
    """Give a bus coupler a tiny impedance, without which pandapower finds no current in it."""
    index = net.switch.index[row]
    if net.switch.et[index] == "b" and not net.switch.z_ohm[index] > 0:
        net.switch.loc[index, "z_ohm"] = _METERING_OHM


def _read_infeeds(net: pp.pandapowerNet, units: Sequence[SourceData]) -> Infeeds:
    sgen, storage = (
        net[table].drop([unit.source.index for unit in units if unit.source.table == table])
        for table in ("sgen", "storage")
    )
    return Infeeds(
        table=("sgen",) * len(sgen) + ("storage",) * len(storage),
        index=np.r_[sgen.index, storage.index].astype(int),
        name=names_of(sgen) + names_of(storage),
        bus=net.bus.index.get_indexer(np.r_[sgen.bus, storage.bus].astype(int)),
    )


def _points(geo: Any) -> np.ndarray:
    """The points of a GeoJSON geometry; none if it is absent or unreadable."""
    try:
        pairs = np.atleast_2d(np.array(json.loads(geo)["coordinates"], float))
        points = pairs[:, 0] + 1j * pairs[:, 1]
    except (TypeError, ValueError, KeyError, IndexError):
        return np.zeros(0, complex)
    return points[np.isfinite(points)]


def _simbench_year(grid: PandapowerGrid, year: Mapping[str, pd.DataFrame]) -> Profiles:
    """SimBench's relative profiles of 2016, entered at the start's day and time of year."""
    net, start = grid.net, grid.settings.start
    sheets = [sheet.drop(columns="time") for sheet in year.values() if len(sheet)]
    relative = pd.concat(sheets, axis=1)
    relative = relative.loc[:, ~relative.columns.duplicated()]
    require_known_profiles(grid.settings, relative.columns)
    bindings = []
    for table, column, suffix in (
        ("load", "p_mw", "_pload"),
        ("load", "q_mvar", "_qload"),
        ("sgen", "p_mw", ""),
        ("gen", "p_mw", ""),
        ("storage", "p_mw", ""),
    ):
        columns = relative.columns.get_indexer(
            [p + suffix for p in names_of(net[table], "profile")]
        )
        rows = np.flatnonzero(columns >= 0)
        factor = net[table][column].to_numpy(float)[rows]
        bindings.append(Binding((table, column), rows, columns[rows], factor))
    into_year_s = (start.replace(year=2016, tzinfo=None) - datetime(2016, 1, 1)).total_seconds()
    offsets_s = np.arange(len(relative)) * _SIMBENCH_STEP_S - into_year_s
    year_s = len(relative) * _SIMBENCH_STEP_S
    return Profiles(offsets_s, relative.to_numpy(float), tuple(bindings), year_s)
