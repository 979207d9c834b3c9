"""Digits in quotes, as a reference to an element."""

import pytest

from mosaik_dcop.controller.buses import BusFinder
from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.events import _find_source
from mosaik_dcop.plant.naming import find
from tests.plant.nets import feeder, plant_at_start


@pytest.fixture(scope="module")
def model():
    net = feeder()
    net.bus["name"] = ["a", "b", "c", "4", "e"]
    units = [{"bus": "1", "p_max_mw": 1, "name": "1"}, {"bus": "4", "p_max_mw": 1}]
    units += [{"bus": 2, "p_max_mw": 1}]
    return plant_at_start(net, sources=units).model


@pytest.mark.parametrize(("reference", "bus"), [("1", 1), ("02", 2), ("4", 3), (4, 4)])
def test_digits_are_an_index_unless_they_are_a_name(model, reference, bus):
    assert find(model.buses, "bus", reference, "key").tolist() == [bus]
    assert BusFinder(model.buses)(reference, "key") == bus


def test_sources_are_placed_and_found_likewise(model):
    assert [source.bus for source in model.sources] == [0, 1, 3, 2]
    assert _find_source(model, "ext_grid", "0", "key") == 0
    found = [_find_source(model, "source", reference, "key") for reference in ("1", 1, "2")]
    assert found == [1, 2, 3]


@pytest.mark.parametrize(
    ("reference", "message"),
    [("9", "index 9. The nearest is 4"), ("²", "named '²'"), ("9" * 5000, "named '999")],
    ids=range(3),
)
def test_digits_that_are_neither_are_refused(model, reference, message):
    with pytest.raises(InputError, match=message):
        find(model.buses, "bus", reference, "key")
