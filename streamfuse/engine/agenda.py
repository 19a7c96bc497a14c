"""Decides which units do what next, so that each step is short and the urgent work comes first.

Provisional estimates come first, then closed windows, then refits and finals. The order changes
when results appear, never what they are. One unit's failure never stops the others.
"""

import logging
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import TypeVar

from streamfuse.engine.outlet import Outlet, Preview
from streamfuse.results import Results
from streamfuse.windows.aligner import Behind

_CHORES = 8  # blocks closed in one step, when nothing waits for them: each may refit
_CROWD = 50  # units whose windows are processed in one live step
_WINDOWS = 100_000  # final estimates in one step, past which other units wait for the next
_BATCH, _BATCHED = 500, 300_000  # readings that wait for a batch: in one unit, and in all
_PROMPT_EVERY = 0.2  # seconds

_T = TypeVar("_T")
_log = logging.getLogger(__name__)
Previews = dict[str, Preview | None]


class Agenda:
    """The dicts of None are ordered sets of unit names."""

    def __init__(self) -> None:
        self.outlets: dict[str, Outlet] = {}
        self.failed: set[str] = set()
        self.behind: Behind = {}
        self.blocked: dict[str, None] = {}  # wait for a source that is behind
        self._touched: dict[str, None] = {}  # may have windows to close
        self._deferred: dict[str, None] = {}  # wait for more readings, on a backlog
        self._unseen: dict[str, None] = {}  # have closed windows with no provisional estimate
        self._chores: dict[str, None] = {}  # have a full block
        self._prompted = float("-inf")

    @property
    def busy(self) -> bool:
        """Whether a step has anything to do."""
        return bool(self._touched or self._chores)

    def add(self, name: str, outlet: Outlet) -> None:
        """Take on a new or a restored unit."""
        self.outlets[name] = outlet
        self._touched[name] = None
        _mark(self._chores, name, not outlet.unit.blocks.room())

    def touch(self, name: str) -> None:
        """Note that a unit has new readings."""
        self.outlets[name].heard()
        self._touched[name] = None

    def step(self, behind: Behind, now: float | None) -> tuple[list[str], Previews]:
        """Do some work. Returns the units that may have results, and their provisional work."""
        if behind != self.behind:
            self.behind = behind
            self._touched |= self.blocked
        batching = bool(behind) and now is None and len(self.outlets) > 1
        if not batching:
            self._touched |= self._deferred
        if now is not None and len(self._touched) > _CROWD and (early := self._foresee()):
            return list(early), early
        active, closed = self._close_windows(batching=batching, live=now is not None)
        if not closed and (now is None or not self._unseen):
            for name in list(islice(self._chores, _CHORES)):
                self.guard(name, self.outlets[name].unit.settle)
                active.append(name)
                del self._chores[name]
        previews = {} if now is None else self._preview(now)
        return [*dict.fromkeys([*active, *previews])], previews

    def guard(self, name: str, work: Callable[[], _T]) -> _T | None:
        """Do one unit's work. If it fails, the unit is set aside, with its stored state intact."""
        try:
            return None if name in self.failed else work()
        except Exception as error:
            unit = self.outlets[name].unit
            where = {"instrument": unit.context.instrument.name, "unit": name}
            _log.exception("A unit failed", extra=where)
            self.failed.add(name)
            unit.jobs, unit.aligner.more, unit.context.results = [], False, Results()
            message = (
                f"an internal error ({error!r}) stopped this unit: its readings since the last "
                "commit are lost, and later ones are rejected until a restart, which resumes from "
                "its stored state. Please report this"
            )
            unit.context.event("unit_failed", unit.aligner.clock() or 0, None, message)
            return None

    def _foresee(self) -> Previews:
        """A fleet's windows all close at once: estimate them all before processing any."""
        previews: Previews = {}
        for name in self._touched:
            outlet = self.outlets[name]
            closed = outlet.unit.aligner.closable(self.behind)
            if outlet.lacks(closed):
                previews[name] = self.guard(name, partial(outlet.preview, closed))
        return {name: each for name, each in previews.items() if name not in self.failed}

    def _close_windows(self, *, batching: bool, live: bool) -> tuple[list[str], int]:
        """Advance touched units. Returns those with results, and how many closed windows."""
        active, closed, windows = [], 0, 0
        # A step costs much the same for one window as for many, so on a fleet's backlog each unit
        # waits for a worthwhile batch.
        least = min(_BATCH, _BATCHED // len(self.outlets)) if batching else 0
        for name in list(self._touched):
            unit = self.outlets[name].unit
            waits = bool(least) and unit.aligner.size() < least and not unit.state.open.discards
            _mark(self._deferred, name, waits)
            moved = False if waits else self.guard(name, partial(unit.advance, self.behind))
            if moved:
                closed, self._unseen[name] = closed + 1, None
                windows += sum(int(job.windows[-1] - job.windows[0]) for job in unit.jobs)
            if moved is not False:
                _mark(self._chores, name, bool(moved) and not unit.blocks.room())
            if moved is not False or unit.state.open.discards:
                active.append(name)
            _mark(self._touched, name, not waits and unit.aligner.more)
            _mark(self.blocked, name, not waits and unit.aligner.blocker(self.behind) is not None)
            if windows > _WINDOWS or (live and closed >= _CROWD):
                break
        return active, closed

    def _preview(self, now: float) -> Previews:
        previews = {name: self.guard(name, self.outlets[name].preview) for name in self._unseen}
        self._unseen = {}
        if not self.behind and now >= self._prompted + _PROMPT_EVERY:
            self._prompted = now
            for name, outlet in self.outlets.items():
                if outlet.overdue(now) and not previews.get(name):
                    previews[name] = self.guard(name, outlet.prompt)
        return previews


def _mark(members: dict[str, None], name: str, belongs: bool) -> None:
    if belongs:
        members[name] = None
    else:
        members.pop(name, None)
