"""Check the GPU's answers against the CPU's, and time both."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mosaik_dcop.dcop.kernels import Device, Kernel, Table, gpu
from mosaik_dcop.errors import InputError
from mosaik_dcop.methods.dispatch.solver.prices import beam, gpu_trajectories, trajectories
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.methods.solution import Solution
from mosaik_dcop.studies.reproduction.fioretto_systems import instance

_SIZES = (40, 400)
_SYSTEMS = (14, 57)
_WELFARE_SHARE = 2e-3
"""Rounding can lead `prices` to another schedule. It must be this near, and within both bounds."""


class DeviceTrial(NamedTuple):
    work: str
    agrees: bool
    cpu_s: float
    gpu_s: float


def trials(problem: str | None = None) -> Iterator[DeviceTrial]:
    """The three kinds of table work, then whole solves: of `problem`, or on two IEEE systems."""
    if obstacle := gpu.obstacle():
        raise InputError(f"there is no GPU to check: {obstacle}")
    for size in _SIZES:
        yield _trial(f"Join, {size} by {size} cells", partial(_join, size), np.array_equal)
        yield _trial(f"Generator, {10 * size} levels", partial(_programme, 10 * size), _are_close)
        yield _trial(f"Beam, {size} rows", partial(_beam, size), np.array_equal)
    cases = {problem: problem} if problem else {f"{k} buses": instance(k, 0) for k in _SYSTEMS}
    for name, case in cases.items():
        for algorithm, agree in (("prices", _are_as_good), ("r-deeds", _are_the_same)):
            run = partial(_solved, case, algorithm)
            yield _trial(f"{algorithm}, {name}", run, agree)


def _trial(
    work: str, run: Callable[[Device], Any], agree: Callable[[Any, Any], Any]
) -> DeviceTrial:
    """The second of two runs counts, since the first compiles. Each waits for its result."""
    results, seconds = [], []
    for device in ("cpu", "gpu"):
        run(device)
        started = time.perf_counter()
        results.append(run(device))
        seconds.append(time.perf_counter() - started)
    return DeviceTrial(work, bool(agree(*results)), *seconds)


def _join(size: int, device: Device) -> np.ndarray:
    kernel, draw = Kernel(device), np.random.default_rng(0)
    first, second = (Table(draw.random((side, side)), (0, 0)) for side in (size, size // 4))
    return kernel.fetch(kernel.join(first, second)).values


def _programme(levels: int, device: Device) -> list[Any]:
    weigh = gpu_trajectories.weigh if device == "gpu" else trajectories.weigh
    score = np.random.default_rng(0).random((12, levels))
    best, smoothed, regret, mean, covariance = weigh(score, levels // 20, 0.1)
    return [best, smoothed, gpu.to_host(regret), mean, covariance]


def _beam(rows: int, device: Device) -> np.ndarray:
    draw, count = np.random.default_rng(0), 6
    first, second = (
        beam.BeamRows(draw.normal(0, 3, (rows, count)), draw.random(rows)) for _ in "12"
    )
    flows, prices = draw.normal(size=(2, count))
    outside = beam.Outside(flows, np.ones(count), prices, np.eye(count) + 0.2, (-9.0, 9.0))
    return gpu.to_host(beam.join(first, second, outside, rows, device == "gpu")[1])


def _solved(problem: Any, algorithm: str, device: Device) -> Solution:
    return solve(problem, algorithm=algorithm, device=device)


def _are_close(ones: list[Any], others: list[Any]) -> bool:
    return all(np.allclose(*pair, rtol=1e-6, atol=1e-6) for pair in zip(ones, others, strict=True))


def _are_the_same(one: Solution, other: Solution) -> bool:
    return one.plan == other.plan


def _are_as_good(one: Solution, other: Solution) -> bool:
    low, high = sorted((one.objective, other.objective))
    size = abs(high)
    return high <= min(one.bound, other.bound) + 1e-9 * size and high - low <= _WELFARE_SHARE * size
