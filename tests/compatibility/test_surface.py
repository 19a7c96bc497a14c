from tests.compatibility import scenario, surface


def test_nothing_of_the_released_surface_is_removed_or_changed():
    released = (scenario.FIXTURES / "surface.txt").read_text().splitlines()
    assert sorted(set(released) - surface.facts()) == []
