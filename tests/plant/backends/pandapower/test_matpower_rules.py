"""MATPOWER's rules for ratings, units, costs and bus types, with values worked out by hand."""

import numpy as np
import pytest
import scipy.io

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.pandapower.loading import load_net
from tests.plant.nets import fault, plant_at_start
from tests.results.cases import run_case


@pytest.fixture
def case(tmp_path):
    def case(buses, units, gencost=(), **branch):
        """A chain of (type, MW, kV), with units of (bus, MW, VG, status, PMAX)."""
        bus = [
            [k, kind, mw, 0, 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9]
            for k, (kind, mw, kv) in enumerate(buses, 1)
        ]
        gen = [[at, mw, 0, 300, -300, vg, 100, on, most, 0] for at, mw, vg, on, most in units]
        rest = [branch.get(key, 0) for key in ("b", "rate_a", "rate_b", "rate_c", "tap", "shift")]
        links = [[k, k + 1, 0, 0.01, *rest, 1] for k in range(1, len(buses))]
        tables = {"bus": bus, "gen": gen, "branch": links, "gencost": gencost}
        mpc = {"baseMVA": 100} | {name: np.array(rows, float) for name, rows in tables.items()}
        scipy.io.savemat(tmp_path / "case.mat", {"mpc": mpc})
        return load_net("case.mat", tmp_path)

    return case


def flow_of(net, **settings):
    return plant_at_start(net, **settings).state().observation.flow


@pytest.mark.parametrize(
    ("kv", "tap", "table"), [(230, 0, "line"), (138, 0, "impedance"), (138, 0.9999, "trafo")]
)
def test_rate_a_is_mva_at_nominal_voltage_and_0_is_no_limit(case, kv, tap, table):
    for rate_a, percent in ((50, 200), (0, 0)):
        net = case([(3, 0, 230), (1, 100, kv)], [(1, 0, 1, 1, 300)], rate_a=rate_a, tap=tap)
        assert len(net[table]) == 1
        assert flow_of(net).branch_loading_percent == pytest.approx([percent], abs=0.2)


def test_every_unit_is_a_source_and_the_last_running_one_sets_the_voltage(case):
    units = [(1, 0, 1, 1, 300), (2, 5, 1.04, 0, 9), (2, 10, 1.001, 1, 20), (2, 10, 1.002, 1, 200)]
    net = case([(3, 0, 230), (2, 0, 230), (1, 100, 230)], [*units, (2, 5, 1.05, 0, 9)])
    flow = flow_of(net)
    assert flow.vm_pu[1] == pytest.approx(1.002)
    assert flow.source_mva.real == pytest.approx([80, 10, 10, 0, 0])
    assert flow.source_mva.imag[1] == pytest.approx(flow.source_mva.imag[2])
    assert flow_of(net, events=[fault(line=0)]).source_mva.real.sum() == pytest.approx(100)


def test_a_bus_of_type_4_is_out_of_service_with_its_branches_and_units(case):
    units = [(1, 0, 1, 1, 300), (3, 10, 1, 1, 50)]
    net = case([(3, 0, 230), (1, 0, 230), (4, 30, 230)], units, [[2, 0, 0, 2, 1, 0]] * 2, b=0.2)
    flow = flow_of(net)
    assert np.isnan(flow.vm_pu[2])
    assert flow.source_mva == pytest.approx([-20j], abs=0.05)  # the charging of one line


def test_the_first_pv_bus_takes_over_from_a_reference_bus_with_no_running_unit(case):
    units = [(1, 0, 1, 0, 300), (4, 20, 1, 1, 300), (2, 0, 1, 0, 9), (3, 1, 1, 1, 10)]
    with pytest.warns(InputWarning, match="the unit at the bus with index 2 is an ext_grid"):
        net = case([(3, 100, 230), (2, 0, 230), (2, 0, 230), (2, 0, 230)], units)
    assert flow_of(net).source_mva.real == pytest.approx([0, 80, 20, 0])


@pytest.mark.parametrize(
    ("own_cost", "own_mw", "cost_per_h"),
    [
        ([2, 0, 0, 3, 0.5, 10, 7, 0, 0, 0], 30, 7 + 300 + 450 + 20 * 40),
        ([1, 0, 0, 3, 0, 100, 20, 300, 60, 2700], 20, 300 + 30 * 40),
        ([2, 0, 0, 4, 1 / 30, 0, 10, 0, 0, 0], 300**0.5, 20 * 300**0.5 + 40 * (50 - 300**0.5)),
    ],
    ids=["quadratic", "piecewise", "cubic"],
)
def test_gencost_decides_the_dispatch(case, tmp_path, own_cost, own_mw, cost_per_h):
    """The grid costs 40 a MWh. The unit runs up to that, though an idle one is listed before it."""
    units = [(1, 0, 1, 1, 300), (2, 0, 1, 0, 60), (2, 0, 1, 1, 60)]
    costs = [[2, 0, 0, 2, 40, *[0] * 5], [2, 0, 0, 1, 999, *[0] * 5], own_cost]
    net = case([(3, 0, 230), (2, 50, 230)], units, costs)
    results = run_case(tmp_path, net, "dispatch", duration="15min")
    assert results.sources.p_mw[1] == pytest.approx(own_mw, abs=0.6)
    assert results.dispatch.cost_per_h[0] == pytest.approx(cost_per_h, abs=1)


def test_a_gen_that_is_not_controllable_keeps_its_set_point(case, tmp_path):
    units, costs = [(1, 0, 1, 1, 300), (2, 7, 1, 1, 60)], [[2, 0, 0, 2, 40, 0], [2, 0, 0, 2, 10, 0]]
    net = case([(3, 0, 230), (2, 50, 230)], units, costs)
    net.gen["controllable"] = False
    results = run_case(tmp_path, net, "dispatch", duration="15min")
    assert results.sources.p_mw.tolist() == pytest.approx([43, 7])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([3, 0, 0, 1, 5, 0, 0, 0], "neither piecewise linear"),
        ([2, 0, 0, 5, 1, 1, 1, 1], "announces 5 numbers"),
        ([1, 0, 0, 2, 9, 1, 9, 2], "rising outputs"),
    ],
)
def test_a_cost_that_cannot_be_read_is_refused_by_row(case, row, message):
    with pytest.raises(InputError, match=f"row 1 of mpc.gencost .*{message}"):
        case([(3, 0, 230), (1, 50, 230)], [(1, 0, 1, 1, 300)], [row])
