"""The perturbed-load test against closed forms, `solve_ivp` and a plain run, and its command."""

import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from mosaik_dcop import InputError, load_scenario, run
from mosaik_dcop.cli import main
from mosaik_dcop.studies.stability.report import conclusion, remarks
from mosaik_dcop.studies.stability.stability import run_test
from tests.plant.frequency.cases import UNDAMPED, given, machine, one_bus
from tests.plant.frequency.reference import Island
from tests.plant.nets import feeder

COST = {"c1": 10}
# At a price of 10, the load gives up all that it may.
FLEXIBLE = [{"load": "*", "flexible": 0.25, "utility": {"beta": 1}}]


def scenario(dispatch=(), **keys):
    return {
        "grid": "net.json",
        "duration": "3min",
        "step": "1min",
        "sources": [machine(100, cost=COST)],
        "frequency": UNDAMPED,
        "controller": {"method": "dispatch", "dispatch": {"step_mw": 1, **dict(dispatch)}},
    } | keys


def play(net, runs=1, open_loop=False, **keys):
    with given(net):
        return run_test(load_scenario(scenario(**keys)), runs, open_loop=open_loop)


@pytest.mark.slow
def test_loads_are_drawn_with_the_papers_spread_which_stops_growing_at_the_horizon():
    dispatch = {"discount": 0.9, "horizon": 2}
    (runs,) = play(one_bus(16, 9, 25), 400, True, dispatch=dispatch, duration="4min").variants
    # Droop alone: at the end of a slow ramp, each MW has cost 50 Hz · 0.05 / 100.
    extra_mw = -runs.deviation_hz[:, 59::60] / 0.025
    sigma_mw = (1 - 0.9 ** np.array([0, 1, 2, 2])) * np.sqrt(16 + 9 + 25)
    assert extra_mw[runs.noise == 1].std(axis=0) == pytest.approx(sigma_mw, rel=0.1, abs=1e-4)
    assert abs(extra_mw[runs.noise == 1].mean(axis=0)).max() < 3 * sigma_mw.max() / 20
    assert extra_mw[runs.noise == 2] == pytest.approx(2 * extra_mw[runs.noise == 1], abs=2e-3)
    assert abs(extra_mw[0]).max() < 1e-4


def test_in_the_closed_loop_the_agents_take_over_what_they_have_measured():
    def extra_mw(open_loop):
        keys = {"dispatch": {"discount": 0.8, "step_mw": 0.1}, "duration": "40min", "step": "10min"}
        (runs,) = play(one_bus(16, 9, 25), 1, open_loop, **keys).variants
        # Droop alone: at the end of a slow ramp, each MW that is not dispatched costs 0.025 Hz.
        return -runs.deviation_hz[1:, 179::180] / 0.025

    drawn_mw = extra_mw(open_loop=True)
    assert abs(drawn_mw[:, 1:]).min() > 0.1
    assert extra_mw(open_loop=False) == pytest.approx(np.diff(drawn_mw, prepend=0), abs=0.02)


@pytest.mark.parametrize("step", ["1min", "10s"])
def test_demand_response_ramps_in_after_an_interval_at_full_load(step):
    keys = {"loads": FLEXIBLE, "step": step, "dispatch": {"interval": "1min"}}
    full, responding = play(one_bus(80), **keys).variants
    assert full.load_mw[[0, -1]].tolist() == [80, 80]
    assert responding.load_mw[[0, -1]].tolist() == [80, 60]
    values = (np.array([each], float) for each in (100, 5, 0.05, 0.1, 1, 2.1, 80, 100))
    ramp = Island(*values, 80, set_mw_per_s=-20 / 60, demand_mw_per_s=-20 / 60)
    trace_hz = responding.deviation_hz[0]
    assert abs(trace_hz[:60]).max() < 1e-6 and abs(full.deviation_hz[0]).max() < 1e-6
    assert trace_hz[60:120].max() == pytest.approx(50 * ramp.swing(60)[2], abs=5e-5)
    assert trace_hz[119] == pytest.approx(50 * ramp.swing(60)[0], abs=5e-5)


@pytest.mark.parametrize(
    "event",
    [{"scale_load": 1.2}, {"fault": {"source": "small"}}, {"fault": {"line": 2}}],
    ids=["load step", "lost source", "split"],
)
@pytest.mark.slow
def test_an_event_swings_as_it_does_in_a_run(event):
    net = feeder()
    net.ext_grid.drop(0, inplace=True)
    keys = scenario(
        {"step_mw": 0.1},
        sources=[machine(cost=COST), machine(3, name="small", bus=4, cost={"c1": 5})],
        events=[{"at": "2min", **event}],
        frequency=None,
    )
    with given(net):
        islands, (runs,) = run(keys).islands, run_test(load_scenario(keys), 1).variants
    last = islands[islands.time == islands.time.max()]
    expected_hz = max(50 - last.f_min_hz.min(), last.f_max_hz.max() - 50)
    assert expected_hz > 0.05
    assert abs(runs.deviation_hz[0, 120:]).max() == pytest.approx(expected_hz, abs=2e-4)


def test_a_run_depends_on_the_seed_and_not_on_the_number_of_runs():
    def largest_hz(runs, seed):
        table = play(one_bus(30, 20), runs, seed=seed).runs
        return table[table.noise == 2].deviation_hz.tolist()[:2]

    assert largest_hz(2, seed=1) == largest_hz(5, seed=1) != largest_hz(2, seed=2)


def test_an_external_grid_swings_only_if_it_is_described_as_a_machine():
    net, entry = one_bus(50, external=True), {"ext_grid": 0, "p_max_mw": 100, "cost": COST}
    stiff = play(net, sources=[entry])
    assert stiff.verdict == "not tested" and "inertia_s" in conclusion(stiff)
    described = play(net, sources=[entry | {"inertia_s": 5}])
    alone = play(one_bus(50))
    assert described.verdict == "pass" and described.runs.deviation_hz.max() > 1e-4
    assert described.runs.deviation_hz.tolist() == pytest.approx(alone.runs.deviation_hz.tolist())


def test_an_island_without_headroom_collapses_and_fails():
    test = play(one_bus(99), 6, dispatch={"discount": 0.5})
    collapsed = test.runs[test.runs.collapsed]
    assert test.verdict == "fail" and len(collapsed) and collapsed.noise.min() > 0
    assert collapsed.deviation_hz.tolist() == pytest.approx([2.5] * len(collapsed))
    assert "collapses" in remarks(test)[0]


def test_an_island_that_relays_take_away_does_not_pass_for_being_dark():
    test = play(
        one_bus(50),
        loads=[{"load": 0, "switchable": False}],
        sources=[machine(100, cost=COST, inertia_s=0.01)],
        events=[{"at": "1min", "scale_load": 1.9}],
        duration="2min",
    )
    assert test.runs.deviation_hz.max() < 0.05 and test.verdict == "fail"
    assert "fails by itself at 1 min: the island of source 0 collapses" in remarks(test)[0]


@pytest.mark.parametrize(
    ("runs", "limit_hz", "message"), [(0, 1, "--runs"), (1, 0, "--limit"), (1, np.nan, "--limit")]
)
def test_bad_options_are_refused_by_name(runs, limit_hz, message):
    with pytest.raises(InputError, match=message):
        run_test(load_scenario("ieee30-dispatch"), runs, limit_hz)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mosaik-dcop", "stability", *arguments])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, " ".join("".join(capsys.readouterr()).split())

    return call


@pytest.mark.slow
def test_the_command_replaces_only_its_own_files_and_only_when_forced(command, tmp_path):
    pp.to_json(one_bus(50), "net.json")
    (tmp_path / "one.yaml").write_text(json.dumps(scenario()))
    status, printed = command("one.yaml", "--runs", "3", "--limit-hz", "1e-4")
    assert status == 0 and "Fail: the largest deviation" in printed
    out = tmp_path / "results" / "one-stability"
    runs, traces = (pd.read_parquet(out / f"{name}.parquet") for name in ("runs", "traces"))
    largest_hz = traces.deviation_hz.abs().groupby([traces.noise, traces.run]).max()
    assert largest_hz.tolist() == runs.deviation_hz.tolist() and len(runs) == 7
    assert f"{largest_hz.max():.4f} Hz" in printed

    (out / "notes.txt").write_text("mine")
    status, printed = command("one.yaml", "--out", str(out))
    assert status == 2 and "--force" in printed
    assert command("one.yaml", "--out", str(out), "--runs", "1", "--force")[0] == 0
    assert json.loads((out / "stability-test.json").read_text())["verdict"] == "pass"
    assert "100 runs" in command("one.yaml", "--out", str(out), "--open-loop", "--force")[1]
    assert json.loads((out / "stability-test.json").read_text())["open_loop"]
    assert (out / "notes.txt").read_text() == "mine"
    for foreign in (tmp_path, out / "notes.txt"):
        assert command("one.yaml", "--out", str(foreign), "--force")[0] == 2
    assert not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_the_bundled_scenario_runs(command):
    status, printed = command("ieee30-dispatch", "--runs", "5", "--set", "duration=2min")
    assert status == 0 and "Without DR 2" in printed and "With DR 2" in printed
    runs = pd.read_parquet("results/ieee30-dispatch-stability/runs.parquet")
    assert len(runs) == 22 and runs[runs.noise > 0].deviation_hz.min() > 1e-5
