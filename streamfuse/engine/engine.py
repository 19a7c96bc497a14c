"""The interface that the daemon, replay and the tests drive."""

from collections.abc import Callable, Collection, Iterator, Mapping

from streamfuse.config.instrument import Instrument
from streamfuse.readings import Readings
from streamfuse.results import Results

Describe = Callable[[int], tuple[str, bytes]]  # a reading's position -> its origin and bytes
Snapshot = dict[str, dict[str, bytes]]  # unit -> part -> bytes


class Engine:
    """All the units of one instrument that one set of sources feeds."""

    def __init__(
        self,
        instrument: Instrument,
        snapshot: Mapping[str, Mapping[str, bytes]] | None = None,
        *,
        max_units: int = 20_000,
        timer: Callable[[str], object] | None = None,
    ) -> None:
        """Start afresh, or from a snapshot. Raises StateError, naming the unit and the cause.

        `timer("refit")` must give a context manager, which is entered around each refit.
        Readings of units past `max_units` (an attribute; may be changed) are rejected.
        """
        raise NotImplementedError

    def push(self, readings: Readings, source: str = "", describe: Describe | None = None) -> None:
        """Take the next readings of one ordered source, such as "TOPIC[PARTITION]".

        `describe` is called during this call only, for readings that may be rejected.
        """

    def advance(self, behind: Collection[str] = (), now: float | None = None) -> Results:
        """Do a bounded amount of work. `behind` names the sources with unread messages.

        With `now` (monotonic seconds), provisional estimates are made too, also for units that
        have gone quiet: call it about once a second when idle. Pass None on a backlog.
        """
        raise NotImplementedError

    @property
    def busy(self) -> bool:
        """Whether `advance` has more to do without new readings (refits and finals come last)."""
        raise NotImplementedError

    def finish(self) -> Iterator[Results]:
        """End of input: close and finalise every window. Snapshot before, not after."""
        raise NotImplementedError

    def buffered(self) -> dict[str, int]:
        """By source, the readings held back only because another source is behind."""
        raise NotImplementedError

    def blocking(self) -> dict[str, int]:
        """By source that is behind, the readings of other sources that wait for it."""
        raise NotImplementedError

    def watermark(self) -> int | None:
        """The latest time up to which some unit's windows are closed."""
        raise NotImplementedError

    @property
    def units(self) -> Collection[str]:
        """The names of the units."""
        raise NotImplementedError

    def curves(self) -> Results:
        """The current curve of each unit, for a status page after a restore."""
        raise NotImplementedError

    def snapshot(self, *, changed: bool = False) -> Snapshot:
        """The state, valid between any two calls. Each part is versioned and checksummed.

        With `changed`, only the parts that changed since the last such call or the restore.
        A part has no size limit: "open" holds the readings of the open windows.
        """
        raise NotImplementedError
