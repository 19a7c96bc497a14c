"""From previews to a draft."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from streamfuse.drafting.columns import find_layout
from streamfuse.drafting.names import tags
from streamfuse.drafting.preview import Preview, Told, listed
from streamfuse.drafting.roles import assign
from streamfuse.drafting.sensors import Draft, combine, read_sensors
from streamfuse.errors import StreamfuseError


def make_draft(sources: Sequence[str], look: Callable[[str], Preview], told: Told) -> Draft:
    """One instrument that reads all the sources. Raises StreamfuseError, saying what it needs."""
    previews, found, draft = [], [], Draft()
    for source in dict.fromkeys(sources):
        with _about(source):
            previews.append(look(source))
    for name in filter(None, (*told.time, *told.value, *told.where, told.sensor, told.unit)):
        if not any(preview.find(name) for preview in previews):
            has = dict.fromkeys(column for preview in previews for column in preview.columns)
            problem = f"there is no column {name!r}. There are {listed(has)}"
            if passed := [each for preview in previews for each in preview.passed]:
                problem += (
                    f". init drafts one table of a file, and left out {'; '.join(passed)}. For a "
                    "sensor from there, add an entry with its `fields` to the draft's `sensors`"
                )
            raise StreamfuseError(problem)
    for preview in previews:
        with _about(preview.name):
            layout = find_layout(preview, told)
            draft.left_out[preview.name] = layout.left_out
            draft.cautions += [f"{preview.name}: {each}" for each in layout.cautions]
            found.append(read_sensors(preview, layout, told, draft))
    are_files = previews[0].keys is None
    if are_files and len({"fields.unit" in sensors[0].settings for sensors in found}) > 1:
        raise StreamfuseError("only some of the files name units: run init on each kind by itself")
    draft.name, own = tags([preview.name for preview in previews], are_files)
    combine(found, own, draft)
    assign(draft, told)
    return draft


@contextmanager
def _about(source: str) -> Iterator[None]:
    try:
        yield
    except StreamfuseError as error:
        raise type(error)(f"{source}: {error}") from None
