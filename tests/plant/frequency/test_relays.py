"""Shedding, curtailment, collapse, cold load, and the settings that are refused."""

import math

import numpy as np
import pandapower as pp
import pytest

from mosaik_dcop import InputError, load_scenario
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.plant.settings.grid import GridSettings
from tests.grids.rules import check_rules
from tests.plant.frequency.cases import UNDAMPED, machine, one_bus, plant, run, states, trips
from tests.plant.nets import feeder

STAGES = [{"below_hz": 49, "share": 0.1}, {"below_hz": 48.5, "share": 0.1}]
RANKED = [{"load": load, "priority": 10 - load} for load in range(10)]


def overloaded(step_s, steps, factor, **frequency):
    return states(
        one_bus(*[0.95] * 10),
        step_s,
        steps,
        sources=[machine()],
        loads=RANKED,
        frequency=UNDAMPED | frequency,
        events=[{"at": 0, "scale_load": factor}],
    )


@pytest.mark.parametrize(("step_s", "steps"), [(0.07, 400), (900, 2)])
def test_stages_shed_the_lowest_priorities_until_the_island_holds(step_s, steps):
    found = overloaded(step_s, steps, 1.25, shedding=STAGES)
    assert found[-1].observation.plan.load_share.tolist() == [1] * 8 + [0] * 2
    assert ["49.00" in trips(found)[0], "48.50" in trips(found)[1]] == [True, True]
    # In the 0.1 s that the second stage takes, 0.69 MW are lacking, and the turbine lags a little.
    nadir_hz = min(state.frequencies[0].f_min_hz for state in found)
    assert 48.5 - 0.1 * 50 * 0.8 / 100 < nadir_hz < 48.5 - 0.1 * 50 * 0.6875 / 100
    assert found[-1].frequencies[0].f_hz == pytest.approx(50, abs=1e-3)


def test_an_island_collapses_when_the_stages_do_not_suffice_and_stays_dark():
    first, second = overloaded(60, 2, 1.6, shedding=STAGES)
    assert "collapses at 47.50 Hz" in trips([first])[-1]
    assert not first.frequencies and not second.frequencies and not trips([second])
    assert (second.observation.flow.bus_island == -1).all()


def test_without_the_section_no_relay_acts():
    sources, events = [machine(inertia_s=1)], [{"at": 0, "scale_load": 9}]
    (state,) = states(one_bus(0.5, 0.5), 60, 1, sources=sources, events=events)
    assert state.frequencies[0].f_min_hz < 45
    assert not state.events[1:] and not state.observation.violations
    assert state.observation.flow.load_mva.real.sum() == 9


def test_a_passive_plant_has_no_dynamics():
    net = one_bus(5)
    pp.create_gen(net, 0, 0.0, slack=True, max_p_mw=1)
    passive = Plant(
        backend_of(net), GridSettings.model_validate({"frequency": {}}), 60, passive=True
    )
    for t_s in (0, 60):
        passive.begin_step(t_s)
        assert passive.state().observation.flow.source_mva.real == pytest.approx([5])
        assert passive.state().frequencies[0].f_min_hz == 50


def test_shed_load_returns_with_the_external_grid():
    net = one_bus(*[1.1] * 10, external=True)
    pp.create_gen(net, 0, 9.5, max_p_mw=10)
    events = [{"at": 60, "fault": {"ext_grid": 0}, "repair_after": 120}]
    found = states(net, 60, 4, frequency=UNDAMPED, events=events)
    assert [state.observation.plan.load_share.sum() for state in found] == [10, 9, 9, 10]


def test_infeeds_give_way_along_their_droop():
    net = one_bus(8, infeed_mw=6)
    events = [{"at": 0, "scale_load": 0.5}]
    (state,) = states(net, 120, 1, sources=[machine()], frequency=UNDAMPED, events=events)
    # The machine goes to zero, and a third of the infeed must go: 50.2 Hz + 2.5 Hz / 3.
    assert state.frequencies[0].f_hz == pytest.approx(50.2 + 2.5 / 3, abs=1e-4)
    assert state.observation.flow.infeed_mva.real == pytest.approx([4], abs=1e-3)
    assert not trips([state])


@pytest.mark.slow
def test_steps_that_relays_changed_replay_in_pandapower():
    net = feeder((1, 1, 1, 0.5))
    pp.create_gen(net, 1, 3.0, max_p_mw=3.2)
    results = run(
        net,
        duration="4min",
        step="1min",
        frequency=UNDAMPED,
        events=[{"at": "1min", "fault": {"ext_grid": 0}}, {"at": "3min", "scale_load": 3}],
        controller={"method": "none"},
    )
    assert results.steps.served_mw.tolist() == [3.5, 3, 3, 0]
    assert "collapses" in results.events.text.iloc[-1]
    check_rules(results)


@pytest.mark.slow
def test_cold_load_comes_back_high_but_is_not_counted_as_unserved():
    results = run(
        one_bus(2, external=True),
        duration="90min",
        cold_load={"peak": 3, "build_up": "30min", "decay": "15min"},
        events=[{"at": "15min", "fault": {"ext_grid": 0}, "repair_after": "30min"}],
        controller={"method": "none"},
    )
    excess_mw = 4 * (1 - math.exp(-1)) * np.exp([0, -1, -2])
    assert results.loads.p_mw.tolist() == pytest.approx([2, 0, 0, *(2 + excess_mw)])
    assert results.summary["energy_not_served_mwh"] == pytest.approx(1)
    assert results.net_at(results.times[3]).load.p_mw[0] == pytest.approx(2 + excess_mw[0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sources": [machine(inertia_s=0)]}, r"sources\[0\].*inertia_s is 0.*no inverter"),
        ({"sources": [machine(droop=0)]}, r"sources\[0\]\.droop"),
        ({"sources": [machine(governor={"t3_s": 0})]}, "t3_s is 0"),
        ({"sources": [machine(efficiency=0.9)]}, "need capacity_mwh or fuel_mwh"),
        ({"sources": [machine(fuel_mwh=1, capacity_mwh=1)]}, "fuel_mwh is for a generator"),
        ({"frequency": {"shedding": STAGES[::-1]}}, "frequency.shedding.*out of order"),
    ],
)
def test_bad_settings_are_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        load_scenario({"grid": "pandapower:case33bw", **keys})


@pytest.mark.parametrize(
    ("frequency", "message"),
    [
        ({"f_min_hz": 59}, r"f_min_hz \(59 Hz\) must be below nominal_hz \(50 Hz\)"),
        ({"shedding": STAGES, "collapse_below_hz": 48.7}, r"below shedding\[1\].below_hz"),
    ],
)
def test_thresholds_must_fit_the_nominal_frequency(frequency, message):
    with pytest.raises(InputError, match=message):
        plant(one_bus(1, external=True), 60, frequency=frequency)
