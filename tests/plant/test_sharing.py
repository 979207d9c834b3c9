"""Sources on one node cannot hold different voltages."""

import pandapower as pp
import pytest

from tests.plant.frequency.cases import states
from tests.plant.nets import feeder


def flow_of(net, **settings):
    seen = states(net, 60, 1, **settings)[0].observation
    assert not seen.flow.diverged
    return seen.flow


@pytest.mark.filterwarnings("ignore:grid. gen 0 has no path to a slack")
@pytest.mark.parametrize("coupler", [None, "closed", "open"])
def test_a_gen_holds_its_voltage_only_where_the_forming_source_does_not(coupler):
    net, bus = feeder(), 0
    if coupler:
        bus = pp.create_bus(net, 20.0)
        pp.create_switch(net, 0, bus, "b", closed=coupler == "closed")
    pp.create_gen(net, bus, 0.0, vm_pu=1.03, max_p_mw=2)
    flow = flow_of(net)
    assert flow.vm_pu[[0, bus]] == pytest.approx([1, 1.03 if coupler == "open" else 1])


def test_of_the_gens_on_a_bus_those_that_agree_with_the_first_hold_its_voltage():
    net = feeder()
    pp.create_gens(net, [3, 3, 3], 0.5, vm_pu=[1.0, 1.02, 1.0])
    flow = flow_of(net)
    assert flow.source_holds_voltage.tolist() == [True, True, False, True]
    net.gen.loc[1, "in_service"] = False
    pp.create_sgen(net, 3, 0.5)
    pp.runpp(net, numba=False)
    assert flow.vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
