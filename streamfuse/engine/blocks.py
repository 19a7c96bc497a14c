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
from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.fusion.faults import FaultDetector
from streamfuse.fusion.fuser import BLOCK
from streamfuse.readings import Rows
from streamfuse.results import EventKind

_LAG = 16  # later windows with readings that a final estimate waits for, at least
_HINDSIGHT_LAG = 256  # beyond the smoother's reach, unless the noise dwarfs the signal's steps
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
        """The two noise variances, and the signal's process_variance."""
        hyperparameters = self._learnt.hyperparameters
        known = [
            hyperparameters.noises[each].white
            for each in (main, partner)
            if each in hyperparameters.noises
        ]
        return ((known[0], known[-1]), hyperparameters.process_variance) if known else _BLIND

    def _without_faults(
        self, rows: Rows, fault_detector: FaultDetector
    ) -> tuple[Rows, list[tuple[int, int]]]:
        """The rows less those of sensors that contradict the others, and each new fault."""
        hyperparameters = self._learnt.hyperparameters
        met = np.zeros(len(self._context.sensors), bool)
        met[list(hyperparameters.noises)] = True
        if len(hyperparameters.noises) < 2 or not (known := met[rows["sensor"]]).any():
            return rows, []
        sensor_means = self.corrector.correct(rows.compress(known))
        used, faults = fault_detector.check(
            sensor_means, hyperparameters.observations(sensor_means)
        )
        kept = ~known
        kept[np.flatnonzero(known)[used]] = True
        return rows.compress(kept), faults

    def unfinal(self, rows: Rows) -> Rows:
        """Those of the rows that no final estimate has covered."""
        past = self._learnt.fuser.past
        return rows[rows["window"].searchsorted(past.window, "right") :] if past else rows

    def close(self, *, last: bool = False) -> list[SmoothingTask]:
        """Close the open block, and return the work for the windows that become final."""
        learnt, block = self._learnt, self._recent.block
        if len(block):
            self._recent.block, before = block[:0], learnt.rows
            learnt.windows += len(set(block["window"].tolist()))
            block, faults = self._without_faults(block, learnt.fault_detector)
            for window, sensor in faults:
                message = "it is far off the other sensors, and is set aside until it agrees again"
                self._context.event("ratio_step", window * self._context.window, sensor, message)
            learnt.rows = join(before, block)
            learnt.unlearnt += len(block)
            self._note_gaps(learnt.rows["window"][max(len(before) - 1, 0) :].tolist())
        if not len(learnt.rows):
            return []
        self._calibrate(block, last=last)
        tasks = self._finalise(last=last)
        if not last:
            # The last window stays in any case: scales are compared across the block's edge.
            needed = len(self.unfinal(learnt.rows)) if self._context.publishes else len(block)
            learnt.rows = learnt.rows[-max(needed, learnt.unlearnt, 1) :].copy()
        return tasks

    def _calibrate(self, block: Rows, *, last: bool) -> None:
        context, learnt, corrector = self._context, self._learnt, self.corrector
        time = (int(learnt.rows["window"][-1]) + 1) * context.window
        met = learnt.hyperparameters.guess_noise(block)
        if not learnt.hyperparameters.windows:
            learnt.hyperparameters.guess_kernel(corrector.correct(block))
        refitted = context.learns and self._refit(block, time, last=last)

        hyperparameters, rows = learnt.hyperparameters, learnt.rows
        pending = rows[len(rows) - learnt.unlearnt :]
        grown = learnt.windows >= 2 * hyperparameters.windows or len(pending) >= _EPOCH
        epoch = bool(len(pending)) and (met or grown or last)
        if context.pass_ != "results":
            older = len(rows) - len(block)
            taken = int(rows["window"][older - 1] if older else rows["window"][0] - 1)
            joined = corrector.compare(rows[rows["window"].searchsorted(taken) :], taken, time)
            if joined or epoch or refitted:
                corrector.align(time)
        if epoch:
            hyperparameters.learn(corrector.correct(pending))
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
                    twin = context.sensors[partner].role == "backup"
                    if step := family.add(partner, new, noise, time // context.window, twin=twin):
                        context.ratio_step(time, main, partner, step)
            ended = last and context.pass_ == "curves" and family.curve is not None
            if ended and family.curve:
                family.curve.anchor = None  # in hindsight there is no earlier level to keep to
            if family.due() or ended or (last and family.curve and family.pending_precision):
                refitted |= self.corrector.refit(main, time)
            if (last or context.pass_ == "live") and main in learnt.hyperparameters.noises:
                self._note_unknown(main, family, time, last=last)
        return refitted

    def _note_unknown(self, main: int, family: Family, time: int, *, last: bool) -> None:
        """Say once that a curve cannot be known, and again only after it has been."""
        if family.curve and family.curve.known:
            family.warning_sent = False
        elif not family.warning_sent and (
            family.curve or last or self._learnt.windows >= _PATIENCE
        ):
            family.warning_sent = True
            kind: EventKind = "exposures_alike" if family.curve else "curve_unknown"
            cause = (
                "main and backup are exposed so alike that their ratio cannot show wear"
                if family.curve
                else "too few of its readings pair with another sensor's to tell its wear"
            )
            message = f"{cause}: readings pass uncorrected, with a wide interval"
            self._context.event(kind, time, main, message)

    def _finalise(self, *, last: bool) -> list[SmoothingTask]:
        learnt, tasks = self._learnt, []
        lag = 0 if last else _LAG if self._context.pass_ == "live" else _HINDSIGHT_LAG
        while self._context.publishes and len(rows := self.unfinal(learnt.rows)):
            count = min(BLOCK, int(np.count_nonzero(starts(rows["window"]))) - lag)
            if count < BLOCK and not last:
                break
            observations = learnt.hyperparameters.observations(self.corrector.correct(rows))
            tasks.append(learnt.fuser.finalise(observations, learnt.hyperparameters.kernel, count))
            if len(observations.windows) < 2 * BLOCK + lag and not last:
                break
        return tasks

    def _note_gaps(self, windows: list[int]) -> None:
        context, most = self._context, self._context.instrument.fusion.max_gap
        for before, after in pairwise(windows):
            if (gap := after - before - 1) > most:
                message = (
                    f"no readings for {format_duration(gap * context.window)}, which is more than "
                    f"fusion.max_gap ({most} windows): the gap gets no estimates"
                )
                context.event("gap_too_long", after * context.window, None, message)
