"""Yearly indices: against RBTS Bus 2, against sums on paper, and against whole runs."""

import json

import pandas as pd
import pytest

import mosaik_dcop
from mosaik_dcop.plant.plant import Plant
from tests.plant.backends.opendss import feeders
from tests.plant.test_switchgear import TIE, sectioned
from tests.results.cases import write_scenario

LINE_1 = [{"line": 1, "per_year": 1, "repair_after": "200h"}]
REMOTE = {"manual_time": "1h", "remote": "*"}


def study(tmp_path, net=None, failures=LINE_1, switching=REMOTE, **keys):
    keys |= {"switching": switching} if switching else {}
    path = write_scenario(tmp_path, net or sectioned(), failures=failures, **keys)
    return mosaik_dcop.reliability(path, tmp_path / "out", force=True)


@pytest.fixture(scope="module")
def rbts(tmp_path_factory):
    return mosaik_dcop.reliability("rbts-2", tmp_path_factory.mktemp("rbts"))


def test_rbts_bus_2_by_hand_has_the_published_indices(rbts):
    """Allan et al. 1991, with fuses, disconnectors, ties, and transformers that are repaired."""
    found = rbts.manual
    assert (found["saifi"], found["saidi_min"] / 60) == pytest.approx((0.248, 3.61), rel=1e-3)
    assert found["energy_not_served_mwh"] == pytest.approx(37.746, rel=1e-4)
    assert found["caidi_min"] / 60 == pytest.approx(14.55, rel=1e-3)
    assert found["asai"] == pytest.approx(0.999588, abs=1e-6)
    # Load point 1: its feeder, its lateral and its transformer; the first section is repaired.
    first = rbts.loads.set_index("name").loc["LP1"]
    assert first.manual_saifi == pytest.approx(0.065 * (2.85 + 0.6) + 0.015)
    assert first.manual_saidi_min / 60 == pytest.approx(0.065 * (2.1 + 5 * 1.35) + 0.015 * 200)


def test_remote_switches_turn_sustained_interruptions_into_momentary_ones(rbts):
    ours, manual = rbts.summary, rbts.manual
    assert ours["saifi"] + ours["maifi"] == pytest.approx(manual["saifi"])
    assert manual["saidi_min"] - ours["saidi_min"] == pytest.approx(60 * ours["maifi"])
    assert ours["maifi"] > 0.1


def test_the_failures_and_the_loads_add_up_to_the_system(rbts):
    for key in ("saifi", "saidi_min", "maifi", "energy_not_served_mwh"):
        assert rbts.failures[key].sum() == pytest.approx(rbts.summary[key])
    by_customers = rbts.loads.saidi_min @ rbts.loads.customers / 1908
    assert by_customers == pytest.approx(rbts.summary["saidi_min"])
    assert rbts.failures.energy_not_served_mwh.is_monotonic_decreasing


def test_a_repair_of_200_hours_is_three_moments_at_their_exact_times(tmp_path, monkeypatch):
    times_s, begin_step = set(), Plant.begin_step

    def counted(plant, t_s, *more):
        times_s.add(t_s)
        begin_step(plant, t_s, *more)

    monkeypatch.setattr(Plant, "begin_step", counted)
    found = study(tmp_path, switching={"manual_time": "40min", "remote": [0, 1, 3, TIE]})
    assert times_s == {0, 2400, 720_000}
    assert found.loads.saidi_min.tolist() == pytest.approx([0, 12_000, 40, 0])
    assert found.loads.maifi.tolist() == [1, 0, 0, 1]
    assert found.loads.manual_saidi_min.tolist() == pytest.approx([40, 12_000, 40, 40])


def test_islands_count_for_the_agents_alone_and_only_while_the_fuel_lasts(tmp_path):
    net = sectioned()
    net.line.loc[TIE, "in_service"] = False
    source = {"bus": 4, "p_max_mw": 3, "fuel_mwh": 10.02}
    found = study(tmp_path, net, sources=[source], step="1h")
    assert found.manual["energy_not_served_mwh"] == pytest.approx(1 + 3 * 200)
    assert found.summary["energy_not_served_mwh"] == pytest.approx(3 * 200 - 10)


@pytest.mark.parametrize("method", ["none", "restoration", "greedy"])
def test_a_failure_costs_what_a_whole_run_of_it_does(tmp_path, method):
    (tmp_path / "load.csv").write_text("time,load.*.scaling\n0h,1\n2h,2.5\n4h,0.5\n7h,1\n")
    net = sectioned()
    net.line.loc[TIE, "max_i_ka"] = 0.1
    keys = {"profiles": "load.csv", "step": "30min", "controller": {"method": method}}
    keys |= {"switching": {"remote": [0, 3, TIE]}, "cold_load": {}}
    failure = {"line": 1, "per_year": 1, "repair_after": "5h", "at": ["0h", "3h"]}
    found = study(tmp_path, net, [failure], **keys).summary
    runs = [
        mosaik_dcop.run(
            tmp_path / "case.yaml",
            overrides={"events": [{"at": at, "fault": {"line": 1}, "repair_after": "5h"}]},
        ).summary
        for at in failure["at"]
    ]
    for key in ("saifi", "saidi_min", "maifi", "energy_not_served_mwh"):
        assert found[key] == pytest.approx((runs[0][key] + runs[1][key]) / 2), key


def test_the_time_on_slow_links_counts(tmp_path):
    links = {"communication": {"latency": "30s", "timeout": "10min"}}
    found = study(tmp_path, controller=links, step="1h")
    run = mosaik_dcop.run(
        tmp_path / "case.yaml", overrides={"events": [{"at": 0, "fault": {"line": 1}}]}
    )
    assert found.loads.saidi_min[3] == pytest.approx(run.decisions.delay_s.sum() / 60)
    assert found.loads.saidi_min[3] > 5


def test_a_named_element_is_left_out_of_the_star_and_its_entries_add_up(tmp_path):
    net = sectioned()
    net.line["length_km"] = 2.0
    failures = [
        {"line": "*", "per_km_year": 0.1, "per_year": 0.05, "repair_after": "2h"},
        {"line": 0, "per_year": 0, "repair_after": "2h"},
        {"line": 1, "per_year": 3, "repair_after": "1min"},
        {"line": 1, "per_year": 1, "repair_after": "4h"},
        {"ext_grid": "*", "per_year": 0.5, "repair_after": "1h"},
    ]
    rates = study(tmp_path, net, failures).failures.groupby("label").per_year.sum()
    assert rates.to_dict() == {
        "ext_grid 0": 0.5,
        "line 1": 4,
        "line 2": 0.25,
        "line 3": 0.25,
        "line 4": 0.25,
    }


def test_a_load_that_is_dark_anyway_does_not_count(tmp_path):
    found = study(tmp_path, events=[{"at": 0, "stuck": {"load": 3, "state": "open"}}])
    assert found.loads.saidi_min.tolist() == [0, 12_000, 0, 0]


def test_the_command_prints_json_and_keeps_an_earlier_study(cli, tmp_path, hostile_names):
    net = sectioned()
    net.load.loc[1, "name"], net.line.loc[1, "name"] = (
        hostile_names["formula"],
        hostile_names["script"],
    )
    path = write_scenario(
        tmp_path, net, failures=[LINE_1[0] | {"repair_after": "1min"}], switching=REMOTE
    )
    status, out, _ = cli("reliability", str(path), "--json", "--out", "here")
    found = json.loads(out)
    assert (status, found["saifi"], found["caidi_min"], found["manual"]["maifi"]) == (0, 0, None, 1)
    assert pd.read_csv("here/loads.csv").name[1] == "'" + hostile_names["formula"]
    assert hostile_names["script"] not in (tmp_path / "here" / "report.html").read_text("utf-8")
    status, _, error = cli("reliability", str(path), "--out", "here")
    assert status == 2 and "holds an earlier reliability" in error
    assert cli("report", "here", "--out", "again.html")[0] == 0
    assert mosaik_dcop.load_reliability("here").summary["maifi"] == 1


@pytest.mark.slow
def test_workers_give_the_same_indices(rbts, tmp_path):
    found = mosaik_dcop.reliability("rbts-2", tmp_path, workers=2)
    assert (found.summary, found.manual) == (rbts.summary, rbts.manual)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ({"line": "*", "per_km_year": -1}, r"failures\[0\].per_km_year"),
        ({"trafo": "*", "per_year": -1}, r"failures\[0\].per_year"),
        ({"trafo": "*", "per_km_year": 1}, "per_km_year is for lines"),
        ({"line": 1}, "give per_year or per_km_year"),
        ({"line": 99, "per_year": 1}, r"failures\[0\].line: the grid has no line with index 99"),
        ({"line": 1, "per_year": 0}, "no element has a rate above 0"),
        (None, "reliability needs the key 'failures'"),
    ],
)
def test_bad_input_is_refused_by_name_and_nothing_is_written(tmp_path, failure, message):
    keys = {"grid": "pandapower:case33bw", "switching": {}}
    keys["failures"] = failure and [failure | {"repair_after": "1h"}]
    with pytest.raises(mosaik_dcop.InputError, match=message):
        mosaik_dcop.reliability(keys, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_what_is_left_out_or_assumed_is_said(tmp_path):
    with pytest.warns(mosaik_dcop.InputWarning) as caught:
        found = study(tmp_path, switching=None, events=[{"at": 0, "fault": {"line": 0}}])
    first, second = (str(each.message) for each in caught)
    assert "leaves out other faults" in first and "with no key 'switching'" in second
    assert (found.summary["saifi"], found.manual["saifi"]) == (0.25, 1)


def test_a_failure_after_the_profiles_gets_a_warning(tmp_path):
    (tmp_path / "load.csv").write_text("time,load.*.scaling\n0h,1\n2h,0.5\n")
    with pytest.warns(mosaik_dcop.InputWarning, match="after the profiles' last row"):
        found = study(tmp_path, failures=[LINE_1[0] | {"at": "3d"}], profiles="load.csv")
    assert found.summary["energy_not_served_mwh"] == pytest.approx(100)


def test_an_opendss_feeder_has_its_own_customers_and_fuses(cli, tmp_path):
    lateral = (
        "new line.lateral bus1=mid.1 bus2=farm.1 phases=1 linecode=one length=2 units=km\n"
        "new load.farm bus1=farm.1 phases=1 kv=7.2 kw=50 numcust=3\n"
        "new fuse.farm monitoredobj=line.lateral ratedcurrent=65\n"
    )
    (tmp_path / "feeder.dss").write_text(feeders.script(lateral))
    failures = "[{line: lateral, per_km_year: 0.5, repair_after: 4h}]"
    (tmp_path / "case.yaml").write_text(f"grid: feeder.dss\nfailures: {failures}\n")
    status, out, _ = cli("reliability", "case.yaml", "--json", "--set", "switching.remote=*")
    assert (status, json.loads(out)["saidi_min"]) == (0, pytest.approx(240 * 3 / 4))
