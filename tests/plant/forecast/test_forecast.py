"""What the agents believe, and what a scenario adds to the grid."""

import numpy as np
import pytest

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.forecast.periods import sample_horizon
from tests.plant.frequency.cases import machine, one_bus, plant, run
from tests.plant.nets import fault

OUTAGE = {"events": [fault(0, "4h", ext_grid=0)], "sources": [machine(fuel_mwh=9)]}


def written(path, header, *rows):
    path.write_text("\n".join([f"time,{header}", *rows]))
    return str(path)


def outlook(**keys):
    grid = plant(one_bus(1, external=True, infeed_mw=2), 3600, **OUTAGE | keys)
    grid.begin_step(0)
    return grid.outlook()


def test_the_present_is_measured_and_the_rest_is_believed(tmp_path):
    truth = written(tmp_path / "truth.csv", "load.0.p_mw,sgen.0.p_mw", "0h,1,2", "2h,3,4")
    belief = written(tmp_path / "belief.csv", "load.0.p_mw", "0h,5", "3h,6")
    ahead = outlook(profiles=truth, forecast={"profiles": belief})
    assert ahead.load_mw.tolist() == [[1, 5, 5, 6]]
    assert ahead.infeed_mw.tolist() == [[2, 2, 4, 4]]  # the file has no column for it


def test_errors_follow_the_seed_and_have_the_stated_size():
    def errors(seed):
        net = one_bus(1, external=True, infeed_mw=1)
        grid = plant(net, 3600, forecast={"infeed_error": 0.2, "seed": seed})
        later = grid.forecast(3600.0 * np.arange(1, 1500))
        assert {each.load_mva[0] for each in later} == {1}
        return np.array([each.infeed_mva.real[0] - 1 for each in later])

    assert errors(1).tolist() == errors(1).tolist() != errors(2).tolist()
    assert errors(1).std() == pytest.approx(0.2, rel=0.15) and abs(errors(1).mean()) < 0.05


def test_errors_default_to_the_scenarios_seed():
    def prices(seed):
        keys = {"forecast": {"demand_error": 0.5}, "ration_energy": True, "seed": seed}
        keys |= {"loads": [{"load": 0, "critical": 0}], "duration": "1h", "step": "1h"}
        return run(one_bus(5, external=True), **OUTAGE, **keys).steps.served_mw[0]

    assert prices(1) == prices(1) != prices(2)


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("load.0.p_mw", ["0h,1", "1h,1"], "belief.csv does not cover the run: its last row"),
        ("load.0.p_mw", ["1h,1", "9h,1"], "belief.csv does not cover the run: .* load.0.p_mw"),
        ("load.7.p_mw", ["0h,1", "9h,1"], "belief.csv: column 'load.7.p_mw'"),
        ("power", ["0h,1", "9h,1"], "under forecast: .*belief.csv"),
        ("source.deisel.p_max_mw", ["0h,1", "9h,1"], "deisel"),
    ],
)
def test_a_forecast_file_that_does_not_fit_is_refused_by_name(header, rows, cause, tmp_path):
    forecast = {"profiles": written(tmp_path / "belief.csv", header, *rows)}
    with pytest.raises(InputError, match=cause):
        run(one_bus(1, external=True), duration="4h", step="1h", forecast=forecast, **OUTAGE)


@pytest.mark.parametrize("seed", range(20))
def test_periods_cover_the_horizon_exactly_and_stay_few(seed):
    draw = np.random.default_rng(seed)
    step_s, steps = float(draw.choice([60, 900, 3600, 7200])), int(10 ** draw.uniform(0, 4.5))
    periods = sample_horizon(steps, step_s, draw.uniform(0, 86400), draw.integers(1, steps + 1, 3))
    assert periods.hours.sum() == pytest.approx(steps * step_s / 3600)
    assert periods.hours[0] == step_s / 3600 and len(periods.hours) < 110


def test_a_scenario_adds_a_load_and_a_pv_plant_with_their_profiles(tmp_path):
    header = "load.pump.scaling,sgen.roof.scaling"
    results = run(
        one_bus(1, external=True),
        duration="2h",
        step="1h",
        loads=[{"bus": 0, "name": "pump", "p_mw": 0.5, "q_mvar": 0.1, "priority": 4}],
        infeeds=[{"bus": 0, "name": "roof", "p_mw": 2}],
        profiles=written(tmp_path / "day.csv", header, "0h,1,0", "1h,2,0.25"),
    )
    assert results.sources.p_mw.tolist() == pytest.approx([1.5, 1.5])
    assert results.steps.weighted_demand_mw.tolist() == [3, 5]
    net = results.net_at(results.times[1])
    assert net.load.name.tolist()[-1] == "pump" and net.res_sgen.p_mw.tolist() == [0.5]
