"""Read a grid file in any format that we take."""

import json
from collections.abc import Callable
from pathlib import Path

import pandapower as pp

from mosaik_dcop.errors import InputError
from mosaik_dcop.files.documents import describe_json_error
from mosaik_dcop.files.limits import MAX_GRID_BYTES
from mosaik_dcop.files.text import check_size, read_text

_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_net_file(path: Path) -> pp.pandapowerNet:
    """The net in a file, chosen by its suffix."""
    kind, read = _FORMATS[path.suffix.casefold()]
    return read(path)


def _read_json(path: Path) -> pp.pandapowerNet:
    return pp.from_json_string(read_text(path, MAX_GRID_BYTES), convert=True)


_FORMATS = {".json": ("pandapower JSON", _read_json)}
