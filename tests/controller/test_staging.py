"""Plans that would upset the frequency are rejected, and reached in stages."""

import numpy as np
import pandapower as pp
import pytest

import mosaik_dcop
from tests.grids.rules import check_rules
from tests.plant.frequency.cases import machine, one_bus, run
from tests.plant.nets import feeder

BLACKOUT = [{"at": "1min", "fault": {"ext_grid": 0}}]
# A machine of 10 MVA and H = 5 s takes 2 MW at once at this RoCoF.
ONE_HZ_PER_S = {"max_rocof_hz_per_s": 1.0}


def restore(net, duration="6min", step="1min", **keys):
    keys = {"sources": [machine()], "frequency": ONE_HZ_PER_S, "events": BLACKOUT} | keys
    return run(net, duration=duration, step=step, **keys)


def assert_within_limits(results, f_min_hz=49, rocof_hz_per_s=1):
    assert results.islands.f_min_hz.min() >= f_min_hz
    assert results.islands.rocof_hz_per_s.abs().max() <= rocof_hz_per_s
    assert "trip" not in results.events.kind.tolist()


@pytest.mark.parametrize("method", ["islanding", "restoration", "formation", "partitioning"])
def test_one_shot_is_rejected_and_stages_are_accepted(method):
    loads = [{"load": 5, "priority": 9}, {"load": 3, "priority": 5}]
    frequency = ONE_HZ_PER_S | {"stage_interval": "30s"}
    keys = {"loads": loads, "frequency": frequency, "controller": {"method": method}}
    results = restore(feeder([0.9] * 6), **keys)
    one_shot = results.decisions.iloc[0]
    assert (one_shot.origin, one_shot.accepted, one_shot.applied) == (method, False, False)
    assert "Hz/s" in one_shot.violations
    assert results.decisions[results.decisions.applied].accepted.all()
    assert results.steps.served_mw.tolist() == pytest.approx([5.4, 1.8, 3.6, 5.4, 5.4, 5.4])
    first = results.table("loads", time=results.times[1])
    assert first["index"][first.served_share > 0].tolist() == [3, 5]
    assert_within_limits(results)


@pytest.mark.parametrize("method", ["islanding", "restoration", "formation", "partitioning"])
def test_a_long_step_has_room_for_all_stages(method):
    results = restore(feeder([0.9] * 6), "30min", "15min", controller={"method": method})
    assert results.steps.served_mw.tolist() == pytest.approx([5.4, 5.4])
    assert results.decisions.applied.sum() == 6
    assert -0.5 < results.islands.rocof_hz_per_s.iloc[-1] <= -0.45  # 0.9 MW at a time
    assert "in 6 stages" in results.timeline.query("kind == 'agents'").text.item()
    assert_within_limits(results)


@pytest.mark.parametrize("method", ["islanding", "restoration", "formation", "partitioning"])
def test_sources_are_pooled_for_a_load_that_neither_takes_alone(method):
    keys = {"sources": [machine(bus=1), machine(bus=2)], "controller": {"method": method}}
    results = restore(feeder([0.5, 3]), "30min", "15min", **keys)
    assert results.steps.served_mw.tolist() == pytest.approx([3.5, 3.5])
    assert_within_limits(results)


@pytest.mark.parametrize("method", ["islanding", "restoration", "formation", "partitioning"])
def test_power_is_not_kept_for_a_load_that_the_island_cannot_take(method):
    keys = {"loads": [{"load": 0, "priority": 9}], "controller": {"method": method}}
    results = restore(feeder([7, 1.5, 1.5, 1.5]), "30min", "15min", **keys)
    assert results.steps.served_mw.tolist() == pytest.approx([11.5, 4.5])
    assert_within_limits(results)


def test_an_island_is_energised_before_a_load_that_it_only_just_takes():
    net = one_bus(1.9, 0.5, external=True)
    pp.create_shunt(net, 0, 0, p_mw=0.3)
    results = restore(net, "30min", "15min", loads=[{"load": 0, "priority": 9}])
    assert results.steps.served_mw.tolist() == pytest.approx([2.4, 2.4])
    assert_within_limits(results)


def test_without_the_section_the_load_comes_at_once():
    results = restore(one_bus(*[0.9] * 6, external=True), "2min", frequency=None)
    assert results.steps.served_mw.tolist() == pytest.approx([5.4, 5.4])
    assert results.islands.rocof_hz_per_s.iloc[-1] == pytest.approx(-2.7)


@pytest.mark.slow
def test_a_short_step_answers_for_the_nadir_after_its_end():
    results = restore(
        one_bus(*[0.5] * 8, external=True),
        "20s",
        "0.25s",
        frequency={"f_min_hz": 49.7},
        events=[{"at": 0, "fault": {"ext_grid": 0}}],
    )
    # By `solve_ivp`, 2 MW dip to 49.72 Hz and 2.5 MW to 49.65 Hz, long after the step's end.
    assert results.steps.served_mw.iloc[0] == 2 and results.steps.served_mw.iloc[-1] == 4
    assert_within_limits(results, 49.7 - 1e-4, 2)


def test_a_load_that_is_too_large_holds_no_other_back():
    loads = [{"load": 0, "priority": 9}]
    results = restore(one_bus(3, 1.5, 1.5, external=True), loads=loads)
    assert results.steps.served_mw.tolist() == [6, 3, 3, 3, 3, 3]


def test_a_divisible_load_comes_in_parts():
    results = restore(one_bus(5, external=True), loads=[{"load": 0, "critical": 0.1}])
    assert 3.5 < results.steps.served_mw[1] <= 4 and results.steps.served_mw[2] == 5
    assert_within_limits(results)


@pytest.mark.slow
def test_loads_without_a_switch_come_section_by_section():
    sources = [machine(name="large"), machine(1, name="small", bus=5, inertia_s=0.5)]
    loads = [{"load": "*", "switchable": False}]
    results = restore(feeder([0.9] * 6), sources=sources, loads=loads)
    assert results.steps.served_mw.tolist() == pytest.approx([5.4, 3.6, 5.4, 5.4, 5.4, 5.4])
    assert_within_limits(results)
    check_rules(results)


@pytest.mark.slow
def test_each_island_goes_at_its_own_pace():
    sources = [machine(bus=1), machine(bus=6, inertia_s=2.5)]
    events = [*BLACKOUT, {"at": "1min", "fault": {"line": 3}}]
    results = restore(feeder([0.9] * 6), "4min", sources=sources, events=events)
    served = results.islands[~results.islands.external].groupby("island").served_mw.agg(list)
    assert np.array(served.tolist()) == pytest.approx(np.array([[2.7, 2.7, 2.7], [1.8, 2.7, 2.7]]))


@pytest.mark.parametrize("method", ["islanding", "dispatch"])
@pytest.mark.slow
def test_an_island_that_would_not_survive_its_split_sheds_first_and_picks_up_again(method):
    net = one_bus(*[1] * 12, external=True)
    pp.create_gen(net, 0, 2.5, max_p_mw=8.5, sn_mva=10)
    sources = [{"ext_grid": 0, "cost": {"c1": 10}}, {"gen": 0, "p_min_mw": 2.5, "cost": {"c1": 90}}]
    results = restore(net, "7min", sources=sources, controller={"method": method})
    assert results.steps.served_mw[1] == 5 and results.steps.served_mw.iloc[-1] >= 7
    assert_within_limits(results)


def test_new_infeed_comes_in_stages_too():
    net = one_bus(1, external=True, infeed_mw=7)
    results = restore(net, sources=[machine(capacity_mwh=50, state_of_charge=0.1)])
    assert results.steps.served_mw.min() == 1
    assert_within_limits(results)


@pytest.mark.slow
def test_the_bundled_black_start_ends_with_all_load():
    results = mosaik_dcop.run("staged-pickup", overrides={"duration": "6min"})
    served_mw = results.steps.served_mw[2:]
    assert served_mw.is_monotonic_increasing and served_mw.iloc[0] < 1
    assert served_mw.iloc[-1] == pytest.approx(3.715)
    assert_within_limits(results, 59, 2)
