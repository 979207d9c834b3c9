"""Read a grid file in any format that we take."""

import json
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any

import openpyxl
import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs
from pandapower.network_structure import get_structure_dict

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.pandapower.formats.cgmes import read_cgmes
from mosaik_dcop.plant.backends.pandapower.formats.matpower import read_m, read_mat
from mosaik_dcop.plant.backends.pandapower.tidying import FLAG_DEFAULTS
from mosaik_dcop.readers.documents import describe_json_error
from mosaik_dcop.readers.limits import MAX_GRID_BYTES, MAX_TABLE_CELLS
from mosaik_dcop.readers.text import check_size, read_text

_KEPT_JSON_CHARS = 2_000_000
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_PYPOWER_SHEETS = {"Nodes", "Lines"}
_PYPOWER_ADVICE = (
    "this is a grid for mosaik-pypower, which lists buses and branches in a layout of its own. "
    "Build a pandapower net from its rows and save that with pandapower.to_json; "
    "docs/files.md has a script for it, under 'Grids from mosaik-pypower'."
)


class _NoNetError(Exception):
    """Why a JSON text is no pandapower net. The reader adds the file's name."""


def read_net_file(path: Path) -> pp.pandapowerNet:
    """The net in a file, whose suffix tells the format, or in a folder of CGMES files."""
    suffix = ".zip" if path.is_dir() else path.suffix.casefold()
    if not path.is_dir():
        check_size(path, MAX_GRID_BYTES)
        _refuse_pickle(path)
    if suffix not in _FORMATS:
        raise InputError(f"{path}: the name of a grid file ends in one of {', '.join(_FORMATS)}.")
    kind, read = _FORMATS[suffix]
    try:
        return read(path)
    except InputError:
        raise
    except Exception as error:  # the converters raise whatever a damaged file leads them into
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:300]
        raise InputError(f"{path}: cannot be read as {kind}: {cause.rstrip('.')}.") from error


def _refuse_pickle(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(2)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if path.suffix.casefold() in _PICKLE_SUFFIXES or start in _PICKLE_STARTS:
        raise InputError(
            f"{path}: pickles are refused, since loading one runs code. If you trust it, convert "
            "it with pandapower.to_json(pandapower.from_pickle(...), 'grid.json')."
        )


def _read_json(path: Path) -> pp.pandapowerNet:
    text = read_text(path, MAX_GRID_BYTES)
    try:
        return _parse_json(text) if len(text) > _KEPT_JSON_CHARS else deepcopy(_kept_json(text))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, {describe_json_error(error)}") from None
    except RecursionError:
        raise InputError(f"{path}: values are nested deeper than in any grid.") from None
    except _NoNetError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_json(text: str) -> pp.pandapowerNet:
    with warnings.catch_warnings():
        # pandapower takes any JSON with the key "bus" for a net in its older format.
        warnings.filterwarnings("ignore", "This net is saved in older format")
        net = pp.from_json_string(text)
    if not isinstance(net, pp.pandapowerNet):
        raise _NoNetError("this JSON is no grid saved by pandapower.to_json.")
    if _is_for_pypower(net):
        raise _NoNetError(_PYPOWER_ADVICE)
    try:
        convert_format(net, drop_invalid_geodata=True)
    finally:  # a broken table is also the best explanation of a conversion that failed
        _check_tables(net)
    return net


def _is_for_pypower(net: Mapping[str, Any]) -> bool:
    """In both of its layouts, a bus is a list of name, type and voltage."""
    buses = net.get("bus")
    return isinstance(buses, list) and any(
        isinstance(bus, list) and len(bus) == 3 and bus[1] in ("REF", "PQ") for bus in buses
    )


def _check_tables(net: pp.pandapowerNet) -> None:
    for name, columns in get_structure_dict().items():
        if isinstance(columns, dict) and name in net and not isinstance(net[name], pd.DataFrame):
            raise _NoNetError(
                f"'{name}' is no table, so this JSON is no grid saved by pandapower.to_json."
            )


# Even the smallest net takes half a second to parse, and a study opens the same one many times.
_kept_json = lru_cache(4)(_parse_json)


def _read_excel(path: Path) -> pp.pandapowerNet:
    """As `pandapower.from_excel`, which takes a flag typed as "false" or left empty for true."""
    with path.open("rb") as file:
        _check_workbook(openpyxl.load_workbook(file, read_only=True), path)
        sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    sheets = {name: _without_empty_rows(sheet) for name, sheet in sheets.items()}
    flags = {
        (name, column): sheet[column].copy()
        for name, sheet in sheets.items()
        for column in FLAG_DEFAULTS
        if column in sheet and not sheet.index.has_duplicates
    }
    net = from_dict_of_dfs(sheets)
    convert_format(net, drop_invalid_geodata=True)
    for (name, column), cells in flags.items():
        if isinstance(net.get(name), pd.DataFrame):
            net[name][column] = cells
    return net


def _without_empty_rows(sheet: pd.DataFrame) -> pd.DataFrame:
    filled = sheet.index.notna() | sheet.notna().any(axis="columns")
    return sheet if filled.all() else sheet[filled].copy()


def _check_workbook(book: openpyxl.Workbook, path: Path) -> None:
    with closing(book):
        if "bus" not in book.sheetnames:
            if _PYPOWER_SHEETS.issubset(book.sheetnames):
                raise InputError(f"{path}: by its sheets, {_PYPOWER_ADVICE}")
            raise InputError(
                f"{path}: there is no sheet 'bus', so this is no grid saved by pandapower.to_excel."
            )
        for sheet in book.worksheets:
            if (cells := (sheet.max_row or 0) * (sheet.max_column or 0)) > MAX_TABLE_CELLS:
                raise InputError(
                    f"{path}: the sheet '{sheet.title}' spans {cells:,} cells; "
                    f"the limit is {MAX_TABLE_CELLS:,}."
                )


_FORMATS: dict[str, tuple[str, Callable[[Path], pp.pandapowerNet]]] = {
    ".json": ("pandapower JSON", _read_json),
    ".xlsx": ("a pandapower workbook", _read_excel),
    ".m": ("a MATPOWER case", read_m),
    ".mat": ("a MATPOWER case", read_mat),
    **dict.fromkeys([".zip", ".xml", ".rdf"], ("a CGMES model", read_cgmes)),
}
