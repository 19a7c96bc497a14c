"""All that a unit keeps for its calibration, and how its bins stay bounded."""

import math
from bisect import bisect_left
from functools import cache, partial
from itertools import chain

import msgspec
import numpy as np

from streamfuse.calibration.correction import Correction, SensorFit, Trajectory, correct
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record import merging, periods
from streamfuse.calibration.record.bins import by_link, in_order, no_bins, side_times
from streamfuse.calibration.record.jumps import Jumps
from streamfuse.calibration.record.moments import Moments, believed
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.record.suspicions import Suspicion
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms.scale import UNCHECKED, UNKNOWN
from streamfuse.calibration.wear.curve import Curve
from streamfuse.readings import Floats, Ints, Rows


class SensorHistory(msgspec.Struct):
    """One sensor, from its first usable reading."""

    times: list[int] = []  # with `exposures`, a log that is the sparser the older
    exposures: list[float] = []
    readings: Moments = msgspec.field(default_factory=Moments)  # of its window means
    digit: float = 0.0  # its resolution, if windows of equal readings have shown it
    finest: float = math.inf  # the least change so far, which that resolution then is
    repeats: bool = False  # it has read often enough in a window to tell its noise from the signal
    jumps: Jumps = msgspec.field(default_factory=Jumps)
    compared: bool = False  # with another sensor, ever
    origin: float = 0.0  # the exposure from which its age counts, by the notes that were folded
    # The rest is from the last refit.
    trajectory: Trajectory | None = None
    nominal: float | None = None  # its prior's log gain beyond any stated one, once compared
    slope: float | None = None  # as it was fitted
    ageing: float = 0.0  # the change of its log gain by wear and drift in this service period
    moved: float = 0.0  # the share by which a usual reading has changed in it, steps included
    # The variance of a window's mean on the fused scale, from its own wander and from the shared
    # one. Each has a floor, and a growth with the square of the level.
    wander: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)

    def log(self, time: int, exposure: float, most: int) -> None:
        """Add an entry. If there are too many, the one goes that its neighbours replace best."""
        if self.times and time <= self.times[-1]:
            return
        self.times.append(time)
        self.exposures.append(exposure)
        if len(self.times) > most:
            times = np.array(self.times)
            drop = 1 + int(np.argmin((times[2:] - times[:-2]) / (time - times[1:-1]) ** 0.5))
            del self.times[drop], self.exposures[drop]

    def add(self, rows: Rows) -> None:
        """Take a block's summaries."""
        self.readings.add(rows["mean"].tolist())
        self.repeats = self.repeats or bool(rows["noise_squares"].any())
        least, counts = 1e-6 * self.readings.size, rows["count"]
        if rows["scatter"].min() > least**2 and not self.digit:
            return
        within = np.sqrt(rows["scatter"] * counts / np.maximum(counts - 1, 1))
        # A coarse digit shows as windows that hold only one and the same value. Means of readings
        # that differ are equal by chance, and a signal may rest at 0.
        steady = rows["mean"][within <= least]
        values = list(filter(None, steady.tolist()))
        # Readings that differ at all, within a window or between two, differ by a last digit.
        changes = np.append(within, np.abs(np.diff(steady)))
        self.finest = float(changes[changes > least].min(initial=self.finest))
        if self.finest < math.inf and (self.digit or len(set(values)) < len(values)):
            self.digit = self.finest

    def exposure_in(self, time: float, window: int) -> float:
        """What it gains in so long a time, at its mean rate so far."""
        gained = (max(self.exposures) - min(self.exposures)) or 1.0
        return gained * time / max(self.times[-1] - self.times[0], window)

    def exposure_at(self, times: Ints) -> Floats:
        """By the log."""
        first = max(bisect_left(self.times, min(times.tolist())) - 1, 0)
        last = self.times[-1]
        known = np.array(self.times[first:]) - last
        return np.interp(times - last, known, self.exposures[first:])


class Past(msgspec.Struct):
    """What the bins before `time` showed, once they and their service periods have been folded."""

    time: int
    # By sensor, the prior mean and error of its gain and of its zero at that time.
    levels: dict[int, tuple[tuple[float, float], tuple[float, float]]]
    points: Floats  # each row has a sensor, its age, and its covariates less their centres
    loadings: Floats  # by equation, effect and point
    observed: Floats  # by equation; their errors are standard normal


class Archive(msgspec.Struct):
    """In hindsight, the whole record at an even resolution. It is never stored."""

    bins: Rows = msgspec.field(default_factory=no_bins)
    until: int | None = None  # bins that end later are not in it yet
    boundaries: list[Boundary] = []  # those that have been folded
    checks: Rows = msgspec.field(default_factory=no_bins)  # all those in standards, unmerged
    segments: list["Calibration"] = []  # see segments.py


class Calibration(msgspec.Struct):
    """The bins, the service periods, and the last fit to them."""

    sensors: dict[int, SensorHistory] = {}  # in the order in which they first reported
    bins: Rows = msgspec.field(default_factory=no_bins)
    boundaries: list[Boundary] = []
    past: Past | None = None
    covariates: list[Moments] = []
    curves: dict[int, Curve] = {}  # by main
    sizes: dict[str, float] = {}  # by the name of a term or a noise, over its typical size
    refits: int = 0
    fitted_standard: int | None = None
    fitted_until: int | None = None
    fitted_windows: float = 0.0  # in the bins then
    blocks: int = 0  # since then
    version: int = 0
    time: int = 0  # of this version
    suspicions: list[Suspicion] = []  # in the order of their starts
    prior: int = 0  # the digest of the prior that it has been fitted with
    lent_until: int | None = None  # if that prior holds this unit's own data, up to when

    def age(self, sensor: int, time: Ints, exposure: Floats) -> Floats:
        """A sensor's exposure since it was last new or clean."""
        first = self.sensors[sensor].origin if sensor in self.sensors else 0.0
        if not first and all(each.origin is None for each in self.boundaries):
            return exposure
        return periods.age(exposure, time, first, *periods.origins(self.boundaries, sensor))

    def note_restarts(self) -> None:
        """Where a stated counter began anew at a sensor's last renewal, it is the age itself."""
        last = {each.sensor: each for each in self.boundaries if each.origin is not None}
        for sensor, each in last.items():
            history = self.sensors[sensor]
            place = bisect_left(history.times, each.time)
            before, after = history.exposures[:place][-1:], history.exposures[place:][:1]
            if before and after and after[0] < max(before[0], each.origin or 0) / 2:
                each.origin = 0.0

    def ages(self, bins: Rows, setup: Setup) -> Floats:
        """By side; 0 for a sensor that does not wear."""
        ages, times = np.zeros((len(bins), 2)), side_times(bins)
        for sensor in filter(setup.wears.__getitem__, self.sensors):
            own = bins["sensor"] == sensor
            ages[own] = self.age(sensor, times[own], bins["exposure"][own])
        return ages

    def standard(self, setup: Setup) -> int:
        """The sensor that sets the scale and the zero: see the glossary."""
        for each in self.sensors if setup.references else ():
            if each in setup.references and self.sensors[each].compared:
                return each
        groups = {each: setup.groups.item(each) for each in self.sensors}
        if setup.mains and setup.mains[0] in groups.values():
            return setup.mains[0]
        stated = (each for each in groups if not math.isnan(setup.log_gains[each]))
        candidates = chain(
            (each for each in stated if setup.roles[each] != "backup"),
            (groups[each] for each in groups if each not in setup.references),
            groups,
        )
        return next(candidates)

    def spot_checks(self, reference: int, setup: Setup) -> float:
        """How often a standard was read, or a reference that mostly stays for one window; or 0."""
        own = self.bins["sensor"][:, 1] == reference
        occasions, windows = self.bins["bursts"][own].sum(), self.bins["windows"][own].sum()
        sensors = len(set(self.bins["sensor"][own, 0].tolist()))
        brief = reference == setup.standards or 2 * occasions > windows
        return float(occasions / sensors) if sensors and brief else 0.0

    def unmeasured(self, setup: Setup) -> list[int]:
        """The sensors whose gain may still be anything."""
        new = (sensor for sensor, history in self.sensors.items() if not history.trajectory)
        return [each for each in new if self._unfitted(setup, each).covariances.max() > UNCHECKED]

    def fit_of(self, setup: Setup, sensor: int) -> SensorFit:
        """Its variance lacks any wear for which there is no curve."""
        history, group = self.sensors.get(sensor), setup.groups.item(sensor)
        trajectory = history.trajectory if history else None
        if trajectory is None:
            leader = self.sensors.get(group)
            trajectory = (leader and leader.trajectory) or self._unfitted(setup, sensor)
            trajectory = msgspec.structs.replace(trajectory, rate=0.0)
        age, offset = partial(self.age, sensor), setup.offsets.item(sensor)
        return SensorFit(trajectory, self.curves.get(group), age, offset)

    def correct(
        self,
        setup: Setup,
        sensors: Ints,
        time: Ints,
        exposure: Floats,
        values: Floats,
        covariates: Floats,
    ) -> Correction:
        """Any of its sensors' readings."""
        return correct(partial(self.fit_of, setup), sensors, time, exposure, values, covariates)

    def add(self, bins: Rows, setup: Setup) -> None:
        """Take some bins."""
        if not len(bins):
            return
        first, second = self.bins["sensor"].T
        for link, own in by_link(bins).items():
            before = self.bins["time"][(first == link[0]) & (second == link[1])][-1:]
            times = np.concatenate((before, bins["time"][own])) // setup.window
            for sensor in link if link[0] != link[1] else ():
                self.sensors[sensor].compared = True
            bins["bursts"][own[1 - len(before) :]] = np.abs(times[1:] - times[:-1]) > 1
        self.linearise(bins, setup)
        self.bins = in_order(self.bins, bins)

    def linearise(self, bins: Rows, setup: Setup) -> None:
        """Give new bins the response that it expects of each side."""
        sensors, exposure, values = (bins[name].ravel() for name in ("sensor", "exposure", "value"))
        if count := setup.covariates:
            bins["covariates"][..., :count] = believed(
                self.covariates, bins["covariates"][..., :count]
            )
        covariates = bins["covariates"].reshape(2 * len(bins), -1)[:, :count].astype(float)
        found = self.correct(setup, sensors, side_times(bins).ravel(), exposure, values, covariates)
        bins["gain"], bins["zero"] = found.gain.reshape(-1, 2), found.zero.reshape(-1, 2)
        bins["slope"] = 1 - found.steepness.reshape(-1, 2)

    def thin(self, setup: Setup, white: White) -> None:
        """Merge the bins of any link that has too many."""
        self.bins = self.thinned(self.bins, setup, white, binning.LIVE)

    def fill(self, archive: Archive, setup: Setup, white: White) -> None:
        """Give the archive the bins that it lacks."""
        new = (
            self.bins
            if archive.until is None
            else self.bins.compress(self.bins["end"] > archive.until)
        )
        if len(new):
            archive.until = int(new["end"].max())
            archive.checks = in_order(
                archive.checks, new.compress(new["sensor"][:, 1] == setup.standards)
            )
            whole = self.unfolded(archive)
            archive.bins = whole.thinned(
                in_order(archive.bins, new), setup, white, binning.HINDSIGHT
            )

    def unfolded(self, archive: Archive) -> "Calibration":
        """This calibration with the archive's bins and all the boundaries."""
        replace = msgspec.structs.replace
        return replace(
            self,
            sensors={sensor: replace(each, origin=0.0) for sensor, each in self.sensors.items()},
            bins=archive.bins,
            boundaries=sorted([*archive.boundaries, *self.boundaries], key=lambda each: each.time),
            past=None,
        )

    def thinned(self, bins: Rows, setup: Setup, white: White, total: int) -> Rows:
        """Some bins, merged until each link has its allowance of a total."""
        between = binning.between_sensors(bins)
        parts, bins = [bins.compress(~between)], bins.compress(between)
        links = by_link(bins)
        most = binning.allowance(len(links) or 1, total)
        for link, own in links.items():
            some = bins.take(own)
            if len(some) > most:
                recency = None
                if (setup.drifts | setup.soils)[list(link)].any():
                    recency = merging.recency(some, setup.window, evenly=total != binning.LIVE)
                ages = self.ages(some, setup).sum(1)
                numbers = periods.period_numbers(some, self.boundaries)
                some = merging.thinned(some, ages, numbers, recency, setup, white, most)
            parts.append(some)
        return in_order(*parts)

    def _unfitted(self, setup: Setup, sensor: int) -> Trajectory:
        """As stated. Unless it is given or sets the scale, the gain may be anything."""
        group = int(setup.groups[sensor])
        first = self.standard(setup) if self.sensors else (setup.mains or [0])[0]
        given = setup.reference[sensor] or not math.isnan(setup.log_gains[group])
        std = 0.0 if given else UNCHECKED * bool(setup.references) if group == first else UNKNOWN
        return _constant(setup.stated_gains.item(sensor), std)


@cache
def _constant(gain: float, std: float) -> Trajectory:
    means, covariances = np.full((1, 1), gain), np.full((1, 1, 1), std**2)
    return Trajectory(0, 0.0, 0.0, np.zeros(1), means, covariances, False)
