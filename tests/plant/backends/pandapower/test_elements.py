"""Elements beyond lines and loads, through a fault, and what becomes of every column."""

import copy
import importlib
import pkgutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import network_schema
from pandapower.network_structure import get_structure_dict

import mosaik_dcop
from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.pandapower import coverage
from tests.plant.nets import fault, plant_at_start
from tests.results.cases import feeder, run_case, write_scenario

TWO_STEPS = {"duration": "30min"}


def solved(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    return net


def columns_of_pandapower():
    """From an empty net, and from the schemas out of which pandapower makes its documentation."""
    found = {
        (table, column)
        for table, columns in get_structure_dict().items()
        if isinstance(columns, dict) and isinstance(feeder().get(table), pd.DataFrame)
        for column in columns
    }
    for module in pkgutil.iter_modules(network_schema.__path__):
        names = vars(importlib.import_module(f"{network_schema.__name__}.{module.name}"))
        for name, schema in names.items():
            if name.endswith("_schema") and hasattr(schema, "columns"):
                found |= {(name.removesuffix("_schema"), column) for column in schema.columns}
    return {each for each in found if not each[0].startswith(("res_", "_"))}


def test_every_column_of_pandapower_is_in_one_of_our_lists():
    listed = [
        (table, column)
        for lists in (coverage.MODELLED, coverage.FOR_OTHER_STUDIES)
        for table, columns in lists.items()
        for column in columns
    ]
    listed += [*coverage.WARNED_OF, *(each for each in coverage.REFUSED if each[1] != "*")]
    theirs = {
        (table, column)
        for table, column in columns_of_pandapower()
        if column not in coverage.LABELS and (table, "*") not in coverage.REFUSED
    }
    assert sorted(listed) == sorted(theirs)


def test_what_we_cannot_model_is_refused_or_warned_of_by_name():
    net = feeder()
    net.load["controllable"] = [False, True, False, False]
    with pytest.warns(InputWarning, match="controllable of load 1 is left out"):
        plant_at_start(net)
    net = feeder()
    net["fuel_cell"] = pd.DataFrame({"bus": [1], "in_service": [True]})
    with pytest.warns(InputWarning, match="the table 'fuel_cell' is left out"):
        plant_at_start(net)
    net.vsc_bipolar.loc[3, "in_service"] = True
    with pytest.raises(InputError, match="vsc_bipolar 3: pandapower's own power flow leaves it"):
        plant_at_start(net)
    net = feeder()
    pp.create_xward(net, 2, 0, 0, 0, 0, 1, 9, 1.0, slack_weight=1)
    pp.set_user_pf_options(net, distributed_slack=True)
    with pytest.raises(InputError, match="xward 0: it has a slack_weight"):
        plant_at_start(net)


def test_a_dc_line_stops_when_either_end_is_dark(tmp_path):
    net = feeder()
    far = pp.create_buses(net, 2, 20)
    pp.create_line_from_parameters(net, *far, 1, 0.4, 0.3, 0, 0.4)
    pp.create_ext_grid(net, far[0])
    pp.create_dcline(net, far[1], 4, 1.5, 0, 0.1, 1.0, 0.995)
    events = [fault("15min", "15min", ext_grid=1), fault("30min", line=3)]
    results = run_case(tmp_path, net, duration="45min", events=events)
    made_mw = results.sources.p_mw.to_numpy().reshape(3, 2)
    assert made_mw == pytest.approx(np.array([[2.6, 1.5], [4, 0], [3, 0]]), abs=0.05)
    assert not results.net_at(results.times[1]).dcline.in_service[0]


@pytest.mark.slow
def test_a_converter_forms_its_island_while_its_dc_grid_is_fed(tmp_path):
    net = feeder()
    island, dc_bus = pp.create_buses(net, 2, 20), [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_from_parameters(net, *island, 1, 0.4, 0.3, 0, 0.4)
    pp.create_load(net, island[1], 2.0)
    pp.create_line_dc_from_parameters(net, *dc_bus, 5, 0.1, 1)
    pp.create_vsc(net, 4, dc_bus[0], 0.1, 1, 0.1, 0, "q_mvar", 0, "vm_pu", 1.0)
    pp.create_vsc(net, island[0], dc_bus[1], 0.1, 1, 0.1, 0, "slack", 1.0, "p_mw", 0)
    keys = {"events": [fault("15min", "15min", line=3)], "duration": "45min"}
    results = run_case(tmp_path / "alone", net, **keys)
    assert results.steps.served_mw.tolist() == [6, 3, 6]
    assert results.sources.p_mw[0] == pytest.approx(solved(net).res_ext_grid.p_mw[0])
    standby = [{"bus": int(island[1]), "p_max_mw": 3}]
    results = run_case(tmp_path, net, "islanding", sources=standby, **keys)
    assert results.steps.served_mw.tolist() == [6, 5, 6]
    assert results.islands.source.tolist()[1::2] == ["vsc 1", "source 0", "vsc 1"]
    assert results.report().exists()


def with_motor():
    net = feeder()
    pp.create_motor(net, 4, 1.8, 0.8, efficiency_percent=90, name="pump")
    return net


def test_a_motor_is_demand_that_can_go_unserved(tmp_path):
    results = run_case(tmp_path, with_motor(), **TWO_STEPS, events=[fault("15min", line=3)])
    assert results.steps[["demand_mw", "served_mw"]].values.tolist() == [[6, 6], [6, 3]]
    assert results.load_metrics.energy_not_served_mwh[[3, "motor 0"]].tolist() == [0.25, 0.5]
    assert "motor 0 (pump)" in results.report().read_text()
    replayed = solved(results.net_at(results.times[0]))
    assert replayed.res_motor.values.tolist() == [pytest.approx([2, 1.5])]


def test_a_motor_is_shed_or_kept_by_its_priority(tmp_path):
    keys = {"sources": [{"bus": 4, "p_max_mw": 2.5, "q_max_mvar": 2}], "events": [fault(line=3)]}
    for priority, served in ((0.1, [1, 0]), (5, [0, 1])):
        loads = [{"motor": "pump", "priority": priority}]
        results = run_case(
            tmp_path / str(priority),
            with_motor(),
            "islanding",
            duration="15min",
            loads=loads,
            **keys,
        )
        assert results.loads.served_share.tolist()[3:] == served


def test_a_folder_from_before_motors_were_loads_still_opens(tmp_path):
    """Such a folder has the motor in its net, no row for it in its tables, and no mark."""
    path = write_scenario(tmp_path, feeder(), **TWO_STEPS, events=[fault("15min", line=3)])
    folder = mosaik_dcop.run(path, tmp_path / "run").folder
    pp.to_json(with_motor(), str(folder / "grid.json"))
    results = mosaik_dcop.load_results(folder)
    assert results.load_metrics.energy_not_served_mwh.tolist() == [0, 0, 0, 0.25]
    assert results.net_at(results.times[1]).motor.scaling.tolist() == [1]


def test_the_nets_own_limits_hold_where_the_scenario_gives_none(tmp_path):
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1, 0, 0, 0.995, np.nan], [1, 2, 2, 1.02, np.nan]
    net.line["max_loading_percent"] = [np.nan, 20, 0, 150]
    limits = plant_at_start(net, limits={"vm_max_pu": 1.06})._checks.normal_limits
    assert limits.vm_min_pu.tolist() == [0.9, 0.9, 0.9, 0.995, 0.9]
    assert limits.vm_max_pu.tolist() == [1.06] * 5
    assert limits.branch_percent.tolist() == [100, 20, 100, 150]
    results = run_case(tmp_path, net, duration="15min", limits={"vm_max_pu": 1.06})
    found = results.violations[["kind", "element", "limit"]].values.tolist()
    assert found == [["undervoltage", "bus 3", 0.995], ["overload", "line 1", 20]]
    reopened = mosaik_dcop.load_results(results.folder)
    assert reopened._record.limits[0].vm_min_pu.tolist() == limits.vm_min_pu.tolist()
    assert reopened.scenario["limits"]["vm_min_pu"] == 0.9


def test_a_switchs_rated_current_limits_its_line():
    net = feeder(switches=((1, 1),))
    net.switch["in_ka"] = 0.05
    (violation,) = plant_at_start(net).observe().violations
    assert (violation.element, violation.limit) == ("line 1", pytest.approx(100 * 0.05 / 0.4))


def with_slack_gen(max_p_mw):
    net = feeder()
    net["ext_grid"] = net.ext_grid[:0]
    pp.create_gen(net, 0, 0.0, slack=True, max_p_mw=max_p_mw, min_q_mvar=-9, max_q_mvar=9)
    pp.create_gen(net, 3, 1.0, 0.999, max_p_mw=4)
    return net


def test_beside_a_slack_gen_the_other_units_keep_their_set_points():
    plant = plant_at_start(net := with_slack_gen(10))
    for step, scaling in enumerate([1.0, 2.0], 1):
        plant.inputs.sent("load", "scaling")[:] = net.load["scaling"] = scaling
        plant.begin_step(900 * step)
        expected = solved(net).res_gen.eval("p_mw + 1j * q_mvar").tolist()
        assert plant.state().observation.flow.source_mva == pytest.approx(expected, abs=1e-6)


def test_they_take_what_the_slack_gen_cannot_and_say_so():
    with pytest.warns(InputWarning, match=r"slack gen 0 make 3\.0\d* MW .* exceeds its rating"):
        seen = plant_at_start(with_slack_gen(2)).state().observation
    assert seen.flow.source_mva.real == pytest.approx([2, 2], abs=0.02) and seen.accepted


def test_what_is_served_is_what_voltage_dependent_loads_draw(tmp_path):
    net = feeder((5, 5, 5, 5))
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 60.0, 100.0
    results, peer = run_case(tmp_path, net, duration="15min"), solved(net)
    step = results.steps.iloc[0]
    assert step.served_mw == step.demand_mw == pytest.approx(peer.res_load.p_mw.sum())
    assert step.served_mw + step.losses_mw == pytest.approx(results.sources.p_mw[0])
    assert step.served_mw < 19.5 and results.summary["energy_not_served_mwh"] == 0


def test_where_pandapower_pools_the_dependence_so_do_we_and_say_so():
    net = feeder()
    net.load["const_z_p_percent"] = 100.0
    pp.create_sgen(net, 3, 3.0)
    with pytest.warns(InputWarning, match="at bus 3, a voltage-dependent load shares its bus"):
        plant = plant_at_start(net)
    assert not plant.operation.power_flow.uses_runpp
    assert plant.state().observation.flow.vm_pu == pytest.approx(solved(net).res_bus.vm_pu.tolist())


def test_a_gen_that_runpp_leaves_dark_forms_an_island_and_says_so():
    net = feeder()
    net.line.loc[3, "in_service"] = False
    pp.create_gen(net, 4, 0.5, max_p_mw=2)
    with pytest.warns(InputWarning, match="gen 0 has no path to a slack"):
        assert plant_at_start(net).observe().flow.vm_pu[4] == 1


def test_a_piecewise_cost_is_read_from_text_too_and_one_that_is_left_out_is_named():
    net = feeder()
    pp.create_pwl_cost(net, 0, "ext_grid", [[1, 5, 10], [5, 50, 20]])
    net.pwl_cost["points"] = net.pwl_cost.points.astype(str)  # as a workbook has them
    assert plant_at_start(net).model.sources[0].cost_points == ((1, 10), (5, 50), (50, 950))
    net.pwl_cost["points"] = "[]"
    with pytest.warns(InputWarning, match="pwl_cost 0 is left out: its points are no rising"):
        plant_at_start(net)
    net = feeder()
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 1.0), "sgen", 200)
    with pytest.warns(InputWarning, match="poly_cost 0 is left out: sgen 0 is no source unless"):
        plant_at_start(net)
    assert plant_at_start(net, sources=[{"sgen": 0}]).model.sources[1].cost[1] == 200
