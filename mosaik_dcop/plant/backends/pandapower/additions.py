"""The loads and PV plants that a scenario adds to a net."""

from collections.abc import Collection
from typing import Any

import pandapower as pp

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.plant.backends.assembly import additions
from mosaik_dcop.plant.backends.pandapower.demands import local_dependence
from mosaik_dcop.plant.backends.pandapower.elements import read_rows
from mosaik_dcop.plant.naming import find_row
from mosaik_dcop.plant.settings.grid import GridSettings

_ADDED = "scenario_rows"
"""The net's list of those rows. A result folder's net has them already."""


def add_scenario_rows(net: pp.pandapowerNet, settings: GridSettings) -> None:
    earlier = set(net.get(_ADDED, ()))
    for key, table, entry in additions(settings):
        label, is_taken = f"{table} {entry.name}", entry.name in read_rows(net, table).name
        if is_taken and label in earlier:
            continue
        if is_taken:
            raise InputError(f"{key}.name: there is a {table} named '{entry.name}' already")
        assert entry.bus is not None
        bus = net.bus.index[find_row(read_rows(net, "bus"), "bus", entry.bus, f"{key}.bus")]
        create = pp.create_load if table == "load" else pp.create_sgen
        columns: dict[str, Any] = {"profile": entry.profile} if entry.profile else {}
        if table == "load":
            columns |= {key: each[0] for key, each in local_dependence(net, [bus]).items()}
        create(net, bus, entry.p_mw, q_mvar=entry.q_mvar or 0.0, name=entry.name, **columns)
        net[_ADDED] = [*net.get(_ADDED, ()), label]


def require_known_profiles(settings: GridSettings, columns: Collection[str]) -> None:
    """`columns` are those of SimBench's year, in which a load's profile has two."""
    known = {
        "load": [each.removesuffix("_pload") for each in columns if each.endswith("_pload")],
        "sgen": [each for each in columns if not each.endswith(("_pload", "_qload"))],
    }
    for key, table, entry in additions(settings):
        if entry.profile and entry.profile not in known[table]:
            hint = nearest_name(entry.profile, known[table])
            raise InputError(f"{key}.profile: this grid has no profile '{entry.profile}'. {hint}")
