"""A user's own battery simulator, and forecasts from other simulators."""

import numpy as np
import pytest

import mosaik_dcop
from mosaik_dcop.errors import InputError
from mosaik_dcop.simulators import GridSimulator
from tests.plant.nets import fault
from tests.simulators.worlds import STEP, Setup, small_net

BATTERY = {"name": "battery", "bus": 1, "p_max_mw": 2, "capacity_mwh": 4}


def island(loads_mw=(0.5, 1), **settings):
    settings = {
        "sources": [BATTERY],
        "loads": [{"load": 0, "priority": 10}],
        "events": [fault(0, "1h", ext_grid=0)],
        "ration_energy": True,
    } | settings
    setup = Setup(net=small_net(loads_mw=loads_mw), settings=settings)
    mosaik_dcop.add_controller(setup.world, setup.grid)
    setup.watch("Load-1", "served")
    return setup


def test_the_agents_plan_with_the_energy_that_is_sent():
    setup = island()
    setup.send("Source-0", "E[MWh]", [4, 0.45, 0.3, 2])
    setup.watch("Source-0", "P_set[MW]", "P[MW]", "E[MWh]", "price[1/MWh]")
    seen = setup.run(4)
    assert seen["Load-1", "served"] == [1, 0, 0, 1]
    made_mw, prices = seen["Source-0", "P[MW]"], seen["Source-0", "price[1/MWh]"]
    assert seen["Source-0", "P_set[MW]"] == pytest.approx(made_mw, rel=0.04)
    assert seen["Source-0", "E[MWh]"] == pytest.approx([4, 0.45, 0.3, 2] - np.array(made_mw) / 4)
    assert prices[0] < 0.1 and prices[1] > 0.5


def test_a_store_charges_no_faster_than_the_least_power_that_is_sent():
    sun = [{"name": "sun", "bus": 2, "p_mw": 5}]
    setup = island(sources=[BATTERY | {"state_of_charge": 0.1}], infeeds=sun)
    setup.send("Source-0", "P_min[MW]", [-0.3, -1])
    setup.watch("Source-0", "P[MW]")
    assert setup.run(2)["Source-0", "P[MW]"] == pytest.approx([-0.3, -1], abs=0.03)


@pytest.mark.parametrize(("forecast", "served"), [([0.0], 1), ([0, 0, 1.4], 0)])
def test_a_forecast_of_demand_makes_the_agents_save(forecast, served):
    loads = [{"load": 0, "priority": 10}, {"load": "Bus-1", "priority": 10}]
    setup = island((0.1, 0.3), sources=[BATTERY | {"capacity_mwh": 0.48}], loads=loads)
    setup.send("Bus-1", "P_load[MW]", [0.0])
    setup.send("Bus-1", "P_load_forecast[MW]", [forecast])
    assert setup.run(1)["Load-1", "served"] == [served]


def test_a_list_that_is_sent_again_keeps_its_time_and_senders_add_up():
    simulator = GridSimulator()
    simulator.init("grid")
    simulator.create(1, "Grid", net=small_net(), settings={})
    for step, other in enumerate(([10], [10], [20, 30])):
        lists = {"slow": [1, 2, 3, 4], "other": other}
        inputs = {"P_gen[MW]": {"slow": 0.0}, "P_gen_forecast[MW]": lists}
        simulator.step(step * STEP, {"Bus-1": inputs}, STEP)
    later = simulator._host.plant.forecast([STEP, 2 * STEP, 3 * STEP])
    assert [each.infeed_mva.real.sum() for each in later] == [23, 34, 34]


@pytest.mark.parametrize(
    ("attribute", "value", "cause"),
    [
        ("E[MWh]", 5.0, "battery was sent an E.MWh. of 5, but holds 4 MWh at most"),
        ("E[MWh]", -1.0, "0 or more"),
        ("P_max_forecast[MW]", 1.0, "a list of finite numbers"),
        ("P_max_forecast[MW]", [1, float("nan")], "a list of finite numbers"),
        ("P_max_forecast[MW]", [1, -1], "0 or more"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(attribute, value, cause):
    setup = island()
    setup.send("Source-0", attribute, [value])
    with pytest.raises(InputError, match=cause):
        setup.run(1)
