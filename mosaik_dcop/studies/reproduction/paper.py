"""What each paper's module gives: jobs that can run side by side, and a page from their results."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pandas as pd

from mosaik_dcop.methods.problems import solve
from mosaik_dcop.methods.solution import Solution
from mosaik_dcop.readers.bundled import bundled
from mosaik_dcop.readers.documents import read_json
from mosaik_dcop.reports.page import Panel

Size = Literal["quick", "default", "full"]
Document = dict[str, Any]
Jobs = dict[Any, Callable[[], Any]]
Done = Mapping[Any, Any]
"""Each job's result, under its key."""

_ROUNDING = 1e-6


class Match(NamedTuple):
    """A figure that must come out as expected, on any machine."""

    figure: str
    expected: float
    ours: float
    tolerance: float = _ROUNDING
    source: str = "The paper"

    @property
    def shown(self) -> str:
        return _shown(self.expected) + f" ± {self.tolerance:g}" * (self.tolerance > _ROUNDING)

    @property
    def ours_shown(self) -> str:
        return _shown(self.ours)

    @property
    def holds(self) -> bool:
        return bool(abs(self.ours - self.expected) <= self.tolerance)


@dataclass(frozen=True)
class PaperPage:
    title: str
    citation: str
    data: str
    """Which of the data is the paper's, and which is a stand-in."""
    matches: Sequence[Match]
    differences: Mapping[str, str]
    """One line for each place in the paper."""
    panels: Sequence[Panel]


class Timed(NamedTuple):
    solution: Solution
    cpu_s: float


def cpu_seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result and its CPU time, which other jobs on the machine change little."""
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def timed(problem: str | Document, **options: Any) -> Timed:
    return Timed(*cpu_seconds(solve, problem, **options))


def bundled_problem(name: str) -> Document:
    return read_json(bundled(".json")[name])


def table(header: str, rows: Any) -> pd.DataFrame:
    """`header` has a `|` between the columns' names."""
    return pd.DataFrame(list(rows), columns=header.split("|"), dtype=object)


def as_printed(figure: float) -> str:
    """A paper's figure with all its digits, which a table would round."""
    return "–" if math.isnan(figure) else f"{figure:g}"


def _shown(figure: float) -> str:
    return ("yes" if figure else "no") if isinstance(figure, bool) else f"{figure:g}"
