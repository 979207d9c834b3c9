"""Time and memory of one job, and the tables that benchmarks print."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SHARED = Path(__file__).resolve().parents[2] / "shared"
"""The reference problems and scenarios, in a folder beside the checkout."""


@dataclass(frozen=True)
class Measurement:
    value: Any
    seconds: float
    cpu_seconds: float
    peak_mib: float


def measure(job: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measurement:
    """The fastest of `repeats` calls, and this process's peak memory so far."""
    timings = []
    for _ in range(repeats):
        started, cpu_started = time.perf_counter(), time.process_time()
        value = job(*arguments)
        timings.append((time.perf_counter() - started, time.process_time() - cpu_started))
    return Measurement(value, *min(timings), _peak_mib())


def measure_alone(job: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measurement:
    """`measure` in a fresh process, so that the peak memory is this job's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, job, *arguments, repeats=repeats).result()


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, printed row by row as `rows` yields them."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def _peak_mib() -> float:
    if sys.platform == "linux":
        # ru_maxrss would include the parent's peak, which survives fork and exec.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
