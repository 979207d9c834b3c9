"""Formation in the control loop, on the feeder of `tests.controller.communication.storms`."""

import pandapower as pp
import pytest

import mosaik_dcop
from tests.controller.communication.storms import WEST, blackout, islands, ring, run, served_mw
from tests.grids.rules import check_rules
from tests.plant.nets import fault


def test_each_microgrid_has_one_generator_and_the_weights_decide_who_is_served():
    loads = [{"load": load, "priority": 5} for load in (0, 2, 5)]
    sources = [WEST | {"p_max_mw": 2.5}, {"name": "east", "bus": 5, "p_max_mw": 1.5}]
    results = run("formation", [blackout()], sources=sources, loads=loads, duration=10)
    assert results.loads.served_share.tolist() == [1, 0, 1, 0, 0, 1]
    assert [len({2, 5} & set(island)) for island in islands(results, 0)] == [1, 1]


@pytest.mark.parametrize(("ties", "expected_mw"), [(True, 6), (False, 1)])
def test_ties_can_be_left_out_as_in_the_paper(ties, expected_mw):
    results = run("formation", [fault(line=1)], sources=[], options={"ties": ties})
    assert served_mw(results)[0] == expected_mw


@pytest.mark.slow
def test_the_bound_allows_for_the_ties_that_were_not_taken():
    # Either way round the ring, the generator carries two loads, so the tie gains nothing.
    results = run("formation", [blackout(), fault(line=3)], sources=[WEST | {"p_max_mw": 2.5}])
    assert results.decisions[["objective", "bound"]].values.tolist() == [[2, 2.5]]


def test_losses_that_the_milp_does_not_see_are_allowed_for_before_the_first_proposal():
    results = run("formation", [blackout()], sources=[WEST | {"p_max_mw": 4.001}], duration=10)
    assert results.decisions[["weighted_mw", "accepted"]].values.tolist() == [[3, True]]


@pytest.mark.parametrize("algorithm", ["tree", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_what_only_the_meters_show_is_corrected_in_a_second_round(algorithm):
    net = ring()
    net.load.loc[[0, 2, 3, 5], "const_z_p_percent"] = 100.0  # so they draw 6 % more at 1.03 pu
    keys = {"sources": [WEST | {"p_max_mw": 4.04, "vm_pu": 1.03}], "duration": 10}
    options = {"algorithm": algorithm}
    decisions = run("formation", [blackout()], net=net, options=options, **keys).decisions
    assert decisions.objective.tolist() == [4, 3]
    assert decisions.accepted.tolist() == [False, True]
    if algorithm == "tree":  # it is kept, and each of its six links carries readings and orders
        assert decisions.messages[1] == 2 * 6


@pytest.mark.slow
def test_the_papers_consensus_gives_the_same_plan_with_more_messages():
    tree, metropolis = (
        run("formation", [blackout()], options={"algorithm": name}, duration=10)
        for name in ("tree", "metropolis")
    )
    assert islands(tree, 0) == islands(metropolis, 0) != []
    assert metropolis.decisions.messages.sum() > tree.decisions.messages.sum()


def test_a_gen_does_not_hold_its_voltage_against_the_generator_that_forms():
    net = ring()
    pp.create_gen(net, WEST["bus"], 1.5, vm_pu=0.995, max_p_mw=1.5, max_q_mvar=9, min_q_mvar=-9)
    pp.create_ext_grid(net, 6)
    net.line.loc[[5, 6], "in_service"] = False
    sources = [WEST | {"p_max_mw": 4}, {"gen": 0, "can_form": False}]
    events = [blackout(), fault(line=5), fault(line=6)]
    results = run("formation", events, net=net, sources=sources, duration=10)
    assert served_mw(results) == [6]
    assert results.decisions.accepted.all()


@pytest.mark.slow
def test_the_bundled_scenario_keeps_its_stuck_switches_as_they_are(tmp_path):
    results = mosaik_dcop.run("stuck-switches", out=tmp_path / "run")
    check_rules(results)
    assert "fallback" not in set(results.decisions.origin)
    net = results.net_at(results.times[5])
    assert net.line.in_service[12] and not net.line.in_service[3]
    assert (net.gen.slack & net.gen.in_service).sum() == 3
    assert (net.res_load.p_mw[28] > 0) == (net.res_bus.vm_pu[29] > 0)


def test_a_gen_that_is_cut_off_from_the_grid_follows_up_to_its_rating():
    net = ring()
    net.line = net.line.iloc[:6]
    pp.create_gen(net, 5, 0.5, min_p_mw=0, max_p_mw=2.6, min_q_mvar=-2, max_q_mvar=2)
    results = run("formation", [fault(line=0)], net=net, sources=[WEST | {"p_max_mw": 3.6}])
    assert served_mw(results)[0] == 6
