"""What a regional agent makes of the readings, beside the grid itself."""

import numpy as np
import pandapower as pp
import pytest

from mosaik_dcop.methods.formation.loop import state
from mosaik_dcop.methods.formation.loop.feedback import present_state
from mosaik_dcop.methods.formation.loop.losses import branch_flow
from mosaik_dcop.reduction.reduce import reduce_grid
from tests.plant.nets import fault, feeder, plant_at_start, substation


@pytest.mark.parametrize("silent", [[], [3, 4]])
def test_the_reports_give_the_network_that_the_whole_observation_does(silent):
    net = feeder([1, 2, 0.5, 1, 1, 2], tie=True)
    pp.create_sgen(net, 5, 0.4)
    plant = plant_at_start(
        net,
        sources=[{"name": "west", "bus": 2, "p_max_mw": 2}],
        loads=[{"load": 1, "priority": 3, "critical": 0.4}],
        events=[fault(line=0), {"at": 0, "stuck": {"line": 1}}, {"at": 0, "stuck": {"load": 4}}],
    )
    model, seen, scope = plant.model, plant.observe(), ~np.isin(range(7), silent)
    layout = state.Layout(columns := state.read_state(model, seen))
    vector = np.zeros(layout.size)
    for entries in layout.readings(model, scope, columns).values():
        vector[list(entries)] += list(entries.values())
    found = layout.discovered(vector)
    rebuilt = state.rebuilt_model(state.fixed_data(model), found), state.rebuilt_observation(found)
    ours, true = (
        reduce_grid(*rebuilt, found["bus_reports"], 0.1),
        reduce_grid(model, seen, scope, 0.1),
    )
    for key in ("nodes", "edges", "demands", "infeeds", "units"):
        assert getattr(ours, key) == getattr(true, key) != ()
    assert ours.border_branches.tolist() == true.border_branches.tolist()


@pytest.mark.parametrize("grid_bus", [5, 2])
def test_the_branch_flow_is_pandapowers_either_way_through_a_tap(grid_bus):
    net = substation()
    net.trafo[["tap_pos", "pfe_kw", "i0_percent"]] = -2, 0.0, 0.0
    net.ext_grid["bus"] = grid_bus
    pp.create_load(net, 5, 3, 1)
    pp.create_shunt(net, 3, -0.8)
    plant = plant_at_start(net)
    network = reduce_grid(plant.model, plant.observe(), np.ones(6, bool), 0, simplify=False)
    flow = branch_flow(network, present_state(network))
    pp.runpp(net, numba=False)
    assert flow.squared_pu**0.5 == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
    assert flow.inflow_mva[grid_bus] == pytest.approx(complex(*net.res_ext_grid.iloc[0]), abs=1e-6)
    (fed,) = {0, 5} - {0 if grid_bus == 2 else 5}
    assert 100 * flow.current_pu[fed] / 25 == pytest.approx(net.res_trafo.loading_percent[0])
