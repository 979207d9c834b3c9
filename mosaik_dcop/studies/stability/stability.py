"""The perturbed-load test: whether the frequency stays near nominal when forecasts are wrong."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_dcop.errors import InputError
from mosaik_dcop.simulation.runner import blaming, build_plant, load_grid
from mosaik_dcop.simulation.scenario import Scenario
from mosaik_dcop.studies.manifests import write_manifest
from mosaik_dcop.studies.stability.runs import Runs
from mosaik_dcop.studies.stability.schedule import Schedule

MOST_RUNS = 10_000
_USUAL_RUNS = {True: 100, False: 5}
"""By whether the loop is open. In the closed one, every run needs dispatches of its own."""
PERCENTILES = (50, 95, 99)


@dataclass(frozen=True, eq=False)
class StabilityTest:
    scenario: Scenario
    limit_hz: float
    variants: tuple[Runs, ...]
    """The runs without demand response, then those with it if any load is flexible."""
    open_loop: bool

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One row per run: its largest deviation in Hz, and when the sample with it begins."""
        return pd.concat(map(_run_table, self.variants), ignore_index=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each schedule and level of noise, over the runs' largest deviations."""
        has_tripped = {each.schedule.demand_response: bool(each.trips) for each in self.variants}
        rows = []
        for (responds, noise), runs in self.runs.groupby(["demand_response", "noise"]):
            largest_hz = runs.deviation_hz
            within = int((largest_hz.le(self.limit_hz) & ~runs.collapsed).sum())
            rows.append(
                {"demand_response": responds, "noise": noise, "runs": len(runs)}
                | {f"p{each}_hz": largest_hz.quantile(each / 100) for each in PERCENTILES}
                | {"largest_hz": largest_hz.max(), "runs_within_limit": within}
                | {"passed": within == len(runs) and not has_tripped[responds]}
            )
        return pd.DataFrame(rows)

    @property
    def verdict(self) -> str:
        if not self.summary.passed.all():
            return "fail"
        return "pass" if any(each.has_swung for each in self.variants) else "not tested"


def run_test(
    scenario: Scenario,
    runs: int | None = None,
    limit_hz: float = 0.05,
    on_step: Callable[[int, int], None] = lambda done, total: None,
    open_loop: bool = False,
) -> StabilityTest:
    """With `open_loop`, as in the paper, the agents never learn of the noise."""
    runs = _USUAL_RUNS[open_loop] if runs is None else runs
    if not 1 <= runs <= MOST_RUNS:
        raise InputError(f"--runs is {runs}; give a number from 1 to {MOST_RUNS:,}")
    if not 0 < limit_hz < math.inf:
        raise InputError(f"--limit-hz is {limit_hz:g}; give a deviation above 0, such as 0.05")
    backend = load_grid(scenario)
    scenario = scenario.with_storm_drawn(backend)
    plants = [build_plant(scenario, backend)]
    if (plants[0].model.loads.flexible > 0).any():
        plants.append(build_plant(scenario, backend))
    variants, done = [], itertools.count(1)
    with blaming(scenario):
        for demand_response, plant in zip((False, True), plants, strict=False):
            schedule = Schedule(scenario, plant, demand_response)
            variants.append(Runs(schedule, runs, scenario.seed, open_loop))
            variants[-1].play(lambda: on_step(next(done), scenario.steps * len(plants)))
    return StabilityTest(scenario, limit_hz, tuple(variants), open_loop)


def write_tables(test: StabilityTest, folder: Path) -> None:
    content = {
        "name": test.scenario.path.stem,
        "limit_hz": test.limit_hz,
        "open_loop": test.open_loop,
        "verdict": test.verdict,
        "summary": test.summary.to_dict("records"),
        "scenario": test.scenario.document(),
    }
    write_manifest(folder, "stability-test", content)
    test.runs.to_parquet(folder / "runs.parquet", index=False)
    traces = pd.concat(map(_trace_table, test.variants))
    traces.to_parquet(folder / "traces.parquet", index=False, compression="zstd")


def _run_table(runs: Runs) -> pd.DataFrame:
    size_hz = np.abs(runs.deviation_hz)
    return pd.DataFrame(
        {
            "demand_response": runs.schedule.demand_response,
            "noise": runs.noise,
            "run": runs.number,
            "t_s": runs.t_s[np.nanargmax(size_hz, axis=1)],
            "deviation_hz": np.nanmax(size_hz, axis=1),
            "collapsed": runs.collapsed,
        }
    )


def _trace_table(runs: Runs) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "demand_response": runs.schedule.demand_response,
            "noise": runs.noise.repeat(len(runs.t_s)),
            "run": runs.number.repeat(len(runs.t_s)),
            "t_s": np.tile(runs.t_s, len(runs.noise)),
            "deviation_hz": runs.deviation_hz.ravel(),
        }
    )
