"""Small feeders, and plain OpenDSS to check our results against."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from dss import dss

import mosaik_dcop
from mosaik_dcop.plant.backends.registry import load_backend
from tests.plant.nets import plant_at_start

HEAD = """\
clear
set defaultbasefrequency=60
new circuit.test bus1=head basekv=12.47 pu=1.02 mvasc3=300 mvasc1=250
new linecode.three nphases=3 units=km r1=0.4 x1=0.4 r0=0.8 x0=1.3 c1=9 c0=4 normamps=300
new linecode.two nphases=2 units=km rmatrix=[0.9 | 0.1 0.9] xmatrix=[0.8 | 0.3 0.8] normamps=150
new linecode.one nphases=1 units=km rmatrix=[0.9] xmatrix=[0.8] normamps=150
new line.breaker bus1=head bus2=top switch=yes
new line.trunk bus1=top bus2=mid linecode=three length=3 units=km
new load.mid bus1=mid kv=12.47 kw=600 pf=0.95
"""
BASES = "\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
LIVE_PU = 0.05


def script(lines=""):
    """The breaker, the trunk line and a load at bus `mid`, and then these lines."""
    return HEAD + lines + BASES


def backend(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "feeder.dss").write_text(text, encoding="utf-8")
        return load_backend("feeder.dss", Path(folder))


def plant_on(text, **settings):
    return plant_at_start(backend(text), **settings)


def run(folder, text, method="islanding", **keys):
    (path := folder / "feeder.dss").write_text(text, encoding="utf-8")
    scenario = {"grid": str(path), "duration": "30min", "controller": {"method": method}}
    return mosaik_dcop.run(scenario | keys)


def plain(text, commands=""):
    """The library's own circuit, which we never use, solved closely."""
    dss(f"{text}\nset maxiterations=300 maxcontroliter=100\nsolve\nset tolerance=1e-9\nsolve")
    dss(commands or "solve")
    assert dss.ActiveCircuit.Solution.Converged
    return dss.ActiveCircuit


def live_pu(circuit):
    """By node, such as "mid.2"."""
    nodes = zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
    return {node: vm_pu for node, vm_pu in nodes if vm_pu > LIVE_PU and node[-1] in "123"}


def recorded_pu(results, time):
    rows = results.table("bus_phases", time=time).set_index("name")
    return {
        f"{bus}.{node}": vm_pu
        for node, phase in enumerate("abc", 1)
        for bus, vm_pu in rows[f"vm_{phase}_pu"].dropna().items()
    }


def drawn_kva(circuit, element):
    """On each conductor of an element's first terminal."""
    circuit.SetActiveElement(element)
    active = circuit.ActiveCktElement
    return np.asarray(active.Powers).view(complex)[: active.NumConductors]


def replayed(results, text, step=-1):
    """A step in plain OpenDSS, which must have the voltages that were recorded."""
    circuit = plain(text, results.opendss_at(time := results.times[step]))
    assert recorded_pu(results, time) == pytest.approx(live_pu(circuit), abs=1e-5)
    return circuit


def served(results, step=-1):
    """The names of the loads that are on."""
    loads = results.table("loads", time=results.times[step])
    return set(loads.name[loads.served_share > 0])
