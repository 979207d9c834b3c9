"""Ties, islands and limits on one phase. Plain OpenDSS judges every plan."""

from dataclasses import replace

import numpy as np
import pytest

from mosaik_dcop import InputWarning
from tests.plant.backends.opendss.feeders import (
    drawn_kva,
    live_pu,
    plant_on,
    replayed,
    run,
    script,
    served,
)
from tests.plant.nets import fault

METHODS = ("islanding", "restoration", "formation", "partitioning", "greedy", "combined")
pytestmark = pytest.mark.filterwarnings("ignore:dispatch. no cost is given")
BAND = {"vm_min_pu": 0.95, "vm_max_pu": 1.06}
SPUR_DOWN = {"events": [fault("15min", line="spur")], "limits": BAND}
NO_GRID = {"events": [fault("15min", ext_grid=0)], "limits": BAND}
SPUR = """
new line.fuse bus1=mid bus2=start switch=yes
new line.spur bus1=start bus2=gate linecode=three length=1 units=km
new line.gate bus1=gate bus2=far switch=yes
"""
TIES = {
    "opened": "new line.tie bus1=mid bus2=far switch=yes\nopen line.tie",
    "opened at its far end": "new line.tie bus1=mid bus2=far switch=yes\nopen line.tie term=2",
    "opened at both ends": "new line.tie bus1=mid bus2=far\nopen line.tie 1\nopen line.tie 2",
    "disabled": "new line.tie bus1=mid bus2=far switch=yes enabled=no",
    "to a dummy bus": "new line.tie bus1=mid bus2=far_OPEN switch=yes",
    "by a switch control": "new line.tie bus1=mid bus2=far switch=yes\n"
    "new swtcontrol.tie switchedobj=line.tie normal=open state=open",
    "as three poles": "".join(
        f"new line.tie{k} phases=1 bus1=mid.{k} bus2=far.{k} switch=yes\nopen line.tie{k}\n"
        for k in (1, 2, 3)
    ),
}


def houses(bus, *kw_by_phase):
    """Loads a0, a1, ..., b0, ... of constant power."""
    return "".join(
        f"\nnew load.{'abc'[phase]}{k} phases=1 bus1={bus}.{phase + 1} kv=7.2 kw={kw} pf=0.95 "
        "vminpu=0.7"
        for phase, loads_kw in enumerate(kw_by_phase)
        for k, kw in enumerate(loads_kw)
    )


def long_way_round(km, amps=300):
    return f"""{SPUR}
        new line.detour bus1=mid bus2=back linecode=three length={km} units=km normamps={amps}
        new line.tie bus1=back bus2=far switch=yes
        open line.tie"""


def with_tie_closed(plant):
    closed = ~np.isin(plant.model.switches.name, ["fuse", "gate"])
    return plant.observe(replace(plant.model.normal, switch_closed=closed))


@pytest.mark.parametrize("form", TIES)
def test_a_tie_restores_however_it_is_written(form, tmp_path):
    text = script(SPUR + TIES[form] + houses("far", [90], [60], [70]))
    results = run(tmp_path, text, **SPUR_DOWN)
    assert served(results) == {"mid", "a0", "b0", "c0"}
    assert abs(drawn_kva(replayed(results, text, 0), "line.spur").sum()) > 220
    nodes = live_pu(replayed(results, text))
    assert {"far.1", "far.2", "far.3"} <= nodes.keys()
    assert "start.1" not in nodes


def test_a_balanced_view_accepts_a_plan_that_one_phase_rejects():
    """The same 900 kW at the end of the same tie: spread evenly, and all on phase a."""
    even, uneven = (
        with_tie_closed(plant_on(script(long_way_round(7) + houses("far", *kw)), limits=BAND))
        for kw in (([300], [300], [300]), ([900], [], []))
    )
    assert even.accepted
    assert np.nanmin(uneven.flow.vm_pu) > 0.97
    worst = min(uneven.objections, key=lambda each: each.value if "under" in each.kind else 9)
    assert (worst.kind, worst.phase) == ("undervoltage", "a")
    assert worst.value < 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("km", "amps"), [(7, 300), (0.5, 60)], ids=["voltage", "current"])
def test_load_is_shed_on_the_phase_that_is_over(method, km, amps, tmp_path):
    text = script(long_way_round(km, amps) + houses("far", [120] * 7, [100], [100]))
    results = run(tmp_path, text, method, **SPUR_DOWN)
    circuit = replayed(results, text)
    assert min(live_pu(circuit).values()) >= 0.95
    circuit.SetActiveElement("line.detour")
    assert circuit.ActiveCktElement.CurrentsMagAng[::2].max() <= amps
    on = served(results)
    assert {"mid", "b0", "c0"} <= on
    assert len(on) - 3 in ((2, 3) if method == "greedy" else (3,))


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_standby_unit_is_started_where_only_one_phase_needs_it(method, tmp_path):
    text = script(long_way_round(0.5, 60) + houses("far", [120] * 5, [100], [100]))
    unit = {"bus": "far", "p_max_mw": 0.9, "q_max_mvar": 0.5}
    results = run(tmp_path, text, method, sources=[unit], **SPUR_DOWN)
    assert len(served(results)) == 8
    replayed(results, text)


@pytest.mark.parametrize("method", METHODS)
def test_a_source_keeps_its_rating_on_each_phase(method, tmp_path):
    """All 1,000 kW would fit its 1.2 MW, but a phase may carry only 500 kVA."""
    text = script("edit load.mid kw=0" + houses("mid", [100] * 8, [100], [100]))
    unit = {"name": "Diesel", "bus": "MID", "p_max_mw": 1.2, "q_max_mvar": 0.9}
    results = run(tmp_path, text, method, sources=[unit], **NO_GRID)
    made_kva = abs(drawn_kva(replayed(results, text), "vsource.diesel"))
    assert made_kva.max() <= 500
    assert {"b0", "c0"} <= served(results)
    assert results.steps.served_mw.iloc[-1] == pytest.approx(0.6)


@pytest.mark.parametrize("method", METHODS)
def test_a_tie_of_one_phase_feeds_its_lateral_and_no_more(method, tmp_path):
    text = script(f"""{SPUR}
        new load.pump bus1=far kv=12.47 kw=200
        new line.cutout phases=1 bus1=far.2 bus2=lane.2 switch=yes
        new load.farm phases=1 bus1=lane.2 kv=7.2 kw=50
        new line.tie phases=1 bus1=mid.2 bus2=lane.2 switch=yes
        open line.tie""")
    results = run(tmp_path, text, method, **SPUR_DOWN)
    assert served(results) == {"mid", "farm"}
    assert "far.2" not in live_pu(replayed(results, text))


def test_the_grid_rejects_a_section_that_has_one_of_its_phases():
    tie = "new line.tie phases=1 bus1=mid.2 bus2=far.2 switch=yes\nopen line.tie\n"
    loads = "new load.pump bus1=far kv=12.47 kw=200" + houses("far", [], [50])
    seen = with_tie_closed(plant_on(script(SPUR + tie + loads)))
    assert [each.kind for each in seen.objections] == ["open_phase"]
    assert seen.flow.load_mva.real.round(3).tolist() == [0.6, 0, 0.05]


BEHIND_DELTA = """
new line.plant bus1=mid bus2=yard length=0.1
new transformer.t buses=[yard low] conns=[{} wye] kvs=[12.47 0.48] kvas=[2000 2000] xhl=3
new line.main bus1=low bus2=hall switch=yes normamps=2000
new load.works bus1=hall kv=0.48 kw=100
"""
ON_THE_LOW_SIDE = [{"name": "unit", "bus": "hall", "p_max_mw": 1.5}]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("winding", "on"), [("wye", {"works", "mid"}), ("delta", {"works"})])
def test_an_island_reaches_only_as_far_as_its_ground(method, winding, on, tmp_path):
    text = script(BEHIND_DELTA.format(winding))
    results = run(tmp_path, text, method, sources=ON_THE_LOW_SIDE, **NO_GRID)
    assert served(results) == on
    replayed(results, text)


def test_a_source_whose_own_zone_would_have_no_ground_is_named():
    text = script(BEHIND_DELTA.format("delta").replace("switch=yes", "length=0.01"))
    with pytest.warns(InputWarning, match="unit cannot form an island"):
        plant_on(text, sources=ON_THE_LOW_SIDE)


@pytest.mark.parametrize("method", METHODS)
def test_the_limit_on_unbalance_holds(method, tmp_path):
    text = script(long_way_round(4) + houses("far", [100] * 5, [50], [50]))
    keys = SPUR_DOWN | {"limits": {"vm_min_pu": 0.9, "vm_max_pu": 1.1}}
    assert len(served(run(tmp_path, text, method, **keys))) == 8
    keys["limits"]["max_unbalance_percent"] = 1.2
    results = run(tmp_path, text, method, **keys)
    _, positive, negative = replayed(results, text).Buses["far"].SeqVoltages
    assert 0.5 < 100 * negative / positive <= 1.2


REGULATED = f"""{SPUR}
new transformer.reg buses=[far upper] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=126 band=1 ptratio=60
new load.far bus1=far kv=12.47 kw=300
new line.tie bus1=mid bus2=upper switch=yes
open line.tie
"""


def test_a_regulator_that_is_fed_from_behind_goes_to_neutral(tmp_path):
    keys = {"duration": "45min", "events": [fault("15min", "15min", line="spur")], "limits": BAND}
    results = run(tmp_path, text := script(REGULATED), **keys)
    healthy, back_fed, repaired = results.positions.position
    assert healthy > 3
    assert back_fed == 0
    assert abs(repaired - healthy) <= 1
    assert served(results, 1) == {"mid", "far"}
    replayed(results, text, 1)


def test_a_dark_regulator_and_a_trial_leave_the_tap_where_it_was():
    plant = plant_on(script(REGULATED))
    before = plant.observe().flow
    dark = plant.observe(replace(plant.model.normal, switch_closed=np.array([1, 0, 0, 0], bool)))
    with_tie_closed(plant)
    after = plant.observe(replace(plant.model.normal, load_share=np.array([1, 0.9999]))).flow
    for flow in (dark.flow, after):
        assert flow.devices.control_pos == before.devices.control_pos


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_plan_sets_a_tap_where_that_serves_more(method, tmp_path):
    """The regulator holds its own bus at 1 pu, and knows nothing of the long tie behind it."""
    text = script(f"""{SPUR}
        new transformer.reg buses=[mid upper] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
        new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60
        new line.detour bus1=upper bus2=back linecode=three length=14 units=km
        new line.tie bus1=back bus2=far switch=yes
        open line.tie{houses("far", *[[200, 200, 150]] * 3)}""")
    results = run(tmp_path, text, method, **SPUR_DOWN)
    assert len(served(results)) == 10
    assert results.positions.held.tolist() == [False, True]
    assert min(live_pu(replayed(results, text)).values()) >= 0.95
    assert len(served(run(tmp_path, text, "greedy", **SPUR_DOWN))) < 9


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_plan_switches_off_a_capacitor_that_an_island_cannot_bear(method, tmp_path):
    text = script("new capacitor.c bus1=mid kv=12.47 kvar=1200")
    unit = {"name": "unit", "bus": "mid", "p_max_mw": 0.8, "q_max_mvar": 0.3}
    results = run(tmp_path, text, method, sources=[unit], **NO_GRID)
    assert results.positions.position.tolist() == [1, 0]
    assert served(results) == {"mid"}
    assert abs(drawn_kva(replayed(results, text), "vsource.unit").sum().imag) <= 300


CENTRE_TAP = """
new transformer.lights phases=1 windings=3 buses=[far.1 low.1.0 low.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
"""
HOME = f"""{SPUR}{CENTRE_TAP}
new line.meter phases=2 bus1=low.1.2 bus2=house.1.2 switch=yes
new load.house phases=1 bus1=house.1.2 kv=0.24 kw=4
new storage.wall phases=1 bus1=house.1.2 kv=0.24 kwrated=7 kva=8 kwhrated=13
"""
DISPLACED = {
    "a high leg": f"""{CENTRE_TAP}
        new transformer.power phases=1 buses=[far.2 low.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
        new load.works bus1=low conn=delta kv=0.24 kw=20""",
    "a floating delta": """
        new transformer.t1 phases=1 buses=[far.1 low.1.2] kvs=[7.2 0.48] kvas=[100 100]
        new transformer.t2 phases=1 buses=[far.2 low.2.3] kvs=[7.2 0.48] kvas=[100 100]
        new load.works bus1=low conn=delta kv=0.48 kw=80""",
    "a level with no base": """
        new transformer.t buses=[far low] conns=[delta wye] kvs=[12.47 0.6] kvas=[500 500]
        new load.works bus1=low kv=0.6 kw=80""",
}


@pytest.mark.parametrize("kind", DISPLACED)
def test_a_bus_whose_sound_voltage_is_not_1_pu_sheds_nothing(kind, tmp_path):
    text = script(long_way_round(2) + DISPLACED[kind] + houses("far", [200], [100], [100]))
    with pytest.warns(InputWarning, match="voltage to ground at low is far from its base"):
        results = run(tmp_path, text, **SPUR_DOWN)
    assert served(results) == {"mid", "works", "a0", "b0", "c0"}
    assert results.violations.empty


@pytest.mark.parametrize("method", METHODS)
def test_a_home_battery_across_both_legs_carries_its_house(method, tmp_path):
    text = script(HOME)
    results = run(tmp_path, text, method, sources=[{"storage": "wall"}], **NO_GRID)
    assert served(results) == {"house"}
    replayed(results, text)


def test_a_store_in_wye_charges_behind_a_delta_winding():
    text = script("""
        new transformer.t buses=[mid low] conns=[wye delta] kvs=[12.47 0.48] kvas=[750 750] xhl=6
        new storage.s bus1=low kv=0.48 kwrated=250 kva=250 kwhrated=500 %stored=50 kw=150""")
    plant = plant_on(text + houses("mid", [1e-3]), sources=[{"storage": "s"}])
    plant.inputs.sent("load", "scaling")[:] = 1, 4e5  # with so much on one phase, wye diverges
    plant.begin_step(900)
    plan = replace(plant.model.normal, source_p_mw=np.array([np.nan, -0.24]))
    flow = plant.observe(plan).flow
    assert flow.source_mva[1].real == pytest.approx(-0.24, abs=1e-4)
    assert flow.phase_vm_pu[-1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("trial", ["fed from behind", "power flows back"])
def test_a_trial_does_not_leave_a_regulator_in_its_reverse_mode(trial):
    """The 30 kW that flow forwards are too few to bring it back."""
    text = script(f"""{REGULATED}
        edit regcontrol.reg reversible=yes revvreg=126 revband=1 revthreshold=100
        new load.upper bus1=upper kv=12.47 kw=30""")
    plant = plant_on(text, sources=[{"bus": "upper", "p_max_mw": 1}])
    normal, before = plant.model.normal, plant.observe().flow.devices.control_pos
    if trial == "fed from behind":
        with_tie_closed(plant)
    else:
        feeds = {"source_mode": np.array([2, 1], np.int8), "source_p_mw": np.array([np.nan, 0.6])}
        plant.observe(replace(normal, **feeds))
    after = plant.observe(replace(normal, load_share=np.array([1, 1, 0.99]))).flow
    assert after.devices.control_pos == before
