"""Steps of a time series against mosaik-pandapower-2 and `run_timeseries`, and a year's memory.

Name `speed` or `memory` to run one part.
"""

import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd
from pandapower import networks
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import mosaik_dcop
from benchmarks.measure import measure_alone, print_table

GRIDS = ("case33bw", "mv_oberrhein")
OURS, THEIRS = "mosaik_dcop.simulators:GridSimulator", "mosaik_components.pandapower:Simulator"
ADAPTER = "mosaik-pandapower-2"
SERIES, LEAN_SERIES = "`run_timeseries`, our columns", "`run_timeseries`, two columns"
STEP_S, OUR_STEPS, PEER_STEPS, REPEATS = 900, 1000, 40, 5
YEAR_GRID, YEAR_STEPS = "simbench:1-MV-rural--0-sw", 35_136
RECORDED_COLUMNS: dict[str, tuple[str, ...]] = {
    "bus": ("vm_pu", "va_degree"),
    "line": ("p_from_mw", "q_from_mvar", "p_to_mw", "i_ka", "loading_percent"),
    "trafo": ("p_hv_mw", "q_hv_mvar", "p_lv_mw", "loading_percent"),
    **dict.fromkeys(("load", "sgen", "ext_grid"), ("p_mw", "q_mvar")),
}
TWO_COLUMNS: dict[str, tuple[str, ...]] = {"bus": ("vm_pu",), "line": ("loading_percent",)}
"""For these, pandapower skips its result tables and works them out once, at the end."""


def _scaling(steps: Any) -> Any:
    return 0.7 + 0.25 * np.sin(steps / 15)


class Households(mosaik_api_v3.Simulator):
    def __init__(self) -> None:
        model = {"public": True, "params": [], "attrs": ["P[MW]"]}
        super().__init__({"type": "time-based", "models": {"House": model}})

    def create(self, num: int, model: str) -> Any:  # type: ignore[override]
        return [{"eid": f"House-{number}", "type": model} for number in range(num)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._p_mw = 0.05 * float(_scaling(time / STEP_S))
        return time + STEP_S

    def get_data(self, outputs: Any) -> Any:
        return {eid: {"P[MW]": self._p_mw} for eid in outputs}


class Meter(mosaik_api_v3.Simulator):
    """Takes the outputs, and notes the CPU time of each step."""

    def __init__(self) -> None:
        model = {"public": True, "params": ["clock"], "attrs": [], "any_inputs": True}
        super().__init__({"type": "time-based", "models": {"Meter": model}})

    def create(self, num: int, model: str, clock: "Clock") -> Any:  # type: ignore[override]
        self._clock = clock
        return [{"eid": "Meter", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._clock.tick()
        return time + STEP_S


class Clock:
    """CPU time per step from the end of the second step, so without loading and compiling."""

    def __init__(self) -> None:
        self._ticks: list[float] = []

    def tick(self, *_: Any, **__: Any) -> None:
        self._ticks.append(time.process_time())

    def ms_per_step(self) -> float:
        """Call it after the run, so that the time to write the last results is included."""
        return 1e3 * (time.process_time() - self._ticks[1]) / (len(self._ticks) - 2)


def wired(simulator: str, grid: str, steps: int) -> float:
    """Ten households in, and the voltages of 30 buses and the loading of ten lines out."""
    config: Any = {name: {"python": f"{__name__}:{name}"} for name in ("Households", "Meter")}
    config["Grid"], clock = {"python": simulator}, Clock()
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        grids = world.start("Grid", step_size=STEP_S)
        children = grids.Grid(net=getattr(networks, grid)()).children
        buses, lines = ([e for e in children if e.type == kind] for kind in ("Bus", "Line"))
        meter = world.start("Meter").Meter(clock=clock)
        for house, bus in zip(world.start("Households").House.create(10), buses[5:], strict=False):
            world.connect(house, bus, ("P[MW]", "P_load[MW]"))
        for entities, attribute in ((buses[:30], "Vm[pu]"), (lines[:10], "loading[%]")):
            for entity in entities:
                world.connect(entity, meter, attribute)
        world.run(until=steps * STEP_S, print_progress=False)
    return clock.ms_per_step()


def full_scenario(grid: str, steps: int) -> float:
    """Every load follows a profile, the agents watch, and every table is written."""
    with tempfile.TemporaryDirectory() as folder:
        times = pd.date_range("2026-01-01", periods=steps, freq=f"{STEP_S}s", name="time")
        profile, clock = Path(folder, "profile.csv"), Clock()
        pd.DataFrame({"load.*.scaling": _scaling(np.arange(steps))}, times).to_csv(profile)
        scenario = {"grid": f"pandapower:{grid}", "duration": steps * STEP_S}
        mosaik_dcop.run(
            scenario | {"profiles": str(profile)}, Path(folder, "out"), on_step=clock.tick
        )
        return clock.ms_per_step()


def pandapower_series(grid: str, steps: int, columns: dict[str, tuple[str, ...]]) -> float:
    """The same profile, with pandapower's own recycling, logging in memory."""
    net, clock = getattr(networks, grid)(), Clock()
    values = np.outer(_scaling(np.arange(steps)), np.ones(len(net.load)))
    source = DFData(pd.DataFrame(values, columns=net.load.index))
    ConstControl(net, "load", "scaling", net.load.index, net.load.index, source)
    logged = [(f"res_{t}", name) for t, names in columns.items() if len(net[t]) for name in names]
    OutputWriter(net, range(steps), log_variables=logged)
    run_timeseries(net, range(steps), verbose=False, progress_function=clock.tick)
    return clock.ms_per_step()


def speed_rows() -> Iterator[tuple[Any, ...]]:
    for grid in GRIDS:
        jobs: dict[str, Callable[[], float]] = {
            "same wiring": partial(wired, OURS, grid, OUR_STEPS),
            "full scenario": partial(full_scenario, grid, OUR_STEPS),
            ADAPTER: partial(wired, THEIRS, grid, PEER_STEPS),
            SERIES: partial(pandapower_series, grid, PEER_STEPS, RECORDED_COLUMNS),
            LEAN_SERIES: partial(pandapower_series, grid, 5 * PEER_STEPS, TWO_COLUMNS),
        }
        # In turns, so that a busy spell of the machine slows all alike.
        turns = [{name: job() for name, job in jobs.items()} for _ in range(REPEATS)]
        ms = {name: min(turn[name] for turn in turns) for name in jobs}
        for case, peer, target in (
            ("same wiring", ADAPTER, 20),
            ("full scenario", ADAPTER, 10),
            ("full scenario", SERIES, 5),
            ("full scenario", LEAN_SERIES, 5),
        ):
            yield grid, case, peer, *_rounded(ms[case], ms[peer], ms[peer] / ms[case]), target


def _rounded(*figures: float) -> list[str]:
    return [f"{figure:.3g}" for figure in figures]


def simbench_run(steps: int) -> None:
    mosaik_dcop.run({"grid": YEAR_GRID, "profiles": "simbench", "duration": steps * STEP_S})


def memory_rows() -> Iterator[tuple[Any, ...]]:
    tenth_mib = None
    for steps in (YEAR_STEPS // 10, YEAR_STEPS):
        run = measure_alone(simbench_run, steps)
        tenth_mib = tenth_mib or run.peak_mib
        yield steps, round(run.cpu_seconds), round(run.peak_mib), round(run.peak_mib / tenth_mib, 2)


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if "speed" in parts:
        header = "Grid", "Case", "Peer", "Ours, ms", "Peer, ms", "Times as fast", "Target"
        print_table(header, speed_rows())
    if "memory" in parts:
        print_table(("Steps", "CPU s", "Peak MiB", "Of the tenth"), memory_rows())


if __name__ == "__main__":
    main(sys.argv[1:] or ["speed", "memory"])
