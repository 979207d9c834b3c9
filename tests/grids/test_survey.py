import pytest

from tests.grids import survey


def storm_on(grid, method, folder):
    scenario = survey.random_storm(grid, seed=1)
    unaided = survey.run(scenario, "none", folder)
    survey.check_rules(unaided)
    survey.check_storm(scenario, method, unaided, folder)


@pytest.mark.parametrize("method", survey.METHODS)
def test_every_rule_holds_on_a_grid_full_of_oddities(method, tmp_path):
    storm_on("odd-switched", method, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", survey.METHODS)
@pytest.mark.parametrize(
    "grid", ["odd", "example_multivoltage", "create_cigre_network_lv", "1-MV-rural--2-sw"]
)
def test_every_rule_holds_on_real_grids(grid, method, tmp_path):
    storm_on(grid, method, tmp_path)
