"""The same script, run on mosaik-pandapower-2 and on our grid."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks
from pandapower.control import DiscreteTapControl
from pandapower.io_utils import to_dict_of_dfs

from mosaik_dcop.errors import InputError
from tests.plant.nets import feeder
from tests.simulators.worlds import OURS, THEIRS, Setup, assert_same, small_net

OUTPUTS = {
    "Bus": ("P[MW]", "Q[MVar]", "Vm[pu]", "Va[deg]"),
    "Load": ("P[MW]", "Q[MVar]"),
    "StaticGen": ("P[MW]", "Q[MVar]"),
    "Gen": ("P[MW]", "Q[MVar]", "Vm[pu]", "Va[deg]"),
    "ExternalGrid": ("P[MW]", "Q[MVar]"),
    "Line": ("I[kA]", "loading[%]"),
}
BUS_INPUTS = ("P_gen[MW]", "Q_gen[MVar]", "P_load[MW]", "Q_load[MVar]")


@pytest.fixture(autouse=True)
def _adapter_without_numba(monkeypatch):
    """Compiling would take longer than all these tests."""
    monkeypatch.setattr(pp, "NUMBA_INSTALLED", False)
    monkeypatch.setattr(pp.auxiliary, "NUMBA_INSTALLED", False)


def compare(script=lambda setup: None, steps=3, start=None, **grid):
    results = []
    for simulator in (OURS, THEIRS):
        setup = Setup(simulator, start, **copy.deepcopy(grid))
        script(setup)
        for child in setup.grid.children:
            if child.type in OUTPUTS:
                setup.watch(child.eid, *OUTPUTS[child.type])
        results.append(setup.run(steps))
    assert_same(*results)
    return results[0]


def random_inputs(setup, size_mw):
    """Twelve senders on four buses, so that some share an attribute."""
    random = np.random.default_rng(0)
    buses = random.choice([e.eid for e in setup.grid.children if e.type == "Bus"], 4)
    for _ in range(12):
        values = (random.random(3) * size_mw).tolist()
        setup.send(str(random.choice(buses)), str(random.choice(BUS_INPUTS)), values)


@pytest.mark.parametrize(
    ("function", "size_mw"),
    [
        ("case33bw", 0.1),
        pytest.param("mv_oberrhein", 0.3, marks=pytest.mark.slow),
        pytest.param("example_multivoltage", 0.005, marks=pytest.mark.slow),
        pytest.param("case14", 5, marks=pytest.mark.slow),
    ],
)
def test_every_output_equals_the_adapters(function, size_mw):
    net = getattr(networks, function)()
    compare(functools.partial(random_inputs, size_mw=size_mw), net=net)


@pytest.mark.slow
def test_simbench_profiles_equal_the_adapters(monkeypatch):
    # At 0.4 kV, pandapower's default tolerance leaves the adapter's own loadings 5e-6 % off.
    monkeypatch.setattr(pp, "runpp", functools.partial(pp.runpp, tolerance_mva=1e-11))
    seen = compare(  # the year's first sunshine comes in step 129
        functools.partial(random_inputs, size_mw=0.002), steps=136, simbench="1-LV-rural1--2-sw"
    )
    assert len(set(seen["Load-0", "P[MW]"])) > 10
    assert max(seen["StaticGen-0", "P[MW]"]) > 0


def odd_net():
    """Dark buses, open ends, and one of each element that a bus's power includes."""
    net = feeder((1, 1, 1, 1, 1), switches=[(3, 4)])
    net.switch.closed = False
    line = functools.partial(pp.create_line_from_parameters, net, length_km=1, max_i_ka=0.4)
    line = functools.partial(line, r_ohm_per_km=0.4, x_ohm_per_km=0.3, c_nf_per_km=200)
    line(0, 2, in_service=False), line(0, 4, in_service=False)
    pp.create_switch(net, 0, line(0, 3, in_service=False), "l", closed=False)
    pp.create_switches(net, [0, 2], [line(0, 2)] * 2, "l", closed=False)
    line(1, absent := pp.create_bus(net, 20, in_service=False))
    pp.create_load(net, absent, 1), pp.create_ext_grid(net, absent)
    pp.create_switch(net, 2, fused := pp.create_bus(net, 20), "b")
    pp.create_gens(net, [4, 1, 3], 0.5, in_service=[True, False, True])
    pp.create_sgens(net, [4, 1], 0.3, scaling=0.5), pp.create_storage(net, 2, 0.2, 1)
    pp.create_shunts(net, [4, 2, fused], 0.2), pp.create_ward(net, fused, 0.1, 0.1, 0.2, 0.1)
    pp.create_motor(net, 1, 0.1, 0.9), pp.create_xward(net, 2, 0.1, 0, 0.1, 0, 5, 20, 1.0)
    return net


def test_dark_and_odd_elements_equal_the_adapters():
    seen = compare(lambda setup: setup.send("Bus-5", "P_load[MW]", [1.0]), net=odd_net())
    assert np.isnan(seen["Bus-5", "Vm[pu]"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("device", ["dcline", "svc", "tap controller"])
def test_nets_with_devices_equal_the_adapters(device):
    net = networks.simple_four_bus_system() if device == "tap controller" else small_net()
    pp.set_user_pf_options(net, tolerance_mva=1e-11)  # else the adapter is too coarse for 0.4 kV
    if device == "dcline":
        pp.create_dcline(net, 1, 4, 0.5, 1.0, 0.01, 0.998, 0.995)
    elif device == "svc":
        pp.create_svc(net, 3, 100, -1000, 0.992, 120)
    else:
        DiscreteTapControl(net, 0, 1.02, 1.05)  # which the adapter does not run
    compare(lambda setup: setup.send("Bus-3", "P_gen[MW]", [0.0, 0.01]), steps=2, net=net)


def test_controlled_gens_equal_the_adapters():
    def script(setup):
        for number, gen in enumerate(setup.simulator.ControlledGen.create(2, bus=4)):
            assert gen.eid == f"ControlledGen-{number + 1}"
            setup.entities[gen.eid] = gen
            setup.send(gen.eid, "P[MW]", [0.2, 0.6, 0.1])
        setup.send("ControlledGen-0", "P[MW]", [0.3, 0.4])

    net = small_net()
    pp.create_gen(net, 2, 1.0, vm_pu=0.999, scaling=0.5)
    assert compare(script, net=net)["Gen-0", "P[MW]"] == pytest.approx([0.15, 0.2, 0.2])


@pytest.mark.parametrize("step_size", [None, 300, 1800])
def test_other_step_sizes_equal_the_adapters(step_size):
    def script(setup):
        events = setup.world.start("Sender", events=step_size is None)
        setup.world.set_initial_event("Sender-0")
        setup.send("Bus-2", "P_load[MW]", [0.5, ..., 1.5] if step_size is None else [1, 2], events)
        setup.send("Bus-3", "P_gen[MW]", [..., ..., ..., 2.0] if step_size is None else [1], events)

    seen = compare(script, steps=4, start={"step_size": step_size}, net=small_net())
    assert len(seen["Bus-2", "P[MW]"]) == {None: 3, 300: 12, 1800: 2}[step_size]


def test_a_time_shifted_voltage_controller_equals_the_adapters():
    def script(setup):
        droop = setup.send(
            "Bus-4",
            "Q_gen[MVar]",
            [lambda vm_pu: 100 * (1 - vm_pu)],
            time_shifted=True,
            initial_data={"value": 0.0},
        )
        setup.world.connect(setup.entities["Bus-4"], droop, ("Vm[pu]", "feedback"))

    assert len(set(compare(script, net=small_net())["Bus-4", "Vm[pu]"])) == 3


def test_entities_keep_their_ids_order_relations_and_extra_info():
    net = odd_net()
    net.load["profile"], net.bus["name"] = "H0", [f"bus {k}" for k in net.bus.index]
    ours, theirs = (Setup(each, net=copy.deepcopy(net)) for each in (OURS, THEIRS))
    with ours.world, theirs.world:
        count, extra = len(theirs.grid.children), ours.simulator.get_extra_info()
        for one, other in zip(ours.grid.children[:count], theirs.grid.children, strict=True):
            assert (one.eid, one.type, one.extra_info) == (other.eid, other.type, other.extra_info)
            assert extra[one.eid] == other.extra_info
            assert other.model_mock.input_attrs <= one.model_mock.input_attrs
        graph = theirs.world.entity_graph
        assert set(map(frozenset, ours.world.entity_graph.subgraph(graph).edges)) == set(
            map(frozenset, graph.edges)
        )


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["json", "xlsx", "network_function"])
def test_each_way_to_name_a_grid(origin, tmp_path):
    if origin == "network_function":
        grid = {origin: "create_cigre_network_mv", "params": {"with_der": "pv_wind"}}
    elif origin == "json":
        pp.to_json(small_net(), (grid := {origin: str(tmp_path / "grid.json")})[origin])
    else:
        with pd.ExcelWriter((grid := {origin: str(tmp_path / "grid.xlsx")})[origin]) as writer:
            for name, table in to_dict_of_dfs(small_net(), include_empty_tables=False).items():
                table.to_excel(writer, sheet_name=name)
    compare(steps=1, **grid)


@pytest.mark.slow
def test_changes_to_the_net_count_before_and_during_the_run():
    def script(setup):
        net = setup.simulator.get_net()
        net.line.loc[0, "length_km"] = 3.0
        setup.simulator.disable_elements(["Load-0", "Load-1"])
        setup.simulator.enable_elements(["Load-1"])

        def change(table, row, column, value):
            def send():
                net[table].loc[row, column] = value
                return 0.1

            return send

        def follow_last_voltage():
            return float(net.res_bus.vm_pu[2])

        def add_load():
            return float(pp.create_load(net, 3, 0.4) > 0)

        changes = [
            0.0,
            change("load", 2, "p_mw", 2.0),
            change("load", 0, "in_service", True),
            follow_last_voltage,
            change("switch", 0, "closed", False),
            change("line", 1, "r_ohm_per_km", 0.9),
            add_load,
        ]
        setup.send("Bus-1", "P_load[MW]", changes)

    seen = compare(script, steps=7, net=feeder(switches=[(3, 4)]))
    assert np.isnan(seen["Bus-4", "Vm[pu]"]).tolist() == [False] * 4 + [True] * 3


@pytest.mark.slow
def test_the_net_holds_all_results_after_the_run():
    nets = []
    for simulator in (OURS, THEIRS):
        setup = Setup(simulator, net=networks.example_simple())
        nets.append(setup.simulator.get_net())
        setup.send("Bus-6", "P_load[MW]", [1.0, 2.0])
        setup.run(2)
    ours, theirs = nets
    for table in ("res_bus", "res_line", "res_trafo", "res_gen", "res_shunt", "res_ext_grid"):
        pd.testing.assert_frame_equal(ours[table], theirs[table], atol=1e-6, check_like=True)
    pp.runpp(ours, numba=False)
    assert ours.res_bus.vm_pu.tolist() == pytest.approx(theirs.res_bus.vm_pu.tolist(), abs=1e-6)


def test_a_net_can_serve_a_second_world():
    net, runs = small_net(), []
    for load_mw in (2.0, 0.5):
        setup = Setup(net=net)
        setup.simulator.get_net()
        setup.send("Bus-2", "P_load[MW]", [load_mw])
        setup.watch("Bus-2", "P[MW]")
        runs += setup.run(1)["Bus-2", "P[MW]"]
    assert runs == pytest.approx([3.0, 1.5])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "exactly one of net, json"),
        ({"json": "a.json", "simbench": "x"}, "not json and simbench"),
        ({"net": {"bus": 1}}, "not a pandapower net"),
        ({"network_function": "case33"}, "Did you mean 'case33bw'"),
        ({"grid": "pandapower:case9", "settings": {"limit": {}}}, "Did you mean 'limits'"),
        ({"start": {"step_size": 0.5}}, "not a whole number"),
        ({"start": {"on_divergence": "rise"}}, "Did you mean 'raise'"),
    ],
)
def test_bad_parameters_are_named(grid, message):
    with pytest.raises(InputError, match=message):
        Setup(**grid)


def test_only_loads_and_generators_can_be_disabled():
    setup = Setup(net=small_net())
    with setup.world, pytest.raises(ValueError, match="a Line cannot be disabled"):
        setup.simulator.disable_elements(["Line-0"])
