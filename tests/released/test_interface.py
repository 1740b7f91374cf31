from tests.released.interface import lines, recorded


def test_nothing_that_was_released_has_gone_or_changed():
    assert sorted(recorded() - lines()) == []


def test_nothing_becomes_public_by_accident():
    assert sorted(lines() - recorded()) == [], "if it is meant to last for ever: python -m tests.released.interface"
