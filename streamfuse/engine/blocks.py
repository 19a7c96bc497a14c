"""Everything that happens when a block of windows closes: refits, learning, and finalisation.

A block is a fixed number of windows with readings. So all of this is scheduled by the readings
alone, and sees the same numbers however they arrived.
"""

from itertools import pairwise

import numpy as np

from streamfuse.arrays import join, starts
from streamfuse.calibration.family import Family
from streamfuse.config.section import format_duration
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.state import Learnt, Recent
from streamfuse.fusion.arbiter import Arbiter
from streamfuse.fusion.estimates import Job
from streamfuse.fusion.fuser import BLOCK
from streamfuse.readings import Rows
from streamfuse.results import EventKind

_LAG = 16  # later windows with readings that a final estimate waits for, at least
_HINDSIGHT_LAG = 256
_EPOCH = 256  # rows, at most, between two updates of the kernel and the noise
_PATIENCE = 32 * BLOCK  # windows after which a family without a curve is reported
# Until the noise is known, pairs are weighed as if the signal moved much more than it.
_BLIND = ((1.0, 1.0), 100.0)


class Blocks:
    """Closes one unit's blocks."""

    def __init__(self, context: Context, learnt: Learnt, recent: Recent) -> None:
        self._context, self._learnt, self._recent = context, learnt, recent
        self.corrector = Corrector(context, learnt)

    def room(self) -> int:
        """How many more windows the open block takes."""
        return BLOCK - len(set(self._recent.block["window"].tolist()))

    def pair_noise(self, main: int, partner: int) -> tuple[tuple[float, float], float]:
        """The two noise variances, and the signal's swing."""
        learner = self._learnt.learner
        known = [learner.noises[each].white for each in (main, partner) if each in learner.noises]
        return ((known[0], known[-1]), learner.swing) if known else _BLIND

    def heard(self, rows: Rows, arbiter: Arbiter) -> tuple[Rows, list[tuple[int, int]]]:
        """The rows less those of sensors that contradict the others, and each new such case."""
        learner = self._learnt.learner
        met = np.zeros(len(self._context.members), bool)
        met[list(learner.noises)] = True
        if len(learner.noises) < 2 or not (known := met[rows["sensor"]]).any():
            return rows, []
        observed = self.corrector.observe(rows.compress(known))
        used, cases = arbiter.hear(observed, learner.nodes(observed))
        kept = ~known
        kept[np.flatnonzero(known)[used]] = True
        return rows.compress(kept), cases

    def unfinal(self, rows: Rows) -> Rows:
        """Those of the rows that no final estimate has covered."""
        carry = self._learnt.fuser.carry
        return rows[rows["window"].searchsorted(carry.window, "right") :] if carry else rows

    def close(self, *, last: bool = False) -> list[Job]:
        """Close the open block, and return the work for the windows that become final."""
        learnt, block = self._learnt, self._recent.block
        if len(block):
            self._recent.block, before = block[:0], learnt.rows
            learnt.windows += len(set(block["window"].tolist()))
            block, cases = self.heard(block, learnt.arbiter)
            for window, sensor in cases:
                message = "it is far off the other sensors, and is set aside until it agrees again"
                self._context.event("ratio_step", window * self._context.window, sensor, message)
            learnt.rows = join(before, block)
            learnt.unlearnt += len(block)
            self._note_gaps(learnt.rows["window"][max(len(before) - 1, 0) :].tolist())
        if not len(learnt.rows):
            return []
        self._calibrate(block, last=last)
        jobs = self._finalise(last=last)
        if not last:
            # The last window stays in any case: scales are compared across the block's edge.
            needed = len(self.unfinal(learnt.rows)) if self._context.publishes else len(block)
            learnt.rows = learnt.rows[-max(needed, learnt.unlearnt, 1) :].copy()
        return jobs

    def _calibrate(self, block: Rows, *, last: bool) -> None:
        context, learnt, corrector = self._context, self._learnt, self.corrector
        time = (int(learnt.rows["window"][-1]) + 1) * context.window
        met = learnt.learner.meet(block)
        if not learnt.learner.windows:
            learnt.learner.begin(corrector.observe(block))
        refitted = context.learns and self._refit(block, time, last=last)

        learner, rows = learnt.learner, learnt.rows
        pending = rows[len(rows) - learnt.unlearnt :]
        grown = learnt.windows >= 2 * learner.windows or len(pending) >= _EPOCH
        epoch = bool(len(pending)) and (met or grown or last)
        if context.pass_ != "results":
            older = len(rows) - len(block)
            taken = int(rows["window"][older - 1] if older else rows["window"][0] - 1)
            joined = corrector.compare(rows[rows["window"].searchsorted(taken) :], taken, time)
            if joined or epoch or refitted:
                corrector.align(time)
        if epoch:
            learner.learn(corrector.observe(pending))
            learnt.unlearnt = 0
        several = len(learnt.calibration.scales.seen) > 1 or not context.partners
        if context.pass_ != "results" and (refitted or (epoch and several)):
            corrector.publish(time)

    def _refit(self, block: Rows, time: int, *, last: bool) -> bool:
        context, learnt, refitted = self._context, self._learnt, False
        for main, family in learnt.calibration.families.items():
            own = block["exposure"][context.groups[block["sensor"]] == main]
            family.exposure = float(own.max(initial=family.exposure))
            for partner, link in self._recent.links[main].items():
                if len(new := link.take()):
                    noise = sum(self.pair_noise(main, partner)[0])
                    twin = context.members[partner].role == "backup"
                    if step := family.add(partner, new, noise, time // context.window, twin=twin):
                        context.ratio_step(time, main, partner, step)
            ended = last and context.pass_ == "curves" and family.curve is not None
            if ended and family.curve:
                family.curve.anchor = None  # in hindsight there is no earlier level to keep to
            if family.due() or ended or (last and family.curve and family.news):
                refitted |= self.corrector.refit(main, time)
            if (last or context.pass_ == "live") and main in learnt.learner.noises:
                self._note_unknown(main, family, time, last=last)
        return refitted

    def _note_unknown(self, main: int, family: Family, time: int, *, last: bool) -> None:
        """Say once that a curve cannot be known, and again only after it has been."""
        if family.curve and family.curve.known:
            family.excused = False
        elif not family.excused and (family.curve or last or self._learnt.windows >= _PATIENCE):
            family.excused = True
            kind: EventKind = "exposures_alike" if family.curve else "curve_unknown"
            cause = (
                "main and backup are exposed so alike that their ratio cannot show wear"
                if family.curve
                else "too few of its readings pair with another sensor's to tell its wear"
            )
            message = f"{cause}: readings pass uncorrected, with a wide interval"
            self._context.event(kind, time, main, message)

    def _finalise(self, *, last: bool) -> list[Job]:
        learnt, jobs = self._learnt, []
        lag = 0 if last else _LAG if self._context.pass_ == "live" else _HINDSIGHT_LAG
        while self._context.publishes and len(rows := self.unfinal(learnt.rows)):
            count = min(BLOCK, int(np.count_nonzero(starts(rows["window"]))) - lag)
            if count < BLOCK and not last:
                break
            nodes = learnt.learner.nodes(self.corrector.observe(rows))
            jobs.append(learnt.fuser.finalise(nodes, learnt.learner.kernel, count))
            if len(nodes.windows) < 2 * BLOCK + lag and not last:
                break
        return jobs

    def _note_gaps(self, windows: list[int]) -> None:
        context, most = self._context, self._context.instrument.fusion.max_gap
        for before, after in pairwise(windows):
            if (gap := after - before - 1) > most:
                message = (
                    f"no readings for {format_duration(gap * context.window)}, which is more than "
                    f"fusion.max_gap ({most} windows): the gap gets no estimates"
                )
                context.event("gap_too_long", after * context.window, None, message)
