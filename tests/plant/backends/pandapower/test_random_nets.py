"""Each step of a run with a fault against plain `runpp`, on nets with all kinds of element."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest
from pandapower import control
from pandapower.topology import unsupplied_buses

from mosaik_dcop.errors import InputWarning
from mosaik_dcop.plant.backends.pandapower.tidying import tidy_net
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.plant.settings.grid import GridSettings
from tests.plant.backends.pandapower import random_nets
from tests.plant.nets import fault, plant_at_start

STEP_S = 900
STARTS = ({"init_va_degree": "dc"}, {})


def peer_step(net, line, is_faulted):
    """What a user would do by hand: open the line, and take out whatever is left in the dark."""
    step = copy.deepcopy(net)
    step.switch.loc[
        (step.switch.et == "l") & (step.switch.element == line), "closed"
    ] = not is_faulted
    links = {table: step[table].copy() for table in ("dcline", "vsc")}
    step.dcline["in_service"] = step.vsc["in_service"] = False
    dark = list(unsupplied_buses(step))
    step.update(links)
    step.dcline["in_service"] = ~step.dcline[["from_bus", "to_bus"]].isin(dark).any(axis=1)
    if len(step.vsc) and step.vsc.bus[0] in dark:
        step["vsc"], step["line_dc"], step["bus_dc"] = (
            step[t][:0] for t in ("vsc", "line_dc", "bus_dc")
        )
    for index, each in step.controller.object.items():
        is_dark = (
            getattr(each, "controlled_bus", None) in dark
            or np.isin(getattr(each, "bus", -1), dark).any()
        )
        if is_dark or (isinstance(each, control.ConstControl) and not hasattr(each, "q_model")):
            step.controller.at[index, "in_service"] = False
        if hasattr(each, "shunt_index"):
            each.step = step.shunt.step[each.shunt_index]
    for start in STARTS:
        try:
            solved = copy.deepcopy(step)
            solve = control.run_control if solved.controller.in_service.any() else pp.runpp
            solve(solved, numba=False, lightsim2grid=False, tolerance_mva=1e-9, **start)
        except (pp.ppException, NotImplementedError, IndexError, ValueError):
            # pandapower cannot distribute a slack over two islands, or beside an extended ward.
            continue
        for table, column in (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step")):
            net[table][column] = solved[table][column]
        return solved
    return None


def compare_run(seed, parts=None):
    """Returns in how many of the three steps pandapower had an answer to compare with."""
    random = np.random.default_rng(seed)
    net, features = random_nets.random_net(random, parts)
    line, ours = int(random.integers(len(random_nets.FEEDER) - 1)), copy.deepcopy(net)
    random_nets.without_solver_options(net)
    settings = {
        "events": [fault(STEP_S, STEP_S, line=line)],
        "sources": [{"gen": index, "can_form": False} for index in net.gen.index.tolist()],
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        tidy_net(ours, "net")
        plant = Plant(backend_of(ours), GridSettings.model_validate(settings), STEP_S)
    assert not [each for each in caught if "differs" in str(each.message)], features
    normal_mw, model, compared = net.load.p_mw.copy(), plant.model, 0
    for step in range(3):
        net.load["p_mw"] = normal_mw * random.uniform(0.3, 1.6)
        plant.inputs.sent("load", "p_mw")[: len(net.load)] = net.load.p_mw
        plant.begin_step(step * STEP_S)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            flow, peer = plant.state().observation.flow, peer_step(net, line, step == 1)
        if peer is None:
            break
        compared += 1

        def same(found, expected, atol=1e-5, step=step):
            np.testing.assert_allclose(found, expected, 0, atol, err_msg=f"{step} {features}")

        if "distributed_slack" in features and (peer.trafo.tap_pos % 1).any():
            same(flow.vm_pu[: len(net.bus)], peer.res_bus.vm_pu, 2e-4)  # the tap's dead band
            continue
        same(flow.vm_pu[: len(net.bus)], peer.res_bus.vm_pu, 1e-6)
        same(flow.load_mva.real[: len(net.load)], peer.res_load.p_mw.fillna(0))
        for table in ("line", "trafo"):
            loading = flow.branch_loading_percent[np.array(model.branches.table) == table]
            same(loading, peer[f"res_{table}"].loading_percent.fillna(0), 1e-2)
        for source, made_mva in zip(model.sources, flow.source_mva, strict=True):
            if source.table != "vsc":
                row = peer[f"res_{source.table}"].fillna(0).loc[source.index]
                same(made_mva, row.p_mw + 1j * row.q_mvar, 1e-3)
    return compared


@pytest.mark.parametrize("seeds", [range(5, 7), pytest.param(range(7, 23), marks=pytest.mark.slow)])
def test_each_step_equals_runpp(seeds):
    assert sum(map(compare_run, seeds)) >= 2 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize("part", random_nets.SLOW)
def test_what_needs_runpp_equals_it_through_a_fault(part):
    assert compare_run(2, [part]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("part", [random_nets.stacked_converters, random_nets.heated_lines])
def test_what_runpp_cannot_solve_in_the_dark_equals_it_while_live(part):
    random = np.random.default_rng(2)
    net = random_nets.base_net(random)
    net.trafo["shift_degree"] = net.ext_grid["va_degree"] = 0.0
    part(net, random)
    plant = plant_at_start(net, events=[fault(STEP_S, line=0)])
    pp.runpp(net, numba=False)
    made_mw = plant.state().observation.flow.source_mva.real
    assert made_mw == pytest.approx(net.res_ext_grid.p_mw.tolist())
    plant.begin_step(STEP_S)
    flow = plant.state().observation.flow
    assert not flow.diverged and np.isfinite(flow.vm_pu).sum() == 2
