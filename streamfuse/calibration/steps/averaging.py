"""Weighs rival steps against one another: equation (7.3).

A step that is only possible counts by its probability, and widens the interval. One that is all but
certain becomes a term, so that the rest of the fit can allow for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.prediction import Given
from streamfuse.calibration.record.periods import Boundary, Place
from streamfuse.calibration.steps.scan import Candidate
from streamfuse.calibration.terms.term import Basis, Points, Prior, Term
from streamfuse.readings import Floats

_NEGLIGIBLE = 0.01  # the probability below which a sensor or a time is not kept for a step


class Rivals(NamedTuple):
    """Some candidates, the likeliest first."""

    candidates: list[Candidate]
    overlaps: Floats  # how far two of them explain the same thing, from 0 to 1

    @classmethod
    def of(cls, candidates: list[Candidate], fit: Fit) -> "Rivals":
        """Steps that explain the same thing share their odds. Others are independent."""
        columns = np.array([each.column for each in candidates])
        information = columns @ fit.precision @ columns.T
        own = np.maximum(information.diagonal(), 1e-100)
        overlaps = np.minimum(information / own * (information / own[:, None]), 1)
        np.fill_diagonal(overlaps, 1)
        return cls(candidates, overlaps)

    @property
    def probabilities(self) -> Floats:
        """Of each candidate."""
        odds, nulls = np.array([(each.log_odds, each.log_null) for each in self.candidates]).T
        rivals = np.logaddexp.reduce(np.log(self.overlaps + 1e-300) + odds, 1)
        return np.asarray(np.exp(odds - np.logaddexp(rivals, nulls)))

    def at_least(self, log_odds: float) -> "Rivals":
        """With these odds for the likeliest step, as they were before wander took it up."""
        shifts = max(log_odds - self.likeliest()[1], 0) * self.overlaps[self.probabilities.argmax()]
        both = zip(self.candidates, shifts.tolist(), strict=True)
        return self._replace(candidates=[c._replace(log_odds=c.log_odds + x) for c, x in both])

    def likeliest(self) -> tuple[Boundary, float, float]:
        """The likeliest one and its close rivals as one step; its log odds, and its log prior."""
        overlaps = self.overlaps[self.probabilities.argmax()]
        close = [each for each, share in zip(self.candidates, overlaps, strict=True) if share > 0.5]
        log_odds = float(np.logaddexp.reduce([each.log_odds for each in close]))
        shares = np.exp([each.log_odds - log_odds for each in close])
        totals = np.bincount([each.step.sensor for each in close], shares)
        sensor, *others = (-totals).argsort(kind="stable")[:2].tolist()
        own = [(c.step, p / totals[sensor]) for c, p in zip(close, shares.tolist(), strict=True)]
        own = [(step, share) for step, share in own if step.sensor == sensor]
        first, spans = own[0][0], dict[tuple[int, int], float]()
        for step, share in own:
            for start, end, probability in step.spans():
                spans[start, end] = spans.get((start, end), 0) + float(share * probability)
        spans = {span: p for span, p in spans.items() if p > _NEGLIGIBLE}
        places = [Place(*span, p / sum(spans.values())) for span, p in spans.items()]
        found = Boundary("step", sensor, first.start, first.time, confirmed=False, size=first.size)
        found.places = [each for each in places if each[:2] != (first.start, first.time)]
        if others and totals[others[0]] > _NEGLIGIBLE:
            found.partners, found.share = others, float(totals[sensor])
        best = close[0]
        return found, log_odds - best.log_null, best.log_prior + log_odds - best.log_odds

    def averaged(self) -> Given:
        """All of them, each by its probability."""
        steps, effects, *_, means, variances, _ = zip(*self.candidates, strict=True)
        shares = self.probabilities
        mean, squares = shares * means, shares * (np.square(means) + variances)
        values, modes = np.linalg.eigh(np.diag(squares) - self.overlaps * np.outer(mean, mean))
        root = np.zeros((2 * len(steps), 2 * len(steps)))
        root[: len(steps), : len(steps)] = modes * np.sqrt(np.maximum(values, 0))
        root[len(steps) :, len(steps) :] = np.diag(np.sqrt(squares))
        sensors = tuple({each.sensor for each in steps})
        term = Term("possible steps", _Steps(steps), 2 * effects, sensors, Prior(1.0, None))
        return Given(term, np.append(mean, 0 * mean), root)


@dataclass(frozen=True, eq=False)
class _Steps(Basis):
    """The expected course of each step, and then each one's error from doubt about its time."""

    steps: tuple[Boundary, ...]

    def columns(self, points: Points) -> Floats:
        passed = np.array([step.passed(points.time) for step in self.steps])
        passed *= np.array([step.sensor for step in self.steps])[:, None] == points.sensor
        return np.concatenate((passed, np.sqrt(np.maximum(passed * (1 - passed), 0)))).T
