"""Where each entity is in the arrays of one plant."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.backends.shared import Meters
from mosaik_dcop.plant.naming import rows_of


class Positions:
    def __init__(
        self,
        grid: Grid,
        bus_rows: dict[str, dict[int, int]],
        formers: list[tuple[str, int]],
        make_meters: Callable[[], Meters],
    ) -> None:
        self.grid, self._make_meters, model = grid, make_meters, grid.model
        self._row_of: dict[str, dict[int, int]] = {}
        self.bus_rows = bus_rows
        """For "load" and "sgen", by bus index, the row that takes that bus's inputs."""
        tables = np.array(model.branches.table, object)
        self.branches = {t: np.flatnonzero(tables == t) for t in ("line", "trafo", "trafo3w")}
        """Per table, its rows' positions among the branches."""
        rows = [*zip(model.infeeds.table, model.infeeds.index.tolist(), strict=True)]
        rows += [(source.table, source.index) for source in model.sources]
        position_of = {row: position for position, row in enumerate(rows)}
        self.generators = {
            table: np.array([position_of[table, k] for k in grid.tables[table].index.tolist()], int)
            for table in ("sgen", "storage", "gen", "ext_grid")
        }
        """Per table, its rows' positions among the infeeds followed by the sources."""
        self.sources = {t: self.generators[t] - len(model.infeeds) for t in ("gen", "ext_grid")}
        """Per table, its rows' positions among the sources."""
        described = {id(unit.entry): position for position, unit in enumerate(grid.units)}
        self.sources["source"] = np.array([described[id(e)] for e in grid.settings.sources], int)
        self.formers = np.array([self.source(*each) for each in formers], int)
        """Per `Island` entity, the source that would form it."""

    def row(self, table: str, index: int) -> int:
        """An entity's position in the arrays of its model's attributes."""
        if table not in self.grid.tables:
            return index
        if table not in self._row_of:
            indices = self.grid.tables[table].index.tolist()
            self._row_of[table] = {each: row for row, each in enumerate(indices)}
        return self._row_of[table][index]

    def source(self, table: str, index: int) -> int:
        return int(self.sources[table][self.row(table, index)])

    @cached_property
    def meters(self) -> Meters:
        return self._make_meters()

    @cached_property
    def island_ids(self) -> np.ndarray:
        """Per source, the id of its island. An empty id at the end is for dark buses, at −1."""
        ids = np.full(len(self.grid.model.sources) + 1, "", object)
        # A converter or a MATPOWER bus's further unit has no `Island` entity, but needs an id.
        others = np.setdiff1d(np.arange(len(ids) - 1), self.formers)
        for number, source in reversed(list(enumerate([*self.formers, *others]))):
            ids[source] = f"Island-{number}"
        return ids

    @cached_property
    def bus_input_rows(self) -> dict[str, np.ndarray]:
        """`bus_rows` by the position of the bus; −1 where it has none."""
        buses, arrays = self.grid.tables["bus"], {}
        for table, rows in self.bus_rows.items():
            arrays[table] = np.full(len(buses), -1)
            arrays[table][rows_of(buses, np.array(list(rows), int))] = list(rows.values())
        return arrays
