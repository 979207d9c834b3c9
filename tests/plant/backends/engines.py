"""The backends under test. To test another one, add it to `ENGINES`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandapower as pp

from tests.plant.backends.opendss import feeders
from tests.results.cases import feeder

KV, OHM, RATED_KA = 20.0, 0.4 + 0.3j, 0.4
"""As in `tests.plant.nets.feeder`."""


@dataclass(frozen=True)
class Engine:
    feeder: Callable
    """Takes `loads_mw`, `tie` and `infeeds_mw`, and gives the grid as a user would. If the engine
    is `unbalanced`, it also takes `shares`: each phase's share of every load."""
    solve_replay: Callable
    """From a grid, its results and a time to each bus's voltage in pu, by the plain engine."""
    unbalanced: bool = False


def pandapower_feeder(loads_mw, tie=False, infeeds_mw=(), needs_runpp=False):
    net = feeder(loads_mw, tie)
    for p_mw in infeeds_mw:
        pp.create_sgen(net, len(loads_mw), p_mw)
    if needs_runpp:  # a temperature-dependent power flow, in which no line takes part
        net.line["tdpf"], net.line["conductor_outer_diameter_m"] = False, 0.03
        pp.set_user_pf_options(net, tdpf=True)
    return net


def plain_runpp(_, results, time):
    pp.runpp(net := results.net_at(time), numba=False)
    return net.res_bus.vm_pu.to_numpy()


def opendss_feeder(loads_mw, tie=False, infeeds_mw=(), shares=None):
    """Its phases are not coupled, so each has the closed form. Loads have constant power."""
    count, constant = len(loads_mw), "vminpu=0 vmaxpu=9"
    line = f"r1={OHM.real} r0={OHM.real} x1={OHM.imag} x0={OHM.imag} c1=0 c0=0"
    lines = [
        "set defaultbasefrequency=50",
        # A stiffer source has rounding errors in its power. This resistance offsets the drop.
        f"new circuit.feeder bus1=0 basekv={KV} r1=-1e-7 r0=-1e-7 x1=4e-7 x0=4e-7",
        *(
            f"new line.{k} bus1={k} bus2={(k + 1) % (count + 1)} {line} normamps={1e3 * RATED_KA}"
            for k in range(count + tie)
        ),
        *[f"disable line.{count}"] * tie,
    ]
    for k, p_mw in enumerate(loads_mw):
        parts = [(f"{k} bus1={k + 1} kv={KV}", p_mw)]
        if shares:
            parts = [
                (f"{k}_{node} phases=1 bus1={k + 1}.{node} kv={KV / 3**0.5}", p_mw * share)
                for node, share in enumerate(shares, 1)
            ]
        lines += [
            f"new load.{at} kw={1e3 * mw} kvar={200 * mw} vlowpu=0 {constant}" for at, mw in parts
        ]
    lines += [
        f"new pvsystem.{k} bus1={count} kv={KV} pmpp={1e3 * mw} kva={1e3 * mw} vminpu=0.1 vmaxpu=9"
        for k, mw in enumerate(infeeds_mw)
    ]
    lines += [f"set voltagebases=[{KV}] tolerance=1e-10", "calcvoltagebases"]
    return feeders.backend("\n".join(lines))


def plain_opendss(feeder, results, time):
    text = "\n".join(("clear", *feeder.circuit.script.commands))
    return np.reshape(feeders.plain(text, results.opendss_at(time)).AllBusVmagPu, (-1, 3)).mean(1)


ENGINES = {
    "pandapower": Engine(pandapower_feeder, plain_runpp),
    "pandapower through runpp": Engine(partial(pandapower_feeder, needs_runpp=True), plain_runpp),
    "OpenDSS": Engine(opendss_feeder, plain_opendss, unbalanced=True),
}
