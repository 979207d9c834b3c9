"""Partitioning in the control loop, on feeders whose answers can be worked out on paper."""

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import mosaik_dcop
from mosaik_dcop.controller.controller import Controller
from mosaik_dcop.methods.partitioning.loop import method, scope
from mosaik_dcop.methods.partitioning.loop.rounds import derived_cuts
from mosaik_dcop.methods.settings import ControllerSettings
from mosaik_dcop.protocol import Flow, Round
from tests.grids.rules import check_rules
from tests.plant.nets import fault, feeder, plant_at_start

both_cuts = pytest.mark.parametrize("cuts", ["derived", "no-good"])
LOST_FEED = [fault(line=0)]
_ring = functools.cache(lambda: feeder(tie=True))


def ring():
    """Four loads of 1 MW and 0.03 kA each; line 4 is the tie."""
    return copy.deepcopy(_ring())


@dataclass
class Step:
    flow: Flow
    rounds: tuple[Round, ...]

    @property
    def own(self):
        return [each for each in self.rounds if each.origin == "partitioning"]

    @property
    def served_mw(self):
        return pytest.approx(self.flow.load_mva.real.sum())


def decide(net, cuts="derived", options=None, **keys):
    plant = plant_at_start(net, **keys)
    settings = ControllerSettings(method="partitioning", cuts=cuts, partitioning=options or {})
    controller = Controller(plant.model, settings)
    command = controller.respond(plant.observe())
    while command and not command.decision:
        command = controller.respond(replace(plant.observe(command.plan), round=command.round))
    if command and command.plan:
        plant.apply(command.plan)
    return Step(plant.state().observation.flow, command.decision.rounds if command else ())


def unit(bus, p_max_mw, **keys):
    return {"name": f"unit-{bus}", "bus": bus, "p_max_mw": p_max_mw} | keys


def add_twin_of_line_0(net):
    return int(pp.create_line_from_parameters(net, 0, 1, 1.0, 0.4, 0.3, 0.0, 0.4))


def test_case_a_a_healthy_grid_is_left_alone():
    step = decide(ring(), sources=[unit(3, 2)])
    assert (step.rounds, step.served_mw) == ((), 4)


@both_cuts
def test_case_b_one_fault_takes_one_tie_and_no_standby_unit(cuts):
    step = decide(ring(), cuts, sources=[unit(3, 5)], events=[fault(line=1)])
    assert [each.proposal for each in step.rounds] == ["close line 4"]
    assert step.served_mw == 4


@both_cuts
def test_case_c_several_faults_leave_a_tie_an_island_and_a_dark_bus(cuts):
    step = decide(
        ring(),
        cuts,
        sources=[unit(2, 1.5)],
        loads=[{"load": 2, "priority": 2}],
        events=[fault(line=line) for line in (0, 1, 3)],
    )
    assert step.flow.load_mva.real == pytest.approx([0, 0, 1, 1])
    assert step.flow.bus_island.tolist() == [0, -1, 1, 1, 0]


@both_cuts
def test_case_d_an_island_needs_all_its_sources(cuts):
    units = [unit(bus, 1.45) for bus in (1, 2, 4)]
    step = decide(ring(), cuts, sources=units, events=[fault(ext_grid=0)])
    assert step.served_mw == 4
    assert len(set(step.flow.bus_island)) == 1
    assert ((step.flow.source_mva.real[1:] > 1) & (step.flow.source_mva.real[1:] < 1.4501)).all()


@pytest.mark.slow
def test_the_bundled_island_holds_in_plain_pandapower_and_loses_no_load():
    results = mosaik_dcop.run("shared-island")
    check_rules(results)
    assert results.summary["energy_not_served_mwh"] == pytest.approx(0)
    ratings_mw = [source["p_max_mw"] for source in results.scenario["sources"]]
    assert results.steps.served_mw.min() > sum(ratings_mw) - min(ratings_mw)


def test_no_good_cuts_cure_a_back_fed_regulator_and_the_default_avoids_it():
    """The tie alone is the cheapest plan, but it feeds bus 1 backwards through line 1."""
    keys = {"limits": {"regulators": [{"line": 1}]}, "sources": [unit(1, 1.2)], "events": LOST_FEED}
    blind, default = (decide(ring(), cuts, **keys) for cuts in ("no-good", "derived"))
    assert [each.kind for each in blind.own[0].violations] == ["backfeed"]
    assert blind.own[-1].applied
    assert [each.applied for each in default.own] == [True]
    for step in (blind, default):
        assert step.served_mw == 4
        assert not step.flow.branch_to_mva[1].real > 1.001e-3


@pytest.mark.parametrize(
    ("limits", "served_mw", "most_ka"),
    [
        ({}, 3, 0.1),
        ({"emergency_loading_percent": 125}, 4, 0.125),
        ({"emergency_ratings": [{"line": 4, "i_ka": 0.125}]}, 4, 0.125),
        ({"emergency_loading_percent": 125, "pickups": [{"line": 4, "i_ka": 0.07}]}, 2, 0.07),
    ],
)
def test_a_tie_carries_what_its_rating_and_its_protection_allow(limits, served_mw, most_ka):
    net = ring()
    net.line.loc[4, "max_i_ka"] = 0.1
    step = decide(net, limits=limits, events=LOST_FEED)
    assert [each.applied for each in step.own] == [True]
    assert step.served_mw == served_mw
    assert step.flow.branch_i_ka[4] <= most_ka


def test_a_divisible_load_uses_a_source_up_losses_included():
    loads = [{"load": load, "critical": 0.1} for load in range(4)]
    step = decide(ring(), sources=[unit(4, 2.5)], loads=loads, events=[fault(ext_grid=0)])
    assert 2.499 < step.flow.source_mva[1].real <= 2.5 + 1e-6


def test_pv_counts_as_negative_demand_and_its_surplus_is_curtailed():
    net = ring()
    pp.create_sgen(net, 2, 6.0)
    step = decide(net, sources=[unit(4, 0.5, q_max_mvar=1)], events=[fault(ext_grid=0)])
    assert step.served_mw == 4
    assert 3.9 < step.flow.infeed_mva[0].real < 4.1


def test_a_reactive_surplus_starts_a_second_unit_rather_than_vanish_in_the_models_losses():
    net = ring()
    pp.create_shunt(net, 2, q_mvar=-2.3)
    units = [unit(bus, 5, q_max_mvar=1) for bus in (1, 4)]
    step = decide(net, sources=units, events=[fault(ext_grid=0)])
    assert step.served_mw == 4
    assert (step.flow.source_mva[1:].imag < -0.4).all()


def test_an_overload_inside_a_mesh_is_cured_by_a_derived_cut():
    net = ring()
    net.line.loc[4, ["in_service", "max_i_ka"]] = True, 0.055
    step = decide(net, events=[fault(line=add_twin_of_line_0(net))])
    # Without the twin, line 4 carries 1/5 to 4/5 of the loads: 0.059 kA.
    assert [(each.accepted, each.weighted_mw) for each in step.own] == [(True, 3)]


@both_cuts
def test_without_a_feasible_plan_it_falls_back_and_says_why(cuts):
    net = feeder([8, 8])
    twin = add_twin_of_line_0(net)
    pp.create_switches(net, [0, 1], [twin, twin], "l")
    tied = [{"load": load, "switchable": False} for load in range(2)]
    step = decide(net, cuts, loads=tied, events=[fault(line=twin)])
    assert "the model has no feasible plan (line 0 at" in step.own[-1].note
    assert [each.origin for each in step.rounds if each.applied] == ["fallback"]


def test_a_time_limit_that_strikes_is_noted():
    units = [unit(bus, 1.45) for bus in (1, 4)]
    step = decide(ring(), options={"time_limit": 1e-9}, sources=units, events=[fault(ext_grid=0)])
    assert "time limit" in step.own[-1].note


def test_on_a_very_large_grid_only_the_neighbourhood_of_a_fault_is_planned(monkeypatch):
    """Three substations in a row, with a tie between neighbours. The first loses its line."""
    net, planned = feeder([1] * 7), set()
    net.line.loc[[2, 4], "in_service"] = False
    for bus in (4, 7):
        pp.create_ext_grid(net, bus)

    def spy(area, budget):
        planned.update(np.flatnonzero(area.vertex_of_bus >= 0))
        return derived_cuts(area, budget)

    monkeypatch.setattr(scope, "_LARGE_NODES", 0)
    monkeypatch.setattr(method, "derived_cuts", spy)
    (only,) = decide(net, events=LOST_FEED).rounds
    assert planned - {0} == {1, 2, 3, 4}
    assert (only.proposal, only.objective, only.bound) == ("close line 2", 7, 7)


@pytest.mark.parametrize("help_from", ["grid", "unit"])
def test_of_two_neighbours_the_one_with_power_to_spare_is_planned(help_from, monkeypatch):
    """Buses 2 and 3 lose their grid. The smaller neighbour's supply line is nearly full."""
    net = feeder([1, 0.5, 0.5, 1, 1, 0.001])
    net.line.loc[[1, 3], "in_service"] = False
    net.line.loc[0, "max_i_ka"] = 0.033
    lost, _ = pp.create_ext_grid(net, 2), pp.create_ext_grid(net, 6)
    units = [unit(5, 2)] * (help_from == "unit")
    if units:
        net.line.loc[5, "max_i_ka"] = 0.062
    monkeypatch.setattr(scope, "_LARGE_NODES", 0)
    monkeypatch.setattr(scope, "_NEIGHBOUR_NODES", 0)
    step = decide(net, sources=units, events=[fault(ext_grid=int(lost))])
    assert step.served_mw == 4.001


@pytest.mark.slow
def test_a_hard_case_returns_its_best_plan_and_its_gap_and_repeats_itself():
    units = [unit(14, 0.7), unit(24, 1.0), unit(31, 0.8)]
    keys = {"options": {"nodes": 1}, "sources": units, "events": [fault(ext_grid=0)]}
    first, second = (decide(pn.case33bw(), **keys).own[-1] for _ in range(2))
    assert first.applied
    assert first.weighted_mw < first.bound < 1.02 * first.weighted_mw
    assert (first.proposal, first.bound, first.note) == (second.proposal, second.bound, "")


@both_cuts
@pytest.mark.parametrize(("operation_mw", "served_mw"), [(0.9, 4), (1.1, 3)])
def test_a_tie_stays_open_where_closing_it_costs_more_than_it_serves(cuts, operation_mw, served_mw):
    step = decide(ring(), cuts, {"operation_mw": operation_mw}, events=[fault(line=3)])
    assert step.served_mw == served_mw


@pytest.mark.parametrize(("power_factor", "served_mw"), [(1, 3), (0.6, 1)])
def test_the_papers_power_factor_holds_back_a_units_rating(power_factor, served_mw):
    keys = {"sources": [unit(1, 3.3)], "events": LOST_FEED}
    assert (
        decide(feeder(), "no-good", {"power_factor": power_factor}, **keys).served_mw == served_mw
    )
