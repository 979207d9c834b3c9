import math
from dataclasses import replace
from itertools import count

import pytest

import mosaik_dcop
from mosaik_dcop.agents import Traffic
from tests.controller.communication.storms import (
    GRID,
    METHODS,
    WEST,
    agent_down,
    blackout,
    each_of,
    islands,
    link_down,
    ring,
    run,
    served_mw,
)
from tests.grids.rules import check_rules
from tests.plant.nets import fault

SLOW = {"latency": "1s"}


def delay_s(results):
    return results.decisions.delay_s.sum()


@each_of(*METHODS)
def test_a_plan_takes_effect_in_the_step_in_which_its_last_message_arrives(method):
    waited_s = delay_s(run(method, [blackout()], SLOW, step=3600, duration=3600))
    step_s = math.ceil(waited_s / 3.5)
    results = run(method, [blackout()], SLOW, step=step_s, duration=5 * step_s)
    assert served_mw(results) == [0, 0, 0, 6, 6]
    assert results.summary["energy_not_served_mwh"] == pytest.approx(6 * 3 * step_s / 3600)


@pytest.mark.slow
def test_a_narrow_link_delays_the_plan():
    wide, narrow = (
        delay_s(run("formation", [blackout()], {"bandwidth_kbit_per_s": rate}, duration=10))
        for rate in (100, 10)
    )
    assert narrow == pytest.approx(10 * wide) and wide > 0


@pytest.mark.slow
def test_a_small_group_does_not_wait_for_a_large_one():
    events = [blackout(), link_down(6), link_down(4)]
    results = run("formation", events, SLOW, step=5, duration=60)
    assert list(dict.fromkeys(served_mw(results))) == [0, 2, 6]


@each_of(*METHODS)
def test_an_agent_that_dies_during_a_solve_is_noticed_by_the_timeout(method):
    events = [blackout(), agent_down(3, at=2)]
    results = run(method, events, SLOW | {"timeout": 40}, step=3600, duration=7200)
    first = results.decisions.iloc[0]
    assert "timed out" in first.note
    assert first.delay_s == 2 + 40
    assert served_mw(results) == [5, 5]
    assert not any(3 in island for island in islands(results, 0))


@pytest.mark.slow
def test_a_solve_under_way_is_not_started_again_by_the_step_in_which_an_agent_dies():
    results = run("formation", [blackout(), agent_down(3, at=12)], SLOW, step=4, duration=100)
    decisions = results.decisions
    first_applied = decisions.applied.idxmax()
    assert decisions.origin[first_applied] == "pending"
    assert set(decisions.time[:first_applied]) == {results.times[0]}
    assert decisions.query("origin == 'formation'").time.nunique() <= 2
    assert list(dict.fromkeys(served_mw(results))) == [0, 5]


def test_a_failure_in_a_later_round_is_noticed_too():
    reserves = count(0, 1e-3)  # no plan is sent twice

    def propose(_, situation):
        for _ in range(3):
            plan = replace(situation.observation.plan, reserve=next(reserves))
            yield mosaik_dcop.Proposal(plan, traffic=Traffic(elapsed_s=2))

    mosaik_dcop.register_method(
        "three-rounds", type("M", (mosaik_dcop.Method,), {"propose": propose})
    )
    results = run("three-rounds", [blackout(), agent_down(3, at=5)], SLOW, step=60, duration=120)
    first_step = results.decisions[results.decisions.time == results.times[0]]
    assert first_step.query("origin != 'roll-call'").delay_s.tolist() == [2, 2, 1 + 5, 2, 2, 2]
    assert first_step.origin.tolist().index("roll-call") == 3


def test_a_dead_agent_is_found_by_a_roll_call_that_begins_when_it_dies():
    def decisions(blackout_s):
        events = [agent_down(3), blackout(blackout_s)]
        return run("formation", events, {"timeout": 25}, duration=40).decisions

    at_once, later = decisions(0), decisions(30)
    assert at_once.origin.tolist() == ["roll-call", "formation", "pending"]
    assert set(at_once.decided_by) == {"agents"}
    assert at_once.delay_s[0] == pytest.approx(25, abs=0.01)
    assert at_once.time.diff()[2].seconds == 20
    assert later.origin.tolist() == ["roll-call", "formation"] and later.delay_s.sum() == 0
    assert later.messages[0] == at_once.messages[0] > 0


@pytest.mark.slow
def test_an_island_stays_whole_until_its_agents_miss_each_other():
    events = [blackout(), link_down(6, at=10), link_down(3, at=10)]
    sources = [WEST | {"p_max_mw": 7}]
    results = run("formation", events, {"timeout": 15}, sources=sources, duration=30)
    assert served_mw(results) == [6, 6, 3]
    assert results.decisions.query("origin == 'roll-call'").time.tolist() == [results.times[1]]


def test_protection_acts_while_a_plan_is_under_way():
    events = [blackout(), {"at": 100, "scale_load": 1.4}]
    results = run("formation", events, SLOW, step=5, duration=170)
    assert served_mw(results)[19] == 6
    assert results.violations.query("round == 0 and not tolerated").empty
    assert served_mw(results)[-1] == pytest.approx(1.4 * (3 + 1))
    deciders = results.decisions.groupby("origin").decided_by.agg(set).to_dict()
    assert deciders["formation"] == {"agents"} and deciders["fallback"] == {"central"}
    shed = results.decisions.query("origin == 'fallback' and applied")
    assert results.summary["fallbacks"] == len(shed) > 0


def test_a_new_fault_voids_a_plan_that_is_under_way():
    results = run(
        "formation",
        [fault(at=5, line=1), fault(at=15, line=6)],
        SLOW,
        step=5,
        duration=70,
        sources=[],
    )
    assert served_mw(results) == [6] + [1] * 13
    check_rules(results)


@each_of(*METHODS)
def test_a_fifth_of_messages_lost_costs_under_two_per_cent(method):
    def storm(loss):
        links = {"latency": "20ms", "loss": loss}
        net = ring([1, 2, 1.5, 1, 2, 1.5])
        return run(method, [blackout(60)], links, net=net, step=60, duration=600)

    clean, lossy = storm(0), storm(0.2)
    assert lossy.decisions.resent.sum() > 0.15 * lossy.summary["messages"] > 0
    assert delay_s(lossy) > delay_s(clean)
    unserved = [each.summary["energy_not_served_mwh"] for each in (clean, lossy)]
    assert 0 < unserved[1] <= 1.02 * unserved[0]


@pytest.mark.slow
def test_the_seed_fixes_what_is_lost():
    def log(seed):
        links = {"latency": "20ms", "jitter": "5ms", "loss": 0.3}
        decisions = run("formation", [blackout()], links, seed=seed, duration=10).decisions
        return decisions[["resent", "delay_s"]].values.tolist()

    assert log(1) == log(1) != log(2)


def test_the_agents_plan_again_for_one_that_died_during_their_solve_and_is_back():
    events = [fault(line=1), agent_down(4, at=0.2, repair_after=60)]
    results = run("formation", events, {"latency": 0.1}, step=100, duration=200, sources=[GRID])
    assert served_mw(results) == [3, 6]
