"""Take the times and numbers out of a CSV, Excel or Parquet file."""

import csv
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.readers import limits
from mosaik_dcop.readers.cell_numbers import parse_numbers
from mosaik_dcop.readers.headers import (
    HeaderLayout,
    HeaderRow,
    header_likeness,
    read_header,
    read_layout,
)
from mosaik_dcop.readers.margins import Row, TotalRows, is_blank, take_units
from mosaik_dcop.readers.text import check_size, read_text

_SEPARATORS = ",;\t| "
_TITLE_ROWS = 100  # how far down we look for the header
_CHUNK_CELLS = 200_000
_DRIFT = timedelta(milliseconds=10)


@dataclass(frozen=True)
class Sheet:
    """A table's rows in the order of the file, with times and units still as written."""

    place: str
    """How an error message starts before the row's number, such as "load.csv, line"."""
    layout: HeaderLayout
    row_numbers: Sequence[int]
    times: Sequence[Any]
    values: np.ndarray


def read_sheet(
    path: Path,
    renamed: Mapping[str, str],
    decimal: str | None,
    encoding: str | None,
    sheet_name: str | None,
) -> Sheet:
    """The table in a file. Its first bytes tell the format, since suffixes are often wrong."""
    check_size(path, limits.MAX_PROFILE_BYTES)
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if start == b"PK\x03\x04":
        return _read_excel(path, renamed, decimal, sheet_name)
    if start == b"PAR1":
        return _read_parquet(path, renamed, decimal)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path}: this Excel file is old (.xls) or locked. Save it as plain .xlsx."
        )
    return _read_csv(path, renamed, decimal, encoding)


def _check_shape(place: object, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, limits.MAX_TABLE_ROWS, "rows"),
        (columns, limits.MAX_TABLE_COLUMNS, "columns"),
        (rows * columns, limits.MAX_TABLE_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{place}: the table has {count:,} {what}; the limit is {limit:,}.")


def _read_csv(
    path: Path, renamed: Mapping[str, str], decimal: str | None, encoding: str | None
) -> Sheet:
    text = read_text(path, limits.MAX_PROFILE_BYTES, encoding, "set profiles.encoding")
    line_count = text.count("\n")
    _check_shape(path, line_count, 1)
    top = list(itertools.islice(_lines(text), _TITLE_ROWS))
    _check_shape(path, 1, max((line.count(each) for line in top for each in ",;\t|"), default=0))
    separator = max(_SEPARATORS, key=lambda each: _separator_fit(top, each, renamed))
    header = _find_header(_split_each(top, separator), renamed)
    if header is None:
        raise _no_header(path, _split_each(top, separator), renamed)
    _check_shape(path, line_count, len(header[1]))
    rows = _csv_rows(text, header[0], separator, path)
    # With semicolons or tabs between the cells, either decimal mark is common.
    usual_mark = "." if separator == "," else None
    return _collect(header, rows, f"{path}, line", renamed, decimal, usual_mark)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _split_each(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Split each line alone, so that a stray quote in a title cannot run on into the header."""
    for number, line in enumerate(lines, start=1):
        try:
            yield number, next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            yield number, []  # too long for one cell, so not split by this separator


def _separator_fit(top: Sequence[str], separator: str, renamed: Mapping[str, str]) -> tuple:
    if not any(separator in line for line in top):
        return (0, 0), False
    header = _find_header(_split_each(top, separator), renamed)
    return header_likeness(header[1] if header else [], renamed), True


def _csv_rows(text: str, header_line: int, separator: str, path: Path) -> Iterator[Row]:
    lines = itertools.islice(_lines(text), header_line, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = header_line + 1
    try:
        for cells in reader:
            yield number, cells
            number = header_line + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {number}: a cell has no end; check the quotes.") from None


def _find_header(rows: Iterable[Row], renamed: Mapping[str, str]) -> Row | None:
    """The first row that surely is the header, else the first that may be a misspelt one."""
    likely = None
    for row in itertools.islice(rows, _TITLE_ROWS):
        sure, in_form = header_likeness(row[1], renamed)
        if sure:
            return row
        if in_form and likely is None:
            likely = row
    return likely


def _no_header(path: Path, rows: Iterable[Row], renamed: Mapping[str, str]) -> InputError:
    filled = ([str(cell).strip() for cell in cells if not is_blank(cell)] for _, cells in rows)
    first = next((cells for cells in itertools.islice(filled, _TITLE_ROWS) if len(cells) > 1), [])
    if renamed:
        name = next(iter(renamed))
        return InputError(
            f"{path}: profiles.columns names '{name}', which is no header here. "
            f"{nearest_name(name, first)}"
        )
    found = f", only '{', '.join(first)[:80]}'" if first else ""
    return InputError(
        f"{path}: found no header such as 'time,load.3.p_mw'{found}. Rename the columns, or say "
        "what they stand for in profiles.columns, as in {P: load.3.p_kw}."
    )


def _read_excel(
    path: Path, renamed: Mapping[str, str], decimal: str | None, sheet_name: str | None
) -> Sheet:
    import openpyxl  # slow to import, and few profiles need it

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it does not keep
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheet, header = _choose_sheet(book.worksheets, path, renamed, sheet_name)
                rows = itertools.islice(_excel_rows(sheet), header[0], None)
                place = f"{path}, sheet '{sheet.title}', row"
                return _collect(header, rows, place, renamed, decimal, None)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
            raise InputError(f"{path}: this is no readable .xlsx file ({error}).") from None


def _excel_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size
    for number, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
        yield (
            number,
            [_without_drift(each) if isinstance(each, datetime) else each for each in cells],
        )


def _without_drift(moment: datetime) -> datetime:
    """Round off the milliseconds that Excel's fill adds: 08:15:00.004 would miss its step."""
    whole = (moment + _DRIFT).replace(microsecond=0)
    return whole if abs(whole - moment) < _DRIFT else moment


def _choose_sheet(
    sheets: Sequence[Any], path: Path, renamed: Mapping[str, str], name: str | None
) -> tuple[Any, Row]:
    if name is not None:
        titles = [sheet.title for sheet in sheets]
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
        if not sheets:
            raise InputError(f"{path}: there is no sheet '{name}'. {nearest_name(name, titles)}")
    found = [(each, row) for each in sheets if (row := _find_header(_excel_rows(each), renamed))]
    found = [each for each in found if header_likeness(each[1][1], renamed)[0]] or found
    if not found:
        raise _no_header(path, _excel_rows(sheets[0]), renamed)
    if len(found) > 1:
        raise InputError(
            f"{path}: several sheets hold profiles. Set profiles.sheet to one of: "
            f"{', '.join(sheet.title for sheet, _ in found)}."
        )
    return found[0]


def _collect(
    header: Row,
    rows: Iterable[Row],
    place: str,
    renamed: Mapping[str, str],
    decimal: str | None,
    usual_mark: str | None,
) -> Sheet:
    origin = f"{place} {header[0]}"
    columns = read_header(header[1], renamed, origin)
    columns, rows = take_units(columns, _data_rows(rows, header[1], columns, place), place)
    layout = read_layout(columns, origin)
    totals = TotalRows(columns, place)
    row_numbers: list[int] = []
    times: list[Any] = []
    store = _CellStore()
    for number, cells in totals.without_labelled(rows):
        row_numbers.append(number)
        times.append(_time_cell([cells[each] for each in layout.time_positions]))
        store.extend([cells[each] for each in layout.positions])
    width = len(layout.positions)

    def where(cell: int) -> str:
        name = layout.names[layout.positions[cell % width]]
        return f"{place} {row_numbers[cell // width]}, column '{name}'"

    numbers, texts = store.finish()
    parsed = parse_numbers(texts, decimal, usual_mark, where)
    values = np.where(np.isnan(parsed), numbers, parsed).reshape(-1, width)
    end = totals.end_of_data(values)
    return Sheet(place, layout, row_numbers[:end], times[:end], values[:end])


def _data_rows(
    rows: Iterable[Row], header: Sequence[Any], columns: HeaderRow, place: str
) -> Iterator[Row]:
    """The rows at full width, without empty ones, comments and repeats of the header."""
    width = len(header)
    last_read = max(*columns.meanings, *columns.time_positions)
    unnamed = [
        position
        for position, name in enumerate(columns.names)
        if not name and position > columns.time_positions[0]
    ]
    most_rows = min(limits.MAX_TABLE_ROWS, limits.MAX_TABLE_CELLS // width)
    for count, (number, cells) in enumerate(rows, start=1):
        if count > most_rows:
            _check_shape(f"{place} {number}", count, width)
        if all(map(is_blank, cells)) or cells == header or str(cells[0]).startswith("#"):
            continue
        if len(cells) <= last_read:
            cells = [*cells, *[""] * (width - len(cells))]
        strays = [*(cells[each] for each in unnamed if each < len(cells)), *cells[width:]]
        if not all(map(is_blank, strays)):
            stray = next(cell for cell in strays if not is_blank(cell))
            raise InputError(
                f"{place} {number}: '{str(stray)[:40]}' stands under no header. Add the header; "
                "or, if a decimal comma split a number, separate the cells with semicolons."
            )
        yield number, cells


def _time_cell(cells: Sequence[Any]) -> Any:
    if len(cells) == 1:
        return cells[0]
    day, clock = cells
    return f"{day.date() if hasattr(day, 'date') else day} {clock}"


class _CellStore:
    """Stores cells in compact chunks, keeping numeric Excel cells apart from text to be parsed."""

    def __init__(self) -> None:
        self._pending: list[Any] = []
        self._texts: list[pa.Array] = []
        self._numbers: list[np.ndarray] = []

    def extend(self, cells: Sequence[Any]) -> None:
        self._pending += cells
        if len(self._pending) > _CHUNK_CELLS:
            self._flush()

    def finish(self) -> tuple[np.ndarray, pa.ChunkedArray]:
        self._flush()
        return np.concatenate(self._numbers), pa.chunked_array(self._texts)

    def _flush(self) -> None:
        cells, self._pending = self._pending, []
        numbers = np.full(len(cells), np.nan)
        if set(map(type, cells)) != {str}:
            for position, cell in enumerate(cells):
                is_number = type(cell) in (int, float)
                numbers[position] = cell if is_number else np.nan
                cells[position] = "" if is_number or cell is None else str(cell)
        self._numbers.append(numbers)
        self._texts.append(pa.array(cells, pa.string()))


def _read_parquet(path: Path, renamed: Mapping[str, str], decimal: str | None) -> Sheet:
    try:
        with pq.ParquetFile(path) as file:
            _check_shape(path, file.metadata.num_rows, file.metadata.num_columns)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: this is no readable Parquet file ({error}).") from None
    # pandas writes its index last, and under a name of its own if it had none.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = table.column_names
    table = table.select(sorted(range(len(names)), key=lambda each: names[each] not in index))
    if _find_header([(0, table.column_names)], renamed) is None:
        raise _no_header(path, [(0, table.column_names)], renamed)
    layout = read_layout(read_header(table.column_names, renamed, str(path)), str(path))
    values = np.empty((table.num_rows, len(layout.positions)))
    for target, position in enumerate(layout.positions):
        values[:, target] = _parquet_numbers(table[position], layout.names[position], path, decimal)
    time_columns = [table[position].to_pylist() for position in layout.time_positions]
    times = [_time_cell(cells) for cells in zip(*time_columns, strict=True)]
    return Sheet(f"{path}, row", layout, range(1, table.num_rows + 1), times, values)


def _parquet_numbers(
    column: pa.ChunkedArray, name: str, path: Path, decimal: str | None
) -> np.ndarray:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy()
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"{path}: column '{name}' holds {column.type}, not numbers.") from None
    usual_mark = "." if pa.types.is_decimal(column.type) else None
    return parse_numbers(
        texts, decimal, usual_mark, lambda row: f"{path}, row {row + 1}, column '{name}'"
    )
