"""The rows of a profile table that hold no data: units under the header, totals at the end."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.readers.headers import HeaderRow
from mosaik_dcop.readers.times import UNITS_S

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells

_LONGEST_LABEL = 100
_NO_UNIT = ("", "-")
_SPELLINGS = {
    **dict.fromkeys(["p.u.", "p.u", "p. u.", "per unit", "per-unit"], "pu"),
    **dict.fromkeys(["percent", "prozent"], "%"),
    **dict.fromkeys(["–", "—", "--", "1", "n/a", "none", "factor", "faktor"], "-"),
    **{
        f"{word}watt{plural}": f"{prefix}w"
        for word, prefix in (("", ""), ("kilo", "k"), ("mega", "m"))
        for plural in ("", "s")
    },
}
# Wider than the units that we take, so that kWh or kV is refused as a unit, and not as a number.
_UNIT = re.compile(r"[kmg]?(w|wp|var|va|v|a)h?|pu|%|\D{1,8}/ ?[km]wh")
_PRICE_UNIT = re.compile(r"(?!ct?\b|cent|k)\D{1,8}/ ?mwh")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d")
_QUANTITY = re.compile(r"(p[_ -]max|[pq]|vm|scaling)(?:[_ -]([a-z]+))? ?(?:[\[(](.*)[\])])?")
_FITTING_UNITS = {
    "p": "[kmg]?w", "p_max": "[kmg]?w", "q": "[kmg]?var", "vm": "pu", "scaling": "pu|%",
}  # fmt: skip
# What stands under the time's header and changes nothing: a caption, or the pattern of a date.
_TIME_CAPTION = re.compile(
    r"-?|(units?|einheit(en)?|date|datum|time|zeit|uhrzeit|date.?time|timestamp|iso.?8601):?"
    r"|(?=.*(yy|jj|dd|hh|:mm|%[yh]))[ymdhstj%:./ -]+"
)
_TOTAL_WORD = re.compile(
    r"\b((sub)?totals?|totale|totaal|sums?|\w*summen?|somme|suma|(ins)?gesamt\w*|[σ∑ø⌀]"
    r"|mean|average|avg|mittel(wert)?|durchschnitt|median|std|stdev|count|anzahl"
    r"|max|min|maximum|minimum|(max|min)imalwert|peak)\b|^[∑⌀]"
)
_SUM_TOLERANCE = 1e-3  # a spreadsheet sums exact values, and exports rounded ones


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def take_units(
    header: HeaderRow, rows: Iterator[Row], place: str
) -> tuple[HeaderRow, Iterator[Row]]:
    """The header with the units of the row below it, if that holds units, and the other rows."""
    first = next(rows, None)
    if first is None or not _holds_units(header, first[1]):
        return header, itertools.chain([first] if first else [], rows)
    number, cells = first
    origin, names, time = f"{place} {number}", list(header.names), header.time_positions[0]
    names[time] = _time_with_unit(names[time], cells[time], origin)
    meanings = {
        position: _with_unit(meaning, cells[position], origin)
        for position, meaning in header.meanings.items()
    }
    # Files that were joined repeat their units, as they do their header.
    others = (row for row in rows if row[1] != cells)
    return HeaderRow(tuple(names), header.time_positions, meanings), others


def _text(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell)[:_LONGEST_LABEL].split())


def _unit(cell: Any) -> str:
    """`[kW]`, `(kW)` and `in kW` are all kw."""
    unit = _text(cell).casefold().strip("[]() ").removeprefix("in ")
    return _SPELLINGS.get(unit, unit)


def _holds_units(header: HeaderRow, cells: Sequence[Any]) -> bool:
    times = [cells[each] for each in header.time_positions]
    if any(_STARTS_AS_NUMBER.match(_text(cell)) for cell in times):
        return False
    values = [cells[each] for each in header.meanings]
    has_unit = any(_UNIT.fullmatch(_unit(cell)) for cell in values)
    # Among units, a 1 says that a quantity has none. Anywhere else it is a value.
    numbers = {_text(cell) for cell in values if _STARTS_AS_NUMBER.match(_text(cell))}
    if numbers - ({"1"} if has_unit else set()):
        return False
    return has_unit or all(
        unit in UNITS_S or _TIME_CAPTION.fullmatch(unit) for unit in map(_unit, times)
    )


def _time_with_unit(name: str, cell: Any, origin: str) -> str:
    unit = _unit(cell)
    if unit in UNITS_S:
        own = [word for word in re.findall(r"[^\W\d_]+", name.casefold()) if word in UNITS_S]
        if own and UNITS_S[own[-1]] != UNITS_S[unit]:
            raise _contradiction(name, cell, origin)
    elif "step" not in unit:
        if not _TIME_CAPTION.fullmatch(unit):
            warnings.warn(
                f"{origin}: '{_text(cell)}' under the time's header has no effect. Give a zone in "
                "profiles.timezone, and a unit in profiles.time_format.",
                InputWarning,
                stacklevel=2,
            )
        return name
    return f"{name} [{unit}]"


def _with_unit(header: str, cell: Any, origin: str) -> str:
    """The header as it would read with this unit in it."""
    unit = _unit(cell)
    if unit in _NO_UNIT:
        return header
    element, _, column = header.rpartition(".")
    column = column.strip().casefold()
    if quantity := _QUANTITY.fullmatch(column):
        name = re.sub("[ -]", "_", quantity[1])
        own = {_unit(each) for each in quantity.groups()[1:] if each}
        if own - {unit} and (own, unit) != ({"-"}, "pu"):
            raise _contradiction(header, cell, origin)
        if re.fullmatch(_FITTING_UNITS[name], unit):
            return f"{element}.{name} [{unit}]"
    elif column.endswith(f"_{unit}") or (column == "price_per_mwh" and _PRICE_UNIT.fullmatch(unit)):
        return header
    raise InputError(
        f"{origin}: '{_text(cell)}' is no unit for '{header}'. P is in W, kW or MW, Q in var, kvar "
        "or Mvar, a voltage in pu, a scaling in pu or %, and a price per MWh."
    )


def _contradiction(header: str, cell: Any, origin: str) -> InputError:
    return InputError(
        f"{origin}: the unit '{_text(cell)}' contradicts that of '{header}'. Correct one of them."
    )


class TotalRows:
    """Finds the rows of totals that end a table: by their label, or else by their values."""

    def __init__(self, header: HeaderRow, place: str) -> None:
        self._place, self._times = place, header.time_positions
        self._before_values = range(min(header.meanings))
        self._untimed: list[int] = []  # the numbers of the rows since the last one with a time

    def without_labelled(self, rows: Iterable[Row]) -> Iterator[Row]:
        labelled = None
        for number, cells in rows:
            if label := self._label(cells):
                labelled = labelled or (number, label)
                continue
            if all(is_blank(cells[each]) for each in self._times):
                self._untimed.append(number)
            elif labelled:
                raise InputError(
                    f"{self._place} {labelled[0]}: '{labelled[1]}' is no time. Totals may end the "
                    f"table, but row {number} goes on with data."
                )
            else:
                self._untimed.clear()
            yield number, cells

    def _label(self, cells: Sequence[Any]) -> str | None:
        first = cells[self._times[0]]
        if isinstance(first, str) and first[:1].isdigit():
            return None  # as nearly every row is, so decided first
        texts = [_text(cells[each]) for each in self._times]
        if not any(texts):  # the label may stand in a column of row numbers
            texts = [_text(cells[each]) for each in self._before_values]
        label = " ".join(filter(None, texts))
        words = re.sub(r"[\[(].*[\])]", "", label).casefold()
        # With a digit it may be a mistyped time, as 'Max 3, 2026' is.
        return label if _TOTAL_WORD.search(words) and not re.search(r"\d", words) else None

    def end_of_data(self, values: np.ndarray) -> int:
        """How many of the rows that were passed on are data, and not sums without a label."""
        end = len(values) - len(self._untimed)
        if not self._untimed or not all(_are_sums(row, values[:end]) for row in values[end:]):
            return len(values)
        warnings.warn(
            f"{self._place} {self._untimed[0]}: left out, as it has no time and holds the sums of "
            "the rows above. Write 'Total' in place of the time to confirm that.",
            InputWarning,
            stacklevel=2,
        )
        return end


def _are_sums(row: np.ndarray, data: np.ndarray) -> bool:
    given = ~np.isnan(row)
    terms = np.nan_to_num(data[:, given])
    # The sum of one term looks just like a row that repeats it and has lost its time.
    has_terms = (np.count_nonzero(terms, axis=0) > 1).any()
    return bool(has_terms) and np.allclose(row[given], terms.sum(axis=0), _SUM_TOLERANCE, 1e-9)
