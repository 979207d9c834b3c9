"""Islanding in the control loop, against enumeration and plain pandapower."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case33bw

import mosaik_dcop
from benchmarks.storms import figures
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.reduction import reduce as reduction
from mosaik_dcop.simulation.runner import run_scenario
from tests.grids.rules import check_rules
from tests.plant.nets import fault, feeder


@pytest.fixture
def run(tmp_path):
    """A healthy step, and one with the faults."""

    def run_with(net, *faults, **keys):
        events = [fault(at="15min", **each) for each in faults]
        document = {"grid": "net.json", "duration": "30min", "events": events} | keys
        run_scenario(
            mosaik_dcop.load_scenario(document),
            tmp_path,
            True,
            backend=backend_of(net),
            baseline=False,
        )
        results = mosaik_dcop.load_results(tmp_path)
        assert "fallback" not in set(results.decisions.origin)
        return results

    return run_with


@pytest.fixture(scope="module")
def storm():
    return mosaik_dcop.run("storm")


def shares(results):
    return results.table("loads", time=results.times[-1]).served_share.to_numpy()


def generator(p_max_mw, bus=1, name="dg"):
    return {"name": name, "bus": bus, "p_max_mw": p_max_mw}


def test_the_agents_own_meters_turn_a_rejected_proposal_into_an_accepted_one(run):
    """The model has loads of constant power. At 1.04 pu these draw 8 % more."""
    net = feeder([1, 1, 1, 0.5])
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    results = run(net, {"ext_grid": 0}, sources=[generator(3.1, bus=0) | {"vm_pu": 1.04}])
    first, applied = results.decisions.iloc[0], results.decisions.query("applied").iloc[0]
    assert (first.accepted, first.weighted_mw) == (False, 3)
    assert "dg" in first.violations
    assert (applied.origin, applied.decided_by, applied.weighted_mw) == ("islanding", "agents", 2.5)


def test_the_storm_leaves_three_islands_and_the_hospital_supplied(storm):
    assert (storm.islands.time == storm.times[2]).sum() == 3
    assert storm.baseline.served_mw[2] == 0
    assert (storm.loads.query("index == 22").served_share == 1).all()


def test_the_grid_is_normal_before_the_storm_and_after_the_repairs(storm):
    assert storm.decisions.time.min() == storm.switching.time.min() == storm.times[2]
    before, after = (storm.net_at(storm.times[step]) for step in (0, -1))
    assert after.line.in_service.equals(before.line.in_service)
    assert not after.gen.in_service.any()
    assert np.allclose(after.res_bus.vm_pu, before.res_bus.vm_pu)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["storm", "oberrhein-fault"])
def test_the_bundled_scenarios_hold_in_plain_pandapower(name):
    results = mosaik_dcop.run(name)
    check_rules(results)
    assert results.steps.served_mw.iloc[-1] == pytest.approx(results.steps.demand_mw.iloc[-1])


def test_a_sound_feeder_is_left_alone_while_another_is_restored(run):
    net = feeder(tie=True)
    other = pp.create_buses(net, 2, 20.0)
    pp.create_lines_from_parameters(net, [0, *other], [*other, 0], 1.0, 0.4, 0.3, 0.0, 0.4)
    net.line.loc[7, "in_service"] = False
    pp.create_loads(net, other, 1.0)
    results = run(net, {"line": 1}, sources=[generator(5, bus=int(other[1]))])
    after = results.net_at(results.times[-1])
    assert after.line.index[~after.line.in_service].tolist() == [1, 7]
    assert not after.gen.in_service.any()
    assert shares(results).tolist() == [1] * 6


@pytest.mark.parametrize("seed", range(3))
def test_an_island_serves_the_most_weighted_load_that_fits(run, seed):
    draw = np.random.default_rng(seed)
    loads_mw, priorities = draw.integers(2, 20, 8) / 100, draw.integers(1, 6, 8)
    rating_mw = 0.405  # The losses stay below the last 5 kW.
    subsets = np.array(list(itertools.product([0, 1], repeat=8)))
    best = (subsets[subsets @ loads_mw < rating_mw] @ (loads_mw * priorities)).max()
    results = run(
        feeder(loads_mw),
        {"ext_grid": 0},
        sources=[generator(rating_mw, bus=4)],
        loads=[{"load": k, "priority": int(each)} for k, each in enumerate(priorities)],
    )
    assert shares(results) @ (loads_mw * priorities) == pytest.approx(best)


@pytest.mark.parametrize(("critical", "expected"), [(1, 0), (0.7, 0), (0.5, 0.6)])
def test_a_load_gets_nothing_or_at_least_its_critical_share(run, critical, expected):
    loads = [{"load": 0, "priority": 5}, {"load": 1, "critical": critical}]
    results = run(feeder([1, 1]), {"ext_grid": 0}, sources=[generator(1.6)], loads=loads)
    assert shares(results) == pytest.approx([1, expected], abs=0.005)


def test_a_load_that_cannot_be_switched_is_shed_by_opening_its_line(run):
    loads = [{"load": 2, "switchable": False}]
    results = run(feeder([1, 1, 5]), {"ext_grid": 0}, sources=[generator(3)], loads=loads)
    assert shares(results).tolist() == [1, 1, 0]
    assert np.isnan(results.net_at(results.times[-1]).res_bus.vm_pu[3])


def test_small_loads_are_not_rounded_up_beside_a_large_one(run):
    """Each 2 kW house is an eighth of a step of the island's power, and 50 of the 60 fit."""
    results = run(
        feeder([4, *[0.002] * 60]),
        {"ext_grid": 0},
        sources=[generator(4.101)],
        controller={"islanding": {"power_levels": 256}},
    )
    assert shares(results)[0] == 1
    assert 40 <= shares(results)[1:].sum() <= 50


@pytest.mark.slow
def test_shedding_for_a_sag_serves_the_most_that_pandapower_allows(run):
    net = feeder([5, 4, 2, 1], tie=True)
    served_mw = {
        floor_pu: run(net, {"line": 0}, limits={"vm_min_pu": floor_pu}).steps.served_mw.iloc[-1]
        for floor_pu in (0.965, 0.97, 0.975)
    }
    net.line["in_service"], outcomes = [False, True, True, True, True], []
    for subset in itertools.product([0.0, 1.0], repeat=4):
        net.load["scaling"] = subset
        pp.runpp(net, numba=False)
        outcomes.append((net.res_load.p_mw.sum(), net.res_bus.vm_pu.min()))
    for floor_pu, ours_mw in served_mw.items():
        best_mw = max(mw for mw, lowest_pu in outcomes if lowest_pu >= floor_pu)
        assert ours_mw == best_mw < 12


def test_a_standby_unit_starts_before_load_is_shed_for_a_sag(run):
    net = feeder([5, 4, 2, 1], tie=True)
    results = run(net, {"line": 0}, limits={"vm_min_pu": 0.97}, sources=[generator(4)])
    assert shares(results).tolist() == [1] * 4


@pytest.mark.slow
def test_moving_an_open_point_serves_what_one_tie_cannot(run):
    def served_mw(exchanges):
        keys = {
            "limits": {"vm_min_pu": 0.91},
            "controller": {"islanding": {"exchanges": exchanges}},
        }
        return run(case33bw(), {"line": 4}, **keys).steps.served_mw.iloc[-1]

    assert served_mw(0) < served_mw(20) == pytest.approx(3.715)


def test_an_island_curtails_its_surplus_without_starving_a_weak_feeder(run):
    net = feeder([1.0007, 1.0007, 3.0007])
    net.line.loc[2, "length_km"] = 20
    pp.create_sgens(net, [1, 2, 3], [6, 6, 3])
    results = run(net, {"ext_grid": 0}, sources=[generator(2)], limits={"vm_min_pu": 0.97})
    assert shares(results).tolist() == [1] * 3
    assert results.infeeds.p_mw.iloc[-1] > 2.8


def test_a_surplus_is_curtailed_with_the_coarsest_tables_too(run):
    net = feeder([0.96] * 4)
    pp.create_sgen(net, 1, 9)
    controller = {"islanding": {"power_levels": 16}}
    results = run(net, {"ext_grid": 0}, sources=[generator(2)], controller=controller)
    assert shares(results).tolist() == [1] * 4


def test_a_unit_supplies_reactive_power_where_infeed_covers_the_load(run):
    net = feeder([0.1, 4])
    net.load.loc[1, "q_mvar"] = 2
    net.line.loc[1, ["length_km", "r_ohm_per_km"]] = 20, 0.1
    pp.create_sgen(net, 2, 4.1)
    sources = [generator(3.1), generator(3, 2, "far")]
    results = run(net, {"ext_grid": 0}, sources=sources, limits={"vm_min_pu": 0.98})
    assert shares(results).tolist() == [1, 1]


def test_folded_laterals_that_sag_all_shed_their_own_load_at_once(run, monkeypatch):
    """Each of the six laterals keeps 0.97 pu with its larger load, and not with both."""
    monkeypatch.setattr(reduction, "_LARGE_NODES", 0)
    net = feeder([0.01] * 6)
    net.line["length_km"] = 0.1
    ends = pp.create_buses(net, 6, 20.0)
    pp.create_lines_from_parameters(net, range(1, 7), ends, 30.0, 1.0, 0.1, 0.0, 0.4)
    pp.create_loads(net, [*ends, *ends], [0.3] * 6 + [0.15] * 6)
    pp.create_line_from_parameters(net, 6, 0, 0.1, 0.4, 0.3, 0.0, 0.4, in_service=False)
    net.ext_grid["vm_pu"] = 1.02
    results = run(net, {"ext_grid": 0}, sources=[generator(5)], limits={"vm_min_pu": 0.97})
    assert shares(results)[6:].tolist() == [1] * 6 + [0] * 6
    assert len(results.decisions) <= 2


def test_the_plan_does_not_depend_on_the_timing_of_messages(run):
    def plan(**communication):
        keys = {"sources": [generator(2), generator(3, 4, "other")]}
        net = feeder([1, 2, 0.5, 1.5, 1, 0.7], tie=True)
        controller = {"communication": communication}
        results = run(net, {"ext_grid": 0}, {"line": 2}, controller=controller, **keys)
        return results.decisions.proposal.tolist(), shares(results).tolist()

    assert plan(latency="1ms", loss=0.2) == plan()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [21, 34])
def test_a_tiny_island_in_a_narrow_voltage_band_comes_near_the_central_plan(seed):
    grid = "pandapower:create_cigre_network_lv"
    ours, central = (figures(grid, seed, m)["weighted_mw"] for m in ("islanding", "partitioning"))
    assert ours >= 0.95 * central
