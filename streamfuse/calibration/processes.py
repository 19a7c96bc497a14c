"""The terms of the model that move at random, and how their sizes are learnt: section 5."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import product

import numpy as np

from streamfuse.calibration import covariances
from streamfuse.calibration.comparisons import SIGNS, Comparisons, Points
from streamfuse.calibration.gaussian import Gaussian
from streamfuse.calibration.history import Calibration, Variances
from streamfuse.calibration.priors import LIFE, LOSS
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.terms import LASTING, MEMORIES, SHARED, Kind, Term
from streamfuse.readings import DAY, Floats, Mask

_LONGEST = 5  # windows of memory, or a day if that is longer: slower is drift
_CYCLES = 6  # memories that the bins must span, lest wander pass for a gain
_POOLING = 4  # degrees of freedom with which a sensor's variance is drawn to its peers'
_LEAST_FREEDOM = 0.1  # that a term keeps, from which it can grow again
_CREEP = 0.05  # of the readings' size: how far a zero is expected to creep in a short life
_HIDDEN = 3  # times the variance that twins' creep shows: their ratio hides the rest
_CLEAR = 3  # standard errors at which a bend comes in
_LEAST_BEND = 0.5  # the degrees of freedom below which it goes again
_STEADY = 1 / 4  # of the time that a walk was watched for: how long it goes on at that rate
_RATE_CHANGE = 0.3  # the share by which a trend's rate changes over the record, at least
_FASTEST = 10  # the factor by which one update may change a variance
_LARGEST = 0.5  # a term's standard deviation over the record, in log gain or in largest readings
_ALIKE = 4  # times the best sensor's variance, within which no other is taken to drift more
_LEAST_SHARE = 0.01  # of the noisiest sensor's errors, that a quieter one is expected to have


class Processes:
    """The terms for one set of comparisons."""

    def __init__(
        self, comparisons: Comparisons, calibration: Calibration, setup: Setup, white: White
    ) -> None:
        self._comparisons, self._calibration, self._setup = comparisons, calibration, setup
        self._began = min(history.times[0] for history in calibration.sensors.values())
        self._kernel = partial(covariances.lasting, began=self._began, setup=setup)
        self._bases: dict[tuple[Kind, int], Floats] = {}
        self._white, self._factors = white, comparisons.factors
        self.terms = list(
            self._terms([each for each in calibration.sensors if each in comparisons.compared])
        )
        self._vectors: dict[tuple[bool, int], Floats] = {}

    @cached_property
    def _power(self) -> Floats:
        """By sensor, its mean squared level."""
        bins = self._comparisons.bins
        return self._comparisons.mean(np.square(bins["value"] - bins["zero"])) + 1e-200

    @cached_property
    def _errors(self) -> Floats:
        """How good each sensor is: by its errors against a reference, or else by its noise."""
        comparisons, bins = self._comparisons, self._comparisons.bins
        errors = comparisons.mean(self._white(bins["sensor"], bins["value"])) / self._factors**2
        corrected = (bins["value"] - bins["zero"]) * np.exp(-bins["gain"].astype(float))
        squares, first = np.square(corrected @ SIGNS), comparisons.sensors[:, 0]
        for sensor in set(first[comparisons.checked].tolist()):
            own = comparisons.checked & (first == sensor)
            errors[sensor] += np.average(squares[own], weights=bins["trust"][own])
        return np.asarray(errors)

    def active(self, variances: Variances) -> list[Term]:
        """Trends are there by the settings, and the rest once the bins have shown them."""
        return [term for term in self.terms if variances.moving or term.kind in ("line", "bend")]

    def covariance(self, variances: Variances) -> tuple[Floats | None, Floats]:
        """Their covariance between the bins, and the wander's variance in each: equation (5.3)."""
        total, own = None, np.zeros(len(self._comparisons))
        for terms in self._groups(variances):
            vectors = np.array([self._vector(term) for term in terms])
            if not (sizes := np.array([variances.terms.get(t.name, 0.0) for t in terms])).any():
                continue
            part = np.dot(vectors.T * sizes, vectors)  # for one term, `@` would not use BLAS
            part *= self._base(terms[0])
            own = own + part.diagonal() * (terms[0].kind == "wander")
            total = part if total is None else np.add(total, part, out=total)
        return total, own

    def at_bins(
        self, variances: Variances, alpha: Floats, kinds: Sequence[Kind] = LASTING
    ) -> tuple[Floats, Floats]:
        """By side, some lasting terms' posterior mean in the log gain and in the zero."""
        means = np.zeros((2, *self._comparisons.sensors.shape))
        for term in self.active(variances):
            if term.kind in kinds:
                path = self._base(term) @ (self._vector(term) * alpha)
                size = variances.terms.get(term.name, 0.0)
                means[int(term.on_zero)] += size * path[:, None] * self._loadings(term)
        return means[0], means[1]

    def at(self, variances: Variances, points: Points, *, on_zero: bool) -> tuple[Floats, Floats]:
        """One sensor's lasting terms: their covariance with the bins, and their own variance."""
        cross = np.zeros((len(self._comparisons), len(points.time)))
        own = np.zeros(len(points.time))
        for term in self.active(variances):
            sensor, size = points.sensor[0], variances.terms.get(term.name, 0.0)
            loading = self._members(term)[sensor] * (
                self._factors[sensor] if on_zero and term.owner == SHARED else 1
            )
            if term.kind != "wander" and term.on_zero == on_zero and loading * size:
                rows = Points._make(column[:, None] for column in self._places(term))
                cross += (
                    size
                    * loading
                    * self._vector(term)[:, None]
                    * self._kernel(term.kind, rows, points)
                )
                later = self._slowed(term, points) if term.kind == "walk" else points
                own += size * loading**2 * self._kernel(term.kind, later, later)
        return cross, own

    def updated(self, variances: Variances, gaussian: Gaussian) -> tuple[dict[str, float], float]:
        """The sizes after one of MacKay's updates, equation (5.7), and what it may have gained."""
        if not (groups := list(self._groups(variances))):
            return {}, 0.0
        inverse, moved = gaussian.precision(np.arange(len(self._comparisons))), 0.0
        found: dict[str, float] = {}
        lines: dict[tuple[bool, int], float] = {}
        for terms in groups:
            kind, base = terms[0].kind, self._base(terms[0])
            vectors = np.array([self._vector(term) for term in terms])
            pulled = vectors * gaussian.alpha
            squares = np.maximum(((pulled @ base) * pulled).sum(1), 0)
            traces = np.maximum(((vectors @ (inverse * base)) * vectors).sum(1), 1e-100)
            before = np.array([variances.terms.get(term.name, 0.0) for term in terms])
            sizes = self._pooled(terms, before * squares * before, before * traces)
            sizes = np.clip(sizes, before / _FASTEST, before * _FASTEST)
            if kind in ("wander", "walk"):
                first = np.count_nonzero(vectors, axis=1) ** 0.5 if kind == "wander" else 1
                sizes = np.maximum(sizes, np.where(before > 0, _LEAST_FREEDOM, first) / traces)
            elif kind == "line":
                lines.update(
                    zip(((t.on_zero, t.owner) for t in terms), sizes.tolist(), strict=True)
                )
                hidden = [t.on_zero and self._setup.twinned[t.owner] for t in terms]
                sizes = sizes * np.where(hidden, _HIDDEN, 1)
                expected = [
                    (_CREEP**2 * self._power[t.owner] if t.on_zero else LOSS**2) for t in terms
                ]
                sizes = np.maximum(sizes, np.array(expected) / self._life(terms[0].owner) ** 2)
            else:  # a bend is extrapolated far, so the bins must show more of it than the least
                first = np.where(squares > _CLEAR**2 * traces, squares / traces / traces, 0)
                sizes = np.where(before * traces > _LEAST_BEND, sizes, first)
                span = self._places(terms[0]).exposure.max() or 1
                least = [_RATE_CHANGE**2 * lines[term.on_zero, term.owner] / span for term in terms]
                sizes = np.maximum(sizes, least)
            largest = np.array([self._largest(term) for term in terms])
            sizes = np.minimum(sizes, largest / max(base.diagonal().max(), 1e-100))
            found.update(zip((term.name for term in terms), sizes.tolist(), strict=True))
            low, high = np.minimum(sizes, before), np.maximum(sizes, before)
            changes = np.log(np.maximum(low / np.maximum(high, 1e-300), 1 / _FASTEST))
            moved += float((high * traces) @ np.square(changes)) / 4
        # Twins creep alike. Their ratio cannot tell whose creep it shows, and a backup's own size
        # would grow until it took all. So it has its main's.
        for term in (term for term in self.terms if term.kind in ("line", "bend")):
            main = term._replace(owner=int(self._setup.groups[term.owner]))
            found[term.name] = found.get(main.name, found[term.name])
        return found, moved

    def _pooled(self, terms: list[Term], squares: Floats, freedom: Floats) -> Floats:
        sizes = squares / np.maximum(freedom, 1e-300)
        # Two sensors alone cannot be told apart, so each is drawn to what its noise suggests.
        for on_zero in (False, True):
            own = [i for i, t in enumerate(terms) if t.on_zero == on_zero and t.owner != SHARED]
            if len(own) > 1:
                owners = [terms[i].owner for i in own]
                units = self._factors[owners] ** 2 if on_zero else np.ones(len(own))
                errors = self._errors[owners] / self._errors[owners].max()
                expected = units * np.maximum(errors, max(_ALIKE * errors.min(), _LEAST_SHARE))
                pooled = (squares[own] / expected).sum() / max(freedom[own].sum(), 1e-300)
                sizes[own] = (squares[own] + _POOLING * pooled * expected) / (
                    freedom[own] + _POOLING
                )
                # Units of one make share errors, so agreeing is no merit.
                if self._comparisons.checked.any():
                    sizes[own] = pooled * expected
        return sizes

    def _slowed(self, term: Term, points: Points) -> Points:
        """A walk's rate was seen over some span. Beyond, drift is taken to grow more slowly."""
        times = self._comparisons.bins["time"][self._vector(term) != 0]
        if not len(times) or not (span := float(np.ptp(times))):
            return points
        beyond, span = np.maximum(points.time - times[-1], 0), _STEADY * span
        slowed = span * (np.sqrt(1 + 2 * beyond / span) - 1)
        return points._replace(time=points.time - beyond + slowed.astype(np.int64))

    def _life(self, sensor: int) -> float:
        """The exposure of a short life. A backup's is its main's."""
        sensors = self._calibration.sensors
        main = sensors.get(int(self._setup.groups[sensor]), sensors[sensor])
        return main.exposure_in(LIFE, self._setup.window)

    def _largest(self, term: Term) -> float:
        power = self._power / self._factors**2 if term.owner == SHARED else self._power
        return _LARGEST**2 * float(power[self._members(term)].max() if term.on_zero else 1)

    def _terms(self, sensors: list[int]) -> Iterator[Term]:
        setup, settings = self._setup, self._setup.settings
        fallible = [sensor for sensor in sensors if not setup.reference[sensor]]
        shared = [SHARED] if 1 < len(fallible) < len(sensors) else []
        span = np.ptp(self._comparisons.bins["time"]) if sensors else 0
        longest = (
            min(span / _CYCLES, max(_LONGEST * setup.window, DAY + setup.window)) / setup.window
        )
        for owner, on_zero in product(fallible + shared, (False, True)):
            yield from (Term("wander", on_zero, owner, m) for m in MEMORIES if m <= max(longest, 1))
            if (owner == SHARED or setup.drifts[owner]) and (settings.offset or not on_zero):
                yield Term("walk", on_zero, owner)
            if (
                owner != SHARED
                and setup.wears[owner]
                and (settings.offset if on_zero else settings.recovers)
            ):
                yield from (Term("line", on_zero, owner), Term("bend", on_zero, owner))

    def _members(self, term: Term) -> Mask:
        """By sensor, whether the term moves it."""
        reference = self._setup.reference
        return ~reference if term.owner == SHARED else np.arange(len(reference)) == term.owner

    def _loadings(self, term: Term) -> Floats:
        """By side, how far the log gain or zero moves with it. A shared zero is the signal's."""
        bins = self._comparisons.bins
        factors = (
            np.exp(bins["gain"].astype(float)) if term.on_zero and term.owner == SHARED else 1.0
        )
        return np.asarray(self._members(term)[bins["sensor"]] * factors)

    def _vector(self, term: Term) -> Floats:
        """How far each comparison moves with the term."""
        if (key := (term.on_zero, term.owner)) not in self._vectors:
            slopes = self._comparisons.on_zero if term.on_zero else self._comparisons.on_gain
            vector = np.add(*(slopes * self._loadings(term)).T)
            # A shared term cancels between two of its members. Rounding would leave a trace.
            self._vectors[key] = vector * (self._comparisons.checked | (term.owner != SHARED))
        return self._vectors[key]

    def _groups(self, variances: Variances) -> Iterator[list[Term]]:
        """The terms that share a kernel."""
        groups: dict[tuple[Kind, int], list[Term]] = {}
        for term in self.active(variances):
            groups.setdefault((term.kind, self._clock(term)), []).append(term)
        return iter(groups.values())

    def _clock(self, term: Term) -> int:
        """A wander's memory, or the sensor by whose exposure or cleanings a term goes, if any."""
        if term.kind == "wander":
            return term.memory
        return SHARED if term.kind == "walk" and not self._setup.settings.recovers else term.owner

    def _places(self, term: Term) -> Points:
        """In each bin, the side that is the term's owner."""
        first, second = self._comparisons.sides
        return Points._make(
            np.where((second.sensor == term.owner).reshape(-1, *[1] * (one.ndim - 1)), other, one)
            for one, other in zip(first, second, strict=True)
        )

    def _base(self, term: Term) -> Floats:
        """A term's kernel between the bins."""
        key = term.kind, self._clock(term)
        if key not in self._bases:
            if term.kind == "wander":
                bins, window = self._comparisons.bins, self._setup.window
                self._bases[key] = covariances.between_bins(bins, term.memory, self._began, window)
            else:
                places = self._places(term)
                rows = Points._make(column[:, None] for column in places)
                self._bases[key] = self._kernel(term.kind, rows, places)
        return self._bases[key]
