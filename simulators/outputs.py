"""Answer mosaik's requests for attributes, one array at a time."""

from collections import defaultdict
from typing import Any

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.simulators.attributes import MODELS, split_id
from mosaik_dcop.simulators.positions import Positions
from mosaik_dcop.simulators.view import View

Request = dict[str, list[str]]

_PACKED = ("observation", "record")
_RESULTS = {
    model.table: readers
    for model in MODELS.values()
    if (readers := {a.result: a.read for a in model.attributes if a.result and a.read})
}


def result_tables(view: View) -> dict[str, dict[str, np.ndarray]]:
    """The attributes that pandapower has as results too, by table and column."""
    tables = {}
    for table, readers in _RESULTS.items():
        if len(view.rows.grid.tables.get(table, ())):
            tables[table] = {column: read(view) for column, read in readers.items()}
    return tables


class Outputs:
    """A request, grouped by attribute. It is kept, since mosaik repeats it in every step."""

    def __init__(self, request: Request, positions: Positions) -> None:
        self.request, self.positions = (
            {eid: list(names) for eid, names in request.items()},
            positions,
        )
        wanted: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        for eid, names in request.items():
            model, index = split_id(eid)
            for name in (name for name in names if name not in _PACKED):
                wanted[model.name, name][eid] = positions.row(model.table, index)
        self._groups = []
        for (model_name, name), rows in wanted.items():
            attributes = {each.name: each for each in MODELS[model_name].attributes}
            if name not in attributes or (read := attributes[name].read) is None:
                raise InputError(f"{next(iter(rows))}: '{name}' is no output")
            self._groups.append((name, read, list(rows), np.array(list(rows.values()))))

    def __bool__(self) -> bool:
        return bool(self._groups)

    def read(self, view: View) -> dict[str, dict[str, Any]]:
        data: dict[str, dict[str, Any]] = {eid: {} for eid in self.request}
        for name, read, eids, rows in self._groups:
            # `tolist` gives Python's own numbers, which mosaik's sockets need.
            for eid, value in zip(eids, read(view)[rows].tolist(), strict=True):
                data[eid][name] = value
        return data
