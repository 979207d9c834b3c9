"""The buses that a controller's settings refer to."""

import re
from collections import defaultdict

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.protocol import Buses


class BusFinder:
    """Gives the position of a bus from its index or its name."""

    def __init__(self, buses: Buses) -> None:
        self._called: dict[int | str, list[int]] = defaultdict(list)
        for position, table in enumerate(buses.table):
            if table == "bus":
                self._called[int(buses.index[position])].append(position)
                self._called[buses.name[position]].append(position)
        self._called.pop("", None)
        self._any_case = buses.by_name

    def __call__(self, reference: int | str, key: str) -> int:
        """`key` says where in the scenario the reference stands, for the error message."""
        if self._any_case and isinstance(reference, str):
            reference = reference.lower()
        is_digits = isinstance(reference, str) and re.fullmatch(r"\d{1,18}", reference)
        if is_digits and reference not in self._called:
            reference = int(reference)
        if reference not in self._called:
            hint = nearest_name(reference, (k for k in self._called if type(k) is type(reference)))
            raise InputError(f"{key}: the grid has no bus {reference!r}. {hint}")
        position, *namesakes = self._called[reference]
        if namesakes:
            raise InputError(f"{key}: several buses are named {reference!r}; use an index")
        return position
