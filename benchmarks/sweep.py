"""A sweep on one worker and on two, and its memory as the runs go by.

The argument is the number of runs; the default is 100.
"""

import sys
import tempfile
import time
from dataclasses import dataclass, field

import pandas as pd
import psutil

import mosaik_dcop
from benchmarks.measure import measure_alone, print_table


@dataclass
class Course:
    """What a sweep looks like after each run."""

    seconds: list[float] = field(default_factory=list)
    client_mib: list[float] = field(default_factory=list)
    worker_mib: list[float] = field(default_factory=list)
    runs: pd.DataFrame | None = None


def follow_sweep(runs: int, workers: int) -> Course:
    course, client = Course(), psutil.Process()

    def note(done: int, _total: int) -> None:
        if done:
            course.seconds.append(time.perf_counter())
            course.client_mib.append(client.memory_info().rss / 2**20)
            course.worker_mib.append(max(p.memory_info().rss for p in client.children()) / 2**20)

    with tempfile.TemporaryDirectory() as folder:
        sweep = mosaik_dcop.sweep("storm-season", folder, runs, workers=workers, on_run=note)
        course.runs = sweep.runs.drop(columns="solver_seconds")
    return course


def main(runs: int) -> None:
    one, two = (measure_alone(follow_sweep, runs, workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.value.runs, two.value.runs, check_exact=True)
    print_table(
        ["Workers", "Runs", "Whole sweep, s", "Of it, from first result to last, s", "Speed-up"],
        [
            [
                workers,
                runs,
                f"{each.seconds:.3g}",
                f"{each.value.seconds[-1] - each.value.seconds[0]:.3g}",
                f"{one.seconds / each.seconds:.3g}",
            ]
            for workers, each in ((1, one), (2, two))
        ],
    )
    course = one.value
    print_table(
        ["Runs done", "Client and scheduler, MiB", "The one worker, MiB"],
        [
            [done, f"{course.client_mib[done - 1]:.0f}", f"{course.worker_mib[done - 1]:.0f}"]
            for done in (max(runs * fifth // 5, 1) for fifth in range(1, 6))
        ],
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
