"""Files that look like a pandapower net and are none."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pandapower as pp
import pytest

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.pandapower.formats.net_files import read_net_file

BUSES = [["grid", "REF", 20], ["a", "PQ", 0.4], ["b", "PQ", 0.4]]
OLD_LAYOUT = {
    "base_mva": 1,
    "bus": BUSES,
    "trafo": [["t", "grid", "a", 0.4, 4, 0.012, 11.5, 577]],
    "branch": [["ab", "a", "b", 0.1, 0.2, 0.08, 250, 270]],
}
NEW_LAYOUT = {
    "bus": BUSES,
    "trafo": [["t", "grid", "a", "own", True, 1]],
    "branch": [["ab", "a", "b", "built in", 0.1, True], ["tie", "a", "b", "own", 1, False]],
    "trafo_types": {"own": [0.4, 11.5, 577, 3, 0.012, 0.016, {"0": 1, "1": 1.025}]},
    "branch_types": {"own": [1, 1, 0, 100]},
}


def written(folder, content):
    (folder / "grid.json").write_text(json.dumps(content))
    return folder / "grid.json"


@pytest.mark.parametrize("case", [OLD_LAYOUT, NEW_LAYOUT])
def test_json_of_mosaik_pypower_is_refused_by_name(tmp_path, case):
    with pytest.raises(InputError, match=r"grid.json: .*mosaik-pypower.*pandapower.to_json"):
        read_net_file(written(tmp_path, case))


def test_a_workbook_of_mosaik_pypower_is_refused_by_name(tmp_path):
    book = openpyxl.Workbook()
    for name in ("Nodes", "Lines"):
        book.create_sheet(name)
    book.save(tmp_path / "grid.xlsx")
    with pytest.raises(InputError, match=r"grid.xlsx: .*mosaik-pypower"):
        read_net_file(tmp_path / "grid.xlsx")


@pytest.mark.parametrize(("case", "idle_pu"), [(OLD_LAYOUT, 1), (NEW_LAYOUT, 1.025)])
def test_the_manuals_script_brings_the_grid_over(tmp_path, monkeypatch, case, idle_pu):
    manual = (Path(__file__).parents[4] / "docs" / "files.md").read_text(encoding="utf-8")
    script = re.search(r'title="from_pypower.py"\n(.*?)```', manual, re.S)[1]
    types = SimpleNamespace(lines={"built in": (0.2, 0.08, 250, 270)}, transformers={})
    package = SimpleNamespace(resource_db=types)
    monkeypatch.setitem(sys.modules, "mosaik_components.mosaik_pypower", package)
    monkeypatch.setattr(sys, "argv", ["", written(tmp_path, case), str(tmp_path / "net.json")])
    exec(script, {})
    net = read_net_file(tmp_path / "net.json")
    assert net.load.name.tolist() == ["a", "b"]
    (line,) = net.line[net.line.in_service].itertuples()
    assert (line.c_nf_per_km, line.max_i_ka) == (250, 0.27)
    net.load.loc[1, "p_mw"] = 0.05
    pp.runpp(net, numba=False)
    # On 1 MVA, the load is fed through the transformer's ohms and those of 100 m of cable.
    z_pu, voltage = (0.012 + 0.016j + 0.02 + 0.008j) / 0.4**2, 1
    for _ in range(20):
        voltage = idle_pu - z_pu * (0.05 / voltage).conjugate()
    assert net.res_bus.vm_pu[2] == pytest.approx(abs(voltage), abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        None,
        [1, 2],
        "bus",
        {"bus": 7},
        {"bus": None},
        {"bus": {"1": {"name": "a"}}},
        {"bus": [{"name": "a"}], "line": []},
        {"baseMVA": 100, "bus": [[1, 3, 0, 0]], "gen": [], "branch": []},
        {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": [1]},
    ],
    ids=range(9),
)
def test_other_json_is_refused(tmp_path, content):
    with pytest.raises(InputError, match=r"grid.json: (?!.*pypower).*pandapower"):
        read_net_file(written(tmp_path, content))


@pytest.mark.parametrize(("table", "value"), [("load", []), ("bus", "none"), ("line", 0)])
def test_a_table_that_is_none_is_refused_by_name(tmp_path, table, value):
    stored = json.loads(pp.to_json(pp.create_empty_network(add_stdtypes=False)))
    stored["_object"][table] = value
    with pytest.raises(InputError, match=f"grid.json: '{table}' is no table"):
        read_net_file(written(tmp_path, stored))
