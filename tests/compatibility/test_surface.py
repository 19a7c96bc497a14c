import re

import pytest

from tests.compatibility import scenario, surface


@pytest.mark.parametrize("release", scenario.FORMATS)
def test_nothing_of_the_released_surface_is_removed_or_changed(release):
    facts = (scenario.FIXTURES / release / "surface.txt").read_text()
    # `feed` takes a service log in place of files, so it needs less than it did.
    facts = facts.replace("feed: needs ['CONFIG', 'FILE']", "feed: needs ['CONFIG']")
    released = facts.splitlines()
    # A table that has its own times stands for `values` too, which is therefore optional.
    for at, fact in enumerate(released):
        if fact.startswith(("api fuse:", "api Stream.push:")):
            released[at] = fact.replace(", 'values'", "").replace(": values,", ": values = None,")
    assert broken(released, surface.facts()) == []


def broken(released, present):
    """The released facts that no longer hold. A list in the configuration may be longer now."""
    limit = re.compile(r"(field config\S*: maxItems) (\d+)")
    limits = {found[1]: int(found[2]) for found in map(limit.fullmatch, present) if found}

    def is_wider(fact):
        return (found := limit.fullmatch(fact)) and limits.get(found[1], 0) > int(found[2])

    return sorted(fact for fact in set(released) - set(present) if not is_wider(fact))


def test_a_limit_on_a_list_may_widen_but_not_narrow():
    narrow, wide = ([f"field config.instruments[].covariates: maxItems {n}"] for n in (4, 16))
    assert broken(narrow, wide) == [] and broken(wide, narrow) == wide
