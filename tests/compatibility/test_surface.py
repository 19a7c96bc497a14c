import pytest

from tests.compatibility import scenario, surface


@pytest.mark.parametrize("release", scenario.FORMATS)
def test_nothing_of_the_released_surface_is_removed_or_changed(release):
    facts = (scenario.FIXTURES / release / "surface.txt").read_text()
    # `feed` takes a service log in place of files, so it needs less than it did.
    released = facts.replace(
        "feed: needs ['CONFIG', 'FILE']", "feed: needs ['CONFIG']"
    ).splitlines()
    # A table that has its own times stands for `values` too, which is therefore optional.
    for at, fact in enumerate(released):
        if fact.startswith(("api fuse:", "api Stream.push:")):
            released[at] = fact.replace(", 'values'", "").replace(": values,", ": values = None,")
    assert sorted(set(released) - surface.facts()) == []
