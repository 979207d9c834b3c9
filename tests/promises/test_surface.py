from tests.promises import surface


def test_every_released_name_is_still_there():
    assert sorted(surface.pinned() - surface.current()) == []


def test_no_name_becomes_public_by_accident():
    new = sorted(surface.current() - surface.pinned())
    assert new == [], "if these are meant to stay for good: python -m tests.promises.surface"
