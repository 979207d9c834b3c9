"""The example scripts, with the published simulators that they name."""

import pandas as pd
import pytest

import mosaik_dcop
from mosaik_dcop.scenarios.worlds import own_storm, rooftop_pv
from tests.simulators.worlds import THEIRS

pytestmark = pytest.mark.slow


def test_rooftop_pv_gives_the_same_file_with_either_grid_simulator(tmp_path, monkeypatch):
    rooftop_pv.main(str(tmp_path / "ours.csv"))
    monkeypatch.setitem(rooftop_pv.SIMULATORS, "Grid", {"python": THEIRS})
    rooftop_pv.main(str(tmp_path / "theirs.csv"))
    ours, theirs = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ours", "theirs"))
    assert ours.shape == (16, 11)
    assert ours.nunique().min() > 10
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, rtol=0, atol=1e-6)


def test_own_storm_islands_the_feeder_and_sheds_under_the_cloud(tmp_path):
    own_storm.main(str(tmp_path))
    results = mosaik_dcop.load_results(tmp_path)
    island = results.islands.query("source == 'diesel'").set_index("time")
    assert (len(island), str(island.index[0])) == (9, "2026-06-21 10:45:00")
    shed = island.index[island.served_mw < island.demand_mw - 1e-9]
    assert shed.strftime("%H:%M").tolist() == ["11:30", "11:45"]  # the darkest rows of weather.csv
    assert island.served_mw.max() > 0.45  # more than the diesel has
    assert (tmp_path / "report.html").exists()
