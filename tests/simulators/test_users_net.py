"""What a user's script finds in its own net during a run."""

import copy

import pandapower as pp
import pytest

from tests.simulators.worlds import Setup, small_net


def solved(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    return net


def test_the_results_in_the_users_net_are_those_of_the_last_step():
    net, found = small_net(), []

    def note(_):
        found.append(net.res_bus.vm_pu[4])
        return 0.0

    setup = Setup(net=net)
    setup.send("Bus-4", "P_load[MW]", [0.0, 2.0, 4.0])
    reader = setup.world.start("Sender").Series(values=[note])
    setup.world.connect(setup.entities["Bus-4"], reader, ("Vm[pu]", "feedback"))
    setup.world.connect(reader, setup.world.start("Collector").Collector(into=setup.seen), "value")
    setup.watch("Bus-4", "Vm[pu]")
    assert setup.run(3)["Bus-4", "Vm[pu]"] == found
    assert found[0] > found[1] > found[2]


@pytest.mark.parametrize("is_coupled", [False, True])
def test_watching_a_bus_leaves_its_voltage_dependent_load_as_it_is(is_coupled):
    net, bus = small_net(loads_mw=(5, 5, 5, 5)), 4
    net.load["const_z_p_percent"] = 100.0
    if is_coupled:
        pp.create_switch(net, 4, bus := pp.create_bus(net, 20), "b")
    expected_pu = solved(net).res_bus.vm_pu[4]
    setup = Setup(net=net)
    setup.watch(f"Bus-{bus}", "Vm[pu]")
    assert setup.run(1)[f"Bus-{bus}", "Vm[pu]"] == [pytest.approx(expected_pu, abs=1e-8)]
    assert solved(net).res_bus.vm_pu[4] == pytest.approx(expected_pu, abs=1e-8)
