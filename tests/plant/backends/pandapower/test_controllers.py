"""The net's own controllers against pandapower's `run_control`."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController.QModels import QModelCosphiP
from pandapower.timeseries import DFData

from mosaik_dcop.errors import InputError, InputWarning, MosaikDcopError
from tests.plant.nets import fault, plant_at_start, substation
from tests.results.cases import feeder, run_case


def controlled(net):
    net = copy.deepcopy(net)
    control.run_control(net, numba=False)
    return net


def step_with(plant, step, scaling):
    plant.inputs.sent("load", "scaling")[:] = scaling
    plant.begin_step(900 * step)
    return plant.state().observation.flow


class Unknown(control.DiscreteTapControl):
    """A user's own class, which only pandapower's objects can run."""


both_kinds = pytest.mark.parametrize(
    "kind", [control.DiscreteTapControl, pytest.param(Unknown, marks=pytest.mark.slow)]
)


def test_a_net_saved_after_a_time_series_follows_its_loads():
    net = substation()
    control.ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame([9.0])))
    with pytest.warns(InputWarning, match="time series of controller 0 .* is not played"):
        plant = plant_at_start(net)
    assert not plant.operation.power_flow.uses_runpp
    net.load["scaling"] = 3.0
    pp.runpp(net, numba=False)
    assert step_with(plant, 1, 3).vm_pu == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-8)


@both_kinds
def test_a_trial_moves_no_tap_and_a_step_does(kind):
    net = substation()
    kind(net, 0, 0.97, 1.03)
    plant = plant_at_start(net)
    assert plant.operation.power_flow.uses_runpp == (kind is Unknown)
    heavy = replace(plant.model.normal, load_share=np.full(4, 6.0))
    net.load["scaling"] = 6.0
    lowered = controlled(net).trafo.tap_pos.tolist()
    assert plant.observe(heavy).flow.devices.tap_pos.tolist() == lowered != [0]
    assert step_with(plant, 1, 1).devices.tap_pos.tolist() == [0]
    step_with(plant, 2, 6)
    # At half that load the voltage is within the band, with the tap up or down.
    assert step_with(plant, 3, 3).devices.tap_pos.tolist() == lowered


@pytest.mark.parametrize("changer", ["Ratio", "Ideal", "Tabular"])
def test_each_kind_of_tap_changer_stays_on_the_fast_path(changer):
    net = substation()
    pp.create_transformer(net, 5, 0, "25 MVA 110/20 kV")
    net.trafo.loc[0, ["tap_changer_type", "tap_step_degree"]] = changer, 20 * (changer == "Ratio")
    if changer == "Tabular":
        steps = np.arange(-9, 10)
        net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 0
        net["trafo_characteristic_table"] = pd.DataFrame(
            {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + steps / 80}
            | {"angle_deg": steps / 10, "vk_percent": 12 + steps / 9, "vkr_percent": 0.3}
        )
        control.DiscreteTapControl(net, [0, 1], 1.03, 1.06)
    else:
        net.trafo.loc[0, "tap_step_percent"] = 0.2
        control.ContinuousTapControl(net, [0, 1], 1.03, tol=1e-4)
    plant, peer = plant_at_start(net), controlled(net)
    flow = plant.observe().flow
    assert not plant.operation.power_flow.uses_runpp and peer.trafo.tap_pos.all()
    assert flow.devices.tap_pos == pytest.approx(peer.trafo.tap_pos.tolist(), abs=1e-6)
    assert flow.vm_pu == pytest.approx(peer.res_bus.vm_pu.tolist(), abs=1e-8)


@pytest.mark.parametrize("needs_runpp", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_shunt_keeps_its_step_in_the_dark_and_net_at_has_it(tmp_path, needs_runpp):
    net = substation()
    pp.create_shunt(net, 4, -0.5, step=0, max_step=8)
    control.DiscreteShuntController(net, 0, 1.0, tol=0.003)
    if needs_runpp:
        Unknown(net, 0, 0.9, 1.1)
    step = controlled(net).shunt.step[0]
    results = run_case(tmp_path, net, duration="30min", events=[fault("15min", line=3)])
    assert results.steps.served_mw.tolist() == [4, 3] and results.steps.converged.all()
    assert (
        results.controls[["element", "column", "value"]].values.tolist()
        == [["shunt", "step", step]] * 2
    )
    replayed = results.net_at(results.times[0])
    recorded = replayed.res_bus.vm_pu.tolist()
    pp.runpp(replayed, numba=False)
    assert replayed.shunt.step[0] == step > 0
    assert replayed.res_bus.vm_pu.tolist() == pytest.approx(recorded, abs=1e-8)


@both_kinds
def test_a_hunting_controller_keeps_the_grid_live_and_says_so(kind):
    net = substation()
    kind(net, 0, 1.002, 1.003)
    plant = plant_at_start(net)
    with pytest.warns(InputWarning, match="does not come to rest"):
        flows = [step_with(plant, step, 1) for step in (1, 2)]
    assert flows[0].vm_pu[0] == pytest.approx(1, abs=0.015)
    assert flows[0].devices.tap_pos == flows[1].devices.tap_pos


@pytest.mark.slow
def test_an_inverters_controller_follows_our_profile_and_not_its_last_time_series():
    net = substation()
    pp.create_sgen(net, 4, 1.0, sn_mva=2.0)
    control.DERController(net, 0, q_model=QModelCosphiP(0.9), damping_coef=1).time_step(net, 0)
    plant = plant_at_start(net)
    plant.inputs.sent("sgen", "p_mw")[:] = 0.4
    assert step_with(plant, 1, 1).infeed_mva[0] == pytest.approx(
        0.4 + 0.4j * np.sin(np.arccos(0.9)), abs=0.03
    )


def test_a_controller_that_fails_is_named():
    class Broken(control.basic_controller.Controller):
        def is_converged(self, net):
            return net.res_bus.voltage

    net = substation()
    Broken(net)
    with pytest.raises(InputError, match=r"controller 0 \(Broken\) fails in is_converged"):
        plant_at_start(net).state()


def test_a_controller_that_switches_is_an_error_and_no_result():
    class Breaker(control.basic_controller.Controller):
        def is_converged(self, net):
            return not net.line.in_service[3]

        def control_step(self, net):
            net.line.loc[3, "in_service"] = False

    net = substation()
    Breaker(net)
    with pytest.raises(MosaikDcopError, match="bus 4 is both live and dark"):
        plant_at_start(net).state()


@both_kinds
def test_the_tap_of_a_transformer_that_is_fed_from_behind_is_blocked(tmp_path, kind):
    net = substation()
    pp.create_transformer(net, 5, 0, "25 MVA 110/20 kV")
    pp.create_switch(net, 3, 3, "l")  # so that the transformers have none
    kind(net, [0, 1], 1.02, 1.04)
    keys = {"sources": [{"bus": 0, "p_max_mw": 8}], "events": [fault("15min", ext_grid=0)]}
    results = run_case(tmp_path, net, "partitioning", duration="30min", **keys)
    assert results.steps.served_mw.tolist() == [4, 4]
    assert results.taps.tap_pos.tolist() == controlled(net).trafo.tap_pos.tolist() * 2


@pytest.mark.slow
def test_a_controller_that_winds_up_against_an_islands_source_is_left_out():
    net = feeder()
    pp.create_sgen(net, 3, 2.0, 0.1)
    pp.create_gen(net, 3, 0.0, max_p_mw=4)
    control.BinarySearchControl(
        net, True, "sgen", "q_mvar", [0], [True], [1], "res_line", "q_from_mvar", [0], 5.0
    )
    with pytest.warns(InputWarning, match="Any other controller is left out"):
        flow = plant_at_start(net, events=[fault(ext_grid=0)]).state().observation.flow
    assert flow.infeed_mva.tolist() == [2 + 0.1j]
    assert flow.source_mva[1] == pytest.approx(2 + 0.7j, abs=0.02)
