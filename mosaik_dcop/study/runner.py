"""Run a scenario in a mosaik world."""

import asyncio
import contextlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from mosaik.async_scenario import AsyncWorld

from mosaik_dcop.errors import InputError
from mosaik_dcop.grid.loading import load_net
from mosaik_dcop.grid.plant import Plant
from mosaik_dcop.protocol import StepState
from mosaik_dcop.study.folder import FolderWriter, check_writable
from mosaik_dcop.study.recorder import Recording
from mosaik_dcop.study.scenario import Scenario
from mosaik_dcop.study.tables import served_mw

_SIMULATORS: Any = {
    "Grid": {"python": "mosaik_dcop.simulators:GridSimulator"},
    "Controller": {"python": "mosaik_dcop.simulators:ControllerSimulator"},
    "Recorder": {"python": "mosaik_dcop.study.recorder:RecorderSimulator"},
}


@contextlib.contextmanager
def blaming(scenario: Scenario) -> Iterator[None]:
    """Put the scenario's file in front of errors that name only a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{scenario.path}: {error}") from None


def load_grid(scenario: Scenario) -> Any:
    with blaming(scenario):
        return load_net(scenario.grid, scenario.path.parent)


def build_plant(scenario: Scenario, net: Any) -> Plant:
    with blaming(scenario):
        return Plant(net, scenario.grid_settings(), scenario.step, scenario.path.parent)


def run_scenario(
    scenario: Scenario,
    out: Path,
    force: bool = False,
    on_step: Callable[[], None] | None = None,
    net: Any = None,
    baseline: bool = True,
) -> None:
    """Write a run to `out`. Pass the loaded `net` to save loading it for every run."""
    check_writable(out, force)
    net = load_grid(scenario) if net is None else net
    world = _run_world(scenario, net, out, force, on_step)
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        has_loop = False
    else:
        has_loop = True
    if has_loop:  # as in Jupyter, whose loop cannot run ours
        with ThreadPoolExecutor(1) as thread:
            writer = thread.submit(asyncio.run, world).result()
    else:
        writer = asyncio.run(world)
    if baseline and scenario.controller.method != "none" and any(e.fault for e in scenario.events):
        writer.append({"baseline": _protection_alone(scenario, net)}, steps=0)
    writer.complete()


async def _run_world(
    scenario: Scenario, net: Any, out: Path, force: bool, on_step: Callable[[], None] | None
) -> FolderWriter:
    # The controller bounds its own rounds.
    options: Any = {
        "max_loop_iterations": sys.maxsize,
        "skip_greetings": True,
        "configure_logging": False,
    }
    async with AsyncWorld(_SIMULATORS, time_resolution=scenario.step, **options) as world:
        with world.group():
            grids = await world.start("Grid", step_size=1, in_process=True)
            controllers = await world.start("Controller", in_process=True)
        recorders = await world.start("Recorder", step_size=1)
        with blaming(scenario):
            folder = str(scenario.path.parent)
            grid = await grids.Grid(net=net, settings=scenario.grid_settings(), folder=folder)
            model = await grids.call.get_model()
            controller = await controllers.Controller(
                grid_model=model, settings=scenario.controller, seed=scenario.seed
            )
        description = await grids.call.get_description()
        writer = FolderWriter(
            out, force, description["net"], scenario.document(), scenario.path.stem
        )
        recording = Recording(model, writer)

        def on_state(state: StepState) -> None:
            recording.add(state)
            if on_step:
                on_step()

        world.connect(grid, controller, "observation")
        world.connect(controller, grid, "command", weak=True)
        world.connect(grid, await recorders.Recorder(on_state=on_state), "record")
        try:
            await world.run(until=scenario.steps)
        finally:
            recording.save()
    return writer


def _protection_alone(scenario: Scenario, net: Any) -> pa.Table:
    plant = build_plant(scenario, net)
    times_s, served = np.arange(scenario.steps) * scenario.step, np.zeros(scenario.steps)
    for step, t_s in enumerate(times_s):
        plant.begin_step(float(t_s))
        served[step] = served_mw(plant.model, plant.state())
    return pa.table({"t_s": times_s, "served_mw": served})
