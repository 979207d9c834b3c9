"""Breakers, and switches that are moved by hand."""

import numpy as np
import pandapower as pp
import pytest

import mosaik_dcop
from tests.plant.backends.opendss import feeders
from tests.plant.nets import fault, plant_at_start
from tests.results.cases import feeder, run_case

TIE = 4


def sectioned():
    """Switch k is at the near end of line k, and switch 0 is the breaker. Switch 4 is the tie."""
    net = feeder(tie=True, switches=tuple((line, line) for line in range(4)))
    net.switch["type"] = ["CB", "LBS", "LBS", "LBS", "LBS"]
    return net


def served(results):
    """Per step, a digit for each load."""
    shares = results.loads.pivot(index="time", columns="index", values="served_share")
    return ["".join(f"{share:.0f}" for share in row) for row in shares.to_numpy()]


def run(tmp_path, method="islanding", net=None, events=None, **switching):
    events = events or [fault("30min", "2h", line=1)]
    keys = {"step": "30min", "duration": "3h", "switching": {"manual_time": "1h"} | switching}
    return run_case(tmp_path, net or sectioned(), method, events=events, **keys)


@pytest.mark.parametrize(
    "method", ["islanding", "restoration", "formation", "partitioning", "greedy"]
)
def test_all_behind_the_breaker_is_dark_until_the_switches_are_moved(tmp_path, method):
    results = run(tmp_path, method)
    assert served(results) == ["1111", "0000", "0000", "1011", "1011", "1111"]
    assert (results.summary["saifi"], results.summary["saidi_min"]) == (1, (3 * 60 + 120) / 4)


def test_protection_alone_recloses_the_breaker_and_closes_no_tie(tmp_path):
    results = run(tmp_path, "none")
    assert served(results) == ["1111", "0000", "0000", "1000", "1000", "1111"]
    moves = results.switching[["cause", "action", "index"]].to_numpy().tolist()
    assert moves[:4] == [
        ["protection", "open", 0],
        ["protection", "open", 1],
        ["protection", "open", 2],
        ["protection", "close", 0],
    ]


def test_remote_switches_are_used_first_and_the_others_when_they_can_move(tmp_path):
    results = run(tmp_path, remote=[0, 1, 3, TIE])
    assert served(results) == ["1111", "1001", "1001", "1011", "1011", "1111"]
    assert results.momentary["index"].tolist() == [0, 3]
    assert (results.summary["maifi"], results.summary["saifi"]) == (0.5, 0.5)
    assert "manual switches can move" in set(results.decisions.reason)
    reasons = results.outages.groupby("load").reason.first()
    assert reasons.to_dict() == {1: "faulted zone", 2: "manual switch"}


def test_a_breaker_that_is_not_remote_stays_open_although_the_fault_is_isolated(tmp_path):
    assert served(run(tmp_path, remote=[1, 2, TIE]))[1:4] == ["0011", "0011", "1011"]


def test_with_all_switches_remote_only_the_blink_is_new(tmp_path):
    keys = {"step": "30min", "duration": "3h", "events": [fault("30min", "2h", line=1)]}
    before = run_case(tmp_path / "a", sectioned(), "islanding", **keys)
    after = run(tmp_path / "b", remote="*")
    assert served(after) == served(before) == ["1111", *["1011"] * 4, "1111"]
    assert (before.summary["maifi"], after.summary["maifi"]) == (0, 0.75)


def test_only_the_nearest_breaker_trips_and_none_behind_the_fault(tmp_path):
    results = run(tmp_path, "none", breakers=[1, 3])
    assert served(results)[1] == "1000"
    assert results.switching.query("time == @results.times[1]")["index"].tolist() == [1]


def test_a_breaker_that_is_stuck_leaves_the_fault_to_the_next(tmp_path):
    events = [{"at": 0, "stuck": {"switch": 1}}, fault("30min", "2h", line=2)]
    assert served(run(tmp_path, "none", events=events, breakers=[1]))[1:4] == [
        "0000",
        "0000",
        "1100",
    ]


def test_a_running_generator_trips_the_breaker_on_its_side_too():
    net = sectioned()
    pp.create_gen(net, 4, 0.5, max_p_mw=3)
    plant = plant_at_start(net, switching={"breakers": [3]}, events=[fault(line=1)])
    assert (plant.observe().flow.bus_island >= 0).tolist() == [True, False, False, False, True]


def test_without_a_breaker_the_source_itself_clears_the_fault(tmp_path):
    results = run(tmp_path, "none", net=feeder())
    assert served(results) == ["1111", "0000", "0000", "1000", "1000", "1111"]
    assert results.outages.query("load == 0").reason.tolist() == ["manual switch"]


def test_a_repair_that_is_quicker_than_the_switches_ends_the_outage(tmp_path):
    assert served(run(tmp_path, events=[fault("30min", "30min", line=1)]))[:3] == [
        "1111",
        "0000",
        "1111",
    ]


def test_a_second_fault_elsewhere_does_not_delay_the_first_ones_switches(tmp_path):
    net = sectioned()
    line = pp.create_line_from_parameters(net, 0, bus := pp.create_bus(net, 20), 1, 0.4, 0.3, 0, 1)
    pp.create_switch(net, 0, line, "l", type="CB"), pp.create_load(net, bus, 1)
    net.line.loc[TIE, "to_bus"] = net.switch.loc[TIE, "bus"] = far = pp.create_bus(net, 20)
    pp.create_ext_grid(net, far)
    events = [fault("30min", line=1), fault("1h", line=int(line))]
    assert served(run(tmp_path, net=net, events=events))[1:4] == ["00001", "00000", "10110"]


def test_the_energy_plan_foresees_when_the_switches_can_move():
    plant = plant_at_start(sectioned(), switching={}, events=[fault(0, "3h", line=1)])
    outlook = plant.outlook()
    dark_h = outlook.hours @ (outlook.load_mw == 0).T
    assert dark_h.tolist() == [1, 3, 1, 1]


@pytest.mark.parametrize("seed", range(6))
def test_no_manual_switch_moves_early_and_no_fault_is_live(seed):
    random = np.random.default_rng(seed)
    remote, breakers = (np.flatnonzero(random.random(37) < p).tolist() for p in (0.4, 0.15))
    line = int(random.integers(32))
    results = mosaik_dcop.run(
        {
            "grid": "pandapower:case33bw",
            "switching": {"manual_time": "30min", "remote": remote, "breakers": breakers},
            "sources": [{"bus": int(random.integers(33)), "p_max_mw": 0.8}],
            "events": [fault(0, "1h", line=line)],
        }
    )
    early = results.switching.query("time < @results.times[2] and element == 'line'")
    by_hand = early[~early["index"].isin(remote)]
    assert set(by_hand["index"]) <= set(breakers) and set(by_hand.action) <= {"open"}
    assert not results.buses.query("faulted and island >= 0").size
    assert not results.branches.query("index == @line and time < @results.times[4]").i_ka.any()
    assert results.summary["steps_with_violations"] == results.summary["unserved_at_end_mw"] == 0


def test_an_opendss_fuse_is_a_breaker(tmp_path):
    text = feeders.script(
        "new line.lateral bus1=mid.1 bus2=farm.1 phases=1 linecode=one length=1 units=km\n"
        "new load.farm bus1=farm.1 phases=1 kv=7.2 kw=50\n"
        "new fuse.farm monitoredobj=line.lateral ratedcurrent=65\n"
    )
    keys = {"events": [fault(0, line="lateral")]}
    assert served(feeders.run(tmp_path, text, switching={}, **keys))[0] == "10"
    assert served(feeders.run(tmp_path, text, **keys))[0] == "00"


@pytest.mark.parametrize(
    ("switching", "message"),
    [
        ({"remote": [0, 9]}, r"switching.remote\[1\]: the grid has no switch with index 9"),
        ({"breakers": [{"trafo": 0}]}, r"switching.breakers\[0\]: the grid has no trafo"),
        ({"breakers": [{"line": 1}]}, r"switching.breakers\[0\]: line 1 has no switch"),
    ],
)
def test_a_switch_that_does_not_exist_is_refused_by_name(switching, message):
    with pytest.raises(mosaik_dcop.InputError, match=message):
        plant_at_start(feeder(switches=((0, 0),)), switching=switching)


def test_a_lost_source_is_not_isolated_but_the_ties_wait(tmp_path):
    net = sectioned()
    net.line.loc[TIE, "to_bus"] = net.switch.loc[TIE, "bus"] = far = pp.create_bus(net, 20)
    pp.create_ext_grid(net, far)
    results = run(tmp_path, net=net, events=[fault("30min", ext_grid=0)])
    assert served(results)[1:4] == ["0000", "0000", "1111"]
    assert results.events.kind.tolist() == ["fault"]
