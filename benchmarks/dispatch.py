"""Dispatch by nodal prices against one central MILP on HiGHS, on the reference problems.

HiGHS stops as soon as it holds a schedule within the problem's tolerance of the best known, so it
is not charged for proving anything, nor for building its model. Ours runs to its own end.
Name problems on the command line to run others, such as `ieee30`. With `delays`, it gives the link
time of decisions in the loop instead.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import mosaik_dcop
from benchmarks.communication import LINE, STORM, SUBSTATION
from benchmarks.measure import SHARED, measure_alone, print_table
from mosaik_dcop.methods.milp import Budget
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.plant.backends.pandapower.loading import load_net
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.simulation.runner import run_scenario
from tests.methods.dispatch.central import central_model, judged_welfare

CAP_S = 120.0
COMPARED = ("ieee57", "ieee118")

GRID, *UNITS = STORM["sources"]
SLOW = [unit | {"ramp_mw_per_min": 0.01, "cost": unit["cost"] | {"c2": 10}} for unit in UNITS]
FLEXIBLE = {"loads": [{"load": "*", "flexible": 0.2, "utility": {"beta": 70, "alpha": 200}}]}
FAR = {"name": "far", "bus": 17, "p_max_mw": 1.5, "cost": {"c1": 5}}
STORE = {"name": "store", "bus": 17, "p_max_mw": 0.3, "capacity_mwh": 0.5, "state_of_charge": 0.2}
PRICES = "ext_grid.0.price_per_mwh", [30, 120, 30, 30, 100, 100, 100, 100, 40]
PEAKS = "load.*.scaling", 0.65 + 0.3 * np.sin(0.8 * np.arange(24))
IN_THE_LOOP: dict[str, dict[str, Any]] = {
    "Healthy": {},
    "Line 7 lost": {"events": [LINE]},
    "Flexible loads": {"events": [LINE]} | FLEXIBLE,
    "Ramps": {"events": [LINE], "sources": [GRID, *SLOW]},
    "Ramps, flexible loads, changing prices": {"sources": [GRID, *SLOW], "profile": PRICES}
    | FLEXIBLE,
    "Ramps, load peaks, rising cost": {
        "sources": [GRID | {"cost": {"c1": 50, "c2": 25}}, *SLOW],
        "profile": PEAKS,
    },
    "PV that must be curtailed": {"pv_buses": (9, 14, 17, 21, 24, 29, 32)},
    "A voltage limit binds": {
        "sources": [GRID, *UNITS, FAR],
        "limits": {"vm_min_pu": 0.91, "vm_max_pu": 1.01},
    },
    "A store, changing prices": {"sources": [GRID, *UNITS, STORE], "profile": PRICES},
    "Islands of islanding, ramps": {
        "events": [LINE, SUBSTATION],
        "sources": [GRID, *SLOW],
        "method": "islanding",
    },
    "Ramps, load is shed": {"sources": [GRID | {"p_max_mw": 1.5}, *SLOW]},
    "Ramps, load is shed at peaks": {
        "sources": [GRID | {"p_max_mw": 2.2}, *SLOW],
        "profile": PEAKS,
    },
}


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


def delay_rows() -> Iterator[list[Any]]:
    """Three steps of case33bw, with 20 ms on each link."""
    for name, case in IN_THE_LOOP.items():
        keys, net = dict(case), load_net("pandapower:case33bw", Path())
        for bus in keys.pop("pv_buses", ()):
            pp.create_sgen(net, bus, p_mw=0.7)
        controller = {"method": keys.pop("method", "dispatch"), "dispatch": {}}
        keys |= {"controller": controller | {"communication": {"latency": "20ms"}}}
        with tempfile.TemporaryDirectory() as folder:
            if profile := keys.pop("profile", None):
                lines = [f"{15 * k}min,{value:.3f}" for k, value in enumerate(profile[1])]
                keys["profiles"] = f"{folder}/profile.csv"
                Path(keys["profiles"]).write_text("\n".join([f"time,{profile[0]}", *lines]))
            scenario = mosaik_dcop.load_scenario(
                STORM | {"step": "15min", "duration": "45min"} | keys
            )
            run_scenario(scenario, Path(folder, "run"), backend=backend_of(net), baseline=False)
            rounds = mosaik_dcop.load_results(Path(folder, "run")).decisions
        steps = rounds[rounds.origin == "dispatch"].groupby("time")
        yield [name, f"{steps.delay_s.sum().max():.3g}", f"{steps.messages.sum().max():,}"]


def main() -> None:
    if sys.argv[1:] == ["delays"]:
        print_table(["Case", "Longest decision, s", "Most messages"], delay_rows())
        return
    solve("dispatch-four-bus")  # fills numba's cache on a first run
    header = ["Problem", "Welfare against best known", "Proven gap", "Messages", "CPU s", "MiB"]
    print_table([*header, "HiGHS CPU s", "HiGHS MiB", "Times sooner"], rows(sys.argv[1:]))


if __name__ == "__main__":
    main()
