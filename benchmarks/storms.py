"""Each switching method beside `partitioning` on seeded random storms, with 20 ms links.

python -m benchmarks.storms [--storms 40] [--keep FILE]
"""

import argparse
import functools
import json
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import mosaik_dcop
from benchmarks.measure import print_table
from mosaik_dcop.plant.backends.pandapower.loading import load_net
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.simulation.runner import run_scenario

METHODS = ("partitioning", "islanding", "restoration", "formation")
LOWEST_PU = {
    "pandapower:case33bw": 0.91,
    "pandapower:mv_oberrhein": 0.95,
    "pandapower:create_cigre_network_mv": 0.92,
    "pandapower:create_cigre_network_lv": 0.9,
    "simbench:1-MV-rural--0-sw": 0.965,
}
"""The grids, each with a voltage limit that it keeps while it is healthy."""
_load = functools.cache(load_net)


def storm(grid: str, seed: int) -> tuple[Any, dict[str, Any]]:
    """A net and a scenario: up to three lines fail, and in most storms a supply point too.

    There are up to three standby units. Every second net gets PV, and every third capacitors.
    """
    net = pp.pandapowerNet(_load(grid, Path()))
    net.sgen, net.shunt = net.sgen.copy(), net.shunt.copy()
    draw = np.random.default_rng([seed, zlib.crc32(grid.encode())])
    demand_mw = float((net.load.p_mw * net.load.scaling).sum())
    buses = net.load.bus.to_numpy()
    if seed % 2:
        pp.create_sgens(net, draw.choice(buses, 4), demand_mw * draw.uniform(0.01, 0.08, 4))
    if seed % 3 == 2:
        for bus in draw.choice(buses, 2):
            pp.create_shunt(net, bus, -demand_mw * draw.uniform(0.01, 0.05))
    faults = [("line", k) for k in draw.choice(net.line.index, draw.integers(1, 4), replace=False)]
    if has_lost_supply := draw.random() < 0.6:
        faults.append(("ext_grid", draw.choice(net.ext_grid.index)))
    return net, {
        "grid": grid,
        "duration": "30min",
        "limits": {"vm_min_pu": LOWEST_PU[grid], "vm_max_pu": 1.06},
        "sources": [
            {"name": f"dg-{k}", "bus": int(bus), "p_max_mw": demand_mw * draw.uniform(0.05, 0.3)}
            for k, bus in enumerate(draw.choice(buses, draw.integers(2 * has_lost_supply, 4)))
        ],
        "loads": [
            {
                "load": int(load),
                "priority": int(draw.integers(2, 11)),
                "critical": float(draw.choice([1, 1, 0.5])),
            }
            for load in draw.choice(net.load.index, 3, replace=False)
        ],
        "events": [{"at": "15min", "fault": {table: int(index)}} for table, index in faults],
    }


def play(grid: str, seed: int, method: str) -> mosaik_dcop.Results:
    net, document = storm(grid, seed)
    controller = {"method": method, "communication": {"latency": "20ms"}}
    scenario = mosaik_dcop.load_scenario(document | {"controller": controller})
    out = Path(_folder().name, "run")
    run_scenario(scenario, out, force=True, backend=backend_of(net), baseline=False)
    return mosaik_dcop.load_results(out)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def figures(grid: str, seed: int, method: str) -> dict[str, Any]:
    started = time.process_time()
    results = play(grid, seed, method)
    rounds = results.decisions[results.decisions.time == results.times[-1]]
    return {
        "grid": grid,
        "seed": seed,
        "method": method,
        "weighted_mw": float(results.steps.weighted_served_mw.iloc[-1]),
        "delay_s": float(rounds.delay_s.sum()),
        "messages": int(rounds.messages.sum()),
        "cpu_s": time.process_time() - started,
    }


def runs(storms: int, keep: Path | None) -> Iterator[dict[str, Any]]:
    """With `keep`, each run is added to that file, and one that is there is not made again."""
    kept = map(json.loads, keep.read_text().splitlines() if keep and keep.exists() else ())
    known = {(row["grid"], row["seed"], row["method"]): row for row in kept}
    for key in ((grid, seed, m) for grid in LOWEST_PU for seed in range(storms) for m in METHODS):
        row = known.get(key) or figures(*key)
        if keep and key not in known:
            with keep.open("a") as file:
                print(json.dumps(row), file=file)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--storms", type=int, default=40, help="on each grid")
    parser.add_argument("--keep", type=Path, help="a file of runs, to go on from")
    options = parser.parse_args()
    table = pd.DataFrame(runs(options.storms, options.keep))
    yardstick_mw = table.groupby(["grid", "seed"]).weighted_mw.transform("first")
    table["share"] = (table.weighted_mw / yardstick_mw).where(yardstick_mw > 0, 1.0)
    both = pd.concat([table, table.assign(grid="all")])
    header = "Grid", "Method", "Mean", "Worst", "Delay s", "Longest s", "Messages", "CPU s"
    rows = (
        [
            *names,
            *(f"{share:.1%}" for share in (each.share.mean(), each.share.min())),
            *(f"{seconds:.1f}" for seconds in (each.delay_s.mean(), each.delay_s.max())),
            f"{each.messages.mean():,.0f}",
            f"{each.cpu_s.mean():.2f}",
        ]
        for names, each in both.groupby(["grid", "method"], sort=False)
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
