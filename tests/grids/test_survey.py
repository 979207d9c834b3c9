import functools

import pytest

import mosaik_dcop
from tests.grids import floor, survey


@pytest.fixture(scope="module")
def storm_on(tmp_path_factory):
    @functools.cache
    def unaided_storm(grid):
        scenario = survey.random_storm(grid, seed=1)
        unaided = survey.run(scenario, "none", tmp_path_factory.mktemp("unaided"))
        survey.check_rules(unaided)
        return scenario, unaided

    def storm_on(grid, method, folder):
        scenario, unaided = unaided_storm(grid)
        survey.check_storm(scenario, method, unaided, folder)

    return storm_on


@pytest.mark.slow
@pytest.mark.parametrize("method", survey.METHODS)
def test_every_rule_holds_on_a_grid_full_of_oddities(storm_on, method, tmp_path):
    storm_on("odd-switched", method, tmp_path)


class DoNothing(mosaik_dcop.Method):
    """Leaves every outage as protection left it, and only goes back to normal after the repair."""

    def propose(self, situation):
        yield mosaik_dcop.Proposal(self.model.normal)


@pytest.mark.slow
def test_a_method_that_does_nothing_falls_under_the_floor(storm_on, tmp_path):
    mosaik_dcop.register_method("do-nothing", DoNothing)
    with pytest.raises(AssertionError, match="less than the floor"):
        storm_on("odd-switched", "do-nothing", tmp_path)


@pytest.mark.parametrize(
    ("fault", "sources", "expected_mw"),
    [
        ({"line": 16}, [], 0.09),  # a tie reaches bus 17, the only dark one
        ({"ext_grid": 0}, [], 0),
        ({"ext_grid": 0}, [{"name": "unit", "bus": 23, "p_max_mw": 0.43}], 0.42),
    ],
)
def test_the_floor_is_what_one_tie_or_one_unit_brings_back(fault, sources, expected_mw, tmp_path):
    scenario = {"grid": "case33bw", "duration": "30min", "limits": {"vm_min_pu": 0.9}}
    scenario |= {"sources": sources, "events": [{"at": 900, "fault": fault}]}
    unaided = survey.run(scenario, "none", tmp_path)
    assert floor.recoverable_mw(unaided).tolist() == pytest.approx([0, expected_mw])


@pytest.mark.slow
@pytest.mark.parametrize("method", survey.METHODS)
@pytest.mark.parametrize(
    "grid", ["odd", "example_multivoltage", "create_cigre_network_lv", "1-MV-rural--2-sw"]
)
def test_every_rule_holds_on_real_grids(storm_on, grid, method, tmp_path):
    storm_on(grid, method, tmp_path)
