"""The backend for unbalanced feeders, given as OpenDSS scripts."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mosaik_dcop.errors import InputError, InputWarning, first_few
from mosaik_dcop.plant.backends import assembly
from mosaik_dcop.plant.backends.interface import Backend, Exposure, Grid, PowerFlow, SourceData
from mosaik_dcop.plant.backends.opendss import model as reading
from mosaik_dcop.plant.backends.opendss.circuit.banks import TABLES
from mosaik_dcop.plant.backends.opendss.circuit.compilation import Circuit, read_circuit
from mosaik_dcop.plant.backends.opendss.circuit.shapes import as_profiles
from mosaik_dcop.plant.backends.opendss.circuit.units import PowerUnit
from mosaik_dcop.plant.backends.opendss.flow.power_flow import UnbalancedPowerFlow
from mosaik_dcop.plant.backends.opendss.replay import commands_for
from mosaik_dcop.plant.backends.opendss.roles import Roles, require_distinct, source_roles, unit_at
from mosaik_dcop.plant.backends.opendss.script import read_script, stored_script
from mosaik_dcop.plant.backends.opendss.script.files import master_file
from mosaik_dcop.plant.naming import find_row, rows_of
from mosaik_dcop.plant.profiles import Profiles, Values
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.protocol import Elements, Infeeds

if TYPE_CHECKING:
    import pandas as pd

_POWER_TABLES = ("load", "motor", "sgen", "storage", "gen", "ext_grid")


class AddedRow(NamedTuple):
    """A load, sgen or gen that a scenario or a mosaik world has put at a bus."""

    table: str
    name: str
    bus: str
    p_mw: float = 0.0
    q_mvar: float = 0.0


@dataclass(frozen=True, eq=False)
class FeederGrid(Grid):
    engine, libraries, precision_pu = "OpenDSS", ("dss-python",), 1e-5

    feeder: "FeederBackend"
    roles: Roles

    def power_flow(self, run_control: bool) -> PowerFlow:
        """Regulators and capacitors act in any case, as they do in plain OpenDSS."""
        return UnbalancedPowerFlow(self, self.roles)

    def replay(self, step: Mapping[str, "pd.DataFrame"]) -> str:
        return commands_for(self.model, self.roles, step)

    def as_text(self) -> str:
        return self.feeder.as_text()

    def coordinates(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        circuit = self.roles.circuit
        places = circuit.script.coordinates
        return np.array([places.get(bus, np.nan) for bus in circuit.buses], complex), {}

    def breakers(self) -> np.ndarray:
        return np.isin(self.model.switches.branch, self.roles.circuit.protected_banks)

    def shapes(self) -> tuple[Profiles, ...]:
        followers, settings = self.roles.circuit.followers, self.settings
        units = self.feeder.units
        return as_profiles(
            followers, units, settings.load_shapes, settings.start, self.model.step_s
        )

    def band_factors(self) -> np.ndarray:
        return self.roles.circuit.band_factors

    def enforced_q_range_mvar(self, source_p_mw: np.ndarray) -> np.ndarray | None:
        units = (each.follower or each.formers[0] for each in self.roles.sources)
        return np.array([unit.q_range_mvar for unit in units]).T


@dataclass(frozen=True, eq=False)
class FeederBackend(Backend):
    circuit: Circuit
    added: tuple[AddedRow, ...] = ()
    disabled: tuple[tuple[str, int], ...] = ()
    """The table and position of each unit that a mosaik world has taken out of service."""

    @cached_property
    def units(self) -> dict[str, list[PowerUnit]]:
        """By table: the circuit's own, then those that were added."""
        units: dict[str, list[PowerUnit]] = {table: [] for table in _POWER_TABLES}
        for unit in self.circuit.units:
            units[unit.table].append(unit)
        for row in self.added:
            unit = unit_at(self.circuit, row.table, row.name, self.circuit.position[row.bus])
            mva, vm_pu = complex(row.p_mw, row.q_mvar), 1.0 if row.table == "gen" else np.nan
            units[row.table].append(replace(unit, mva=mva, rated_mw=row.p_mw, vm_pu=vm_pu))
        return units

    @cached_property
    def tables(self) -> dict[str, Elements]:
        """All of `Grid.tables` but the switches, which depend on the settings."""
        circuit = self.circuit
        tables = {table: reading.bank_rows(circuit, table) for table in (*TABLES, "trafo3w")}
        for table in _POWER_TABLES:
            own = [unit.element.name for unit in circuit.units if unit.table == table]
            added = [row.name for row in self.added if row.table == table]
            tables[table] = reading.rows(table, own + added, len(own))
        return tables | {"bus": reading.rows("bus", circuit.buses)}

    def with_scenario_rows(self, settings: GridSettings) -> "FeederBackend":
        """A result folder's feeder has them already."""
        added = list(self.added)
        for key, table, entry in assembly.additions(settings):
            assert entry.bus is not None and entry.name and entry.p_mw is not None
            bus = self.circuit.buses[find_row(self.tables["bus"], "bus", entry.bus, f"{key}.bus")]
            row = AddedRow(table, entry.name, bus, entry.p_mw, entry.q_mvar or 0.0)
            if row not in self.added:
                if any((each.table, each.name) == row[:2] for each in added):
                    raise InputError(f"{key}.name: there is a {table} named '{row.name}' already")
                added.append(row)
        return self if len(added) == len(self.added) else replace(self, added=tuple(added))

    def build(self, settings: GridSettings, step_s: float) -> FeederGrid:
        feeder, circuit = self.with_scenario_rows(settings), self.circuit
        switches = reading.read_switches(circuit, settings)
        tables, rows = feeder.tables | {"switch": switches}, feeder.units
        branches, percent_per_ka = reading.read_branches(circuit, [tables[t] for t in TABLES])
        assembly.mark_regulators(branches, settings)
        units = assembly.gather_sources(
            tables,
            settings.sources,
            lambda table, row: reading.read_source(circuit, rows[table][row], tables[table], row),
        )
        own = {
            (table, int(index)): unit
            for table in _POWER_TABLES
            for index, unit in zip(tables[table].index, rows[table], strict=True)
        }
        sources = [unit.source for unit in units]
        infeeds, infeed_units = _infeeds(circuit, tables, own, units)
        roles = Roles(
            circuit, tuple(rows["load"]), infeed_units, tuple(source_roles(circuit, sources, own))
        )
        require_distinct(roles)
        phases, can_form = reading.read_phases(roles, sources, switches)
        load_bus = np.array([circuit.position[unit.bus] for unit in roles.loads], int)
        customers = [unit.customers for unit in roles.loads]
        loads = assembly.weigh_loads(tables["load"], load_bus, settings.loads, customers)
        model, units = assembly.assemble(
            (reading.read_buses(circuit), branches, switches, loads, infeeds),
            tuple(map(_forming_only_if, units, can_form)),
            True,
            step_s,
        )
        normal = replace(model.normal, control_pos=np.full(len(circuit.controls), np.nan))
        model = replace(
            model, normal=normal, phases=phases, controls=reading.read_controls(circuit)
        )
        set_points, hz = feeder.set_points(), circuit.nominal_hz
        for source in sources:  # the plant must not take an idling store's own use for charge
            if source.table == "storage" and own["storage", source.index].is_idling:
                set_points["storage", "p_mw"][rows_of(tables["storage"], source.index)] = 0
        return FeederGrid(
            settings, model, units, tables, set_points, percent_per_ka, hz, feeder, roles
        )

    def set_points(self) -> Values:
        values: Values = {}
        for table, units in self.units.items():
            mva = np.array([u.mva for u in units], complex) * (-1 if table == "storage" else 1)
            values[table, "p_mw"], values[table, "q_mvar"] = mva.real.copy(), mva.imag.copy()
            values[table, "vm_pu"] = np.nan_to_num([unit.vm_pu for unit in units], nan=1.0)
            values[table, "scaling"] = np.ones(len(units))
            is_closed = [not unit.element.open_terminals for unit in units]
            values[table, "in_service"] = np.array(is_closed, bool)
        for table, row in self.disabled:
            values[table, "in_service"][row] = False
        return values

    def exposure(self) -> Exposure:
        lines = [bank for bank in self.circuit.banks if bank.table == "line"]
        return Exposure(
            self.tables["line"],
            np.array([bank.parts[0].length_km for bank in lines], float),
            np.ones(len(lines), bool),
            self.tables["ext_grid"],
            np.ones(len(self.tables["ext_grid"]), bool),
        )

    def as_text(self) -> str:
        script = self.circuit.script
        places = {bus: [xy.real, xy.imag] for bus, xy in script.coordinates.items()}
        stored = {"opendss": script.commands, "coordinates": places, "added": self.added}
        return json.dumps(stored | {"disabled": self.disabled}, indent=0)

    def reference_voltage(self, grid: Grid, run_control: bool) -> np.ndarray | None:
        assert isinstance(grid, FeederGrid)
        added = grid.feeder.added
        if self.disabled or any(row.p_mw or row.q_mvar or row.table == "gen" for row in added):
            return None
        if any(source.table == "storage" for source in grid.model.sources):
            return None  # see `build` and `source_roles`: it may not be quite as in the file
        return np.ma.masked_invalid(self.circuit.healthy_pu).mean(axis=1).filled(np.nan)


def read_feeder(reference: str, folder: Path) -> FeederBackend:
    circuit = read_circuit(read_script(path := master_file(reference, folder)))
    if displaced := list(compress(circuit.buses, (circuit.band_factors != 1).any(axis=0))):
        warnings.warn(
            f"{path}: the voltage to ground at {first_few(displaced, 3)} is far from its base, as "
            "at a high leg, in a floating delta, or on a level that `VoltageBases` lacks. The "
            "voltage limits there are moved by as much.",
            InputWarning,
            stacklevel=2,
        )
    return FeederBackend(circuit)


def stored_feeder(path: Path) -> FeederBackend:
    """The feeder that `as_text` has written. Its notices were given when it first ran."""
    try:
        stored: dict[str, Any] = json.loads(path.read_bytes())
        places = {bus: complex(*xy) for bus, xy in stored["coordinates"].items()}
        commands, added = stored["opendss"], tuple(AddedRow(*row) for row in stored["added"])
        disabled = tuple((table, row) for table, row in stored["disabled"])
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return FeederBackend(
            read_circuit(stored_script(commands, places, str(path))), added, disabled
        )


def _infeeds(
    circuit: Circuit,
    tables: Mapping[str, Elements],
    own: Mapping[tuple[str, int], PowerUnit],
    sources: tuple[SourceData, ...],
) -> tuple[Infeeds, tuple[PowerUnit, ...]]:
    taken = {(unit.source.table, unit.source.index) for unit in sources}
    every = zip(*reading.joined(tables["sgen"], tables["storage"]), strict=True)
    left = [row for row in every if row[:2] not in taken]
    units = tuple(own[row[:2]] for row in left)
    table, index, name = (tuple(row[k] for row in left) for k in range(3))
    bus = np.array([circuit.position[unit.bus] for unit in units], int)
    return Infeeds(table, np.array(index, int), name, bus, by_name=True), units


def _forming_only_if(unit: SourceData, can_form: bool) -> SourceData:
    if unit.entry and unit.source.can_form and not can_form:
        warnings.warn(
            f"sources: {unit.source.name} cannot form an island, since that would leave buses of "
            "its own zone without a phase or without a ground. A delta winding gives no ground. "
            "It can only follow another source, unless a switch can part it from those buses.",
            InputWarning,
            stacklevel=2,
        )
    return replace(unit, source=replace(unit.source, can_form=bool(can_form)))
