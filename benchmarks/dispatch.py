"""Dispatch by nodal prices against one central MILP on HiGHS, on the reference problems.

HiGHS stops as soon as it holds a schedule within the problem's tolerance of the best known, so it
is not charged for proving anything, nor for building its model. Ours runs to its own end.
Name problems on the command line to run others, such as `ieee30`.
"""

import json
import sys
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.measure import SHARED, measure_alone, print_table
from mosaik_dcop.methods.milp import Budget
from mosaik_dcop.methods.problems import solve
from tests.methods.dispatch.central import central_model, judged_welfare

CAP_S = 120.0
COMPARED = ("ieee57", "ieee118")


def by_prices(case: dict[str, Any]) -> tuple[float, float, int]:
    solution = solve(case)
    return judged_welfare(case, solution.plan), solution.bound, solution.traffic.messages


def by_highs(case: dict[str, Any], target: float) -> tuple[float, float]:
    """The welfare reached, and the CPU seconds that it took."""
    model = central_model(case)
    model.highs.setOptionValue("objective_target", target)
    started = time.process_time()
    return model.solve(Budget(seconds=CAP_S)).objective, time.process_time() - started


def rows(names: list[str]) -> Iterator[list[Any]]:
    expected = json.loads((SHARED / "problems" / "expected.json").read_text())
    for name in names or COMPARED:
        case = json.loads((SHARED / "problems" / f"dispatch-{name}.json").read_text())
        best, tolerance = (expected[f"dispatch-{name}"][key] for key in ("best", "tolerance"))
        target = best - tolerance * abs(best)
        ours = measure_alone(by_prices, case)
        theirs = measure_alone(by_highs, case, target)
        (welfare, bound, messages), (reached, highs_s) = ours.value, theirs.value
        at_least = "" if reached >= target else "> "
        yield [
            name,
            f"{(welfare - best) / abs(best):+.4%}",
            f"{(bound - welfare) / abs(bound):.4%}",
            f"{messages:,}",
            f"{ours.cpu_seconds:.2f}",
            f"{ours.peak_mib:.0f}",
            f"{at_least}{highs_s:.2f}",
            f"{theirs.peak_mib:.0f}",
            f"{at_least}{highs_s / ours.cpu_seconds:.1f}" if welfare >= target else "missed",
        ]


def main() -> None:
    solve("dispatch-four-bus")  # fills numba's cache on a first run
    header = ["Problem", "Welfare against best known", "Proven gap", "Messages", "CPU s", "MiB"]
    print_table([*header, "HiGHS CPU s", "HiGHS MiB", "Times sooner"], rows(sys.argv[1:]))


if __name__ == "__main__":
    main()
