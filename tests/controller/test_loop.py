"""The control loop inside mosaik, driven by scripted methods."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandapower as pp
import pytest

import mosaik_dcop
from mosaik_dcop.agents import Traffic
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.protocol import plan_key
from tests.grids.rules import check_rules
from tests.plant.nets import fault, feeder


@pytest.fixture
def run(tmp_path):
    def run_with(propose=None, net=None, **keys):
        pp.to_json(net or feeder([5, 5, 1, 1], tie=True), str(tmp_path / "net.json"))
        if propose:
            mosaik_dcop.register_method(
                "scripted", type("M", (mosaik_dcop.Method,), {"propose": propose})
            )
        scenario = {"grid": str(tmp_path / "net.json"), "limits": {"vm_min_pu": 0.97}} | keys
        return mosaik_dcop.run(
            scenario, overrides={"controller.method": "scripted"} if propose else None
        )

    return run_with


def close_tie(situation, *shares):
    plan = situation.observation.plan
    return mosaik_dcop.Proposal(
        replace(plan, switch_closed=np.ones(5, bool), load_share=np.array(shares, float))
    )


def test_a_healthy_grid_is_left_alone(run):
    results = run(limits={"vm_min_pu": 0.999})
    assert results.decisions.empty
    assert results.switching.empty
    assert results.violations.tolerated.all()
    assert results.summary["energy_not_served_mwh"] == 0


def test_a_rejected_proposal_is_followed_by_another_and_only_that_is_recorded(run):
    def propose(_, situation):
        verdict = yield close_tie(situation, 1, 1, 1, 1)
        assert verdict.objections[0].element == "bus 1"
        yield close_tie(situation, 0, 1, 1, 1)

    results = run(propose, events=[fault(at="15min", line=0, repair_after="30min")])
    assert results.decisions[["origin", "accepted", "applied"]].values.tolist() == [
        ["scripted", False, False],
        ["scripted", True, True],
        ["normal", True, True],
    ]
    assert results.steps.served_mw.tolist() == [12, 7, 7, 12]
    assert results.baseline.served_mw.tolist() == [12, 0, 0, 12]
    assert results.summary["energy_not_served_mwh"] == 2.5
    assert results.net_at(results.times[-1]).line.in_service.tolist() == [True] * 4 + [False]
    check_rules(results)


def test_the_best_accepted_plan_wins_not_the_last(run):
    def propose(_, situation):
        yield close_tie(situation, 0, 1, 1, 1)
        yield close_tie(situation, 0, 0, 1, 1)

    assert run(propose, events=[fault(line=0)]).steps.served_mw[0] == 7


def test_rounds_are_bounded_and_the_fallback_sheds_by_priority(run):
    def propose(_, situation):
        for cut in count(0, 1e-4):
            yield close_tie(situation, 1, 1, 1, 1 - cut)

    keys = {"loads": [{"load": 0, "priority": 9}], "controller": {"max_rounds": 120}}
    results = run(propose, events=[fault(at="15min", line=0)], **keys)
    decisions = results.decisions
    assert (decisions.query("origin == 'scripted'").proposal != "no plan").sum() == 120
    assert decisions.query("applied").origin.tolist() == ["fallback"]
    assert results.table("loads", time=results.times[-1]).served_share[0] == 1
    check_rules(results)


def test_no_proposal_is_sent_twice_in_a_step(run, monkeypatch):
    def propose(_, situation):
        while True:
            verdict = yield replace(close_tie(situation, 1, 1, 1, 1), traffic=Traffic(messages=3))
            assert not verdict.accepted

    tried, observe = [], Plant.observe

    def noted(plant, plan=None):
        tried.extend([plan_key(plan)] if plan else [])
        return observe(plant, plan)

    monkeypatch.setattr(Plant, "observe", noted)
    results = run(propose, events=[fault(line=0)], duration="15min")
    assert len(tried) == len(set(tried)) > 1
    assert results.decisions.query("origin == 'scripted'").messages.tolist() == [6 * 3, 0]
    assert "the same rejected plan keeps coming" in results.decisions.note[1]


def test_a_method_without_a_plan_says_why_and_does_no_harm(run):
    def propose(*_):
        yield mosaik_dcop.Proposal(None, note="no idea")

    results = run(propose, events=[fault(line=2)])
    assert results.decisions.note.tolist() == ["no idea"]
    assert results.steps.served_mw.tolist() == [10] * 4


def test_a_plan_worse_than_protection_alone_is_not_applied(run):
    def propose(_, situation):
        yield close_tie(situation, 0, 0, 0, 1)

    assert run(propose, events=[fault(line=2)]).steps.served_mw.tolist() == [10] * 4


def test_a_loop_is_never_applied(run):
    def propose(_, situation):
        yield close_tie(situation, 1, 1, 1, 1)

    sources = [{"name": "dg", "bus": 1, "p_max_mw": 1}]
    results = run(propose, sources=sources, events=[fault(at="15min", source="dg")])
    assert not results.switches.query("index == 4").closed.any()


def test_shed_load_is_picked_up_when_demand_falls(run):
    events = [fault(line=0), {"at": "30min", "scale_load": 0.5}]
    results = run(events=events, controller={"method": "partitioning"})
    assert (results.steps.served_mw / results.steps.demand_mw).tolist() == pytest.approx(
        [7 / 12] * 2 + [1] * 2
    )
    assert results.decisions.reason.iloc[-1] == "more load may fit"


def test_under_protection_alone_no_standby_unit_starts(run):
    sources = [{"name": "dg", "bus": 4, "p_max_mw": 20}]
    results = run(sources=sources, events=[fault(ext_grid=0)], controller={"method": "none"})
    assert results.steps.served_mw.tolist() == [0] * 4
    assert results.islands.empty
    net = results.net_at(results.times[0])
    assert net.res_bus.vm_pu.isna().all()
    assert net.gen.name.tolist() == ["dg"]


def test_the_reserve_stays_unused(run):
    sources = [{"name": "dg", "bus": 4, "p_max_mw": 4.2}]
    keys = {"sources": sources, "events": [fault(ext_grid=0)], "net": feeder()}
    assert run(**keys).steps.served_mw[0] == 4
    assert run(**keys, controller={"reserve": 0.4}).steps.served_mw[0] == 2
