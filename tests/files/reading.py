"""Reads files that a test has made."""

from types import SimpleNamespace

from streamfuse.files import Record
from tests.formats.sources import instrument


def read(folder, *contents, bind="", **settings):
    """What a record of these files holds. `bind` is a prefix such as "a="."""
    paths = [folder / f"file{number}" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    chosen, rejected = instrument(**settings), []
    with Record([chosen], [f"{bind}{path}" for path in paths], reject=rejected.append) as record:
        chunks = list(record.readings(chosen))
        rows = [row for chunk in chunks for row in chunk.rows[["time", "sensor", "value"]].tolist()]
        return SimpleNamespace(
            rows=rows,
            values=[value for _, _, value in rows],
            first=chunks[0],
            described=[record.describe(at) for at in chunks[0].rows["position"][:100].tolist()],
            rejected=rejected,
            faults=[(int(each.origin.rpartition(":")[2]), each.reason) for each in rejected],
            record=record,
        )
