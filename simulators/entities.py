"""The children of a `Grid` entity."""

from collections.abc import Iterator
from typing import Any

from mosaik_dcop.plant.backends.shared import SharedGrid
from mosaik_dcop.plant.naming import find_row
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.simulators.attributes import MODELS, EntityModel

Entity = dict[str, Any]

_EXTRA_COLUMNS = {
    "Bus": {"nominal voltage [kV]": "vn_kv"},
    **{name: {"bus": "bus", "profile": "profile"} for name in ("Load", "StaticGen", "Gen")},
    "Storage": {"bus": "bus", "profile": "profile"},
    "Switch": {"bus": "bus", "element": "element", "et": "et", "closed": "closed"},
}


def children(shared: SharedGrid, settings: GridSettings) -> list[Entity]:
    models = (model for model in MODELS.values() if model.table not in ("", "source", "island"))
    entities = [entity for model in models for entity in _rows(shared, model)]
    entities += _sources(shared, settings)
    formers = [each for each in entities if each["type"] in ("ExternalGrid", "Gen", "Source")]
    formers.sort(key=lambda former: former["type"] != "ExternalGrid")
    return entities + [
        _entity("Island", number, [], {"name": each["extra_info"]["name"], "source": each["eid"]})
        for number, each in enumerate(formers)
    ]


def _rows(shared: SharedGrid, model: EntityModel) -> Iterator[Entity]:
    columns = {"name": "name", **_EXTRA_COLUMNS.get(model.name, {})}
    table = shared.columns(model.table, [*columns.values(), *model.buses])
    extras = {key: table[column] for key, column in columns.items() if column in table}
    for row, index in enumerate(shared.rows(model.table).index.tolist()):
        buses = [int(table[column][row]) for column in model.buses]
        extra = {key: values[row] for key, values in extras.items()}
        yield _entity(model.name, index, buses, {"name": None} | extra)


def _sources(shared: SharedGrid, settings: GridSettings) -> Iterator[Entity]:
    rows = shared.rows("bus")
    for number, entry in enumerate(settings.sources):
        buses = []
        if entry.bus is not None:
            row = find_row(rows, "bus", entry.bus, f"settings: sources[{number}].bus")
            buses.append(int(rows.index[row]))
        yield _entity("Source", number, buses, {"name": entry.name})


def _entity(model: str, index: int, buses: list[int], extra: dict[str, Any]) -> Entity:
    return {
        "type": model,
        "eid": f"{model}-{index}",
        "rel": [f"Bus-{bus}" for bus in buses],
        "extra_info": {"index": index, **extra},
    }
