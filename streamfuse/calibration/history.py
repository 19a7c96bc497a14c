"""All that a unit keeps for its calibration, and how that stays bounded."""

import math
from bisect import bisect_left
from copy import deepcopy
from functools import cache, partial
from itertools import chain

import msgspec
import numpy as np

from streamfuse.calibration import bins as binning
from streamfuse.calibration import periods
from streamfuse.calibration.bins import by_link, in_order, no_bins
from streamfuse.calibration.correction import Correction, SensorFit, correct
from streamfuse.calibration.curve import Curve
from streamfuse.calibration.jumps import Jumps
from streamfuse.calibration.periods import Boundary
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.trajectory import Covariates, Trajectory
from streamfuse.readings import Floats, Ints, Rows

_MOST_BOUNDARIES = 32  # each is a column of the model, and parts a link's bins
_UNKNOWN = 1.0  # the standard error of a log gain that nothing has measured, and
UNCHECKED = 0.2  # that of the sensor that sets the scale until the reference has been read


class SensorHistory(msgspec.Struct):
    """One sensor, from its first usable reading."""

    times: list[int] = []  # with `exposures`, a log that is the sparser the older
    exposures: list[float] = []
    jumps: Jumps = msgspec.field(default_factory=Jumps)
    trajectory: Trajectory | None = None
    # What the boundaries that have been folded come to.
    origin: float = 0.0
    gain: float = 0.0
    zero: float = 0.0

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

    def exposure_in(self, windows: int, width: int) -> float:
        """What it gains in so many windows, at its mean rate so far."""
        gained = (max(self.exposures) - min(self.exposures)) or 1.0
        return gained * windows * width / max(self.times[-1] - self.times[0], width)

    def exposure_at(self, times: Ints) -> Floats:
        """By the log."""
        last = self.times[-1]
        return np.interp(times - last, np.subtract(self.times, last), self.exposures)


class Anchor(msgspec.Struct):
    """The backup's log correction at one exposure, as it was when it was settled."""

    exposure: float
    level: float
    variance: float
    weight: float  # of all bins at the time
    checked: float  # their weight when they last were fitted without it


class Variances(msgspec.Struct):
    """The sizes of the errors, as the bins show them."""

    noise: float = 1.0  # the variance that the noise causes in the bins, over what was expected
    interpolation: float = 1.0  # the same for the interpolation
    tails: float = 1.0  # heavy tails widen intervals as this factor on the variances would
    moving: bool = False  # whether the bins have shown wander or drift
    terms: dict[str, float] = {}  # by the name of a term in terms.py
    refits: int = 0


class Archive(msgspec.Struct):
    """In hindsight, the whole record at an even resolution. It is never stored."""

    bins: Rows = msgspec.field(default_factory=no_bins)
    until: int | None = None  # bins that end later are not in it yet
    boundaries: list[Boundary] = []  # those that have been folded


class Calibration(msgspec.Struct):
    """The bins, the service periods, and the last fit to them."""

    sensors: dict[int, SensorHistory] = {}  # in the order in which they first reported
    bins: Rows = msgspec.field(default_factory=no_bins)
    boundaries: list[Boundary] = []
    folded_until: int | None = None  # earlier bins stand for the periods that have been folded
    folded_variance: float = 0.0  # what those add to the variance of the scale
    covariates: Covariates = msgspec.field(default_factory=Covariates)
    curves: dict[int, Curve] = {}  # by main
    anchor: Anchor | None = None
    variances: Variances = msgspec.field(default_factory=Variances)
    fitted_until: int | None = None
    fitted_windows: float = 0.0  # in the bins then
    blocks: int = 0  # since then
    version: int = 0
    time: int = 0  # of this version

    def age(self, sensor: int, time: Ints, exposure: Floats) -> Floats:
        """A sensor's exposure since it was last new or clean."""
        first = self.sensors[sensor].origin if sensor in self.sensors else 0.0
        if not first and not self.boundaries:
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

    def renewed(self, sensors: Ints, times: Ints) -> Ints:
        """When each sensor was last new or clean, or else when the record began."""
        found = np.full(len(times), min(history.times[0] for history in self.sensors.values()))
        for each in self.boundaries:
            if each.origin is not None:
                found[(sensors == each.sensor) & (times >= each.time)] = each.time
        return found

    def standard(self, setup: Setup) -> int:
        """The sensor that sets the scale and the zero: see the glossary."""
        for each in self.sensors if setup.references else ():
            if each in setup.references and each in self.bins["sensor"]:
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
        return SensorFit(trajectory, self.curves.get(group), age, offset, self.covariates)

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
        """Take a block's bins."""
        if not len(bins):
            return
        first, second = self.bins["sensor"].T
        for link, own in by_link(bins).items():
            before = self.bins["time"][(first == link[0]) & (second == link[1])][-1:]
            times = np.concatenate((before, bins["time"][own])) // setup.window
            bins["bursts"][own[1 - len(before) :]] = times[1:] - times[:-1] > 1
        sensors, exposure, values = (bins[name].ravel() for name in ("sensor", "exposure", "value"))
        covariates = bins["covariates"].reshape(2 * len(bins), -1)[:, : setup.covariates]
        found = self.correct(setup, sensors, side_times(bins).ravel(), exposure, values, covariates)
        bins["gain"], bins["zero"] = found.gain.reshape(-1, 2), found.zero.reshape(-1, 2)
        self.bins = in_order(self.bins, bins)

    def is_full(self) -> bool:
        """Whether it has too many service periods, or some link too many bins."""
        return len(self.boundaries) > _MOST_BOUNDARIES or binning.too_many(self.bins)

    def bound(self, setup: Setup, white: White, archive: Archive | None) -> None:
        """Fold old service periods and merge bins."""
        if archive:
            self.fill(archive, setup, white)
        while len(self.boundaries) > _MOST_BOUNDARIES:
            folded = self._fold(setup)
            if archive:
                archive.boundaries.append(folded)
        self.bins = self._thinned(self.bins, setup, white, binning.LIVE)

    def fill(self, archive: Archive, setup: Setup, white: White) -> None:
        """Give the archive the bins that it lacks."""
        new = (
            self.bins
            if archive.until is None
            else self.bins.compress(self.bins["end"] > archive.until)
        )
        if len(new):
            archive.until = int(new["end"].max())
            whole = self.unfolded(archive)
            archive.bins = whole._thinned(
                in_order(archive.bins, new), setup, white, binning.HINDSIGHT
            )

    def unfolded(self, archive: Archive) -> "Calibration":
        """This calibration with the archive's bins and all the boundaries."""
        sensors = {
            sensor: msgspec.structs.replace(history, origin=0.0, gain=0.0, zero=0.0)
            for sensor, history in self.sensors.items()
        }
        return msgspec.structs.replace(
            self,
            sensors=sensors,
            bins=archive.bins,
            boundaries=sorted([*archive.boundaries, *self.boundaries], key=lambda each: each.time),
            folded_until=None,
            folded_variance=0.0,
            anchor=None,  # in hindsight there is no earlier level to keep to
            variances=deepcopy(self.variances),
        )

    def _thinned(self, bins: Rows, setup: Setup, white: White, total: int) -> Rows:
        links, parts = by_link(bins), [no_bins()]
        most = binning.allowance(len(links) or 1, total)
        for link, own in links.items():
            some = bins.take(own)
            if len(some) > most:
                recency = None
                if self.variances.moving or setup.drifts[list(link)].any():
                    recency = binning.recency(some, setup.window, evenly=total != binning.LIVE)
                    if self.folded_until is not None:
                        recency *= some["time"] >= self.folded_until
                ages = self.ages(some, setup).sum(1)
                numbers = periods.period_numbers(some, self.boundaries)
                some = binning.thinned(some, ages, numbers, recency, setup, white, most)
            parts.append(some)
        return in_order(*parts)

    def _fold(self, setup: Setup) -> Boundary:
        """Fix the oldest boundary at its fitted size, and restate earlier bins as if after it.

        They go on teaching the curve. Dirt has no curve, so there they are dropped.
        """
        oldest, bins = self.boundaries.pop(0), self.bins.copy()
        before = 1 - oldest.passed(side_times(bins))
        for sensor, share in oldest.shares().items():
            history, part = self.sensors[sensor], before * (bins["sensor"] == sensor)
            zero = bins["zero"] if setup.settings.offset else setup.offsets[bins["sensor"]]
            bins["value"] += (bins["value"] - zero) * np.expm1(part * share * oldest.size)
            for name, size in (
                ("value", oldest.zero),
                ("zero", oldest.zero),
                ("gain", oldest.size),
            ):
                bins[name] += part * share * size
            history.gain += share * oldest.size
            history.zero += share * oldest.zero
            if oldest.origin is not None:
                bins["exposure"] += part * (oldest.origin - history.origin)
                history.origin = oldest.origin
        kept = (bins["sensor"][:, 0] != bins["sensor"][:, 1]) & (not setup.settings.recovers)
        self.bins = bins.compress(kept | (bins["start"] >= oldest.time))
        self.folded_until = oldest.time
        if not setup.references:
            self.folded_variance += (
                oldest.variance + oldest.share * (1 - oldest.share) * oldest.size**2
            )
        return oldest

    def _unfitted(self, setup: Setup, sensor: int) -> Trajectory:
        """As stated. Unless it is given or sets the scale, the gain may be anything."""
        group = int(setup.groups[sensor])
        first = self.standard(setup) if self.sensors else (setup.mains or [0])[0]
        given = setup.reference[sensor] or not math.isnan(setup.log_gains[group])
        std = 0.0 if given else UNCHECKED * bool(setup.references) if group == first else _UNKNOWN
        return _constant(setup.stated_gains.item(sensor), std)


@cache
def _constant(gain: float, std: float) -> Trajectory:
    means, covariances = np.full((1, 1), gain), np.full((1, 1, 1), std**2)
    return Trajectory(0, 0.0, 0.0, np.zeros(1), means, covariances, False)


def side_times(bins: Rows) -> Ints:
    """By side. A sensor compared with itself, across a boundary, has the later side first."""
    same = bins["sensor"][:, :1] == bins["sensor"][:, 1:]
    return np.where(same, np.array((bins["end"], bins["start"])).T, bins["time"][:, None])
