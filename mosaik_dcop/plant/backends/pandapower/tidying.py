"""Check a user's net, and correct the flaws whose meaning is clear, such as flags as text."""

import warnings
from typing import Any, NoReturn

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.errors import InputError, InputWarning

_BUS_COLUMNS = {
    **dict.fromkeys(
        ["load", "sgen", "gen", "ext_grid", "storage", "shunt", "ward", "xward", "motor",
         "asymmetric_load", "asymmetric_sgen", "svc", "ssc", "vsc", "vsc_stacked", "switch"],
        ("bus",),
    ),
    **dict.fromkeys(["line", "impedance", "dcline", "tcsc"], ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}  # fmt: skip
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NUMBER_COLUMNS = {
    "bus": ("vn_kv",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"),
    "trafo3w": tuple(
        column.format(side)
        for column in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent", "vkr_{}_percent")
        for side in ("hv", "mv", "lv")
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    **dict.fromkeys(["load", "sgen", "storage"], ("p_mw", "q_mvar", "scaling")),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu",),
}
# What an empty cell means; None where it would be a guess.
FLAG_DEFAULTS = {"in_service": None, "closed": None, "slack": False}
_FLAG_WORDS = {
    **dict.fromkeys(["true", "1", "1.0", "yes", "wahr", "closed"], True),
    **dict.fromkeys(["false", "0", "0.0", "no", "falsch", "open"], False),
}


def tidy_net(net: pp.pandapowerNet, origin: str) -> None:
    """Make `net` safe to work on, in place. A sound net keeps its indices and power flow."""
    if net.bus.empty:
        raise InputError(f"{origin}: the grid has no buses.")
    for table in ("bus", *_BUS_COLUMNS):
        if table in net and len(net[table]):
            _tidy_table(_NetTable(net, table, origin))
    if len(net.switch):
        _check_switches(_NetTable(net, "switch", origin))
    _check_impedances(net, origin)
    for table in ("load", "sgen"):
        _balance(net, table, origin)


class _NetTable:
    """One table of the net, and how to name its rows in a message."""

    def __init__(self, net: pp.pandapowerNet, name: str, origin: str) -> None:
        self.net, self.name, self.origin = net, name, origin
        self.rows: pd.DataFrame = net[name]

    def column(self, column: str) -> pd.Series:
        if column not in self.rows:
            raise InputError(f"{self.origin}: the table '{self.name}' has no column '{column}'.")
        return self.rows[column]

    def require(self, sound: Any, column: str, cause: str) -> None:
        """Refuse the first row that is not `sound`, showing its value in `column`."""
        faulty = np.flatnonzero(~np.asarray(sound, dtype=bool))
        if len(faulty):
            value = self.rows[column].iloc[faulty[0]]
            found = "is empty" if pd.isna(value) else f"is {value}"
            self.refuse(faulty, f"{column} {found}, {cause}")

    def refuse(self, positions: np.ndarray, cause: str) -> NoReturn:
        row = self.rows.iloc[positions[0]]
        name = f" ('{row['name']}')" if isinstance(row.get("name"), str) and row["name"] else ""
        others = f" {len(positions)} rows have this fault." if len(positions) > 1 else ""
        raise InputError(f"{self.origin}: {self.name} {row.name}{name}: {cause}.{others}")


def _tidy_table(table: _NetTable) -> None:
    rows = table.rows
    if rows.index.has_duplicates:
        table.refuse(np.flatnonzero(rows.index.duplicated()), "two rows have this index")
    table.column("closed" if table.name == "switch" else "in_service")
    for column, default in FLAG_DEFAULTS.items():
        if column in rows and rows[column].dtype != bool:
            _tidy_flags(table, column, default)
    for column in _BUS_COLUMNS.get(table.name, ()):
        buses = pd.to_numeric(table.column(column), errors="coerce")
        table.require(buses.isin(table.net.bus.index), column, "and the grid has no such bus")
        _store_indices(rows, column, buses)
    for column in _NUMBER_COLUMNS.get(table.name, ()):
        numbers = pd.to_numeric(table.column(column), errors="coerce").astype(float)
        # A line out of service may be a tie that we close; any other such row stays unused.
        unused = ~table.column("in_service") & (table.name != "line")
        table.require(np.isfinite(numbers) | unused, column, "where a number is needed")
        if not pd.api.types.is_numeric_dtype(rows[column]):
            rows[column] = numbers


def _tidy_flags(table: _NetTable, column: str, default: bool | None) -> None:
    cells = table.rows[column]
    flags = [
        default if pd.isna(cell) else _FLAG_WORDS.get(str(cell).strip().casefold())
        for cell in cells
    ]
    table.require([flag is not None for flag in flags], column, "where true or false is needed")
    table.rows[column] = np.array(flags, dtype=bool)


def _store_indices(rows: pd.DataFrame, column: str, indices: pd.Series) -> None:
    if not pd.api.types.is_integer_dtype(rows[column]):
        rows[column] = indices.astype(np.int64)


def _check_switches(switches: _NetTable) -> None:
    kinds = switches.column("et")
    switches.require(kinds.isin(_SWITCHED_TABLES), "et", "where b, l, t or t3 is needed")
    elements = pd.to_numeric(switches.column("element"), errors="coerce")
    for kind, name in _SWITCHED_TABLES.items():
        switched, other_kind = switches.net[name], kinds != kind
        known = elements.isin(switched.index)
        switches.require(known | other_kind, "element", f"and the grid has no such {name}")
        if name != "bus" and not other_kind.all():
            ends = switched[list(_BUS_COLUMNS[name])].reindex(elements).to_numpy()
            at_an_end = (ends == switches.rows[["bus"]].to_numpy()).any(axis=1)
            switches.require(at_an_end | other_kind, "bus", f"which is at no end of its {name}")
    _store_indices(switches.rows, "element", elements)


def _check_impedances(net: pp.pandapowerNet, origin: str) -> None:
    """Refuse the zeros by which the power flow would divide."""
    buses, lines, trafos = (_NetTable(net, name, origin) for name in ("bus", "line", "trafo"))
    buses.require((net.bus.vn_kv > 0) | ~net.bus.in_service, "vn_kv", "and must be above 0")
    ohm = np.hypot(net.line.r_ohm_per_km, net.line.x_ohm_per_km) * net.line.length_km
    shorted = np.flatnonzero((ohm == 0) & net.line.in_service)
    if len(shorted):
        lines.refuse(shorted, "its impedance is 0; give it one, or make it a bus-bus switch")
    for column in ("sn_mva", "vk_percent"):
        trafos.require((net.trafo[column] != 0) | ~net.trafo.in_service, column, "and cannot be")


def _balance(net: pp.pandapowerNet, table: str, origin: str) -> None:
    """Move unbalanced rows to the balanced table, with their three phases summed."""
    name = f"asymmetric_{table}"
    if name not in net or net[name].empty:
        return
    unbalanced = _NetTable(net, name, origin)
    rows = unbalanced.rows
    totals = {}
    for total, pattern in (("p_mw", "p_{}_mw"), ("q_mvar", "q_{}_mvar")):
        phases = [pattern.format(phase) for phase in "abc"]
        for column in phases:
            unbalanced.require(
                unbalanced.column(column).notna(), column, "where a number is needed"
            )
        totals[total] = rows[phases].astype(float).sum(axis=1).to_numpy()
    create = pp.create_loads if table == "load" else pp.create_sgens
    kept = {column: rows[column].to_numpy() for column in ("name", "scaling", "in_service")}
    added = create(net, rows.bus.to_numpy(), **totals, **kept)
    for emptied in (name, f"res_{name}", f"res_{name}_3ph"):
        if emptied in net:
            net[emptied] = net[emptied].iloc[:0]
    rows_added = f"{added[0]} to {added[-1]}" if len(added) > 1 else added[0]
    warnings.warn(
        f"{origin}: the power flow is balanced, so the phases of each {name} were summed. "
        f"They are now {table} {rows_added}, {totals['p_mw'].sum():.4g} MW in all.",
        InputWarning,
        stacklevel=3,
    )
