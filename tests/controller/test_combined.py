"""`combined`: restoration, islanding and dispatch in one controller."""

import pytest

import mosaik_dcop
from tests.controller.communication.storms import EAST, GRID, run, served_mw
from tests.grids.rules import check_rules
from tests.plant.nets import fault


def test_each_method_decides_its_own_part_of_one_step():
    """Bus 6 can be fed over the tie, and buses 2 to 5 only by the generator."""
    results = run("combined", [fault(line=1), fault(line=5)], sources=[EAST, GRID])
    first = results.decisions[results.decisions.time == results.times[0]].query("accepted")
    by_origin = first.groupby("origin", sort=False, observed=True).weighted_mw.max()
    assert list(by_origin.items()) == [("restoration", 2), ("islanding", 4), ("dispatch", 4)]
    assert set(first.decided_by) == {"agents"}
    assert not first.note.str.contains("group").any()
    assert served_mw(results) == [4, 4, 4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dispatch. no cost is given")
def test_the_storm_has_accepted_rounds_of_all_three():
    results = mosaik_dcop.run("storm", overrides={"controller.method": "combined"})
    check_rules(results)
    accepted = set(results.decisions.query("accepted").origin)
    assert accepted >= {"restoration", "islanding", "dispatch"}
    assert (results.loads.query("index == 22").served_share == 1).all()
