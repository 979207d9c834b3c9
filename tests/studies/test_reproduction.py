import json
import subprocess
import sys

import networkx as nx
import pandas as pd
import pytest

from mosaik_dcop import InputError, solve
from mosaik_dcop.studies.reproduction import agrawal_networks, gupta, kimble_feeder
from mosaik_dcop.studies.reproduction.fioretto_systems import instance
from mosaik_dcop.studies.reproduction.reproduce import PAPERS, papers_named, reproduce
from tests.methods.restoration.networks import optimum, problem

MUST_MATCH = {
    "gupta": {"Case I: Eq. 1": 4, "Case II: Eq. 1": 405, "Case III: Eq. 1": 1014},
    "agrawal": {"DPOP runs out of memory on Complex": 1},
    "chen": {"Fig. 4a": 18.61, "Fig. 4b": -1, "Microgrids on 37": 3, "Microgrids on 123": 8},
    "kimble": {"System 1: simple cycles": 26, "Case a: losses": 224.99, "Case d: sources": 3},
    "fioretto": {"Schedules worth more": 0},
}


@pytest.mark.slow
def test_the_quick_form_writes_five_pages_with_the_figures_that_must_match(tmp_path):
    """As a command of its own, so that CI can run this on the wheel."""
    command = "import mosaik_dcop.cli; mosaik_dcop.cli.main()", "reproduce", "--quick"
    done = subprocess.run([sys.executable, "-c", *command], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    out = tmp_path / "results" / "reproduction"
    papers = json.loads((out / "reproduction.json").read_bytes())["papers"]
    for name, expected in MUST_MATCH.items():
        assert "Differences" in (out / f"{name}.html").read_text(encoding="utf-8")
        assert all(each["holds"] for each in papers[name]["matches"])
        for figure, value in expected.items():
            (ours,) = (e["ours"] for e in papers[name]["matches"] if e["figure"].startswith(figure))
            assert ours == pytest.approx(value, abs=5e-3)
    assert len(pd.read_csv(out / "kimble" / "rounds-of-cuts.csv")) > 1
    assert len(pd.read_csv(out / "fioretto" / "table-1.csv")) == 12


def test_every_variable_of_guptas_table_has_the_papers_value(tmp_path):
    reproduce(["gupta"], tmp_path, workers=1)
    table = pd.read_csv(tmp_path / "gupta" / "table-i.csv", index_col="Variable")
    assert len(table) == 38 and table.loc["Pl 2"].tolist() == [3, 3, 5, 5, 0, 0]
    assert (table.iloc[:, ::2].to_numpy() == table.iloc[:, 1::2].to_numpy()).all()


def test_a_figure_that_does_not_match_fails_the_command(cli, monkeypatch):
    generation, _, flows = gupta._TABLE_I["I"]
    monkeypatch.setitem(gupta._TABLE_I, "I", (generation, (5,) * 7, flows))
    status, out, error = cli("reproduce", "gupta", "--workers", "1")
    assert status == 1 and "2 of 3" in out and "Case I: Eq. 1 is 4, not 0" in error


def test_an_unknown_paper_is_refused_with_the_list_of_names():
    assert papers_named("Chen") == papers_named("formation") == ["chen"]
    with pytest.raises(InputError, match=f"no paper 'smith'.*{'.*'.join(PAPERS)}"):
        papers_named("smith")


def test_nothing_is_overwritten_without_force(tmp_path):
    reproduce(["gupta"], tmp_path / "out", workers=1)
    with pytest.raises(InputError, match=r"gupta\.html: exists"):
        reproduce(["chen", "gupta"], tmp_path / "out")
    reproduce(["gupta"], tmp_path / "out", force=True, workers=1)
    with pytest.raises(InputError, match="is not empty"):
        reproduce(["gupta"], tmp_path, force=True)


@pytest.mark.parametrize(("name", "size"), [("Large", (56, 66, 2)), ("Complex", (119, 146, 3))])
def test_agrawals_stand_ins_have_the_papers_sizes_and_connected_regions(name, size):
    case = agrawal_networks.network(name, 15)
    assert tuple(len(case[key]) for key in ("sinks", "lines", "sources")) == size
    graph = nx.Graph((line["from"], line["to"]) for line in case["lines"])
    regions = pd.DataFrame(case["sinks"] + case["sources"]).groupby("region").id
    assert len(regions) == 15 and all(nx.is_connected(graph.subgraph(ids)) for _, ids in regions)


def test_the_dpop_baseline_feeds_a_sink_over_one_line_only():
    """The hospital is within reach only of both sources together."""
    sources = [("north", 2.5, "r"), ("south", 2.5, "r")]
    sinks = [("hospital", 4, 9, "r"), ("mill", 2, 2, "r"), ("farm", 1, 1, "r")]
    lines = [("north", "hospital", 3.5), ("south", "hospital", 3.5), ("hospital", "mill", 3.5)]
    case = problem(sources, sinks, [*lines, ("mill", "farm", 1.5), ("south", "farm", 1.5)])
    assert -agrawal_networks.by_dpop(case, 8).cost == optimum(case) == 3


def test_kimbles_stand_in_has_the_papers_counts():
    case = kimble_feeder.substation().problem
    switches = sum(line["switch"] != "none" for line in case["lines"])
    assert (len(case["lines"]), switches, len(case["sources"])) == (4735, 840, 10)


def test_fiorettos_instances_follow_the_papers_recipe():
    case = instance(14, 0)
    assert [len(case[key]) for key in ("generators", "loads", "lines", "discount")] == [
        5,
        11,
        20,
        12,
    ]
    ((low, high),) = (zone for each in case["generators"] for zone in each.get("prohibited_mw", ()))
    assert high - low == 10 and {each["ramp_mw"] for each in case["generators"]} == {5}
    assert solve(case, algorithm="r-deeds").objective > 0
