"""What the headers of a profile table mean."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mosaik_dcop.errors import InputError, InputWarning, nearest_name

_HEADER = re.compile(r"([A-Za-z_]\w*) ?\.(.+)\. ?([A-Za-z_][^.]*)")
_USUAL_TABLES = ("load", "sgen", "gen", "storage", "ext_grid", "source")
_TIME_NAME = re.compile(r"(date|datum|day|tag|time|zeit|uhrzeit|t\b|t_|utc|local)")
_INDEX_NAMES = ("", "index", "unnamed: 0", "__index_level_0__")
_BRACKETED_UNIT = re.compile(r"(.*?) ?[\[(](.*)[\])]")
_POWER_UNITS = {
    f"{prefix}{unit}": (column, per_mega)
    for unit, column in (("w", "p_mw"), ("var", "q_mvar"))
    for prefix, per_mega in (("", 1e6), ("k", 1e3), ("m", 1.0), ("g", 1e-3))
}
_LONGEST_HEADER = 500


class ProfileColumn(NamedTuple):
    """What a profile sets. `element` is as written: an index, a name or `*`."""

    table: str
    element: str
    column: str

    def __str__(self) -> str:
        return ".".join(self)


@dataclass(frozen=True)
class HeaderLayout:
    """Which cells of a row hold the time, and which the profiles."""

    names: tuple[str, ...]
    time_positions: tuple[int, ...]
    """The position of the time column, or those of a date column and a time-of-day column."""
    positions: tuple[int, ...]
    columns: tuple[ProfileColumn, ...]
    divisors: tuple[float, ...]
    """What to divide each column by, to get from its header's unit to MW or Mvar."""


def clean_header(cell: object) -> str:
    """The header without spare spaces, or the comment that mosaik-csv allows after it."""
    text = "" if cell is None else " ".join(str(cell)[:_LONGEST_HEADER].split())
    text = unicodedata.normalize("NFC", text).lstrip("# ")
    # A name may hold a '#' too, as in load.House #3.p_mw.
    for comment in re.finditer("#", text):
        if _HEADER.fullmatch(before := text[: comment.start()].strip()):
            return before
    return text if _HEADER.fullmatch(text) else text.partition("#")[0].strip()


def header_likeness(cells: Sequence[object], renamed: Mapping[str, str]) -> tuple[int, int]:
    """How many cells are surely headers of profiles, and how many have the form of one."""
    if len(cells) < 2:
        return 0, 0
    names = [clean_header(cell).casefold() for cell in cells if isinstance(cell, str)]
    if renamed:
        own_names = {clean_header(name).casefold() for name in renamed}
        count = sum(name in own_names for name in names)
        return count, count
    tables = [match[1] for name in names if (match := _HEADER.fullmatch(name))]
    return sum(table in _USUAL_TABLES for table in tables), len(tables)


class HeaderRow(NamedTuple):
    """A header row whose columns have been told apart, and whose units are not yet read."""

    names: tuple[str, ...]
    time_positions: tuple[int, ...]
    meanings: Mapping[int, str]
    """TABLE.INDEX_OR_NAME.COLUMN, by the position of each profile."""


def read_header(cells: Sequence[object], renamed: Mapping[str, str], origin: str) -> HeaderRow:
    """What each cell of a header row stands for. With `renamed`, only those in it are read."""
    names = tuple(clean_header(cell) for cell in cells)
    meanings = _renamed_meanings(names, renamed, origin) if renamed else _own_meanings(names)
    time_positions = _time_positions(names, meanings, origin)
    if not renamed:
        others = (
            name
            for position, name in enumerate(names)
            if position not in meanings and position not in time_positions
        )
        _leave_out([name for name in others if name.casefold() not in _INDEX_NAMES], origin)
    return HeaderRow(names, time_positions, meanings)


def read_layout(header: HeaderRow, origin: str) -> HeaderLayout:
    names, time_positions, meanings = header
    divisors: dict[ProfileColumn, float] = {}
    for meaning in meanings.values():
        column, divisor = _parse_header(meaning, origin)
        if column in divisors:
            raise InputError(f"{origin}: two columns set {column}; remove one.")
        divisors[column] = divisor
    return HeaderLayout(
        names, time_positions, tuple(meanings), tuple(divisors), tuple(divisors.values())
    )


def _leave_out(names: Sequence[str], origin: str) -> None:
    """Warn that these columns are ignored, but refuse one that looks like a misspelt profile."""
    for name in names:
        if name.casefold().startswith(_USUAL_TABLES) or name.count(".") > 1:
            raise _malformed(name, origin)
    if names:
        warnings.warn(
            f"{origin}: left out {', '.join(map(repr, names[:10]))}, as a profile's header has "
            "the form TABLE.INDEX_OR_NAME.COLUMN.",
            InputWarning,
            stacklevel=2,
        )


def _malformed(header: str, origin: str) -> InputError:
    return InputError(
        f"{origin}: the header '{header}' is not of the form TABLE.INDEX_OR_NAME.COLUMN, such "
        "as load.3.p_mw. Rename it, or name the columns to read in profiles.columns."
    )


def _own_meanings(names: Sequence[str]) -> dict[int, str]:
    return {position: name for position, name in enumerate(names) if _HEADER.fullmatch(name)}


def _renamed_meanings(
    names: Sequence[str], renamed: Mapping[str, str], origin: str
) -> dict[int, str]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name.casefold(), []).append(position)
    meanings = {}
    for name, meaning in renamed.items():
        found = positions.get(clean_header(name).casefold(), [])
        if not found:
            raise InputError(
                f"{origin}: profiles.columns names '{name}', which is no header here. "
                f"{nearest_name(name, names)}"
            )
        if len(found) > 1:
            raise InputError(f"{origin}: two columns have the header '{name}'; remove one.")
        meanings[found[0]] = clean_header(meaning)
    return meanings


def _time_positions(
    names: Sequence[str], meanings: Mapping[int, str], origin: str
) -> tuple[int, ...]:
    others = [position for position in range(len(names)) if position not in meanings]
    named = [position for position in others if _TIME_NAME.match(names[position].casefold())]
    if len(named) > 1 and {names[each].casefold() for each in named} & {"date", "datum", "day"}:
        return tuple(sorted(named[:2], key=lambda each: not names[each].lower().startswith("da")))
    if named:
        return (named[0],)
    before = [position for position in others if position < min(meanings, default=len(names))]
    if not before:
        raise InputError(f"{origin}: the first column must hold the time, and is '{names[0]}'.")
    return (next((position for position in before if names[position]), before[-1]),)


def _parse_header(header: str, origin: str) -> tuple[ProfileColumn, float]:
    match = _HEADER.fullmatch(header)
    if not match or not match[2].strip():
        raise _malformed(header, origin)
    try:
        column, divisor = _parse_quantity(match[3].casefold())
    except ValueError as error:
        raise InputError(f"{origin}: the header '{header}' {error}.") from None
    return ProfileColumn(match[1].casefold(), match[2].strip(), column), divisor


def _parse_quantity(text: str) -> tuple[str, float]:
    """`p_kw`, `p [kw]` and `p (kw)` are all p_mw, once divided by 1000."""
    bracketed = _BRACKETED_UNIT.fullmatch(text)
    name, unit = (bracketed[1], bracketed[2].strip()) if bracketed else (text, "")
    name = re.sub(r"[ -]", "_", name)
    if name == "scaling" and unit in ("", "-", "pu", "%"):
        return name, 100.0 if unit == "%" else 1.0
    if name == "p_max" and _POWER_UNITS.get(unit, ("",))[0] == "p_mw":
        return "p_max_mw", _POWER_UNITS[unit][1]
    if name in ("vm", "vm_pu") and unit == "pu":
        return "vm_pu", 1.0
    symbol, _, suffix = name.partition("_")
    if symbol not in ("p", "q") or (suffix and suffix not in _POWER_UNITS):
        return text, 1.0
    units = {each for each in (suffix, unit) if each}
    if len(units) != 1:
        raise ValueError("needs one unit, as in p_mw, p_kw, p_w or q_kvar")
    column, divisor = _POWER_UNITS.get(units.pop(), ("", 1.0))
    if not column.startswith(symbol):
        raise ValueError("has the wrong unit: P is in W, kW or MW, and Q in var, kvar or Mvar")
    return column, divisor
