"""Everything that happens when a block of windows closes: refits, learning, and finalisation.

A block is a number of windows with readings. So all of this is scheduled by the readings alone,
and sees the same numbers however they arrived.
"""

from itertools import pairwise

import numpy as np

from streamfuse.arrays import copied, join, starts
from streamfuse.calibration.record.history import Archive
from streamfuse.calibration.record.links import mark_means
from streamfuse.calibration.record.suspicions import among
from streamfuse.config.section import format_duration
from streamfuse.engine.amendments import Amendments
from streamfuse.engine.calibrator import Calibrator
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.leaps import Leaps
from streamfuse.engine.past import Past
from streamfuse.engine.references import References
from streamfuse.engine.revision import Revision, plan
from streamfuse.engine.service import Entry
from streamfuse.engine.state import Learnt, Recent
from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.fusion.fuser import BLOCK
from streamfuse.fusion.hyperparameters import observe
from streamfuse.fusion.observations import Observations
from streamfuse.fusion.schedule import OUTAGE
from streamfuse.readings import DAY, Mask, Rows

_LAG = 16  # later windows with readings that a final estimate waits for, at least
_HINDSIGHT_LAG = 256  # beyond the smoother's reach, unless the noise dwarfs the signal's increments
_PROMPT, _FEWEST = DAY, 3  # with long windows blocks are shorter, so that a visit soon takes effect
# In hindsight nobody waits for a block, so it grows to this share of the record, and this length.
_GROWTH = {"calibration": (1 / 256, 4 * BLOCK), "results": (1 / 8, 8 * BLOCK)}
_EPOCH = 256  # rows, at most, between two updates of the kernel and the noise
_ASIDE = (
    "it shows {:.3g} where the others show {:.3g}, so it is set aside until they agree: check it"
)
_BACK = "it agrees with the others again"


class Blocks:
    """Closes one unit's blocks."""

    def __init__(
        self,
        context: Context,
        learnt: Learnt,
        recent: Recent,
        past: Past,
        archive: Archive | None,
        changed: set[str],
    ) -> None:
        """It adds the names of the parts of the state that it changes to `changed`."""
        self.tasks: list[SmoothingTask | Revision] = []  # oldest first, until they are published
        self._changed = changed
        self._context, self._learnt, self._recent, self._past = context, learnt, recent, past
        self.corrector = Corrector(context, learnt, archive.segments if archive else [])
        self._calibrator = Calibrator(context, learnt, recent, self.corrector, archive)
        self._leaps = Leaps(context, learnt, recent, self.corrector)
        self._references = References(context, learnt, self.corrector)
        self._amendments = Amendments(
            context, learnt, recent, past, self.corrector, self._calibrator
        )

    def room(self) -> int:
        """How many more windows the open block takes."""
        context, size = self._context, BLOCK
        if context.pass_ != "live":
            share, longest = _GROWTH[context.pass_]
            size = min(max(int(share * self._learnt.windows), BLOCK), longest)
        elif self._recent.pending and len(self._recent.block):
            return 0
        elif context.setup.priors and not self._learnt.windows:
            size = 1
        elif context.setup.references:
            size = min(max(_PROMPT // context.window, _FEWEST), BLOCK)
        return max(size - len(set(self._recent.block["window"].tolist())), 0)

    def unfinal(self, rows: Rows) -> Rows:
        """Those of the rows that no final estimate has covered."""
        past = self._learnt.fuser.past
        return rows[rows["window"].searchsorted(past.window, "right") :] if past else rows

    def add(self, rows: Rows) -> None:
        """Put the summaries of some windows in the open block."""
        self._recent.block = copied(self._recent.block, rows)
        if self._context.learns and self._leaps.follow(rows):
            self._changed.add("learnt")

    def take_notes(self, entries: list[Entry], exposures: dict[Entry, float], time: int) -> None:
        """As `Amendments.take_notes`."""
        self._changed |= {"recent", "learnt"}
        self._amendments.take_notes(entries, exposures, time)

    def close(self, *, last: bool = False) -> None:
        """Close the open block, and add the work for final estimates and for revisions."""
        self._changed |= {"recent", "learnt"}
        learnt, block, found = self._learnt, self._recent.block, None
        self._recent.block = np.empty(0, block.dtype)
        if len(block) or len(learnt.rows):
            found = self._learn(block, last=last)
        self.tasks += self._finalise(found, last=last)
        if learnt.outdated and (
            revision := plan(self._context, learnt, self.corrector, self._past)
        ):
            self.tasks.append(revision)
        if not last:
            # The last window stays in any case, since a gap is measured from it.
            needed = len(self.unfinal(learnt.rows)) if self._context.publishes else len(block)
            learnt.rows = copied(learnt.rows[-max(needed, learnt.unlearnt, 1) :])

    def _learn(self, block: Rows, *, last: bool) -> Observations | None:
        """Returns the observations that are not final, if they come about on the way."""
        context, learnt, corrector = self._context, self._learnt, self.corrector
        hyperparameters, before = learnt.hyperparameters, learnt.rows
        windows = list(dict.fromkeys(block["window"].tolist()))
        learnt.windows += len(windows)
        mark_means(block, context.setup)
        rows = learnt.rows = join(before, block)
        time = learnt.now = max((rows["window"].item(-1) + 1) * context.window, learnt.now)
        if context.revise:
            self._past.add("rows", block)
            self._past.add("samples", samples := self._recent.samples)
            self._recent.samples = samples[:0].copy()
        self._note_gaps([*before["window"][-1:].tolist(), *windows])

        lent = {n: each.noise for n, each in context.setup.priors.items() if each.noise}
        met, pending = hyperparameters.guess_noise(block, lent), learnt.unlearnt + len(block)
        if not hyperparameters.windows:
            hyperparameters.guess_kernel(corrector.summaries(rows))
        grown = learnt.windows >= 2 * hyperparameters.windows or pending >= _EPOCH
        grown = grown or (pending > 0 and hyperparameters.outgrown(rows[-pending:]))
        if epoch := bool(pending) and (met or grown or last):
            hyperparameters.learn_noise(rows[-pending:])
        hyperparameters.trust(references := context.setup.references)
        converts = context.learns and self._leaps.decide(block, time)
        judged = not (context.learns and references) or self._references.judge(block)
        amend = self._amendments.take_pending
        refitted = context.learns and self._calibrator.take_block(block, time, amend, last=last)

        if not judged:  # its first comparisons have only now been fitted
            self._references.judge(block)
        if known := learnt.calibration.suspicions:
            block = self._without(block, among(known, ("reference", "sample"), block))
            rows = learnt.rows = join(before, block)
            self._forget_suspicions(time)

        found = None
        if len(hyperparameters.noises) > 1 and len(block):
            block, found = self._without_faults(block, with_earlier=not epoch)
            rows = learnt.rows = rows if found else join(before, block)
        learnt.unlearnt += len(block)
        if epoch and learnt.unlearnt:
            hyperparameters.learn(corrector.summaries(rows[-learnt.unlearnt :]))
            hyperparameters.trust(references)
            learnt.unlearnt = 0
        for sensor, noise in lent.items():
            if history := learnt.calibration.sensors.get(sensor):
                hyperparameters.limit_noise(sensor, noise, confirmed=history.compared)
        groups = {context.setup.groups.item(sensor) for sensor in learnt.calibration.sensors}
        twins = context.setup.mains and len(groups) == 1
        if context.learns and (refitted or converts or (epoch and not twins)):
            self._calibrator.publish(time)
        return found

    def _without_faults(
        self, block: Rows, *, with_earlier: bool
    ) -> tuple[Rows, Observations | None]:
        """The rows less those of sensors that contradict the others.

        `with_earlier`, and if there are none, also the observations that are not final.
        """
        context, learnt = self._context, self._learnt
        with_earlier = with_earlier and context.publishes
        rows, own = self.unfinal(learnt.rows) if with_earlier else block, slice(-len(block), None)
        means = self.corrector.summaries(rows)
        found = observe(learnt.hyperparameters, means)
        used, faults = self.corrector.contradictions(
            learnt.fault_detector, learnt.hyperparameters, means.take(own), found.for_rows(own)
        )
        aside, last = [(*each, "aside") for each in faults], block["window"].item(-1)
        for window, sensor, kind, begins in learnt.episodes.follow(aside, last, context.window):
            if kind == "aside":
                time = window * context.window
                text = _ASIDE.format(*faults[window, sensor]) if begins else _BACK
                context.event(
                    "ratio_step" if begins else "recovered", time, sensor, text, of_results=True
                )
        if len(used) < len(block):
            return self._without(block, ~np.isin(np.arange(len(block)), used)), None
        return block, found if with_earlier else None

    def _without(self, block: Rows, unused: Mask) -> Rows:
        if self._context.revise and unused.any():
            self._past.discard(block.compress(unused))
        return block.compress(~unused)

    def _forget_suspicions(self, time: int) -> None:
        """Live, those go that concern no estimate that may still be made. Conversions stay."""
        context, calibration = self._context, self._learnt.calibration
        if context.pass_ == "live":
            oldest = min(
                context.rounded(context.horizon(time)) if context.revise else time,
                int(self._learnt.rows["time"].min(initial=time)),
            )
            calibration.suspicions = [
                e for e in calibration.suspicions if e.conversion or e.end >= oldest
            ]

    def _finalise(self, found: Observations | None, *, last: bool) -> list[SmoothingTask]:
        context, learnt, tasks = self._context, self._learnt, []
        lag = 0 if last else _LAG if context.pass_ == "live" else _HINDSIGHT_LAG
        if not context.publishes or not len(rows := self.unfinal(learnt.rows)):
            return []
        left = int(np.count_nonzero(starts(rows["window"]))) - lag
        while left >= (1 if last else BLOCK):
            if found is None:
                means = self.corrector.summaries(rows)
                found = observe(learnt.hyperparameters, means)
            ahead, count = found.latest(left + lag), min(left, BLOCK)
            task = learnt.fuser.finalise(ahead, learnt.hyperparameters, count, context.window)
            tasks.append(task._replace(version=learnt.calibration.version))
            left -= count
        return tasks

    def _note_gaps(self, windows: list[int]) -> None:
        context, most = self._context, self._context.instrument.fusion.max_gap
        schedule = self._learnt.fuser.schedule
        schedule.update(windows, context.window)
        for index, (before, after) in enumerate(pairwise(windows)):
            if after - before <= most + 1:
                continue
            gap, own = (after - before - 1) * context.window, slice(index, index + 1)
            if gap >= DAY or schedule.gaps(np.array(windows), context.window, own)[0] == OUTAGE:
                message = (
                    f"no readings for {format_duration(gap)}, which is more than "
                    f"fusion.max_gap ({most} windows): the gap gets no estimates"
                )
                context.event("gap_too_long", after * context.window, None, message)
