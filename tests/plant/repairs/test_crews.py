"""Crews in the loop, on feeders whose best order can be worked out on paper."""

import pandapower as pp
import pandas as pd
import pytest

import mosaik_dcop
from tests.plant.backends.opendss import feeders
from tests.plant.nets import plant_at_start
from tests.results.cases import feeder, run_case

ONE = [{"name": "north"}]


def job(hours, at=0, **element):
    return {"at": at, "fault": element, "repair_takes": f"{hours}h"}


def star(*loads_mw):
    """Line k leads from the external grid to load k."""
    net = feeder(loads_mw)
    net.line["from_bus"] = 0
    return net


def run(tmp_path, net, *events, method="islanding", crews=ONE, **keys):
    return run_case(tmp_path, net, method, step="30min", crews=crews, events=list(events), **keys)


def hours(results, column):
    return ((results.repairs[column] - results.times[0]) / pd.Timedelta("1h")).tolist()


def test_the_most_weighted_load_for_each_hour_of_work_comes_first(tmp_path):
    events = job(1, line=0), job(4, line=1), job(2, line=2)
    results = run(tmp_path, star(1, 2, 1), *events, loads=[{"load": 2, "priority": 5}])
    assert results.repairs["index"].tolist() == [2, 0, 1]
    assert (hours(results, "start"), hours(results, "end")) == ([0, 2, 3], [2, 3, 7])
    assert results.summary["weighted_energy_not_served_mwh"] == pytest.approx(5 * 2 + 3 + 2 * 7)
    assert results.outages.end.max() == results.repairs.end.max()
    assert results.steps.healthy.tolist() == [False] * 14 + [True]


def with_tie(max_i_ka=0.4, length_km=1.0):
    """A tie can feed load 0, of 3 MW, from load 2's bus. Only its own line feeds load 1."""
    net = star(3, 1, 0.1)
    pp.create_line_from_parameters(net, 3, 1, length_km, 0.4, 0.3, 0, max_i_ka, in_service=False)
    return net


@pytest.mark.parametrize(
    ("net", "keys", "first"),
    [
        (with_tie(), {}, 1),
        (with_tie(), {"method": "none"}, 0),
        (with_tie(), {"repairs": {"ties_and_islands": False}}, 0),
        (with_tie(max_i_ka=0.05), {}, 0),
        (with_tie(length_km=60), {}, 0),
        (star(3, 1), {"sources": [{"bus": 1, "p_max_mw": 4}]}, 1),
        (star(3, 1), {"sources": [{"bus": 1, "p_max_mw": 2}]}, 0),
        (star(3, 1), {"sources": [{"bus": 1, "p_max_mw": 2}] * 2}, 1),
        (star(3, 1), {"sources": [{"bus": 1, "p_max_mw": 4, "fuel_mwh": 0.5}]}, 0),
    ],
    ids=["tie", "none", "told", "rating", "voltage", "island", "too small", "pooled", "no fuel"],
)
def test_a_load_waits_only_if_a_tie_or_an_island_can_really_carry_it(tmp_path, net, keys, first):
    results = run(tmp_path, net, job(1, line=0), job(1, line=1), **keys)
    assert results.repairs["index"][0] == first


def test_the_baseline_has_the_order_that_suits_it(tmp_path):
    results = run(tmp_path, with_tie(), job(1, line=0), job(1, line=1))
    assert results.baseline.served_mw[[0, 2, 4]].tolist() == pytest.approx([0.1, 3.1, 4.1])


def test_a_new_fault_changes_the_plan_but_not_the_job_in_hand(tmp_path):
    results = run(tmp_path, star(2, 1, 5), job(2, line=0), job(2, line=1), job(2, "1h", line=2))
    assert results.repairs["index"].tolist() == [0, 2, 1]
    assert hours(results, "end") == [2, 4, 6]


def test_a_fault_that_ends_by_itself_is_allowed_for(tmp_path):
    net = feeder((0.1, 3, 1))
    net.line.loc[2, "from_bus"] = 0
    upstream = {"at": 0, "fault": {"line": 0}, "repair_after": "5h"}
    results = run(tmp_path, net, upstream, job(1, line=1), job(1, line=2))
    assert results.repairs["index"].tolist() == [2, 1]


def test_the_users_order_comes_first_and_the_rest_is_planned(tmp_path):
    events = [job(1, line=line) for line in range(4)]
    results = run(
        tmp_path, star(1, 2, 3, 4), *events, repairs={"order": [{"line": 1}, {"line": 0}]}
    )
    assert results.repairs["index"].tolist() == [1, 0, 3, 2]


def test_work_goes_on_between_steps(tmp_path):
    results = run(tmp_path, star(3, 2, 1), *(job(0.2, line=line) for line in range(3)))
    assert sorted(hours(results, "end")) == pytest.approx([0.2, 0.4, 0.6])
    assert results.steps.served_mw[:3].tolist() == pytest.approx([0, 5, 6])


def test_crews_travel_along_the_lines_from_their_depots():
    net = feeder()
    net.line["length_km"] = 10.0
    crews = [{"name": "west", "depot": 0, "speed_km_per_h": 10}, {"name": "east", "depot": 4}]
    plant = plant_at_start(net, crews=crews, events=[job(1, line=3), job(1, line=0)])
    jobs = {each.crew: (each.index, each.start_s, each.end_s) for each in plant.state().jobs}
    assert jobs == {"west": (0, 1800, 5400), "east": (3, 600, 4200)}


def test_the_default_duration_leaves_time_to_travel(tmp_path):
    pp.to_json(feeder(), str(path := tmp_path / "net.json"))
    crews = [{"name": "slow", "depot": 4, "speed_km_per_h": 1}]
    events = [job(1, ext_grid=0), job(1, line=3)]
    results = mosaik_dcop.run({"grid": str(path), "crews": crews, "events": events})
    assert results.repairs.element.tolist() == ["line", "ext_grid"]
    assert hours(results, "start") == pytest.approx([0.5, 0.5 + 1 + 3.5])
    assert results.steps.healthy.iloc[-1]


def test_the_energy_plan_reaches_to_the_crews_expected_repair(tmp_path):
    keys = {"sources": [{"bus": 1, "p_max_mw": 2, "fuel_mwh": 2}], "ration_energy": True}
    keys["repairs"] = {"order": [{"line": 1}]}
    results = run(tmp_path, star(1, 1), job(2, line=0), job(3, line=1), **keys)
    assert results.energy_plans.horizon_h[:3].tolist() == [5, 4.5, 4]


def test_the_report_has_each_crews_jobs_under_the_served_load(tmp_path, hostile_names):
    crews = [{"name": hostile_names["tag"]}, {"name": 2}]
    results = run(tmp_path, star(1, 2, 3), *(job(1, line=k) for k in range(3)), crews=crews)
    figure = results.figure("repairs")
    (bars,) = (trace for trace in figure.data if trace.type == "bar")
    assert figure.data[0].name == "Served"
    assert figure.layout.yaxis2.domain[1] < figure.layout.yaxis.domain[0]
    assert sorted(bars.text) == ["line 0", "line 1", "line 2"]
    assert set(bars.y) == {"&lt;img src=x onerror=window.hacked=1&gt;", "2"}
    results.export(tmp_path / "out", ["repairs"])
    assert pd.read_csv(tmp_path / "out" / "repairs.csv").end[2] == "2026-01-01 02:00:00"


def test_crews_repair_an_opendss_feeder(tmp_path):
    text = feeders.script(
        "new line.lateral bus1=mid.1 bus2=farm.1 phases=1 linecode=one length=1 units=km\n"
        "new load.farm bus1=farm.1 phases=1 kv=7.2 kw=50\n"
    )
    keys = {"crews": [{"name": "a", "depot": "head"}], "switches": "every-line", "duration": "4h"}
    results = feeders.run(
        tmp_path, text, events=[job(1, line="lateral"), job(2, line="Trunk")], **keys
    )
    assert results.repairs.name.tolist() == ["trunk", "lateral"]
    assert hours(results, "start") == pytest.approx([1.5 / 30, 2 + 3.5 / 30], abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": [job(1, line=0)]}, r"events\[0\].repair_takes needs a crew"),
        ({"crews": [], "events": [job(1, line=0)]}, r"events\[0\].repair_takes needs a crew"),
        (
            {"events": [], "storm": {"probability_per_km": 1, "repair_takes": "1h"}},
            "storm.repair_takes needs a",
        ),
        (
            {"crews": ONE, "events": [job(1, line=0) | {"repair_after": "1h"}]},
            r"events\[0\].*repair_after or repair_takes, not both",
        ),
        (
            {"crews": ONE, "events": [{"at": 0, "scale_load": 2, "repair_takes": "1h"}]},
            "repair_takes is for a fault",
        ),
        ({"crews": ONE * 2}, "crews: two are named 'north'"),
        ({"crews": [{"name": "a", "depot": 99}]}, r"crews\[0\].depot: the grid has no bus"),
        (
            {"crews": ONE, "repairs": {"order": [{"line": 99}]}},
            r"repairs.order\[0\].line: the grid",
        ),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises(mosaik_dcop.InputError, match=message):
        mosaik_dcop.run({"grid": "pandapower:case33bw", "events": [job(1, line=0)], **keys})


def test_an_order_that_names_a_sound_line_gets_a_warning():
    keys = {"crews": ONE, "repairs": {"order": [{"line": 3}]}, "controller": {"method": "none"}}
    with pytest.warns(mosaik_dcop.InputWarning, match=r"order\[0\]: line 3 has no fault"):
        mosaik_dcop.run({"grid": "pandapower:case33bw", "events": [job(1, line=0)], **keys})


def test_the_energy_plan_takes_a_repaired_zone_of_several_buses_into_its_island(tmp_path):
    net = feeder(switches=((0, 0), (1, 1), (3, 3)))
    keys = {"sources": [{"bus": 4, "p_max_mw": 5, "fuel_mwh": 50}], "ration_energy": True}
    events = {"at": 0, "fault": {"line": 2}, "repair_after": "1h"}, job(3, ext_grid=0)
    results = run(tmp_path, net, *events, **keys)
    assert results.steps.served_mw[:3].tolist() == pytest.approx([1, 1, 4])
