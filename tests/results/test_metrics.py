"""The metrics against cases worked out on paper, with plain pandapower for the power flow."""

import itertools
import math

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_dcop.results import service
from mosaik_dcop.results.metrics import METRICS
from tests.plant.nets import fault
from tests.results.cases import feeder, run_case

LOADS_MW = (1, 2, 3, 4)


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """Protection alone. Loads 2 and 3 are out for 20 min, all for 5, and load 3 for the last 10."""
    return run_case(
        tmp_path_factory.mktemp("hour"),
        feeder(LOADS_MW),
        duration="1h",
        step="5min",
        loads=[
            {"load": 0, "customers": 10},
            {"load": 1, "customers": 20},
            {"load": 2, "customers": 30, "priority": 5},
            {"load": 3, "customers": 40, "critical": 0.5},
        ],
        events=[
            fault("10min", "20min", line=2),
            fault("40min", "5min", line=0),
            fault("50min", line=3),
        ],
    )


def test_supply_and_reliability_match_the_case_on_paper(hour):
    lost_mwh = (7 * 20 + 10 * 5 + 4 * 10) / 60
    expected = {
        "demand_mwh": 10,
        "energy_not_served_mwh": lost_mwh,
        "weighted_energy_not_served_mwh": (19 * 20 + 22 * 5 + 4 * 10) / 60,
        "critical_energy_not_served_mwh": (5 * 20 + 8 * 5 + 2 * 10) / 60,
        "served_share": 1 - lost_mwh / 10,
        "lowest_served_share": 0,
        "time_to_restore_min": 20,
        "unserved_at_end_mw": 4,
        # Exactly five minutes are still momentary.
        "saifi": (70 + 40) / 100,
        "saidi_min": (70 * 20 + 40 * 10) / 100,
        "caidi_min": (70 * 20 + 40 * 10) / (70 + 40),
        "maifi": 1,
        "faults": 3,
        "switching_operations": 0,
        "protection_operations": 5,
        "messages": 0,
    }
    assert {key: hour.summary[key] for key in expected} == pytest.approx(expected)
    assert list(hour.summary) == list(METRICS)
    assert math.isnan(hour.summary["welfare"])
    assert hour.load_metrics.interrupted_min.tolist() == [0, 0, 20, 30]
    shares = [1, 1, 0.3, 0.3, 0.3, 0.3, 1, 1, 0, 1, 0.6, 0.6]
    assert hour.resilience.served_share.tolist() == pytest.approx(shares)


def test_losses_and_extremes_match_plain_pandapower(hour):
    nets = {loads: feeder(LOADS_MW) for loads in (2, 3, 4)}
    for loads, net in nets.items():
        net.line.loc[loads:, "in_service"] = False
        pp.runpp(net, numba=False)
    minutes = {2: 20, 3: 10, 4: 25}
    losses_mwh = sum(nets[k].res_line.pl_mw.sum() * minutes[k] / 60 for k in nets)
    assert hour.summary["losses_mwh"] == pytest.approx(losses_mwh, rel=1e-5)
    assert hour.summary["vm_min_pu"] == pytest.approx(nets[4].res_bus.vm_pu.min())
    loading = nets[4].res_line.loading_percent.max()
    assert hour.summary["max_loading_percent"] == pytest.approx(loading, rel=1e-5)


def test_the_agents_work_is_counted_and_set_against_protection_alone(islanded):
    summary = islanded.summary
    assert summary["energy_not_served_mwh"] == pytest.approx(0.5)
    assert summary["switching_operations"] + summary["protection_operations"] == 2
    assert summary["decisions"] == 2
    assert 0 < summary["messages"] == islanded.decisions.messages.sum() < summary["bytes"]
    assert summary["f_min_hz"] < 50
    assert str(summary["unserved_at_end_mw"]) == "0.0"
    assert islanded.resilience.iloc[1].tolist() == pytest.approx([3 / 4, 6 / 7, 1 / 4])


def test_cost_and_welfare_are_prices_times_energy(tmp_path):
    net = feeder()
    net.line["r_ohm_per_km"] = 0.0
    sources = [{"ext_grid": 0, "p_max_mw": 10, "cost": {"c1": 50}}]
    loads = [{"load": "*", "utility": {"beta": 80}}]
    results = run_case(tmp_path, net, "dispatch", duration="30min", sources=sources, loads=loads)
    assert results.summary["cost"] == pytest.approx(50 * 4 * 0.5, rel=1e-3)
    assert results.summary["welfare"] == pytest.approx((80 - 50) * 4 * 0.5, rel=1e-3)


def test_each_fault_answers_for_the_load_that_it_adds(tmp_path):
    events = [fault(0, line=3), fault("30min", "15min", line=1)]
    record = run_case(tmp_path, feeder(LOADS_MW), duration="1h", events=events)._record
    blamed_mwh = service.blame_faults(record, service.find_periods(record))
    assert blamed_mwh == pytest.approx([4 * 1, (2 + 3) * 0.25])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 4), max_size=12))
def test_partial_shedding_counts_as_if_four_customers_were_followed_one_by_one(cut_off):
    expected = np.zeros(13)
    for customer in range(4):
        for is_out, steps in itertools.groupby(count > customer for count in cut_off):
            expected[len(list(steps))] += is_out / 4
    found = np.zeros(13)
    for share, steps in service._interruptions(enumerate(np.array([*cut_off, 0]) / 4)):
        found[steps] += share
    assert found == pytest.approx(expected)
