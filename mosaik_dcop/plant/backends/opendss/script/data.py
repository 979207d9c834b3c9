"""Put the contents of data files into the commands that name them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.opendss.script.files import Files
from mosaik_dcop.plant.backends.opendss.script.tokens import (
    Names,
    Parameter,
    is_yes,
    number,
    plain,
    quote,
    split,
    unquote,
)

CURVES = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "tcc_curve": ("c_array", "t_array"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
"""The classes that have a number of points, and the properties that a file's columns fill."""

_SOURCES = Names(["file", "dblfile", "sngfile"], "kind of data file")
_FILE_OPTIONS = Names(["column", "header"], "option of a data file")
_PACKED = {"sngfile": "<f4", "dblfile": "<f8"}
_SEPARATOR = re.compile(r"[ \t]*,[ \t]*|[ \t]+")
_REFERENCE = re.compile(r".[ \t]*[A-Za-z]+[ \t]*=")


@dataclass
class Curve:
    """What has been said of a curve so far, since that decides how its files are read."""

    points: int | None = 0
    """0 if not given, and None if given as a formula."""
    has_hours: bool = False

    def note(self, name: str, value: str) -> None:
        if name in ("npts", "numharm"):
            count = number(value)
            self.points = None if count is None else max(round(count), 0)
        elif name in ("interval", "sinterval", "minterval"):
            self.has_hours = number(value) == 0

    def resize(self, kind: str, rows: int) -> Iterator[Parameter]:
        """The engine shortens a curve to its file, but would fill up a list with zeros."""
        if self.points not in (None, rows):
            self.points = rows
            yield "numharm" if kind == "spectrum" else "npts", str(rows)


def names_file(value: str) -> bool:
    """Whether a value in quotes has the form `(file=...)`."""
    return bool(_REFERENCE.match(value))


def curve_file(files: Files, kind: str, curve: Curve, name: str, value: str) -> list[Parameter]:
    """What stands for a property such as `csvfile`."""
    keys: Sequence[str] = ("mult", "qmult") if name == "pqcsvfile" else CURVES[kind]
    if curve.has_hours:
        keys = ("hour", *keys)
    if name in _PACKED:
        columns = _packed(files, unquote(value), name, len(keys), curve.points)
    else:
        spare = ["0"] if kind == "spectrum" else []  # angles may be left out
        columns = _columns(files, unquote(value), range(len(keys)), curve.points, spare=spare)
    lists = [(key, _listed(column)) for key, column in zip(keys, columns, strict=True)]
    return [*curve.resize(kind, len(columns[0])), *lists]


def array_file(
    files: Files, kind: str, curve: Curve | None, name: str, value: str
) -> list[Parameter]:
    """What stands for numbers that are given as `(file=...)`."""
    source, file, column, has_header = _reference(value)
    most = curve.points if curve else None
    if source in _PACKED:
        (values,) = _packed(files, file, source, 1, most)
    else:
        (values,) = _columns(files, file, [column], most, has_header)
    return [*(curve.resize(kind, len(values)) if curve else ()), (name, _listed(values))]


def xy_parameters(curve: Curve, name: str, value: str) -> list[Parameter]:
    """The `points`, `xarray` or `yarray` of an XYcurve, in a form that the engine survives.

    It crashes the process on `points`, and on values that come before their number.
    """
    if name != "points" and curve.points != 0:
        return [(name, value)]
    cells = re.findall(r"""[^\s,|"'()\[\]{}]+""", value)
    if not cells or any(number(cell) is None for cell in cells):
        raise InputError(f"`{name}` of an XYcurve must be a list of plain numbers.")
    lists = {name: cells}
    if name == "points":
        if len(cells) % 2:
            raise InputError("`points` of an XYcurve must be pairs of x and y.")
        lists = {"xarray": cells[0::2], "yarray": cells[1::2]}
    curve.points = len(cells) // len(lists)
    return [("npts", str(curve.points)), *((key, f"[{' '.join(v)}]") for key, v in lists.items())]


def names_in_file(files: Files, value: str) -> str:
    """What stands for names that are given as `(file=...)`: the first word of each line."""
    lines = files.text(files.find(_reference(value)[1])).split("\n")
    names = [quote(unquote(row[0][1])) for line in lines if (row := split(line)[0])]
    return plain(quote(" ".join(names) or " ", "["))


def _reference(value: str) -> tuple[str, str, int, bool]:
    parameters, _ = split(unquote(value))
    if not parameters:
        raise InputError(f"{value} names no file.")
    (source, file), *rest = parameters
    options = dict(_FILE_OPTIONS.resolve(rest))
    column = number(options.get("column", "1"))
    if column is None or column < 1:
        raise InputError(f"the column in {value} must be a number from 1 up.")
    return (
        _SOURCES.full(source),
        unquote(file),
        round(column) - 1,
        is_yes(options.get("header", "")),
    )


def _columns(
    files: Files,
    name: str,
    wanted: Sequence[int],
    most: int | None,
    has_header: bool = False,
    spare: Sequence[str] = (),
) -> list[list[float]]:
    path = files.find(name)
    lines = files.text(path).rstrip().splitlines()[has_header:][: most or None]
    if not lines:
        raise InputError(f"{path} holds no values.")
    columns: list[list[float]] = [[] for _ in wanted]
    for count, line in enumerate(lines, 1 + has_header):
        cells = [*_SEPARATOR.split(line.strip()), *spare]
        for position, column in zip(wanted, columns, strict=True):
            cell = cells[position] if position < len(cells) else ""
            if (value := number(cell)) is None:
                found = f"{cell[:40]!r}, not a number" if cell else "no value"
                raise InputError(f"{path}, line {count}: column {position + 1} holds {found}.")
            column.append(value)
    return columns


def _packed(files: Files, name: str, form: str, width: int, most: int | None) -> list[list[float]]:
    path = files.find(name)
    data, dtype = files.data(path), np.dtype(_PACKED[form])
    rows = len(data) // (dtype.itemsize * width)
    table = np.frombuffer(data, dtype, rows * width).reshape(rows, width)[: most or None]
    if not rows or len(data) % dtype.itemsize or not np.isfinite(table).all():
        raise InputError(f"{path} does not hold numbers of {dtype.itemsize} bytes each.")
    return table.T.tolist()


def _listed(values: Sequence[float]) -> str:
    return f"[{' '.join(repr(value).removesuffix('.0') for value in values)}]"
