"""A reference is trusted, but not against all the evidence."""

import numpy as np

from streamfuse.calibration.record.suspicions import Suspicion, among
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.state import Learnt
from streamfuse.fusion.fuser import BLOCK
from streamfuse.fusion.hyperparameters import observe
from streamfuse.readings import END, Rows

_AGREES = 3  # standard errors, within which a reference agrees with the other sensors
_LEFT, MISTYPED = 6, 10  # likewise, from which it has left them; and a lone sample has
_LEAPT = 4  # times the sensor's change meanwhile, and times the signal's usual one
_JUST = 3  # windows within which it must have agreed; and that a fault lasts before it is in doubt
_SUSPECT = (
    "it reads {after:.4g}, far from the {before:.4g} of {names}, with which it agreed just "
    "before. Its readings are set aside, and the interval allows for either: check the reference. "
    "If this is its calibration cycle, mark those readings with `fields.quality` or "
    "`fields.standard`"
)
_SAMPLE = (
    "this reading of {after:.6g} lies far from the {before:.4g} of {names}, so it is set aside "
    "until the next one decides. If it is mistyped, send a `withdrawn` note"
)


class References:
    """One unit's, in a pass that learns."""

    def __init__(self, context: Context, learnt: Learnt, corrector: Corrector) -> None:
        self._context, self._learnt, self._corrector = context, learnt, corrector

    def judge(self, block: Rows) -> bool:
        """Add suspicions for a block's windows. False if no sensor is calibrated yet."""
        learnt, setup = self._learnt, self._context.setup
        is_reference, known = setup.reference[block["sensor"]], learnt.calibration.suspicions
        if not is_reference.any():
            if known and len(block):
                self._let_go(block)
            return True
        histories = learnt.calibration.sensors
        witnesses = [
            n
            for n, h in histories.items()
            if h.compared and h.trajectory and not setup.reference[n]
        ]
        wanted = np.isin(block["sensor"], witnesses) & ~among(known, ["leap"], block)
        wanted &= ~np.isin(block["sensor"], learnt.fault_detector.aside)
        if not wanted.any():
            return bool(witnesses)
        block = block.compress(wanted | is_reference)
        means = self._corrector.summaries(block, doubts=False)
        stds = np.hypot(observe(learnt.hyperparameters, means).errors, means.correction_std)
        windows: dict[int, list[tuple[int, float, float]]] = {}
        columns = block["window"], block["sensor"], means.means, stds
        for window, sensor, mean, std in zip(*(each.tolist() for each in columns), strict=True):
            windows.setdefault(window, []).append((sensor, mean, std))
        for window, rows in windows.items():
            others = [row for row in rows if row[0] in witnesses]
            for row in (row for row in rows if row[0] not in witnesses):
                following = any(each[0] == row[0] for each in windows.get(window + 1, ()))
                self._window(window, row, others, following=following)
        return True

    def _let_go(self, block: Rows) -> None:
        """A lone sensor is believed again once the reference that leapt has been away for long."""
        calibration = self._learnt.calibration
        lone = len(calibration.sensors.keys() - self._context.setup.references) == 1
        for each in calibration.suspicions if lone else ():
            if each.kind == "reference" and each.end == END:
                last = self._learnt.findings.references[each.sensor][0] + BLOCK
                each.end = last * self._context.window if block["window"][-1] > last else END

    def _window(
        self,
        window: int,
        own: tuple[int, float, float],
        others: list[tuple[int, float, float]],
        *,
        following: bool,
    ) -> None:
        (sensor, value, std), learnt, width = own, self._learnt, self._context.window
        read, agreed = learnt.findings.references.get(sensor, (-END, -END))
        known, start = learnt.calibration.suspicions, window * width
        going = next((each for each in known if each.sensor == sensor and each.end == END), None)
        offs = [(mean - value) / (std**2 + error**2 + 1e-300) ** 0.5 for _, mean, error in others]
        least, means = min(map(abs, offs), default=0.0), [each[1] for each in others]
        if going and (window - read > BLOCK or (others and least < _AGREES)):  # or it has come back
            going.end = start
            if going.told and going.sure < start:
                self._context.event("recovered", start, sensor, "it is believed again")
            going = None
        if going:
            self._report(going, window, others)
        elif others and least < _AGREES:
            agreed = window
            learnt.findings.levels[sensor] = value, sum(means) / len(means)
        elif others and abs(sum(np.sign(offs))) == len(offs):
            signal = sum(means) / len(means)
            groups = {self._context.setup.groups.item(each[0]) for each in others}
            together = len(groups) > 1 and max(means) - min(means) < abs(value - signal) / 3
            # One sensor is witness enough if it has gone on as before, and the reference has leapt.
            was, shown = learnt.findings.levels.get(sensor, (value, signal))
            usual = (learnt.hyperparameters.increment_variance.value * (window - agreed)) ** 0.5
            leapt = least > MISTYPED and abs(value - was) > _LEAPT * max(abs(signal - shown), usual)
            if ((together and least > _LEFT) or leapt) and window - agreed <= _JUST:
                known.append(
                    Suspicion("reference", sensor, start, signal, value, sure=start + _JUST * width)
                )
                self._report(known[-1], window, others)
            elif least > MISTYPED and read == agreed > -END and window > read + 1 and not following:
                known.append(Suspicion("sample", sensor, start, signal, value, start + width))
                self._report(known[-1], window, others)
        learnt.findings.references[sensor] = window, agreed
        if going and others and window * width <= going.sure:  # the first window is only partly off
            going.before, going.after = sum(means) / len(means), value

    def _report(
        self, found: Suspicion, window: int, others: list[tuple[int, float, float]]
    ) -> None:
        context, episodes = self._context, self._learnt.episodes
        if found.kind == "sample" or episodes.extend(window, found.sensor, found.kind):
            names = " and ".join(str(context.names[each[0]]) for each in others)
            text = _SAMPLE if found.kind == "sample" else _SUSPECT
            message = text.format(before=found.before, after=found.after, names=names)
            context.event("reference_suspect", found.start, found.sensor, message)
        found.told = True
