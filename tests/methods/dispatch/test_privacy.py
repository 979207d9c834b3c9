"""In the loop, one bus's data and meters reach no other agent but through messages."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

from mosaik_dcop.methods.dispatch.loop import island
from tests.methods.dispatch.test_loop import GRID, feeder
from tests.methods.privacy import decide, whose_inputs_differ
from tests.plant.frequency.cases import plant

KEYS = {
    "sources": [
        GRID,
        {"bus": 2, "p_max_mw": 2, "ramp_mw_per_min": 0.1, "cost": {"c1": 300}},
        {"bus": 4, "p_max_mw": 6, "cost": {"c1": 5}},
        {"bus": 1, "p_max_mw": 0.5, "capacity_mwh": 1, "state_of_charge": 0.5},
    ],
    "loads": [{"load": "*", "flexible": 0.2}],
    "limits": {"vm_max_pu": 1.03},
}


def grid_of(change=lambda keys: None):
    net, keys = feeder([0.5] * 4, km=4), copy.deepcopy(KEYS)
    pp.create_sgen(net, 3, p_mw=0.2)
    change(keys)
    grid = plant(net, 900.0, **keys)
    grid.begin_step(0.0)
    return grid


def controller(algorithm="prices"):
    return {"method": "dispatch", "dispatch": {"algorithm": algorithm, "step_mw": 0.05}}


def inputs(verdicts=None, algorithm="prices", change=lambda keys: None):
    return decide(grid_of(change), controller(algorithm), verdicts)


@pytest.fixture(scope="module")
def usual():
    given, verdicts = inputs()
    assert verdicts[0].objections and verdicts[-1].accepted
    assert len(given) > 3 and all(len(each) == 5 for each in given)
    return given, verdicts


def dearer(keys):
    keys["sources"][1]["cost"]["c1"] = 900


@pytest.mark.parametrize("algorithm", ["prices", pytest.param("r-deeds", marks=pytest.mark.slow)])
def test_a_cost_stays_with_its_agent(algorithm):
    given, verdicts = inputs(algorithm=algorithm)
    assert whose_inputs_differ(given, inputs(verdicts, algorithm, dearer)[0]) == {"bus 2"}


def test_a_loads_worth_stays_with_its_agent(usual):
    def change(keys):
        keys["loads"].append({"load": 2, "priority": 0.1, "flexible": 0.5, "utility": {"beta": 9}})

    assert whose_inputs_differ(usual[0], inputs(usual[1], change=change)[0]) == {"bus 3"}


def test_a_demand_stays_with_its_agent(usual):
    # The meters are held as they were: that a load shows in its neighbours' flows is no leak.
    grid = grid_of()
    seen = grid.observe()
    asking = replace(seen.conditions, load_mva=seen.conditions.load_mva * [1, 1, 3, 1])
    raised = SimpleNamespace(model=grid.model, observe=lambda: replace(seen, conditions=asking))
    assert whose_inputs_differ(usual[0], decide(raised, controller(), usual[1])[0]) == {"bus 3"}


@pytest.mark.parametrize(
    ("meter", "position", "readers"),
    [
        ("vm_pu", 3, {"bus 3"}),
        ("load_mva", 0, {"bus 1"}),
        ("source_mva", 2, {"bus 4"}),
        ("branch_loading_percent", 1, {"bus 2"}),
        ("branch_from_mva", 1, {"bus 1", "bus 2"}),
    ],
)
def test_a_reading_stays_where_it_was_taken(usual, meter, position, readers):
    given, (first, *later) = usual
    values = getattr(first.flow, meter).copy()
    values[position] *= 1.5
    changed = replace(first, flow=replace(first.flow, **{meter: values}))
    assert whose_inputs_differ(given, inputs([changed, *later])[0]) == readers


def test_a_violation_stays_where_it_occurs(usual):
    given, (first, *later) = usual
    worst, *others = first.violations
    changed = replace(first, violations=(replace(worst, value=1.2), *others))
    assert whose_inputs_differ(given, inputs([changed, *later])[0]) == {"bus 4"}


def test_a_figure_that_is_drawn_from_all_costs_would_be_caught(usual, monkeypatch):
    def leaking(model, now):
        return (costs := costs_of(model, now)) + 1e-6 * np.max(costs)

    costs_of = island.costs_of
    monkeypatch.setattr(island, "costs_of", leaking)
    given = (inputs(usual[1], change=change)[0] for change in (lambda keys: None, dearer))
    assert whose_inputs_differ(*given) == {"bus 0", "bus 1", "bus 2", "bus 4"}
