"""Storms with a shape."""

import json
import math

import numpy as np
import pytest

import mosaik_dcop
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.simulation.storms import StormSettings, draw_faults
from mosaik_dcop.simulation.wind import Wind
from tests.plant.backends.opendss import feeders
from tests.results.cases import feeder

CERTAIN = {"peak_m_per_s": 40, "radius_km": 3, "fragility": [[19.9, 0], [20, 1]]}
"""Everything within the radius fails, and nothing else."""


def eastwards(lines=20, place=lambda km: (1000 * km, 0)):
    """Line k runs from km k to km k + 1. By default the coordinates are metres."""
    net = feeder((0.1,) * lines)
    net.bus["geo"] = [json.dumps({"coordinates": place(k), "type": "Point"}) for k in net.bus.index]
    return net


def draw(net, seed=0, storm=None, **wind):
    settings = StormSettings.model_validate({"wind": wind, **(storm or {})})
    return {e.fault.line: e.at for e in draw_faults(settings, backend_of(net), seed)}


@pytest.mark.parametrize(
    "place",
    [
        lambda km: (1000 * km, 0),
        lambda km: (km / 7, 3),
        lambda km: (8 + km / 111.2 / math.cos(math.radians(60)), 60),
    ],
    ids=["metres", "a sketch", "degrees"],
)
def test_a_storm_that_crosses_the_feeder_takes_what_is_within_its_radius(place):
    hit = draw(eastwards(place=place), from_degree=0, through=5, **CERTAIN)
    assert sorted(hit) == [2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize(("from_degree", "first"), [(270, 0), (90, 19)])
def test_a_storm_along_the_feeder_takes_the_lines_in_turn(from_degree, first):
    hit = draw(
        eastwards(), storm={"at": "1h"}, from_degree=from_degree, speed_km_per_h=10, **CERTAIN
    )
    assert hit == pytest.approx({line: 3600 + 360 * abs(line - first) for line in range(20)})


def test_a_storm_from_the_south_reaches_the_south_first():
    hit = draw(eastwards(place=lambda km: (0, km)), from_degree=180, **CERTAIN)
    assert list(hit) == list(range(20))


def test_cables_and_lines_with_a_probability_of_their_own_are_spared():
    net = eastwards(5)
    net.line["type"] = ["ol", "cs", None, None, "ol"]
    net.line["c_nf_per_km"] = [300.0, 0.0, 10.0, 250.0, 0.0]
    assert sorted(draw(net, storm={"lines": [{"line": 4, "probability": 0}]}, **CERTAIN)) == [0, 2]


def test_lines_fail_as_often_as_the_default_curve_says():
    # 100 mph: a pole fails with 0.0001·e^4.21 = 0.674 %, of which we leave out 0.01 %.
    per_km = 1 - (1 - 0.00664) ** 20
    wind = {"peak_m_per_s": 44.704, "radius_km": 1}
    assert Wind(**wind).survival_per_km(np.array([0, 44.704])) == pytest.approx(
        [1, 1 - per_km], 1e-3
    )
    assert len(draw(eastwards(2000), **wind)) / 2000 == pytest.approx(per_km, abs=0.02)


def test_a_stronger_wind_adds_faults_and_the_other_keys_draw_what_they_drew():
    net, storm = eastwards(60), {"probability_per_line": 0.2, "lasts": "1h"}
    plain = {e.fault.line: e.at for e in draw_faults(StormSettings(**storm), backend_of(net), 4)}
    calm, mild, wild = (draw(net, 4, storm, peak_m_per_s=v, radius_km=5) for v in (1e-6, 45, 60))
    assert calm == plain
    assert set(plain) < set(mild) < set(wild)


def test_each_seed_shifts_the_track():
    net = eastwards(60)
    centres = [
        np.mean([*draw(net, k, from_degree=0, track_std_km=6, **CERTAIN)]) for k in range(12)
    ]
    assert 3 < np.std(centres) < 10


def test_an_opendss_cable_is_told_by_its_capacitance(tmp_path):
    (tmp_path / "xy.csv").write_text("head,0,0\ntop,0,0\nmid,3000,0\nend,4000,0\n")
    text = feeders.script("new line.cable bus1=mid bus2=end c1=250 c0=250 length=1 units=km\n")
    storm = {"wind": CERTAIN | {"fragility": [[0, 0], [20, 0.99]]}}
    results = feeders.run(tmp_path, text + "buscoords xy.csv\n", "none", storm=storm)
    assert results.events.text.tolist() == ["fault on line trunk"]


def test_a_grid_with_no_coordinates_is_refused():
    with pytest.raises(mosaik_dcop.InputError, match=r"storm\.wind: the grid has no coordinates"):
        draw(feeder(), **CERTAIN)


def test_a_grid_of_cables_gets_a_warning():
    net = eastwards()
    net.line["type"] = "cs"
    with pytest.warns(mosaik_dcop.InputWarning, match="all of the grid's lines are cables"):
        assert draw(net, **CERTAIN) == {}


def test_a_curve_that_falls_is_refused():
    wind = CERTAIN | {"fragility": [[30, 0.5], [40, 0.1]]}
    with pytest.raises(mosaik_dcop.InputError, match=r"storm\.wind.*fragility: speeds must rise"):
        mosaik_dcop.load_scenario({"grid": "any", "storm": {"wind": wind}})
