"""A unit's bins as linear equations in the effects, about the response as it was last fitted."""

import numpy as np

from streamfuse.arrays import join_columns
from streamfuse.calibration import response
from streamfuse.calibration.comparisons.kind import Link
from streamfuse.calibration.inference.design import Equations
from streamfuse.calibration.record import bins as binning
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.points import points_in, points_of
from streamfuse.calibration.response import GAIN, SLOPE, Line, Pivot
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms.term import RATIOS, f_density
from streamfuse.readings import Floats, Rows

# The priors of the factors on two errors. Successive readings show the noise well, unless they
# mistake a rough signal for it; what exceeds it is wander. The interpolation's error is a guess.
_LOGS = np.log(RATIOS)
NOISES = {
    "noise": np.where(RATIOS < 1.01, -np.log1p((_LOGS / 0.03) ** 2) - (_LOGS / 0.5) ** 2, -np.inf),
    "interpolation": f_density(3, 12),
}


class Linearised:
    """Arrays over points have the first bin's two sides, then the next one's."""

    def __init__(
        self,
        bins: Rows,
        calibration: Calibration,
        setup: Setup,
        white: White,
        pivots: Pivot,
    ) -> None:
        """`pivots` are by sensor. The bins must be usable."""
        self.bins, self.slopes, self.links = bins, pivots.slope, binning.by_link(bins)
        points, missing = points_of(bins, calibration, setup)
        self._pivot = pivots.of(points.sensor)
        line, sides = binning.lines(bins), binning.sides(bins, setup, white)
        flat = Line(line.log_gain.ravel(), line.offset.ravel())
        self.effects = response.effects_of(flat, self._pivot)

        occasions = binning.occasions(bins, setup.window)
        links = [
            Link(rows, bool(setup.reference[link[1]]), occasions[rows])
            for link, rows in self.links.items()
        ]
        errors = sides.variances / np.square(sides.factors) + wander_in(bins, calibration)
        found = setup.comparison.residuals(line.signal(bins["value"]), errors, links)
        loadings = response.signal_derivatives(self.effects, self._pivot, found.signals.ravel())
        loadings *= found.slopes.ravel()
        observed = found.residuals + (loadings * self.effects).sum(0).reshape(-1, 2).sum(1)

        variances = setup.comparison.variances(sides)
        noise = variances * bins["coincidence"]
        # A bin that alone sets a gain, as at a hand-over, cannot prove better than expected.
        untested = ~binning.between_sensors(bins)
        untested[[own[0] for own in self.links.values() if len(own) == 1]] = True
        rest = (variances - noise) * untested
        # A missing covariate is one more error, by the last coefficients.
        for sensor, history in calibration.sensors.items() if setup.covariates else ():
            if (last := history.trajectory) and last.covariates == setup.covariates:
                own = missing @ np.square(last.means[-setup.covariates :, 0])
                own *= (points.sensor == sensor) * np.square(loadings[GAIN])
                rest += own.reshape(-1, 2).sum(1) / bins["windows"]
        self.equations = Equations(
            points=points,
            rows=np.arange(len(bins)).repeat(2),
            places=np.arange(2 * len(bins)),
            loadings=loadings,
            observed=observed,
            bins=len(bins),
            noises=dict(zip(NOISES, (noise, (variances - noise) * ~untested), strict=True)),
            variances=rest,
        )
        if calibration.past and len(calibration.past.observed):
            self.equations = _with_past(self.equations, calibration, setup)

    def change(self, fitted: Floats) -> Floats:
        """From the point of linearisation to these effects."""
        return fitted[:, : 2 * len(self.bins)] - self.effects

    def stepped(self, change: Floats) -> tuple[Rows, Floats]:
        """The bins and slopes after a Gauss-Newton step."""
        return self._at(self.effects + response.step(change))

    def settled(self, fitted: Floats) -> Rows:
        """The bins at exactly these effects."""
        return self._at(fitted[:, : 2 * len(self.bins)])[0]

    def _at(self, effects: Floats) -> tuple[Rows, Floats]:
        bins, slopes = self.bins.copy(), self.slopes.copy()
        line = response.line_of(effects, self._pivot)
        bins["gain"], bins["zero"] = line.log_gain.reshape(-1, 2), line.offset.reshape(-1, 2)
        slopes[bins["sensor"].ravel()] = effects[SLOPE]
        return bins, slopes


def wander_in(bins: Rows, calibration: Calibration) -> Floats:
    """By side, the variance that wander adds to the corrected value, as it was last fitted."""
    table = np.zeros((max(calibration.sensors) + 1, 4))
    for sensor, history in calibration.sensors.items():
        table[sensor] = history.wander
    own, shared = np.split(table[bins["sensor"]].transpose(2, 0, 1), 2)
    cancels = np.all(shared.any(0), axis=1, keepdims=True)
    floors, growths = own + shared * ~cancels
    squares = np.square(binning.lines(bins).signal(bins["value"]))
    return np.asarray((floors + growths * squares) / np.sqrt(bins["windows"])[:, None])


def _with_past(equations: Equations, calibration: Calibration, setup: Setup) -> Equations:
    past = calibration.past
    assert past
    count, _, points = past.loadings.shape
    # What a covariate did is unknown again once the configuration has dropped it.
    unknown = past.loadings[:, GAIN, past.points[:, 2 + setup.covariates :].any(1)]
    left = np.eye(count) - unknown @ np.linalg.pinv(unknown)
    loadings, observed = np.tensordot(left, past.loadings, 1), left @ past.observed
    rows, places = np.divmod(np.arange(count * points), points)
    return equations._replace(
        points=join_columns([equations.points, points_in(past, calibration, setup)]),
        rows=np.append(equations.rows, equations.bins + rows),
        places=np.append(equations.places, 2 * equations.bins + places),
        loadings=np.hstack((equations.loadings, np.hstack(list(loadings)))),
        observed=np.append(equations.observed, observed),
        noises={name: np.append(x, np.zeros(count)) for name, x in equations.noises.items()},
        variances=np.append(equations.variances, np.ones(count)),
    )
