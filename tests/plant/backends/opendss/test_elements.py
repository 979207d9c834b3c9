"""Each kind of element, healthy, through a fault and after it, beside plain OpenDSS."""

import numpy as np
import pytest

from mosaik_dcop import InputWarning
from tests.plant.backends.opendss.feeders import (
    BASES,
    drawn_kva,
    live_pu,
    plain,
    plant_on,
    recorded_pu,
    replayed,
    run,
    script,
    served,
)
from tests.plant.nets import fault

SPUR = """\
new line.fuse bus1=mid bus2=start switch=yes
new line.spur bus1=start bus2=end linecode=three length=2 units=km
"""
LOW_LOADS = """
new load.x phases=1 bus1=low.1.2 conn=delta kv=0.48 kw=60
new load.y bus1=low conn=delta kv=0.48 kw=90
"""
ELEMENTS = {
    "laterals": """
        new line.two bus1=end.3.1 bus2=b.3.1 linecode=two length=1 units=km
        new line.one bus1=b.3 bus2=c.3 linecode=one length=1 units=km
        new load.b phases=1 bus1=b.1.3 conn=delta kv=12.47 kw=200
        new load.c phases=1 bus1=c.3 kv=7.2 kw=300""",
    "a line that swaps phases": """
        new line.swap bus1=end.1.2.3 bus2=b.2.3.1 linecode=three length=1 units=km
        new load.b phases=1 bus1=b.1 kv=7.2 kw=300""",
    "a neutral wire": """
        new line.four phases=4 bus1=end.1.2.3.0 bus2=b.1.2.3.4 r1=0.3 x1=0.3 r0=0.6 x0=0.9
        new reactor.earth phases=1 bus1=b.4 bus2=b.0 r=5 x=0
        new load.b phases=1 bus1=b.2.4 kv=7.2 kw=300""",
    "load models": "\n".join(
        f"new load.m{model} phases=1 bus1=end.{model % 3 + 1} kv=7.2 kw=150 model={model} "
        "zipv=[0.3 0.3 0.4 0.2 0.2 0.6 0.5]"
        for model in range(1, 9)
    ),
    "a load multiplier": """
        new load.fixed bus1=end kv=12.47 kw=200 status=fixed
        new load.scaled bus1=end kv=12.47 kw=200
        set loadmult=1.5""",
    "a bank of three": "".join(
        f"new transformer.t{k} phases=1 buses=[end.{k} low.{k}] kvs=[7.2 0.277] kvas=[99 99]\n"
        for k in (1, 2, 3)
    )
    + LOW_LOADS,
    "an open delta": """
        new transformer.t1 phases=1 buses=[end.1 low.1.2] kvs=[7.2 0.48] kvas=[150 150] xhl=2
        new transformer.t2 phases=1 buses=[end.2 low.2.3] kvs=[7.2 0.48] kvas=[150 150] xhl=2
        new reactor.earth bus1=low r=1e3 x=0"""
    + LOW_LOADS,
    "delta to wye": """
        new transformer.t buses=[end low] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
        new load.z phases=1 bus1=low.3 kv=0.277 kw=50"""
    + LOW_LOADS,
    "a centre tap": """
        new transformer.t phases=1 windings=3 buses=[end.2 low.1.0 low.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new load.leg phases=1 bus1=low.1 kv=0.12 kw=12
        new load.both phases=1 bus1=low.1.2 kv=0.24 kw=15""",
    "three windings": """
        new transformer.t windings=3 buses=[end medium low] conns=[delta wye wye]
        ~ kvs=[12.47 4.16 0.48] kvas=[900 600 300] xhl=4 xht=5 xlt=3
        new load.medium bus1=medium kv=4.16 kw=300"""
    + LOW_LOADS,
    "a regulator": """
        new transformer.t buses=[end b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
        new regcontrol.t transformer=t winding=2 vreg=124 band=1.5 ptratio=60 r=1 x=1
        new load.b bus1=b kv=12.47 kw=1500""",
    "a controlled capacitor": """
        new capacitor.c bus1=end kv=12.47 kvar=600 states=[0]
        new capcontrol.c capacitor=c element=line.spur type=kvar onsetting=300 offsetting=-300
        new load.b bus1=end kv=12.47 kw=900 kvar=700""",
    "series and shunt reactors": """
        new reactor.series bus1=end bus2=b r=0.1 x=1
        new reactor.shunt bus1=b kv=12.47 kvar=200
        new capacitor.delta bus1=b kv=12.47 kvar=150 conn=delta""",
    "generators": """
        new generator.three bus1=end kv=12.47 kw=300 pf=0.9
        new generator.one phases=1 bus1=end.2 kv=7.2 kw=80 kvar=0
        new generator.inverter bus1=end kv=12.47 kw=100 model=7""",
    "PV": """
        new xycurve.efficiency npts=2 xarray=[0.1 1] yarray=[0.86 0.97]
        new pvsystem.a bus1=end kv=12.47 pmpp=400 kva=450 irradiance=0.7 effcurve=efficiency
        new pvsystem.b phases=1 bus1=end.1 kv=7.2 pmpp=90 kva=100 pf=-0.95""",
    **{
        f"storage that is {state}": "new storage.s bus1=end kv=12.47 kwrated=300 kva=330 "
        f"kwhrated=900 %stored=60 %charge=50 %discharge=40 state={state}"
        for state in ("charging", "discharging", "idling")
    },
    "odd names": """
        new "line.Old Road" bus1=end bus2="Süd-1" linecode=three
        new "load.Town Hall" bus1="Süd-1" kv=12.47 kw=200
        new load.007 bus1=end kv=12.47 kw=100""",
}


@pytest.mark.parametrize("kind", ELEMENTS)
def test_an_element_behaves_as_in_opendss(kind, tmp_path):
    """It is healthy, dark, and healthy again. Each step replays to the recorded voltages."""
    text = script(SPUR + ELEMENTS[kind])
    results = run(tmp_path, text, duration="45min", events=[fault("15min", "15min", line="spur")])
    circuit = plain(text)
    assert recorded_pu(results, results.times[0]) == pytest.approx(live_pu(circuit), abs=1e-5)
    feed = results.sources.iloc[0]
    assert complex(feed.p_mw, feed.q_mvar) == pytest.approx(
        -drawn_kva(circuit, "vsource.source").sum() / 1e3, abs=1e-4
    )
    assert served(results, 1) == {"mid"}
    assert not any(node.startswith("end.") for node in live_pu(replayed(results, text, 1)))
    for step in (0, 2):
        replayed(results, text, step)
    assert results.steps.served_mw[2] == pytest.approx(results.steps.served_mw[0], rel=1e-3)


def test_currents_and_unbalance_are_those_of_opendss(tmp_path):
    text = script(SPUR + ELEMENTS["laterals"])
    results, circuit = run(tmp_path, text, duration="15min"), plain(text)
    circuit.SetActiveElement("line.spur")
    amps = circuit.ActiveCktElement.CurrentsMagAng[:6:2]
    spur = results.branch_phases.set_index("name").loc["spur"]
    assert [spur.i_a_ka, spur.i_b_ka, spur.i_c_ka] == pytest.approx(amps / 1e3, abs=1e-6)
    loading = results.branches.set_index("name").loading_percent["spur"]
    assert loading == pytest.approx(amps.max() / 300 * 100, rel=1e-3)
    _, positive, negative = circuit.Buses["end"].SeqVoltages
    at_end = results.bus_phases.set_index("name").unbalance_percent["end"]
    assert at_end == pytest.approx(100 * negative / positive, abs=1e-4)
    assert results.summary["max_unbalance_percent"] == pytest.approx(at_end)


def test_a_generator_of_model_3_holds_its_voltage_within_its_q_limits(tmp_path):
    def with_range(kvar):
        unit = f"new generator.g bus1=end kv=12.47 kw=200 model=3 vpu=1.02 maxkvar={kvar} minkvar=0"
        results = run(tmp_path, text := script(SPUR + unit), duration="15min")
        replayed(results, text)
        return results.buses.set_index("name").vm_pu["end"], results.sources.q_mvar.iloc[-1]

    assert with_range(2000)[0] == pytest.approx(1.02, abs=1e-5)
    vm_pu, q_mvar = with_range(50)
    assert vm_pu < 1.019
    assert q_mvar == pytest.approx(0.05, abs=1e-5)


def test_a_feeder_needs_no_voltage_bases():
    text = script(SPUR + ELEMENTS["delta to wye"])
    stated, bare = (plant_on(each).observe().flow for each in (text, text.replace(BASES, "")))
    assert bare.phase_vm_pu == pytest.approx(stated.phase_vm_pu, abs=1e-6)


SHAPES = """
new loadshape.day npts=6 interval=4 mult=[0.4 0.6 1 1.2 0.9 0.5] qmult=[0.2 0.5 1 1.5 1 0.4]
new loadshape.kw npts=3 interval=8 mult=[120 340 210] useactual=yes
new loadshape.uneven npts=4 hour=[0 7 18 24] mult=[0.3 1 0.7 0.3]
new loadshape.sun npts=6 interval=4 mult=[0 0.4 1 0.5 0.05 0]
new load.day bus1=end kv=12.47 kw=400 pf=0.9 daily=day
new load.kw phases=1 bus1=end.2 kv=7.2 kw=1 pf=0.9 daily=kw
new load.uneven phases=1 bus1=end.3 kv=7.2 kw=200 daily=uneven
new load.fixed bus1=end kv=12.47 kw=100 daily=day status=fixed
new generator.g bus1=end kv=12.47 kw=150 daily=day
new pvsystem.pv bus1=end kv=12.47 pmpp=300 kva=280 daily=sun
"""


def test_load_shapes_play_as_in_the_daily_mode(tmp_path):
    text = script(SPUR + SHAPES)
    results = run(tmp_path, text, start="2026-06-01 03:00", step="3h", duration="30h")
    circuit = plain(text, "set mode=daily stepsize=3h number=1")
    for time in results.times:
        circuit.Solution.Solve()
        assert recorded_pu(results, time) == pytest.approx(live_pu(circuit), abs=1e-5), time


def test_shapes_give_way_to_the_scenario(tmp_path):
    text = script(SPUR + SHAPES)
    (profile := tmp_path / "load.csv").write_text("time,load.DAY.p_mw\n0,0.123\n1800,0.123\n")
    own = run(tmp_path, text, profiles=str(profile)).loads.groupby("name").demand_mw.first()
    assert (own["day"], own["kw"]) == pytest.approx((0.123, 0.21))
    results = run(tmp_path, text, load_shapes="none")
    assert recorded_pu(results, results.times[1]) == pytest.approx(live_pu(plain(text)), abs=1e-5)


def test_a_regulator_follows_the_load_from_step_to_step(tmp_path):
    shape = "\nnew loadshape.s npts=4 interval=6 mult=[0.2 1.4 2 0.6]\nedit load.b daily=s"
    text = script(SPUR + ELEMENTS["a regulator"] + shape)
    results = run(tmp_path, text, "none", start="2026-06-01 06:00", step="6h", duration="24h")
    circuit, taps = plain(text, "set mode=daily stepsize=6h number=1 controlmode=static"), []
    for _ in results.times:
        circuit.Solution.Solve()
        taps += [control.TapNumber for control in circuit.RegControls]
    assert results.positions.position.tolist() == taps
    assert np.ptp(taps) > 3


def test_a_control_that_we_do_not_run_is_named():
    text = script("""
        new pvsystem.pv bus1=mid kv=12.47 pmpp=300 kva=400
        new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
        new invcontrol.smart mode=voltvar vvc_curve1=vv""")
    with pytest.warns(InputWarning, match=r"line 13: invcontrol\.smart acts only"):
        flow = plant_on(text).observe().flow
    made_mva = -drawn_kva(plain(text), "pvsystem.pv").sum() / 1e3
    assert made_mva.imag < -0.07
    # The control stops within its own tolerance, a little further on with each solve.
    assert flow.infeed_mva == pytest.approx([made_mva], abs=2e-3)


@pytest.mark.parametrize("where", ["bus1=mdi kv=12.47", "phases=1 bus1=c.2 kv=7.2"])
def test_a_load_that_nothing_leads_to_is_named_and_stays_dark(where, tmp_path):
    text = script(f"{SPUR}{ELEMENTS['laterals']}\nnew load.stray {where} kw=100")
    with pytest.warns(InputWarning, match=r"line 17: no line or transformer leads to load\.stray"):
        results = run(tmp_path, text, duration="15min")
    assert served(results) == {"mid", "b", "c"}
    assert recorded_pu(results, results.times[0]) == pytest.approx(live_pu(plain(text)), abs=1e-5)


def test_an_opened_load_is_left_out(tmp_path):
    results = run(tmp_path, script("new load.off bus1=mid kv=12.47 kw=500\nopen load.off 1"))
    assert results.steps.demand_mw.tolist() == pytest.approx([0.6, 0.6], abs=1e-4)


def test_an_idling_store_gains_no_charge(tmp_path):
    text = script("new storage.s bus1=mid kv=12.47 kwrated=500 kwhrated=1000 %stored=50")
    results = run(tmp_path, text, sources=[{"storage": "s"}], step="12h", duration="48h")
    assert results.sources.stored_mwh.dropna().tolist() == pytest.approx([0.5] * 4)
