"""The terms of the model that are constant within a service period, as columns with priors.

They are equation (5.1): each family's curve, then gains, zeros, coefficients and boundaries.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamfuse.calibration import priors
from streamfuse.calibration.comparisons import Comparisons, Points
from streamfuse.calibration.curve import Prior
from streamfuse.calibration.grid import interpolated
from streamfuse.calibration.history import UNCHECKED, Calibration
from streamfuse.calibration.periods import Boundary
from streamfuse.calibration.setup import Setup
from streamfuse.readings import Floats, Mask

ENOUGH = 6  # bins of twins, before which their curve is not fitted
_ALIKE = 0.1  # exposures closer than this share leave the ratio almost blind to wear
# Prior standard deviations, equation (4.4). Of log gains:
_UNRELATED = 3.0  # a sensor that may even have other units
_CHANGES = {"replaced": 0.05, "cleaned": 0.0, "recalibrated": 0.2, "step": 0.3}
_COEFFICIENT = 0.05  # for each standard deviation of a covariate
_ANY_ZERO = 3.0  # and of zeros, which are these times the largest reading
_BROAD = Prior(shape=1, amplitude=int(priors.AMPLITUDES.searchsorted(0.3)), gains=2)
_UNSEEN_DIRT = 0.03  # that may have gathered since the last bin


class Family(NamedTuple):
    """A curve that the bins can tell something of."""

    members: Mask  # by sensor
    span: float  # the largest age in the bins
    rise: float  # the share of it up to which sensitivity may grow
    table: Floats  # the features on the grid
    columns: slice
    alike: bool  # its sensors' ages are so close that their ratio is almost blind to wear
    expected: float | None  # without a twin, the amplitude that heavy wear would have by now

    def at(self, points: Points) -> Floats:
        """The features at these points."""
        return interpolated(self.table, points.age * self.members[points.sensor] / self.span)


class Curves:
    """The first columns. They do not change within a refit."""

    def __init__(self, comparisons: Comparisons, calibration: Calibration, setup: Setup) -> None:
        self.families: dict[int, Family] = {}
        self.size, sensors = 0, comparisons.sensors
        for main in () if setup.settings.recovers else setup.mains:
            members = setup.groups == main
            # A main that has no curve of its own is no measure of another's wear.
            rows = members[sensors].any(1) & (sensors[:, 0] != sensors[:, 1])
            rows &= (members | setup.twinned | ~setup.wears)[sensors].all(1)
            if rows.sum() >= (ENOUGH if members[sensors[rows]].all() else 1):
                ages = (comparisons.ages * members[sensors])[rows]
                precision = 1 / comparisons.white[rows]
                precision = precision * comparisons.on_gain[rows, 0] ** 2
                alike = precision @ np.abs(np.subtract(*ages.T)) <= _ALIKE * (
                    precision @ ages.max(1)
                )
                span = float(ages.max()) or 1.0
                table = priors.features(rise := setup.settings.monotone_after / span)
                columns = slice(self.size, self.size + table.shape[1])
                expected = None
                if not setup.twinned[main]:
                    life = calibration.sensors[main].exposure_in(priors.LIFE, setup.window)
                    expected = priors.LOSS * min(span / life, 1)
                self.families[main] = Family(
                    members, span, rise, table, columns, bool(alike), expected
                )
                self.size = columns.stop
        self.sides = [self.at(side) for side in comparisons.sides]

    def at(self, points: Points) -> Floats:
        """The features."""
        blocks = [family.at(points) for family in self.families.values()]
        return np.concatenate([np.empty((len(points.time), 0)), *blocks], 1)


class _Column(NamedTuple):
    gains: Mapping[int, float]  # by sensor, how far its log gain moves with the weight
    std: float
    mean: float = 0.0
    zeros: Mapping[int, float] = {}
    boundary: Boundary | None = None  # from which it applies
    covariate: int | None = None
    seen: bool = True  # by the comparisons


class Design:
    """All the columns, for one list of boundaries."""

    def __init__(
        self,
        curves: Curves,
        comparisons: Comparisons,
        calibration: Calibration,
        setup: Setup,
        boundaries: Sequence[Boundary],
    ) -> None:
        self.curves, self._setup, self._calibration = curves, setup, calibration
        self._bins = comparisons.bins
        self._columns: list[_Column] = []
        self.twins: dict[int, list[int]] = {}  # by main, the columns of its backups' gains
        self.coefficients: dict[int, list[int]] = {}  # by sensor
        self.changes: list[tuple[int | None, int | None]] = []  # by boundary: its gain and zero
        self._factors, self._largest = comparisons.factors, comparisons.largest
        self._known_gains, self._known_zeros = setup.stated_gains.copy(), setup.offsets.copy()
        for sensor, history in calibration.sensors.items():
            self._known_gains[sensor] += history.gain
            self._known_zeros[sensor] += history.zero
            self._add_sensor(sensor)
        for index in range(len(boundaries)):
            self._add_boundary(boundaries[index], boundaries[:index])

        self.stds = np.array([column.std for column in self._columns])
        self.means = np.concatenate((np.zeros(curves.size), [c.mean for c in self._columns]))
        self.sides = [self.at(*each) for each in zip(comparisons.sides, curves.sides, strict=True)]
        total = np.zeros((len(comparisons), len(self.means) + 1))
        for side, (gains, zeros) in enumerate(self.sides):
            total += comparisons.on_gain[:, side, None] * gains
            if setup.settings.offset:
                total += comparisons.on_zero[:, side, None] * zeros
        total[:, curves.size : -1] *= [column.seen for column in self._columns]
        self.matrix, self.observed = total[:, :-1], comparisons.observed - total[:, -1]

    def at(self, points: Points, features: Floats | None = None) -> tuple[Floats, Floats]:
        """The columns for the log gain, and for the zero. A last one has the prior mean."""
        gains, zeros = np.zeros((2, len(points.time), len(self.means) + 1))
        gains[:, : self.curves.size] = self.curves.at(points) if features is None else features
        for index, column in enumerate(self._columns, self.curves.size):
            values: Floats | float = 1.0
            if column.boundary:
                values = column.boundary.passed(points.time)
            if column.covariate is not None:
                values = points.covariates[:, column.covariate]
            for table, shares in ((gains, column.gains), (zeros, column.zeros)):
                for sensor, share in shares.items():
                    table[:, index] += share * values * (points.sensor == sensor)
        gains[:, -1] = self._known_gains[points.sensor] + gains[:, :-1] @ self.means
        zeros[:, -1] = self._known_zeros[points.sensor] + zeros[:, :-1] @ self.means
        return gains, zeros

    def root(self, chosen: Mapping[int, Prior], *, broad: bool = False) -> Floats:
        """A root of the weights' prior covariance. If `broad`, it also allows any smooth wear."""
        blocks, stds, size = [], self.stds.tolist(), self.curves.size
        for main, family in self.curves.families.items():
            some, shapes = (
                [chosen.get(main, Prior()), *[_BROAD] * broad],
                priors.shapes(family.rise > 0),
            )
            blocks += [
                (family.columns, shapes[p.shape] * priors.AMPLITUDES[p.amplitude]) for p in some
            ]
            for column in self.twins.get(main, ()):
                stds[column - size] = priors.GAIN_STDS[some[-1].gains]
        root = np.zeros((len(self.means), sum([block.shape[1] for _, block in blocks]) + len(stds)))
        column = 0
        for rows, block in blocks:
            root[rows, column : (column := column + block.shape[1])] = block
        root[size:, column:].flat[:: len(stds) + 1] = stds
        return root

    def _add(self, column: _Column) -> int:
        self._columns.append(column)
        return self.curves.size + len(self._columns) - 1

    def _add_sensor(self, sensor: int) -> None:
        setup, calibration = self._setup, self._calibration
        if setup.reference[sensor]:
            return
        group, standard = int(setup.groups[sensor]), calibration.standard(setup)
        members = [each for each in calibration.sensors if setup.groups[each] == group]
        unchecked = UNCHECKED * bool(setup.references)
        std = unchecked if group == standard else _UNRELATED
        if std and sensor == members[0] and np.isnan(setup.log_gains[group]):
            self._add(_Column(dict.fromkeys(members, 1.0), std))
        if sensor != group and np.isnan(setup.log_gains[sensor]):
            column = self._add(_Column({sensor: 1.0}, priors.GAIN_STDS[1]))
            self.twins.setdefault(group, []).append(column)
        std = (unchecked if sensor == standard else _ANY_ZERO) * self._largest[sensor]
        if std and setup.settings.offset and np.isnan(setup.stated_offsets[sensor]):
            self._add(_Column({}, std, zeros={sensor: 1.0}))
        self.coefficients[sensor] = [
            self._add(_Column({sensor: 1.0}, _COEFFICIENT / std, covariate=index))
            for index, std in enumerate(calibration.covariates.stds()[: setup.covariates])
        ]

    def _is_rain(self, step: Boundary) -> bool:
        """Whether a rise is no larger than the dirt before it could explain."""
        bins = self._bins
        gains = bins["gain"][
            (bins["sensor"] == step.sensor) & (bins["time"] <= step.start)[:, None]
        ]
        dirt = float(gains.max() - gains[-1]) if len(gains) else 0.0
        return step.size <= 2 * dirt + _UNSEEN_DIRT

    def _add_boundary(self, boundary: Boundary, earlier: Sequence[Boundary]) -> None:
        """A new sensor takes back all changes to the old one, and a cleaning those by rain."""
        sensor, settings = boundary.sensor, self._setup.settings
        undone = [each for each in earlier if sensor in each.shares()]
        mean = doubt = 0.0
        if boundary.kind == "replaced":
            mean = -self._calibration.sensors[sensor].gain
        elif boundary.kind == "cleaned" and settings.recovers:
            last = max((i for i, each in enumerate(undone) if each.origin is not None), default=-1)
            undone = [each for each in undone[last + 1 :] if each.kind == "step" and each.size > 0]
            doubt = sum(each.size**2 for each in undone if not self._is_rain(each))
            undone = list(filter(self._is_rain, undone))
        else:
            undone = []
        mean -= sum(each.size * each.shares()[sensor] for each in undone)
        std = (_CHANGES[boundary.kind] ** 2 + doubt + sum(each.variance for each in undone)) ** 0.5
        column = _Column(boundary.shares(), std, mean, boundary=boundary)
        gain, zero = self._add(column) if std else None, None
        # In each sensor's own units, the same change of the signal's zero.
        units = {each: self._factors[each] / self._factors[sensor] for each in column.gains}
        if settings.offset and boundary.kind != "cleaned":
            size = _CHANGES[boundary.kind] * self._largest[sensor]
            zeros = {each: share * units[each] for each, share in column.gains.items()}
            zero = self._add(column._replace(gains={}, zeros=zeros, std=size, mean=0.0))
        if boundary.partners:  # no comparison shows what they all share of it
            gains = dict.fromkeys(units, boundary.size)
            zeros = {each: boundary.zero * unit for each, unit in units.items()}
            std = (boundary.share * (1 - boundary.share)) ** 0.5
            self._add(column._replace(gains=gains, zeros=zeros, std=std, seen=False))
        self.changes.append((gain, zero))
