"""An OpenDSS feeder in a user's own mosaik world. The user holds no object that could change."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.backends.opendss.backend import AddedRow, FeederBackend
from mosaik_dcop.plant.backends.opendss.model import read_buses, read_switches
from mosaik_dcop.plant.backends.shared import Meters, SharedGrid
from mosaik_dcop.plant.naming import rows_of
from mosaik_dcop.plant.profiles import Values
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.protocol import Elements, End, Observation


class SharedFeeder(SharedGrid):
    def __init__(self, feeder: FeederBackend) -> None:
        self._feeder, self._circuit = feeder, feeder.circuit
        self._switches = read_switches(feeder.circuit, GridSettings())

    def hand_out(self, as_text: bool) -> str:
        return "\n".join(("clear", *self._circuit.script.commands, ""))

    def rows(self, table: str) -> Elements:
        return self._switches if table == "switch" else self._feeder.tables[table]

    def columns(self, table: str, names: Iterable[str]) -> dict[str, list[Any]]:
        circuit, tables = self._circuit, self._feeder.tables
        bus_index, graph = tables["bus"].index, circuit.wiring.graph
        found: dict[str, Any] = {"name": self.rows(table).name}
        if table == "bus":
            found["vn_kv"] = read_buses(circuit).vn_kv
        elif table == "switch":
            lines, is_at_to_end = self._switches.branch, self._switches.end == End.TO
            found["bus"] = bus_index[np.where(is_at_to_end, graph.other[lines], graph.one[lines])]
            found |= {"element": tables["line"].index[lines], "et": ["l"] * len(lines)}
            found["closed"] = self._switches.normally_closed
        elif table in self._feeder.units:
            found["bus"] = bus_index[[circuit.position[u.bus] for u in self._feeder.units[table]]]
        else:
            ours = np.array([bank.table == table for bank in circuit.banks], bool)
            found |= dict.fromkeys(("from_bus", "hv_bus"), bus_index[graph.one[ours]])
            found |= dict.fromkeys(("to_bus", "lv_bus"), bus_index[graph.other[ours]])
        return {name: np.asarray(found[name]).tolist() for name in names if name in found}

    def add_scenario_rows(self, settings: GridSettings) -> None:
        self._feeder = self._feeder.with_scenario_rows(settings)
        self._switches = read_switches(self._circuit, settings)

    def add_gen(self, bus: int) -> int:
        if bus not in self.rows("bus").index:
            raise InputError(f"ControlledGen: the grid has no bus with index {bus!r}")
        (row,) = self.add_rows("gen", {bus: f"ControlledGen-{len(self.rows('gen'))}"}).values()
        return int(self.rows("gen").index[row])

    def add_rows(self, table: str, names: Mapping[int, str]) -> dict[int, int]:
        feeder, at = self._feeder, rows_of(self.rows("bus"), np.array([*names], int))
        rows = (
            AddedRow(table, name, self._circuit.buses[k])
            for name, k in zip(names.values(), at, strict=True)
        )
        self._feeder = replace(feeder, added=tuple(dict.fromkeys([*feeder.added, *rows])))
        position = {name: row for row, name in enumerate(self.rows(table).name)}
        return {bus: position[name] for bus, name in names.items()}

    def set_in_service(self, table: str, index: int, in_service: bool) -> None:
        row, disabled = (table, int(rows_of(self.rows(table), index))), set(self._feeder.disabled)
        disabled = disabled - {row} if in_service else disabled | {row}
        self._feeder = replace(self._feeder, disabled=tuple(sorted(disabled)))

    def snapshot(self) -> FeederBackend:
        self._taken = self._feeder
        return self._feeder

    def take_changes(self, set_points: Values) -> list[tuple[str, str]]:
        if self._feeder is not self._taken:
            flags = self.snapshot().set_points().items()
            set_points |= {key: values for key, values in flags if key[1] == "in_service"}
        return []

    def meters(self, grid: Grid) -> Meters:
        return _FeederMeters(grid)


class _FeederMeters(Meters):
    def __init__(self, grid: Grid) -> None:
        self._branches = grid.model.branches

    def has_no_current(self, seen: Observation) -> np.ndarray:
        is_supplied = seen.flow.is_supplied()
        return ~(is_supplied[self._branches.from_bus] | is_supplied[self._branches.to_bus])
