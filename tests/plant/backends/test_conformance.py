"""What every backend must do. `test_phases.py` has more for one that is unbalanced.

The grid is a 20 kV feeder of lines with 0.4 + j0.3 Ω and 0.4 kA. Bus 0 has the external grid,
line k joins buses k and k + 1, and load k is at bus k + 1 with Q = 0.2 P. Each line is its own
switch, and an open tie may lead from the last bus to bus 0. Infeeds are at the last bus. Expected
values come from the closed-form solution of one line, and from Kirchhoff's laws.
"""

import pickle
from dataclasses import fields, replace

import numpy as np
import pytest

from mosaik_dcop import InputError, load_results
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.protocol import Flow, Mode
from tests.plant.backends.engines import ENGINES, KV, OHM, RATED_KA
from tests.plant.nets import fault, plant_at_start
from tests.results.cases import run_case

Z_PU = OHM / KV**2
PER_MW = 1 + 0.2j


@pytest.fixture(params=ENGINES)
def engine(request):
    return ENGINES[request.param]


def far_end_pu(load_mva, z_pu=Z_PU, sending_pu=1.0):
    """The upper root of V⁴ + (2·Re(z·S*) − V₀²)·V² + |z·S|² = 0."""
    half = sending_pu**2 / 2 - (z_pu * np.conj(load_mva)).real
    return np.sqrt(half + np.sqrt(half**2 - abs(z_pu * load_mva) ** 2))


def with_switches(plant, closed, **changes):
    return replace(plant.model.normal, switch_closed=np.array(closed, bool), **changes)


def assert_power_balances(model, flow):
    """At each bus, and on each line with its loss of z·|S|²/V²."""
    lines, bus_mva = model.branches, np.zeros(len(model.buses), complex)
    np.add.at(bus_mva, lines.from_bus, flow.branch_from_mva)
    np.add.at(bus_mva, lines.to_bus, flow.branch_to_mva)
    np.add.at(bus_mva, model.loads.bus, flow.load_mva)
    np.subtract.at(bus_mva, model.infeeds.bus, flow.infeed_mva)
    np.subtract.at(bus_mva, [source.bus for source in model.sources], flow.source_mva)
    assert bus_mva == pytest.approx(0, abs=1e-6)
    loss_mva = np.nan_to_num(
        Z_PU * abs(flow.branch_from_mva) ** 2 / flow.vm_pu[lines.from_bus] ** 2
    )
    assert flow.branch_from_mva + flow.branch_to_mva == pytest.approx(loss_mva, abs=1e-6)


def test_build_describes_the_grid_with_the_scenarios_entries(engine):
    settings = GridSettings.model_validate(
        {
            "sources": [{"name": "diesel", "bus": 2, "p_max_mw": 4}],
            "loads": [{"load": 1, "priority": 3}],
            "limits": {"regulators": [{"line": 1}]},
        }
    )
    grid = backend_of(engine.feeder((1, 2), True)).build(settings, 60)
    model, lines = grid.model, grid.model.branches
    assert (model.buses.vn_kv.tolist(), model.step_s, grid.nominal_hz) == ([KV] * 3, 60, 50)
    assert (lines.from_bus.tolist(), lines.to_bus.tolist()) == ([0, 1, 2], [1, 2, 0])
    assert lines.z_pu == pytest.approx(Z_PU)
    assert lines.rating_mva == pytest.approx(np.sqrt(3) * KV * RATED_KA)
    assert lines.regulator.tolist() == [False, True, False]
    assert grid.percent_per_ka == pytest.approx(100 / RATED_KA)
    assert model.conducting(model.normal.switch_closed).tolist() == [True, True, False]
    assert (model.loads.bus.tolist(), model.loads.priority.tolist()) == ([1, 2], [1, 3])
    assert [(each.bus, each.external) for each in model.sources] == [(0, True), (2, False)]
    assert model.normal.source_mode.tolist() == [Mode.FORMING, Mode.OFF]
    assert grid.set_points["load", "p_mw"].tolist() == [1, 2]
    assert [len(grid.tables[table]) for table in ("bus", "line", "load", "gen")] == [3, 3, 2, 0]


def test_build_names_the_key_that_fits_no_element(engine):
    with pytest.raises(InputError, match=r"loads\[0\]\.load: the grid has no load with index 7"):
        plant_at_start(engine.feeder((1,)), loads=[{"load": 7}])


def test_a_storm_can_hit_every_line_and_the_tie(engine):
    exposed = backend_of(engine.feeder((1, 1), True)).exposure()
    assert exposed.lines.index.tolist() == [0, 1, 2]
    assert exposed.line_length_km.tolist() == [1, 1, 1]
    assert exposed.line_in_use.all()
    assert exposed.external_grid_in_service.tolist() == [True]


def test_the_users_grid_survives_use_and_pickling(engine):
    backend = backend_of(engine.feeder((1, 1), True))
    before = backend.as_text()
    plant = plant_at_start(backend, sources=[{"bus": 2, "p_max_mw": 4}])
    built = plant.grid.as_text()
    plant.observe(with_switches(plant, [1, 0, 1]))
    assert (backend.as_text(), plant.grid.as_text()) == (before, built)
    assert pickle.loads(pickle.dumps(backend)).as_text() == before
    assert backend_of(engine.feeder((1, 2), True)).as_text() != before


def test_one_line_equals_the_closed_form(engine):
    plant, load_mva = plant_at_start(engine.feeder((10,))), 10 * PER_MW
    flow, vm_pu = plant.observe().flow, far_end_pu(load_mva)
    for measured_pu in (flow.vm_pu, *flow.vm_range_pu()):
        assert measured_pu == pytest.approx([1, vm_pu], abs=1e-8)
    lag = np.angle(vm_pu + Z_PU * np.conj(load_mva) / vm_pu, deg=True)
    assert flow.va_degree == pytest.approx([0, -lag], abs=1e-6)
    i_ka = abs(load_mva) / vm_pu / np.sqrt(3) / KV
    assert flow.branch_i_ka == pytest.approx([i_ka])
    assert flow.branch_loading_percent == pytest.approx([100 * i_ka / RATED_KA])
    assert flow.source_mva == pytest.approx([load_mva + Z_PU * abs(load_mva / vm_pu) ** 2])
    assert_power_balances(plant.model, flow)


def test_dark_buses_have_no_voltage_and_draw_nothing(engine):
    plant = plant_at_start(engine.feeder((2, 1, 1)))
    flow = plant.observe(with_switches(plant, [1, 0, 1])).flow
    assert flow.bus_island.tolist() == [0, 0, -1, -1]
    for measured_pu in (flow.vm_pu, *flow.vm_range_pu()):
        assert measured_pu == pytest.approx(
            [1, far_end_pu(2 * PER_MW), np.nan, np.nan], nan_ok=True
        )
    assert np.isnan(flow.va_degree).tolist() == [False, False, True, True]
    assert flow.load_mva == pytest.approx([2 * PER_MW, 0, 0])
    assert flow.branch_i_ka[1:].tolist() == flow.branch_from_mva[1:].tolist() == [0, 0]
    assert not flow.diverged


def test_a_blackout_is_no_error(engine):
    flow = plant_at_start(engine.feeder((1, 1)), events=[fault(ext_grid=0)]).observe().flow
    assert np.isnan(flow.vm_pu).all()
    assert not (flow.diverged or flow.load_mva.any() or flow.source_mva.any())


def test_a_forming_source_holds_its_island_and_covers_the_losses(engine):
    sources = [{"bus": 3, "p_max_mw": 9, "vm_pu": 1.03}]
    plant = plant_at_start(engine.feeder((2, 5, 0)), sources=sources)
    forming = np.full(2, Mode.FORMING, np.int8)
    flow = plant.observe(with_switches(plant, [1, 0, 1], source_mode=forming)).flow
    assert flow.bus_island.tolist() == [0, 0, 1, 1]
    island_pu = far_end_pu(5 * PER_MW, sending_pu=1.03)
    assert flow.vm_pu == pytest.approx([1, far_end_pu(2 * PER_MW), island_pu, 1.03], abs=1e-8)
    assert flow.source_holds_voltage.all()
    assert_power_balances(plant.model, flow)


def test_a_following_source_feeds_its_set_point(engine):
    plant = plant_at_start(engine.feeder((5,)), sources=[{"bus": 1, "p_max_mw": 9}])
    plan = replace(
        plant.model.normal,
        source_mode=np.array([Mode.FORMING, Mode.FOLLOWING], np.int8),
        source_p_mw=np.array([np.nan, 8]),
        source_q_mvar=np.array([np.nan, 0.5]),
    )
    flow = plant.observe(plan).flow
    assert flow.source_mva[1] == pytest.approx(8 + 0.5j)
    assert flow.vm_pu[1] == pytest.approx(far_end_pu(5 * PER_MW - 8 - 0.5j), abs=1e-8)
    assert_power_balances(plant.model, flow)


def test_an_infeed_feeds_the_share_that_is_not_curtailed(engine):
    plant = plant_at_start(engine.feeder((2,), infeeds_mw=(12,)))
    flow = plant.observe(replace(plant.model.normal, infeed_share=np.array([0.5]))).flow
    assert flow.infeed_mva == pytest.approx([6])
    assert flow.vm_pu[1] == pytest.approx(far_end_pu(2 * PER_MW - 6), abs=1e-8)
    assert_power_balances(plant.model, flow)


def test_the_voltage_follows_a_set_point_that_changes(engine):
    plant = plant_at_start(engine.feeder((5,)))
    for step, vm_pu in enumerate([1.04, 0.97], 1):
        plant.inputs.sent("ext_grid", "vm_pu")[:] = vm_pu
        plant.begin_step(step * 900)
        expected_pu = [vm_pu, far_end_pu(5 * PER_MW, sending_pu=vm_pu)]
        assert plant.observe().flow.vm_pu == pytest.approx(expected_pu, abs=1e-8)


@pytest.mark.parametrize(("closed", "lines"), [([1, 1, 0], 2), ([1, 0, 1], 1), ([1, 1, 1], 2 / 3)])
def test_switching_changes_the_impedance_to_a_load(engine, closed, lines):
    plant = plant_at_start(engine.feeder((0, 6), True))
    plant.observe()
    flow = plant.observe(with_switches(plant, closed)).flow
    assert flow.vm_pu[2] == pytest.approx(far_end_pu(6 * PER_MW, lines * Z_PU), abs=1e-8)
    assert_power_balances(plant.model, flow)


def test_a_trial_leaves_no_trace(engine):
    settings = {"sources": [{"bus": 2, "p_max_mw": 9, "vm_pu": 1.05}]}
    tried, untouched = (plant_at_start(engine.feeder((2, 3), True), **settings) for _ in range(2))
    first = tried.observe().flow
    for plan in (
        with_switches(tried, [0, 1, 1], load_share=np.array([0.5, 0])),
        with_switches(tried, [1, 0, 0], source_mode=np.full(2, Mode.FORMING, np.int8)),
        with_switches(tried, [1, 1, 0], load_share=np.array([1e4, 1e4])),  # diverges
        with_switches(tried, [0, 0, 0]),
    ):
        tried.observe(plan)
    expected = untouched.observe().flow
    for flow in (first, tried.observe().flow):  # nor may a trial write into an earlier result
        for field in fields(Flow):
            ours, theirs = getattr(flow, field.name), getattr(expected, field.name)
            if field.name == "devices" and ours:
                ours, theirs = ours.bus_mva, theirs.bus_mva
            assert ours == pytest.approx(theirs, abs=1e-7), field.name


def test_a_load_past_the_nose_point_diverges_and_the_next_step_recovers(engine):
    nose_mw = 0.5 / (abs(Z_PU * PER_MW) + (Z_PU * np.conj(PER_MW)).real)
    plant = plant_at_start(engine.feeder((1,)))
    for step, load_mw in enumerate([1.05 * nose_mw, 0.5 * nose_mw], 1):
        plant.inputs.sent("load", "scaling")[:] = load_mw
        plant.begin_step(step * 900)
        seen = plant.observe()
        if load_mw > nose_mw:
            assert seen.flow.diverged == (0,)
            assert np.isnan(seen.flow.vm_range_pu()).all()
            assert [each.kind for each in seen.objections] == ["diverged"]
        else:
            assert seen.flow.vm_pu[1] == pytest.approx(far_end_pu(load_mw * PER_MW), abs=1e-8)


def test_an_island_that_diverges_leaves_the_others_solved(engine):
    plant = plant_at_start(engine.feeder((2, 1, 0)), sources=[{"bus": 3, "p_max_mw": 9}])
    forming, shares = np.full(2, Mode.FORMING, np.int8), np.array([1, 1e4, 1])
    plan = with_switches(plant, [1, 0, 1], source_mode=forming, load_share=shares)
    flow = plant.observe(plan).flow
    assert flow.diverged == (1,)
    assert flow.vm_pu == pytest.approx([1, far_end_pu(2 * PER_MW), np.nan, np.nan], nan_ok=True)


def test_each_step_of_a_stored_run_replays_in_the_plain_engine(engine, tmp_path):
    """The feeder is healthy, then has an island that sheds a load, then is healthy again."""
    keys = {
        "sources": [{"bus": 3, "p_max_mw": 2.5}],
        "events": [fault("15min", "15min", line=1)],
        "duration": "45min",
    }
    feeder = engine.feeder((1, 2, 1))
    results = load_results(run_case(tmp_path, feeder, "islanding", **keys).folder)
    assert results.steps.served_mw.tolist() == pytest.approx([4, 3, 4])
    replayed = [engine.solve_replay(feeder, results, time) for time in results.times]
    assert np.ravel(replayed) == pytest.approx(results.buses.vm_pu.tolist(), abs=1e-7)
    assert replayed[1] == pytest.approx([1, far_end_pu(PER_MW), far_end_pu(2 * PER_MW), 1])
