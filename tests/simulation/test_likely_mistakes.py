"""Valid keys that probably do not say what was meant get a warning."""

import pytest

import mosaik_dcop
from tests.plant.nets import feeder, plant_at_start

CREWS = [{"name": "north"}]
FAILURE = {"line": 1, "per_year": 1, "repair_after": "4h"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"switching": {"manual_time": 60}}, "switching.manual_time is 60 s"),
        ({"failures": [FAILURE | {"repair_after": 200}]}, r"failures\[0\].repair_after is 200 s"),
        ({"failures": [FAILURE | {"at": [0, "3"]}]}, r"failures\[0\].at\[1\] is 3 s"),
        (
            {"crews": CREWS, "storm": {"lines": [], "repair_takes": {"mean": "3h", "std": 1}}},
            "storm.repair_takes.std is 1 s",
        ),
        (
            {"crews": CREWS, "events": [{"at": 0, "fault": {"line": 1}, "repair_takes": 1.5}]},
            r"events\[0\].repair_takes is 1.5 s",
        ),
        (
            {"crews": CREWS, "storm": {"lines": [], "repair_after": "3h"}},
            "crews have nothing to do",
        ),
    ],
)
def test_the_warning_names_the_key(keys, message):
    with pytest.warns(mosaik_dcop.InputWarning, match=message):
        mosaik_dcop.load_scenario({"grid": "any", **keys})


def test_seconds_with_their_unit_are_meant():
    failures = [FAILURE | {"repair_after": "30s"}]
    scenario = mosaik_dcop.load_scenario({"grid": "any", "failures": failures})
    assert mosaik_dcop.load_scenario(scenario, {"seed": 1}).failures[0].repair_after == 30


def test_an_empty_switching_section_is_off_and_says_so(tmp_path):
    (path := tmp_path / "case.yaml").write_text("grid: any\nswitching:\n")
    with pytest.warns(mosaik_dcop.InputWarning, match="switching is empty, and so off"):
        assert mosaik_dcop.load_scenario(path).switching is None


def test_a_switch_table_with_no_breaker():
    with pytest.warns(mosaik_dcop.InputWarning, match="the grid has no breaker"):
        plant_at_start(feeder(switches=((0, 0),)), switching={})


def test_a_wind_that_outlasts_the_run():
    storm = {"wind": {"peak_m_per_s": 90, "radius_km": 50, "speed_km_per_h": 1}}
    keys = {"grid": "pandapower:case33bw", "duration": "1h", "controller": {"method": "none"}}
    with pytest.warns(mosaik_dcop.InputWarning, match="the wind is still crossing the grid"):
        mosaik_dcop.run(keys | {"storm": storm})
