"""What an unbalanced backend must do besides. Limits apply to each phase, not to their mean."""

import numpy as np
import pytest

from tests.plant.backends.engines import ENGINES, KV, RATED_KA
from tests.plant.backends.test_conformance import PER_MW, Z_PU, far_end_pu, with_switches
from tests.plant.nets import fault, plant_at_start
from tests.results.cases import run_case

BALANCED, ON_ONE_PHASE = (1 / 3, 1 / 3, 1 / 3), (1, 0, 0)
BAND = {"vm_min_pu": 0.98, "vm_max_pu": 1.02}


@pytest.fixture(params=[name for name, engine in ENGINES.items() if engine.unbalanced])
def feeder(request):
    return ENGINES[request.param].feeder


def test_a_bus_has_its_mean_voltage_and_a_line_the_current_of_its_worst_phase(feeder):
    shares = np.array([0.2, 0.7, 0.1])
    flow = plant_at_start(feeder((6,), shares=tuple(shares))).observe().flow
    phases_pu = far_end_pu(3 * shares * 6 * PER_MW)
    assert flow.phase_vm_pu[1] == pytest.approx(phases_pu)
    assert flow.vm_pu[1] == pytest.approx(phases_pu.mean())
    i_ka = abs(0.7 * 6 * PER_MW) / (phases_pu[1] * KV / np.sqrt(3))
    assert flow.branch_i_ka == pytest.approx([i_ka])
    assert flow.branch_loading_percent == pytest.approx([100 * i_ka / RATED_KA])


@pytest.mark.parametrize(("load_mw", "kind"), [(3, "undervoltage"), (-3, "overvoltage")])
def test_one_phase_rejects_a_plan_that_the_mean_accepts(feeder, load_mw, kind):
    def through_the_tie(shares):
        """The load is one line from the feed, but three lines by way of the tie."""
        plant = plant_at_start(feeder((load_mw, 0, 0), True, shares=shares), limits=BAND)
        assert not plant.observe().violations
        return plant.observe(with_switches(plant, [0, 1, 1, 1]))

    assert through_the_tie(BALANCED).accepted
    seen = through_the_tie(ON_ONE_PHASE)
    assert np.abs(seen.flow.vm_pu - 1).max() < 0.02
    worst = seen.objections[0]
    assert (worst.kind, worst.element) == (kind, "bus 1")
    assert worst.value == pytest.approx(far_end_pu(3 * load_mw * PER_MW, 3 * Z_PU))


def test_a_phase_that_the_healthy_grid_has_past_a_limit_is_tolerated(feeder):
    plant = plant_at_start(feeder((8, 0), True, shares=ON_ONE_PHASE), limits=BAND)
    seen = plant.observe(with_switches(plant, [1, 0, 1]))
    assert seen.limits.vm_min_pu[1] == pytest.approx(far_end_pu(3 * 8 * PER_MW))
    assert [each.tolerated for each in seen.violations if each.kind == "undervoltage"] == [True]


def test_a_run_keeps_the_lowest_phase_within_limits_and_records_it(feeder, tmp_path):
    keys = {"limits": BAND, "duration": "30min", "events": [fault("15min", line=0)]}
    balanced, unbalanced = (
        run_case(tmp_path / name, feeder((3, 0, 0), True, shares=shares), "islanding", **keys)
        for name, shares in (("balanced", BALANCED), ("unbalanced", ON_ONE_PHASE))
    )
    assert balanced.steps.served_mw.tolist() == [3, 3]
    assert unbalanced.steps.served_mw.tolist() == [3, 0]
    assert unbalanced.steps.vm_min_pu[0] == pytest.approx(far_end_pu(3 * 3 * PER_MW))
    assert unbalanced.report().is_file()
