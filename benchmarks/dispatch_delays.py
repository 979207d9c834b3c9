"""The link time of dispatch's decisions in the loop."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import mosaik_dcop
from benchmarks.communication import LINE, STORM, SUBSTATION
from benchmarks.measure import print_table
from mosaik_dcop.plant.backends.pandapower.loading import load_net
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.simulation.runner import run_scenario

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


if __name__ == "__main__":
    print_table(["Case", "Longest decision, s", "Most messages"], delay_rows())
