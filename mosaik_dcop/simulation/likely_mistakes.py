"""Valid scenario keys about repairs and switching that probably do not say what was meant."""

import re
from collections.abc import Iterator
from typing import Any

_HOURS_OF_WORK = re.compile(
    r"switching\.manual_time|(events\[\d+\]|storm)\.repair_takes(\.\w+)?"
    r"|failures\[\d+\]\.(repair_after|at(\[\d+\])?)"
)
_UNLIKELY_BELOW_S = 600


def likely_mistakes(document: dict[str, Any]) -> Iterator[str]:
    """`document` is valid, and as the user wrote it."""
    bare = [
        f"{key} is {value} s. Give a unit, as in '{value}h' or '{value}min'"
        for section in ("switching", "events", "storm", "failures")
        for key, value in _values(document.get(section), section)
        if _HOURS_OF_WORK.fullmatch(key) and _is_few_seconds(value)
    ]
    yield from bare[:1]
    jobs = (*(document.get("events") or ()), document.get("storm") or {})
    if document.get("crews") and not any(dict(each).get("repair_takes") for each in jobs):
        yield "the crews have nothing to do, since no fault has repair_takes"


def _values(content: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(content, dict):
        for name, each in content.items():
            yield from _values(each, f"{key}.{name}")
    elif isinstance(content, list | tuple):
        for number, each in enumerate(content):
            yield from _values(each, f"{key}[{number}]")
    else:
        yield key, content


def _is_few_seconds(value: Any) -> bool:
    is_bare = re.fullmatch(r"\d+(\.\d*)?", str(value).strip())
    return bool(is_bare) and 0 < float(value) < _UNLIKELY_BELOW_S
