"""From what each failure does to the yearly indices of IEEE 1366."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.events import element_of
from mosaik_dcop.results.service import connected_loads, load_keys, load_names
from mosaik_dcop.simulation.failures import FailureMode
from mosaik_dcop.studies.reliability.outage import EFFECTS

MANUAL = "manual_"
"""In front of a column, for manual switching alone."""
_YEAR_MIN = 8760 * 60
_ORDER = (
    *("saifi", "saidi_min", "caidi_min", "maifi", "asai"),
    *("energy_not_served_mwh", "weighted_energy_not_served_mwh"),
)


class Tally:
    """Keeps the sums by load, and one row for each failure."""

    def __init__(self, grid: Grid, jobs: Sequence[Sequence[FailureMode]]) -> None:
        self._model, self._jobs, loads = grid.model, jobs, grid.model.loads
        self._customers = loads.customers * connected_loads(grid)
        self._by_load = np.zeros((2, len(loads), len(EFFECTS)))
        self._by_job = np.zeros((2, len(jobs), len(EFFECTS) + 1))
        self._early: dict[int, np.ndarray] = {}
        self._next = 0

    def add(self, job: int, effects: np.ndarray) -> None:
        """Sums are taken in the order of the jobs, whichever worker is done first."""
        self._early[job] = effects
        while (due := self._early.pop(self._next, None)) is not None:
            self._by_load += due * sum(failure.per_year for failure in self._jobs[self._next])
            self._by_job[:, self._next] = self._for_the_system(due)
            self._next += 1

    def summaries(self) -> list[dict[str, float]]:
        """With the scenario's method, and with manual switching alone."""
        cases = (_indices(sums[None]) for sums in self._for_the_system(self._by_load))
        return [{key: float(values[0]) for key, values in case.items()} for case in cases]

    def loads(self) -> pd.DataFrame:
        loads = self._model.loads
        weighted_mwh = self._by_load[..., -1:] * loads.priority[:, None]
        about = {"load": load_keys(loads), "name": loads.name, "label": load_names(loads).values()}
        about |= {"priority": loads.priority, "customers": self._customers}
        return _table(about, np.concatenate([self._by_load, weighted_mwh], axis=2), _ORDER)

    def failures(self) -> pd.DataFrame:
        """Each one's part of the system's indices, with the costliest first."""
        jobs, failures = zip(
            *((job, each) for job, alike in enumerate(self._jobs) for each in alike), strict=True
        )
        rows = zip(*(element_of(self._model, each.incident) for each in failures), strict=True)
        about: dict[str, Any] = dict(zip(("element", "index", "name"), rows, strict=True))
        about["label"] = [each.incident.subject.named for each in failures]
        about["per_year"] = per_year = np.array([each.per_year for each in failures])
        about["repair_h"] = [each.repair_s / 3600 for each in failures]
        keys = [key for key in _ORDER if key not in ("caidi_min", "asai")]
        table = _table(about, self._by_job[:, jobs] * per_year[:, None], keys)
        return table.sort_values(
            [_ORDER[-1], MANUAL + _ORDER[-1]], ascending=False, kind="stable", ignore_index=True
        )

    def _for_the_system(self, by_load: np.ndarray) -> np.ndarray:
        """From [case, load, effect] to [case, effect], with the weighted energy last."""
        total, lost_mwh = self._customers.sum() or np.nan, by_load[..., -1]
        per_customer = self._customers @ by_load[..., :-1] / total
        return np.c_[per_customer, lost_mwh.sum(axis=1), lost_mwh @ self._model.loads.priority]


def _indices(sums: np.ndarray) -> dict[str, np.ndarray]:
    found = dict(zip((*EFFECTS, _ORDER[-1]), sums.T, strict=True))
    found["caidi_min"] = found["saidi_min"] / np.where(found["saifi"] > 0, found["saifi"], np.nan)
    found["asai"] = 1 - found["saidi_min"] / _YEAR_MIN
    return {key: found[key] for key in _ORDER}


def _table(about: dict[str, Any], sums: np.ndarray, keys: Sequence[str]) -> pd.DataFrame:
    cases = zip(("", MANUAL), map(_indices, sums), strict=True)
    columns = about | {prefix + key: case[key] for prefix, case in cases for key in keys}
    return pd.DataFrame({key: list(values) for key, values in columns.items()})
