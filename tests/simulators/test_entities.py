"""What our grid has and mosaik-pandapower-2 lacks."""

import copy

import numpy as np
import pandapower as pp
import pytest

from mosaik_dcop.errors import InputError, MosaikDcopError
from tests.simulators.worlds import Setup, small_net


def test_transformers_storage_and_switches_equal_pandapower():
    net = small_net(switches=((3, 3),))
    top, high, low = pp.create_buses(net, 3, [380, 110, 10])
    net.ext_grid["bus"] = top
    pp.create_transformer(net, top, high, "160 MVA 380/110 kV")
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_storage(net, 2, 0.0, 5), pp.create_load(net, low, 3.0)
    setup = Setup(net=copy.deepcopy(net))
    setup.send("Storage-0", "P[MW]", [0.5, -0.8])
    setup.send("Switch-0", "closed", [True, False])
    results = {
        ("Transformer-0", "P_hv[MW]"): ("res_trafo", "p_hv_mw"),
        ("Transformer-0", "Q_lv[MVar]"): ("res_trafo", "q_lv_mvar"),
        ("Transformer-0", "loading[%]"): ("res_trafo", "loading_percent"),
        ("Transformer3W-0", "loading[%]"): ("res_trafo3w", "loading_percent"),
        ("Line-0", "P_to[MW]"): ("res_line", "p_to_mw"),
        ("Storage-0", "P[MW]"): ("res_storage", "p_mw"),
        ("Switch-0", "closed"): ("switch", "closed"),
    }
    for watched in results:
        setup.watch(*watched)
    seen = setup.run(2)
    for step, (p_mw, closed) in enumerate([(0.5, True), (-0.8, False)]):
        net.storage["p_mw"], net.switch["closed"] = p_mw, closed
        pp.runpp(net, numba=False)
        for watched, (table, column) in results.items():
            assert seen[watched][step] == pytest.approx(net[table].at[0, column].item(), abs=1e-6)


@pytest.mark.parametrize(
    ("eid", "attribute", "values"),
    [
        ("Line-2", "fault", [False, True, False]),
        ("Bus-3", "fault", [0, 1, 0]),
        ("Grid", "faults", [[], ["Line-2"], []]),
        ("Line-2", "closed", [True, False, True]),
        ("ExternalGrid-0", "fault", [False, True, False]),
    ],
)
def test_power_sent_to_a_dark_bus_is_not_delivered(eid, attribute, values):
    setup = Setup(net=small_net())
    setup.send(eid, attribute, values)
    setup.send("Bus-4", "P_gen[MW]", [0.7])
    setup.send("Bus-4", "P_load[MW]", [0.2])
    setup.watch("Bus-4", "live", "served", "island", "P_gen[MW]", "P_load[MW]", "P[MW]", "f[Hz]")
    setup.watch("ExternalGrid-0", "P[MW]")
    seen = setup.run(3)
    assert seen["Bus-4", "live"] == [True, False, True]
    assert seen["Bus-4", "served"] == [1, 0, 1]
    assert seen["Bus-4", "island"] == ["Island-0", "", "Island-0"]
    assert seen["Bus-4", "P_gen[MW]"] == [0.7, 0, 0.7]
    assert seen["Bus-4", "P_load[MW]"] == [0.2, 0, 0.2]
    assert seen["Bus-4", "P[MW]"] == pytest.approx([0.5, 0, 0.5])
    assert seen["Bus-4", "f[Hz]"] == pytest.approx([50, np.nan, 50], nan_ok=True)
    left_mw = 0 if eid == "ExternalGrid-0" else 2
    assert seen["ExternalGrid-0", "P[MW]"] == pytest.approx([3.5, left_mw, 3.5], rel=0.01)


def test_a_fault_takes_its_zone_and_lasts_while_any_sender_says_so():
    setup = Setup(net=small_net(switches=((1, 1),)))
    setup.send("Line-3", "fault", [True, True, False])
    setup.send("Line-3", "fault", [False, True, True, False])
    for eid, attribute in (("Bus-1", "live"), ("Bus-2", "fault"), ("Switch-0", "closed")):
        setup.watch(eid, attribute)
    seen = setup.run(4)
    assert seen["Bus-1", "live"] == [True] * 4
    assert seen["Bus-2", "fault"] == [True, True, True, False]
    assert seen["Switch-0", "closed"] == [False, False, False, True]


@pytest.mark.filterwarnings("ignore:A connection between the non-persistent")
def test_a_fault_sent_once_as_an_event_holds_until_the_next():
    setup = Setup(net=small_net())
    hazard = setup.world.start("Sender", events=True)
    setup.world.set_initial_event("Sender-0")
    setup.send("Line-2", "fault", [..., True, ..., False], hazard)
    setup.watch("Bus-4", "live")
    assert setup.run(4)["Bus-4", "live"] == [True, False, False, True]


def test_a_tie_that_the_user_closes_feeds_the_dark_buses():
    setup = Setup(net=small_net(tie=True))
    setup.send("Line-1", "fault", [True])
    setup.send("Line-4", "closed", [False, True, False])
    setup.watch("Bus-2", "live")
    assert setup.run(3)["Bus-2", "live"] == [False, True, False]


def test_a_source_carries_its_island_at_the_frequency_of_its_droop():
    net = small_net()
    pp.create_gen(net, 4, 1.8, vm_pu=0.99, max_p_mw=4)
    settings = {"sources": [{"gen": 0, "droop": 0.04, "fuel_mwh": 10, "sn_mva": 4}]}
    setup = Setup(net=net, settings=settings)
    setup.send("Line-2", "fault", [False, True])
    setup.watch("Source-0", "mode", "P[MW]", "E[MWh]")
    setup.watch("Island-1", "live", "P_served[MW]", "f[Hz]", "f_min[Hz]", "rocof[Hz/s]")
    setup.watch("Bus-3", "island")
    seen = setup.run(2)
    assert seen["Source-0", "mode"] == ["following", "forming"]
    assert seen["Bus-3", "island"] == ["Island-0", "Island-1"]
    assert seen["Island-1", "live"] == [False, True]
    assert seen["Island-1", "P_served[MW]"] == [0, 2]
    assert seen["Source-0", "P[MW]"] == pytest.approx([1.8, 2], abs=0.005)
    assert seen["Source-0", "E[MWh]"] == pytest.approx([9.55, 9.05], abs=0.005)
    assert seen["Island-1", "f_min[Hz]"][1] < seen["Island-1", "f[Hz]"][1] <= 50
    # The swing equation: 0.2 MW lacking on 4 MVA with H = 5 s.
    assert seen["Island-1", "rocof[Hz/s]"][1] == pytest.approx(-50 * 0.05 / 10, rel=0.1)


def collapsing(**start):
    setup = Setup(start=start, net=small_net())
    setup.send("Bus-4", "P_load[MW]", [1.0, 5000.0, 5000.0, 1.0])
    setup.watch("Grid", "converged")
    setup.watch("Bus-4", "Vm[pu]")
    return setup


def test_a_divergence_warns_once_shows_in_an_attribute_and_passes():
    with pytest.warns(RuntimeWarning, match="diverges at time 900") as warned:
        seen = collapsing().run(4)
    assert sum("diverges" in str(each.message) for each in warned) == 1
    assert seen["Grid", "converged"] == [True, False, False, True]
    before, *during, after = seen["Bus-4", "Vm[pu]"]
    assert np.isnan(during).all()
    assert after == pytest.approx(before, abs=1e-9)


def test_a_divergence_ends_the_run_if_the_user_says_so():
    with pytest.raises(MosaikDcopError, match="Grid-0: the power flow diverges at time 900"):
        collapsing(on_divergence="raise").run(4)


@pytest.mark.parametrize(
    ("eid", "attribute", "good", "bad", "cause"),
    [
        ("Bus-2", "P_load[MW]", 1, float("nan"), "It takes a finite number"),
        ("Bus-2", "Q_gen[MVar]", np.float32(1), None, "It takes a finite number"),
        ("Bus-2", "P_gen[MW]", 1.0, "1.5", "It takes a finite number"),
        ("Line-1", "closed", "True", "open", "It takes True or False"),
        ("Line-1", "fault", False, float("nan"), "It takes True or False"),
        ("Grid", "faults", [], ["Line-17"], "There is no entity 'Line-17'. Did you mean 'Line-1'?"),
        ("Grid", "faults", [], ["Load-1"], "'Load-1' cannot have a fault"),
    ],
)
def test_a_bad_input_names_its_sender_attribute_and_time(eid, attribute, good, bad, cause):
    setup = Setup(net=small_net())
    setup.send(eid, attribute, [good])
    setup.send(eid, attribute, [good, bad])
    with pytest.raises(InputError) as error:
        setup.run(2)
    assert str(error.value).startswith(
        f"Sender-0.Series-1 sent {bad!r} to '{attribute}' of Grid-0.{eid} at time 900. {cause}"
    )


def test_false_from_mosaik_csv_opens_a_switch(tmp_path):
    rows = (f"2026-01-01 00:{15 * k:02}:00,{flag}" for k, flag in enumerate([True, False, True]))
    (tmp_path / "switch.csv").write_text("\n".join(["Time,closed", *rows]))
    setup = Setup(net=small_net(switches=((3, 3),)))
    table = setup.world.start("CSV", sim_start="2026-01-01", datafile=tmp_path / "switch.csv")
    setup.world.connect(rows := table.Data(), setup.entities["Switch-0"], "closed")
    setup.entities["Data_0"] = rows
    setup.watch("Data_0", "closed")
    setup.watch("Bus-4", "live")
    seen = setup.run(3)
    assert seen["Data_0", "closed"] == ["True", "False", "True"]
    assert seen["Bus-4", "live"] == [True, False, True]
