"""Drives the engine over a whole record, live or in hindsight."""

from collections.abc import Callable, Iterable, Iterator

from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Describe, Engine, Snapshot
from streamfuse.readings import Readings
from streamfuse.results import Results


def replay(
    instrument: Instrument,
    record: Callable[[], Iterable[Readings]],
    *,
    hindsight: bool = False,
    describe: Describe | None = None,
    keep: Callable[[Snapshot], object] | None = None,
) -> Iterator[Results]:
    """The results of the readings that `record` gives, in time order, each time it is called.

    In hindsight, a first pass learns the curves. With several scales, a second aligns them under
    those curves. The last pass corrects and fuses. `keep` gets the state at the record's end,
    before its last windows are finalised, so that a daemon can go on from there.
    """
    engine: Engine | None = Engine(instrument, pass_="curves" if hindsight else "live")
    while engine:
        for readings in record():
            engine.push(readings, describe=describe)
            while engine.busy:
                yield engine.advance()
        if keep:
            keep(engine.snapshot())
        yield from engine.finish()
        ended, engine = engine, engine.next_pass()
    if hindsight:
        yield ended.curves()
