"""Reads a unit's condition from its state, so that it is the same after a restart."""

from collections.abc import Iterator

import numpy as np

from streamfuse.engine.context import Context
from streamfuse.engine.forecast import next_check
from streamfuse.engine.state import State
from streamfuse.fusion.fuser import BLOCK
from streamfuse.health import Condition
from streamfuse.readings import END


def condition_of(context: Context, state: State, *, failed: bool) -> Condition | None:
    """None if the unit has had no reading."""
    calibration, recent, setup = state.learnt.calibration, state.recent, context.setup
    if (last := _last_reading(context, state)) is None:
        return None
    own = [
        n
        for n in calibration.sensors
        if n in context.settings.configured and not setup.reference[n]
    ]
    watched = [each for each in own if setup.roles[each] != "backup"] or own
    figures = [(*_figures(context, state, each), str(context.names[each])) for each in watched]
    moved, correction, std, name = max(
        figures, key=lambda each: abs(each[0]), default=(0, 0, 0, "")
    )
    paused = {sensor for sensor, start, stop in recent.service.spans() if start <= last < stop}
    silent = [
        f"{context.names[sensor]} has stopped reporting"
        for sensor in context.settings.configured
        if recent.silence.cadences[sensor : sensor + 1]
        and recent.silence.cadences[sensor].missed
        and sensor not in paused
    ]
    compared = calibration.bins["end"][
        calibration.bins["sensor"][:, 0] != calibration.bins["sensor"][:, 1]
    ]
    check = next_check(setup, calibration, calibration.time)
    faults = ["an internal error has stopped it"] if failed else _faults(context, state, last)
    return Condition(
        instrument=context.instrument.name,
        unit=context.unit,
        last_reading=last,
        patience=recent.silence.patience(context.window) + context.instrument.patience,
        faults=tuple(faults),
        silences=tuple(silent),
        paused=tuple(str(context.names[each]) for each in sorted(paused)),
        sensor=name,
        moved=moved,
        correction=correction,
        correction_std=std,
        calibrated=any(calibration.sensors[each].compared or each in setup.priors for each in own),
        last_check=int(compared.max()) if len(compared) else None,
        next_check=check[0] if check else None,
        notice=2 * BLOCK * context.window,
    )


def _last_reading(context: Context, state: State) -> int | None:
    """A reference's counts only if the unit has no other."""
    tables = [state.recent.held, *(each.rows() for each in state.open.buffers.values())]
    reference, histories = context.setup.reference, state.learnt.calibration.sensors
    own = [int(t["time"][~reference[t["sensor"]] & ~t["absent"]].max(initial=-END)) for t in tables]
    own += [state.recent.silence.last or -END]
    own += [each.times[-1] for sensor, each in histories.items() if not reference[sensor]]
    if max(own) > -END:
        return max(own)
    return max((each.times[-1] for each in histories.values()), default=None)


def _faults(context: Context, state: State, last: int) -> Iterator[str]:
    learnt, recent = state.learnt, state.recent
    going = {each.sensor: each.kind for each in learnt.calibration.suspicions if each.end == END}
    for sensor, settings in context.settings.configured.items():
        latest = max((each.last for each in recent.starts[sensor : sensor + 1]), default=last)
        if context.setup.reference[sensor] and latest < last - BLOCK * context.window:
            continue  # it has left
        if any(each.stuck for each in recent.recent_values[sensor : sensor + 1]):
            yield f"{settings.name} is stuck"
        elif (sensor, "clipped") in recent.episodes and not context.setup.reference[sensor]:
            yield f"{settings.name} is clipped at an end of its range"
        elif going.get(sensor) == "leap":
            yield f"the readings of {settings.name} have leapt, and nothing has confirmed that"
        elif sensor in going or sensor in learnt.fault_detector.aside:
            yield f"{settings.name} is far off the other sensors, and is set aside"


def _figures(context: Context, state: State, sensor: int) -> tuple[float, float, float]:
    """How far its response has moved; and its correction at a usual reading, with the error."""
    calibration, setup = state.learnt.calibration, context.setup
    history, usual = calibration.sensors[sensor], calibration.sensors[sensor].readings
    refitted = min(history.trajectory.time if history.trajectory else END, history.times[-1])
    times = np.array([refitted, history.times[-1]])
    # A signal that lies about zero has no usual value, so one standard deviation stands in.
    reading = np.full(2, np.copysign(usual.size, usual.mean))
    covariates = np.tile([each.mean for each in calibration.covariates[: setup.covariates]], (2, 1))
    found = calibration.correct(
        setup, np.full(2, sensor), times, history.exposure_at(times), reading, covariates
    )
    then, now = found.values.tolist()
    if not now:
        return history.moved, 0.0, 0.0
    ratio = reading.item(1) / now
    return (
        (1 + history.moved) * then / now - 1,
        ratio - 1,
        abs(ratio / now) * found.variance.item(1) ** 0.5,
    )
