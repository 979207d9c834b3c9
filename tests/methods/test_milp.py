"""The wrapper round HiGHS."""

import math

import highspy
import numpy as np
import pytest

from mosaik_dcop import solve
from mosaik_dcop.errors import MosaikDcopError
from mosaik_dcop.methods.milp import Budget, Milp


def knapsack(integer):
    draw, model = np.random.default_rng(0), Milp()
    items = [model.variable(0, 1, gain, integer) for gain in draw.random(12)]
    for _ in range(3):
        model.row(zip(items, draw.random(12), strict=True), high=2)
    return model, items


def test_earlier_solves_do_not_count_against_the_time_limit():
    model, _ = knapsack(integer=False)
    model.solve()
    spent_s = model.highs.getRunTime()
    model.solve(Budget(seconds=10))
    assert model.highs.getOptions().time_limit == 10 + spent_s


def test_held_variables_are_freed_again_and_a_start_changes_no_optimum():
    model, items = knapsack(integer=True)
    best = model.solve()
    with model.holding(dict.fromkeys(items, 0.0)):
        assert model.solve(start={0: 0.0}).objective == 0
    assert model.solve(start={0: 0.0}).objective == pytest.approx(best.objective)


def users_solve(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVariable(0, 3.5, -1, highspy.HighsVarType.kInteger)
    assert highs.run() == highspy.HighsStatus.kOk
    return highs.getInfo().objective_function_value


@pytest.fixture
def no_pool_left():
    yield
    highspy.Highs.resetGlobalScheduler(True)


def test_our_solves_and_the_users_do_not_disturb_each_other(no_pool_left):
    def ours():
        answer = knapsack(integer=True)[0].solve()
        return answer.values.tolist(), solve("formation-37-nodes").objective

    alone = ours()
    for threads in (2, 3):
        assert users_solve(threads) == -3
        assert ours() == alone
    assert users_solve(2) == -3


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda model: model.row([(0, 1e30)], high=1), r"addRows: .*1e\+30"),
        (lambda model: model.row([(99, 1)], high=1), "addRows: .*99"),
        (lambda model: model.variable(low=math.inf), "addVars: .*lower bound"),
        (lambda model: model.set_row_bounds(99, 0, 1), "changeRowBounds: "),
        (lambda model: model.solve(start={99: 0}), "getCols: "),
        (lambda model: model.solve(Budget(gap=-1)), "setOptionValue.*mip_rel_gap.*below"),
        (lambda model: model.highs.setOptionValue("speed", 1), "setOptionValue.*speed.*unknown"),
    ],
)
def test_an_error_names_the_call_and_the_cause(misuse, message, capfd):
    model, _ = knapsack(integer=True)
    with pytest.raises(MosaikDcopError, match=f"HiGHS .* failed in {message}"):
        misuse(model)
        model.solve()
    assert capfd.readouterr() == ("", "")


def test_a_run_that_solves_nothing_is_an_error(monkeypatch, no_pool_left):
    users_solve(threads=2)
    with monkeypatch.context() as patch:
        patch.setattr(highspy.Highs, "resetGlobalScheduler", lambda blocking: None)
        with pytest.raises(MosaikDcopError, match=r"failed in run: .*threads"):
            knapsack(integer=True)[0].solve()


def test_a_failure_that_only_the_models_status_shows_is_an_error(monkeypatch):
    status = highspy.HighsModelStatus.kMemoryLimit
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda highs: status)
    with pytest.raises(MosaikDcopError, match=r"failed in run: .*Memory limit"):
        knapsack(integer=True)[0].solve()


def test_warnings_limits_and_a_start_that_does_not_fit_are_no_errors():
    model, items = knapsack(integer=True)
    best = pytest.approx(model.solve().objective)
    model.row([(items[0], 1e-14), (items[1], 1)], high=1)
    with model.holding({}):
        for start in ({}, {0: 2.0}, {0: 1 + 5e-7}, {0: 1 + 5e-8}, {3: 1.0, 0: 0.0}):
            assert model.solve(start=start).objective == best
    assert knapsack(integer=True)[0].solve(Budget(seconds=0)).timed_out
    assert not knapsack(integer=True)[0].solve(Budget(nodes=0)).infeasible
    model.row([(items[0], 1)], low=2)
    assert model.solve().infeasible
