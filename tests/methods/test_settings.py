"""Keys under `controller` that the method does not read."""

import json

import pytest

import mosaik_dcop
from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.methods.settings import ControllerSettings, check_keys_are_read
from tests.plant.nets import fault
from tests.results.cases import feeder, write_scenario

NO_TIES = {"formation": {"ties": False}}


def check(*runs):
    check_keys_are_read([ControllerSettings.model_validate(run) for run in runs])


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("islanding", NO_TIES),
        ("none", {"dispatch": {}}),
        ("dispatch", {"restoration": {"regions": 2}}),
        ("formation", {"options": {"mine": 1}}),
        ("none", {"cuts": "no-good"}),
    ],
)
def test_a_section_for_a_method_that_does_not_run_is_named(method, keys):
    with pytest.warns(InputWarning, match=f"controller.{next(iter(keys))} has no effect.*{method}"):
        check({"method": method} | keys)


def test_defaults_and_sections_that_run_pass_in_silence():
    stored = ControllerSettings(method="formation", dispatch={}, **NO_TIES).model_dump(mode="json")
    check(stored)
    check(stored, stored | {"method": "none"})
    check({"method": "partitioning", "cuts": "no-good"})


@pytest.mark.parametrize("method", ["islanding", "restoration", "formation"])
def test_no_good_cuts_are_refused_by_the_methods_that_cannot_make_them(method):
    with pytest.raises(InputError, match=f"only with partitioning, not with {method}. Remove"):
        check({"method": method, "cuts": "no-good"})


@pytest.mark.slow
def test_no_good_cuts_stop_a_run_but_no_study_and_no_stored_folder(tmp_path):
    keys = {"controller": {"method": "formation", "cuts": "no-good"} | NO_TIES}
    path = write_scenario(tmp_path, feeder(tie=True), duration=900, events=[fault(line=2)], **keys)
    with pytest.raises(InputError, match="no-good works only with partitioning"):
        mosaik_dcop.run(path)
    with pytest.raises(InputError, match="no-good works only with partitioning"):
        mosaik_dcop.sweep(path, tmp_path / "sweep", 1)
    methods = ["formation", "partitioning"]
    with pytest.warns(InputWarning, match="partitioning alone; formation will not") as caught:
        comparison = mosaik_dcop.compare(path, tmp_path / "out", methods)
    assert len(caught) == 1 and not comparison.table.error.any()
    cuts = [comparison.results[each].scenario["controller"]["cuts"] for each in methods]
    assert cuts == ["derived", "no-good"]
    with pytest.warns(InputWarning, match="partitioning alone"):
        varied = {"sweep.controller.method": methods}
        sweep = mosaik_dcop.sweep(path, tmp_path / "sweep", 1, workers=1, overrides=varied)
    assert not sweep.runs.error.any()

    manifest = tmp_path / "out" / "formation" / "run.json"
    stored = json.loads(manifest.read_text())
    stored["scenario"]["controller"]["cuts"] = "no-good"
    manifest.write_text(json.dumps(stored))
    assert mosaik_dcop.load_results(manifest.parent).report().exists()


def test_the_papers_margins_are_named_where_the_cuts_do_not_read_them():
    with pytest.warns(InputWarning, match="power_factor has no effect: it is for cuts: no-good"):
        check({"method": "partitioning", "partitioning": {"power_factor": 0.9}})
