"""Read what another simulator sent. Each reader raises ValueError with what it expected."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_FLAG_WORDS = {"true": True, "1": True, "false": False, "0": False}


def number(value: Any) -> float:
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise ValueError("a finite number")
    if not math.isfinite(value):
        raise ValueError("a finite number")
    return float(value)


def rating(value: Any) -> float:
    if number(value) < 0:
        raise ValueError("a number of 0 or more")
    return number(value)


def series(value: Any) -> tuple[float, ...]:
    try:
        if isinstance(value, list | tuple | np.ndarray) and len(value):
            return tuple(map(number, value))
    except (TypeError, ValueError):
        pass
    raise ValueError("a list of finite numbers, one for each later step")


def ratings(value: Any) -> tuple[float, ...]:
    if min(numbers := series(value)) < 0:
        raise ValueError("a list of numbers of 0 or more")
    return numbers


def flag(value: Any) -> bool:
    """mosaik-csv sends True and False as text."""
    if isinstance(value, str) and value.strip().casefold() in _FLAG_WORDS:
        return _FLAG_WORDS[value.strip().casefold()]
    if isinstance(value, Real | np.bool_) and value in (0, 1):
        return bool(value)
    raise ValueError("True or False")


def entity_ids(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple | set) or not all(isinstance(v, str) for v in value):
        raise ValueError("a list of entity ids, such as ['Line-7']")
    return tuple(sorted(value))
