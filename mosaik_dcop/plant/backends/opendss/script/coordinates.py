"""Read the positions of buses."""

import re
import warnings
from pathlib import Path

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.opendss.script.files import Files, entries
from mosaik_dcop.plant.backends.opendss.script.tokens import number, split, unquote

_LIKELY_NAME = re.compile(r"(bus.?xy|bus.?coord|lat.?long?.?coord).*\.(csv|dat|dss|txt)$", re.I)


def read_coordinates(text: str, is_lat_long: bool) -> tuple[dict[str, complex], list[int]]:
    """The positions in rows of `bus, x, y`, and the lines that are neither that nor a header."""
    positions: dict[str, complex] = {}
    unread, is_first = [], True
    for count, line in enumerate(text.split("\n"), 1):
        try:
            cells = [value for _, value in split(line)[0]]
        except InputError:
            cells = [line]
        if not cells:
            continue
        x, y = (number(cell) for cell in [*cells, "", ""][1:3])
        if x is not None and y is not None:
            positions[unquote(cells[0]).lower()] = complex(y, x) if is_lat_long else complex(x, y)
        elif not (is_first and len(cells) > 2 and x is None and y is None):
            unread.append(count)
        is_first = False
    return positions, unread


def coordinates_beside(master: Path) -> dict[str, complex]:
    """The positions in the one file beside `master` whose name suggests them, if it is clean."""
    names = [name for name in entries(master.parent) if _LIKELY_NAME.search(name)]
    if len(names) != 1:
        return {}
    try:
        with warnings.catch_warnings(action="error", category=InputWarning):
            text = Files(master.parent).text(master.parent / names[0])
    except (InputError, InputWarning, OSError):
        return {}
    positions, unread = read_coordinates(text, bool(re.search("lat.?lon", names[0], re.I)))
    return {} if unread else positions
