"""Dispatch with stores, and with prices that change."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

import mosaik_dcop
from mosaik_dcop.errors import InputError
from tests.plant.frequency.cases import machine, one_bus, run

STORE = machine(1, name="store", capacity_mwh=2, state_of_charge=0, efficiency=0.9)


def dispatch(tmp_path, net, header, values, sources, **keys):
    rows = [f"{hour}h,{value}" for hour, value in enumerate(values)]
    (tmp_path / "day.csv").write_text("\n".join([f"time,{header}", *rows]))
    keys = {"controller": {"method": "dispatch"}, "step": "1h", "sources": sources} | keys
    return run(net, duration=f"{len(values)}h", profiles=str(tmp_path / "day.csv"), **keys)


def made_mw(results, name):
    return results.sources.p_mw[results.sources.name == name].to_numpy()


@pytest.mark.filterwarnings("error::mosaik_dcop.errors.InputWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_store_earns_what_a_central_programme_does(seed, tmp_path):
    prices = np.r_[np.random.default_rng(seed).uniform(20, 120, 7).round(), 20]
    net = one_bus(2, external=True)
    results = dispatch(tmp_path, net, "ext_grid.0.price_per_mwh", prices, [STORE])
    content = np.tril(np.ones((8, 8))) @ np.c_[0.9 * np.eye(8), -np.eye(8) / 0.9]
    limits = np.r_[content, -content], np.r_[np.full(8, 2), np.zeros(8)]
    best = linprog(np.r_[prices, -prices], *limits, bounds=(0, 1))
    assert made_mw(results, "store") @ prices == pytest.approx(-best.fun, rel=0.03)
    assert results.summary["cost"] == pytest.approx(made_mw(results, "ext_grid 0") @ prices, 0.01)
    assert "trip" not in set(results.events.kind)
    assert results.prices.price_per_mwh.tolist() == pytest.approx(prices, rel=0.02)


@pytest.mark.slow
def test_unlike_stores_together_level_a_rising_cost(tmp_path):
    # The full one has to do all the work first, and the empty one can only take up the trough.
    full = machine(1, name="full", capacity_mwh=1, state_of_charge=1, efficiency=1)
    empty = full | {"name": "empty", "state_of_charge": 0}
    sources = [{"ext_grid": 0, "cost": {"c1": 10, "c2": 20}}, full, empty]
    keys = {"controller": {"method": "dispatch", "dispatch": {"horizon": 3}}}
    results = dispatch(
        tmp_path, one_bus(3, external=True), "load.0.p_mw", [4, 2, 5], sources, **keys
    )
    assert made_mw(results, "full")[0] > 0.5
    # The 11 MWh of the horizon, less the 1 MWh in store, are bought evenly. Then both fill up.
    assert made_mw(results, "ext_grid 0")[:2] == pytest.approx([10 / 3, 11 / 3], abs=0.03)


def test_at_one_price_a_store_rests(tmp_path):
    sources = [STORE | {"state_of_charge": 0.5}, {"ext_grid": 0, "cost": {"c1": 50}}]
    results = dispatch(tmp_path, one_bus(2, external=True), "load.0.p_mw", [2, 1, 3], sources)
    assert made_mw(results, "store") == pytest.approx(0, abs=0.01)


def test_an_island_stores_the_sun_for_the_night(tmp_path):
    sources = [machine(2, name="diesel", cost={"c1": 200}), STORE]
    keys = {"events": [{"at": 0, "fault": {"ext_grid": 0}}], "controller": {"dispatch": {}}}
    sources.append({"ext_grid": 0, "cost": {"c1": 50}})
    net = one_bus(0.5, external=True, infeed_mw=1.5)
    results = dispatch(tmp_path, net, "sgen.0.scaling", [1, 1, 0, 0], sources, **keys)
    assert made_mw(results, "store")[:2] == pytest.approx(-1, abs=0.06)
    assert made_mw(results, "diesel")[:2].max() < 0.01
    assert made_mw(results, "store")[2:].min() > 0.1


def test_a_storage_row_with_an_output_of_its_own_keeps_it(tmp_path):
    net = one_bus(2, external=True)
    pp.create_storage(net, 0, 0.2, max_e_mwh=4, soc_percent=50, sn_mva=1)
    sources = [{"name": "store", "storage": 0}]
    results = dispatch(tmp_path, net, "ext_grid.0.price_per_mwh", [90, 10, 90], sources)
    assert made_mw(results, "store") == pytest.approx(-0.2)


def test_a_slow_unit_ramps_up_ahead_of_a_high_price(tmp_path):
    slow = machine(3, name="slow", cost={"c1": 60}, ramp_mw_per_min=1 / 60)
    prices = [50, 50, 50, 200, 200, 200]
    results = dispatch(
        tmp_path, one_bus(4, external=True), "ext_grid.0.price_per_mwh", prices, [slow]
    )
    assert made_mw(results, "slow") == pytest.approx([0, 1, 2, 3, 3, 3], abs=0.01)


@pytest.mark.parametrize("algorithm", ["prices", "deeds", "r-deeds"])
def test_a_problem_file_takes_a_cost_for_each_period(algorithm):
    units = [{"bus": "a", "p_max_mw": 5, "c1": c1} for c1 in ([1, 9], 5)]
    problem = {"kind": "dispatch", "discount": [1, 1], "generators": units}
    problem["loads"] = [{"bus": "a", "p_min_mw": [4, 4], "p_max_mw": [4, 4]}]
    solution = mosaik_dcop.solve(problem, algorithm=algorithm)
    assert (solution.plan["generation_mw"], solution.objective) == ([[4, 0], [0, 4]], -24)
    units[0]["c1"] = [1, 2, 3]
    with pytest.raises(InputError, match=r"generators\.0\.c1 has 3 values"):
        mosaik_dcop.solve(problem)
