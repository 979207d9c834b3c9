"""Run a scenario in a mosaik world."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from mosaik.async_scenario import AsyncWorld
from mosaik.exceptions import ConnectionClosedError, ScenarioError, SimulationError
from mosaik_api_v3.connection import RemoteException

from mosaik_dcop.errors import InputError, MosaikDcopError, nearest_name
from mosaik_dcop.plant.backends.interface import Backend
from mosaik_dcop.plant.backends.registry import load_backend
from mosaik_dcop.plant.forecast.beliefs import read_forecast
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.results.folder import check_writable
from mosaik_dcop.results.step_rows import served_mw
from mosaik_dcop.simulation.recorder import Recording
from mosaik_dcop.simulation.scenario import Scenario, last_step_s
from mosaik_dcop.simulation.wiring import add_controller, record

Starters = Mapping[str, Mapping[str, Any]]

_IN_PROCESS = {"python": "mosaik_dcop.simulators:GridSimulator"}
_ROLES = ("grid", "controller")
_MOSAIK_CONFIG: Any = {"start_timeout": 120}  # mosaik's 10 s are too few on a busy machine


@contextlib.contextmanager
def blaming(scenario: Scenario) -> Iterator[None]:
    """Put the scenario's file in front of errors that name only a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{scenario.label}: {error}") from None


def load_grid(scenario: Scenario) -> Backend:
    with blaming(scenario):
        _check_forecast(scenario)
        return load_backend(scenario.grid, scenario.path.parent)


def build_plant(scenario: Scenario, backend: Backend) -> Plant:
    with blaming(scenario):
        _check_forecast(scenario)
        return Plant(backend, scenario.grid_settings(), scenario.step, scenario.path.parent)


def _check_forecast(scenario: Scenario) -> None:
    """The plant does not know when the run ends, and would refuse a short file only there."""
    if scenario.forecast and (spec := scenario.forecast.profiles):
        read_forecast(spec, scenario.path.parent, scenario.start, last_step_s(scenario))


def run_scenario(
    scenario: Scenario,
    out: Path,
    force: bool = False,
    on_step: Callable[[], None] | None = None,
    backend: Backend | None = None,
    baseline: bool = True,
    simulators: Starters | None = None,
) -> None:
    """Write a run to `out`. Pass the loaded `backend` to save loading it for every run.

    `simulators` has entries as in mosaik's `sim_config` for "grid" and "controller", to run
    them in other processes.
    """
    for role in simulators or ():
        if role not in _ROLES:
            raise InputError(f"simulators: there is no '{role}'. {nearest_name(role, _ROLES)}")
    check_writable(out, force)
    backend = backend or load_grid(scenario)
    is_interrupted = threading.Event()

    def after_step() -> None:
        if is_interrupted.is_set():
            raise MosaikDcopError("the run was interrupted")
        if on_step:
            on_step()

    recording = Recording(
        out, force, scenario.path.stem, lambda *_: scenario.document(), after_step
    )
    if baseline and scenario.controller.method != "none" and any(e.fault for e in scenario.events):
        recording.closing_tables = lambda: {"baseline": _protection_alone(scenario, backend)}
    with blaming(scenario), _remote_failures():
        _wait_for(_run_world(scenario, backend, recording, simulators or {}), is_interrupted)
    if not recording.is_complete:  # mosaik only logs what a simulator elsewhere raises
        raise MosaikDcopError("a simulator in another process ended the run early")


def _wait_for(world: Coroutine[Any, Any, None], is_interrupted: threading.Event) -> None:
    """Run the world; in a thread of its own if an event loop is running, as in Jupyter."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        has_loop = False
    else:
        has_loop = True
    if not has_loop:
        return asyncio.run(world)
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(asyncio.run, world).result()
        finally:
            is_interrupted.set()


@contextlib.contextmanager
def _remote_failures() -> Iterator[None]:
    try:
        yield
    except RemoteException as error:
        if error.remote_type == InputError.__name__:
            raise InputError(error.remote_msg) from None
        raise MosaikDcopError(f"{error.source}: {error.remote_type}: {error.remote_msg}") from None
    except ConnectionClosedError as error:
        raise MosaikDcopError(f"{error}. See that process's output for the cause.") from None
    except (ScenarioError, SimulationError, ConnectionError) as error:
        raise MosaikDcopError(str(error)) from error


async def _run_world(
    scenario: Scenario, backend: Backend, recording: Recording, starters: Starters
) -> None:
    config: Any = {"Grid": starters.get("grid", _IN_PROCESS)}
    settings = scenario.grid_settings()
    parameters: dict[str, Any] = {"net": backend, "settings": settings}
    if "python" not in config["Grid"]:
        document = settings.model_dump(mode="json", exclude_unset=True, by_alias=True)
        parameters = {"grid": scenario.grid, "settings": document}
    async with AsyncWorld(
        config, _MOSAIK_CONFIG, time_resolution=scenario.step, cache=False
    ) as world:
        # A divergence is in the results, as a violation and in the column `converged`.
        grids = await world.start("Grid", step_size=1, on_divergence="ignore")
        grid = await grids.Grid(**parameters, folder=str(scenario.path.parent), children=False)
        await add_controller(
            world, grid, scenario.controller, seed=scenario.seed, starter=starters.get("controller")
        )
        await record(world, grid, recording)
        await world.run(until=scenario.steps)


def _protection_alone(scenario: Scenario, backend: Backend) -> pa.Table:
    alone = scenario.model_copy(update={"controller": scenario.controller.for_method("none")})
    plant = build_plant(alone, backend)
    times_s, served = np.arange(scenario.steps) * scenario.step, np.zeros(scenario.steps)
    for step, t_s in enumerate(times_s):
        plant.begin_step(float(t_s))
        served[step] = served_mw(plant.model, plant.state())
    return pa.table({"t_s": times_s, "served_mw": served})
