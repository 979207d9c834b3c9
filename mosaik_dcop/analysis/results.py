"""The results of a run, as tables and as pandapower nets."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.files.validation import validate
from mosaik_dcop.grid.settings import GridSettings
from mosaik_dcop.study.folder import GRID, FolderReader
from mosaik_dcop.study.scenario import ScenarioLike, load_scenario
from mosaik_dcop.study.tables import TABLES

if TYPE_CHECKING:
    from mosaik_dcop.grid.grid import Grid


class Results:
    """A result folder. Each table is an attribute, such as `.buses`, and is read on first use."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._reader = FolderReader(self.folder)
        manifest = self._reader.manifest
        self.name: str = manifest["name"]
        self.complete: bool = manifest["complete"]
        self.scenario: dict[str, Any] = manifest["scenario"]
        self._start, self._step_s = pd.Timestamp(self.scenario["start"]), self.scenario["step"]

    def __repr__(self) -> str:
        state = "" if self.complete else ", incomplete"
        return f"<Results of {self.name}: {self._reader.manifest['steps']} steps{state}>"

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in TABLES:
            raise AttributeError(f"Results has no '{name}'. {nearest_name(name, TABLES)}")
        return vars(self).setdefault(name, self.table(name))

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *TABLES]

    def table(
        self, name: str, columns: Sequence[str] | None = None, time: Any = None
    ) -> pd.DataFrame:
        """A table; to save memory, only some of its columns, or only one step."""
        if name not in TABLES:
            raise InputError(f"there is no result table '{name}'. {nearest_name(name, TABLES)}")
        filters = None if time is None else [("t_s", "==", self._offset_s(time))]
        rows = self._reader.read(name, columns, filters).to_pandas()
        rows.insert(0, "time", self._as_times(rows.pop("t_s")))
        return rows

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The start of each step."""
        return pd.DatetimeIndex(self._as_times(self._offsets_s), name="time")

    @cached_property
    def summary(self) -> dict[str, Any]:
        steps, hours = self.table("steps"), self._step_s / 3600
        return {
            "energy_not_served_mwh": float((steps.demand_mw - steps.served_mw).sum() * hours),
            "messages": int(self.decisions.messages.sum()),
        }

    def net_at(self, time: Any) -> Any:
        """A plain pandapower net in the accepted state of one step, with its results."""
        from mosaik_dcop.grid.replay import net_in_state

        tables = ("buses", "branches", "switches", "loads", "infeeds", "sources", "taps")
        return net_in_state(self._grid, {name: self.table(name, time=time) for name in tables})

    @cached_property
    def _grid(self) -> "Grid":
        from mosaik_dcop.grid.grid import describe
        from mosaik_dcop.grid.loading import load_net

        keys = {
            key: self.scenario[key] for key in GridSettings.model_fields if key in self.scenario
        }
        settings = validate(GridSettings, keys, str(self.folder))
        return describe(load_net(GRID, self.folder), settings, self._step_s)

    @cached_property
    def _offsets_s(self) -> pd.Series:
        return self._reader.read("steps", ["healthy"])["t_s"].to_pandas()

    def _as_times(self, offsets_s: pd.Series) -> pd.Series:
        return self._start + pd.to_timedelta((offsets_s * 1e6).round().astype("int64"), unit="us")

    def _offset_s(self, time: Any) -> float:
        moment = pd.Timestamp(time)
        if moment.tzinfo is None:
            moment = moment.tz_localize(self._start.tzinfo)
        if moment not in self.times:
            span = f"from {self.times[0]} to {self.times[-1]}" if len(self.times) else "none"
            raise InputError(f"{moment} is not the start of a step; the steps are {span}")
        return float(self._offsets_s[self.times.get_loc(moment)])


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a result folder. `.complete` says whether its run reached the end."""
    return Results(folder)


def run(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    on_step: Callable[[], None] | None = None,
) -> Results:
    """Run a scenario. Without `out`, the results are deleted when the returned object is."""
    from mosaik_dcop.study.runner import run_scenario

    checked = load_scenario(scenario, overrides)
    if out is not None:
        run_scenario(checked, Path(out), force, on_step)
        return Results(out)
    scratch = tempfile.mkdtemp(prefix="mosaik-dcop-")
    try:
        run_scenario(checked, Path(scratch), on_step=on_step)
    except BaseException:
        shutil.rmtree(scratch)
        raise
    results = Results(scratch)
    weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
    return results
