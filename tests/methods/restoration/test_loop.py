"""Restoration in the control loop, judged by plain pandapower."""

import copy
import itertools

import pandapower as pp
import pytest

import mosaik_dcop
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.simulation.runner import run_scenario
from tests.grids.rules import check_rules, solve
from tests.plant.nets import fault, feeder

PRIORITIES = (3, 1, 2, 1)
LOADS = [{"load": load, "priority": priority} for load, priority in enumerate(PRIORITIES)]


@pytest.fixture
def run(tmp_path):
    def run_on(net, failing, restoration=None, **keys):
        """A healthy step, and one after the fault."""
        controller = {"method": "restoration", "restoration": restoration or {}}
        scenario = {"grid": "net.json", "duration": "30min", "controller": controller}
        scenario |= {"events": [fault(at="15min", **failing)]} | keys
        run_scenario(
            mosaik_dcop.load_scenario(scenario),
            tmp_path / "run",
            backend=backend_of(net),
            baseline=False,
        )
        results = mosaik_dcop.load_results(tmp_path / "run")
        check_rules(results)
        assert set(results.decisions.query("applied").origin) == {"restoration"}
        return results

    return run_on


def best_over_the_tie(net, holds):
    """The most weighted load that the ring carries with line 0 out, by trying every set."""
    net = copy.deepcopy(net)
    net.line["in_service"] = net.line.index != 0
    weights = net.load.p_mw * PRIORITIES
    sets = [list(served) for served in itertools.product((False, True), repeat=len(weights))]
    for served in sorted(sets, key=lambda served: -weights[served].sum()):
        net.load["in_service"] = served
        if solve(net) and holds(net):
            return weights[served].sum()
    raise AssertionError("an empty ring always holds")


def rejected_for(results):
    return set(results.violations.query("round > 0").kind)


@pytest.mark.parametrize(
    ("options", "talks"),
    [
        ({"regions": {"west": [0, 1, 2], "east": [3, 4]}}, True),
        ({"regions": "zone"}, False),
        ({"regions": 3, "algorithm": "d2adp"}, True),
        pytest.param({"regions": 3, "algorithm": "central"}, False, marks=pytest.mark.slow),
    ],
    ids=["listed", "one zone", "split", "central"],
)
def test_a_tie_restores_everything_in_one_round(run, options, talks):
    net = feeder([0.25] * 4, tie=True)
    net.bus["zone"] = "town"
    results = run(net, {"line": 1}, options)
    (decision,) = results.decisions.itertuples()
    assert (decision.objective, decision.bound) == (1, 1)
    assert (decision.messages > 0) == talks
    assert results.switching.query("cause == 'controller'")["index"].tolist() == [4]


def test_a_low_voltage_sheds_the_least_weight(run):
    net = feeder([2, 4, 3, 1], tie=True)
    best = best_over_the_tie(net, lambda net: net.res_bus.vm_pu.min() >= 0.972)
    results = run(net, {"line": 0}, loads=LOADS, limits={"vm_min_pu": 0.972})
    assert not rejected_for(results)
    assert results.steps.weighted_served_mw.tolist() == [17, best]


def test_a_unit_that_holds_another_voltage_does_not_fight_a_standby_unit(run):
    """Left to hold 1.01 pu, the gen would make more Mvar than the other could absorb at 1 pu."""
    net = feeder([0.55, 1, 1, 1.45], switches=[(0, 0)])
    net.ext_grid["vm_pu"] = 1.01
    pp.create_gen(net, 2, 0.5, vm_pu=1.01, max_p_mw=0.6, min_q_mvar=-30, max_q_mvar=30)
    results = run(net, {"ext_grid": 0}, sources=[{"name": "dg", "bus": 4, "p_max_mw": 5}])
    assert results.steps.served_mw.tolist() == pytest.approx([4, 4])


def test_a_mesh_that_the_model_does_not_know_is_relieved_by_the_regions_own_meters(run):
    """Two lines in parallel feed all load, and each is rated for 3 MVA."""
    net = feeder([2, 2, 3, 1], tie=True)
    net.line.loc[5] = net.line.loc[4]
    net.line.loc[[4, 5], ["in_service", "max_i_ka"]] = True, 0.0866
    net.line.loc[2, "in_service"] = False
    net.load["scaling"] = 1.0
    results = run(net, {"line": 0}, loads=LOADS)
    assert rejected_for(results) == {"overload"}
    assert results.loads.served_share.tolist()[4:] == [1, 0, 1, 0]


def test_reactive_power_and_losses_count_towards_a_rating(run):
    net = feeder([2, 4, 3, 1], tie=True)
    net.line.loc[4, "max_i_ka"] = 0.292  # 10.1 MVA: enough for the active power alone
    best = best_over_the_tie(net, lambda net: net.res_line.loading_percent.max() <= 100)
    results = run(net, {"line": 0}, loads=LOADS)
    assert not rejected_for(results)
    assert results.steps.weighted_served_mw.tolist() == [17, best]


@pytest.mark.slow
def test_a_high_voltage_curtails_infeed_and_sheds_nothing(run):
    net = feeder(tie=True)
    pp.create_sgen(net, 1, 11)
    results = run(net, {"line": 0}, limits={"vm_max_pu": 1.02})
    assert results.steps.served_mw.tolist() == [4, 4]
    assert results.steps.vm_max_pu.iloc[1] == pytest.approx(1.02, abs=0.002)


@pytest.mark.slow
def test_an_island_leaves_room_for_its_losses(run):
    source = {"name": "dg", "bus": 4, "p_max_mw": 3}
    results = run(feeder(), {"ext_grid": 0}, sources=[source], loads=LOADS)
    assert results.loads.served_share.tolist()[4:] == [1, 0, 1, 0]


@pytest.mark.slow
def test_a_load_with_a_poor_power_factor_goes_in_place_of_many_good_ones(run):
    net = feeder([1, 1, 1, 1.2])
    net.load.loc[3, "q_mvar"] = 3
    results = run(net, {"ext_grid": 0}, sources=[{"name": "dg", "bus": 4, "p_max_mw": 3.3}])
    assert results.loads.served_share.tolist()[4:] == [1, 1, 1, 0]


@pytest.mark.slow
def test_an_island_takes_only_the_infeed_that_it_can_use(run):
    net = feeder()
    pp.create_sgen(net, 2, 9)
    results = run(net, {"ext_grid": 0}, sources=[{"name": "dg", "bus": 4, "p_max_mw": 1.5}])
    assert results.steps.served_mw.tolist() == [4, 4]
    assert 2.5 <= results.infeeds.p_mw.iloc[1] <= 4.1


@pytest.mark.slow
def test_the_bundled_scenario():
    results = mosaik_dcop.run("oberrhein-regions")
    check_rules(results)
    assert "fallback" not in set(results.decisions.origin)
    gained_mw = results.steps.served_mw - results.baseline.served_mw
    assert gained_mw.max() > 8


def test_no_island_is_split_off_where_one_unit_can_carry_all(run):
    sources = [{"name": f"dg {bus}", "bus": bus, "p_max_mw": 5} for bus in (1, 4)]
    results = run(feeder(), {"ext_grid": 0}, sources=sources)
    assert results.steps.served_mw.tolist() == [4, 4]
    assert results.switching.query("cause == 'controller' and element == 'line'").empty
