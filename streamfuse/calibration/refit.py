"""One refit: from a unit's bins to its curves and trajectories. Its cost does not grow with age.

It linearises the comparisons, judges the bins, looks for steps, learns the sizes of the terms,
weighs the hypotheses about each wear curve, finds the curves, and tabulates the result.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamfuse.calibration import tabulation
from streamfuse.calibration.changes import with_sizes
from streamfuse.calibration.comparisons.linearised import NOISES
from streamfuse.calibration.inference import sizes, trust
from streamfuse.calibration.inference.constraints import constrained
from streamfuse.calibration.inference.fit import Fit
from streamfuse.calibration.inference.prediction import Absorbed
from streamfuse.calibration.inference.program import FitError, SolveInterrupted
from streamfuse.calibration.model import Model
from streamfuse.calibration.prior.borrowing import ANOTHER_MAKE
from streamfuse.calibration.record.history import Calibration
from streamfuse.calibration.record.periods import Boundary
from streamfuse.calibration.response import GAIN
from streamfuse.calibration.setup import Setup, White
from streamfuse.calibration.steps.averaging import Rivals
from streamfuse.calibration.steps.scan import candidates
from streamfuse.calibration.wear import fitting
from streamfuse.calibration.wear.curve import Hypothesis
from streamfuse.readings import Floats, Ints

_LINEARISATIONS = 10  # at most; each gains a factor in a slope that was far off
_FAR = 3  # times its typical size, from which a borrower's error needs a cause
_LIKELY, _CERTAIN = math.log(10), math.log(1000)  # the log odds that make a step a term; an event


class Effort(NamedTuple):
    """The most that one refit does."""

    updates: int  # of the sizes
    steps: int  # that become terms
    candidates: int  # for steps, that are averaged over
    knots: int  # of a trajectory, before the refit


LIVE, HINDSIGHT = Effort(3, 3, 16, 12), Effort(12, 64, 96, 512)


class Request(NamedTuple):
    """What a refit needs beside the calibration."""

    setup: Setup
    white: White
    since: int  # the earliest time that will be corrected again
    now: int
    effort: Effort = LIVE


class Refitted(NamedTuple):
    """The new calibration, and the fit behind it."""

    calibration: Calibration
    model: Model
    fit: Fit
    steps: list[Boundary]  # that have just been confirmed
    noise: float  # the bins' independent variance, over what the white noise alone was to cause
    memories: list[float]  # the share of each of the wander's memories in its variance


class _Trial(NamedTuple):
    """A fit with one list of steps."""

    model: Model
    boundaries: list[Boundary]
    hypotheses: Mapping[int, Hypothesis]  # by main
    fit: Fit
    scatter: float | None = None  # of its residuals, if they have been judged

    @classmethod
    def of(
        cls,
        model: Model,
        boundaries: list[Boundary],
        hypotheses: Mapping[int, Hypothesis],
        like: Fit | None = None,
        *,
        loose: bool = True,
    ) -> "_Trial":
        """With the sizes and the trust of `like`, or else those of the last refit.

        If `loose`, a curve may also leave its hypothesis, which new bins may have outdated.
        """
        terms = [*model.terms, *model.step_terms(boundaries)]
        for family in model.families:
            free = loose and not model.setup.drifts[family.main]  # drift is as free
            terms.append(fitting.term_of(family, hypotheses.get(family.main), loose=free))
        if like and like.design is model.design:
            return cls(model, boundaries, hypotheses, like.with_bases(terms))
        trusted = np.ones(model.design.size)
        trusted[: len(model.comparisons.bins)] = model.comparisons.bins["trust"]
        last = {} if model.rescaled else model.calibration.sizes
        known = (like.sizes, like.background.trust) if like else (last, trusted)
        return cls(model, boundaries, hypotheses, Fit.of(model.design, terms, *known))

    @property
    def series(self) -> list[Ints]:
        """The rows of each link between two sensors."""
        return [rows for link, rows in self.model.comparisons.links.items() if link[0] != link[1]]

    def reweighed(self) -> "_Trial":
        fit, judgement = trust.reweighed(self.fit, self.series)
        return self._replace(fit=fit, scatter=judgement.scatter)

    def learnt(self, updates: int) -> "_Trial":
        return self._replace(fit=sizes.learnt(self.fit, NOISES, updates), scatter=None)

    def or_another_make(self, updates: int) -> "_Trial":
        """A unit that errs far more than the lenders did may be unlike them instead.

        Updates of the sizes do not lead from the one explanation to the other, so both are tried.
        """
        fit, largest = self.fit, max(self.fit.sizes.values(), default=0)
        if not (self.model.comparisons.borrowed and fit.sizes.get("prior", 1) < _FAR < largest):
            return self
        anew = Fit.of(fit.design, fit.all_terms, {"prior": _FAR**2}, np.ones(fit.design.size))
        other = self._replace(fit=anew).learnt(updates).linearised()
        return other if other.evidence() + math.log(ANOTHER_MAKE) > self.evidence() else self

    def linearised(self) -> "_Trial":
        """By Gauss-Newton steps, which are halved whenever they turn back."""
        trial, share, last = self, 1.0, None
        for _ in range(_LINEARISATIONS):
            change, kind = trial.change(), self.model.setup.comparison
            if trial.model.comparisons.size(change) < kind.linear_within:
                break
            share /= 1 + (last is not None and np.vdot(change[GAIN], last[GAIN]) < 0)
            bins, slopes = trial.model.comparisons.stepped(share * change)
            if kind.fits_zeros:
                bins["overfitted"] += share * (
                    trial.fit.overfitted[: len(bins)] - bins["overfitted"]
                )
            model = trial.model.about(bins, slopes)
            trial, last = _Trial.of(model, self.boundaries, self.hypotheses, trial.fit), change
        return trial

    def constrained(self) -> "_Trial":
        terms = [constrained(term, self.fit) for term in self.model.terms]
        if terms == self.model.terms:
            return self
        model = copy(self.model)
        model.terms = terms
        return _Trial.of(model, self.boundaries, self.hypotheses, self.fit)

    def change(self) -> Floats:
        """Of the effects, that the fit asks for."""
        return self.model.comparisons.change(self.fit.fitted())

    def rivals(self, most: int) -> Rivals | None:
        scatter = self.scatter or trust.judged(self.fit, self.series).scatter
        found = candidates(self.fit, self.model, scatter, most)
        return Rivals.of(found, self.fit) if found else None

    def evidence(self) -> float:
        """Over all hypotheses about one curve at a time, and with the priors of the sizes."""
        found = []
        for family in self.model.families:
            rest = fitting.without(self.fit, [family])
            found.append(rest.evidence + fitting.weighed(rest, family).evidence)
        return max(found, default=self.fit.evidence) + sizes.log_prior(self.fit)


def refit(calibration: Calibration, request: Request) -> Refitted:
    """Leaves `calibration` as it is. Raises FitError if no usable one comes out."""
    while True:
        with suppress(SolveInterrupted), checked():
            return _refit(calibration, request)


@contextmanager
def checked() -> Iterator[None]:
    """Turns any numerical failure into a FitError."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
        raise FitError(str(error)) from error


def current_fit(calibration: Calibration, setup: Setup, white: White) -> Fit:
    """With the last refit's steps, sizes and trust."""
    return _first_trial(calibration, setup, white).fit


def _first_trial(calibration: Calibration, setup: Setup, white: White) -> _Trial:
    kept = [replace(each) for each in calibration.boundaries if each.confirmed]
    hypotheses = {main: curve.prior for main, curve in calibration.curves.items()}
    return _Trial.of(Model(calibration, setup, white), kept, hypotheses).linearised()


def _refit(before: Calibration, request: Request) -> Refitted:
    setup, effort = request.setup, request.effort
    trial = _first_trial(before, setup, request.white).reweighed()
    trial, confirmed, log_odds = _with_steps(trial, effort)
    trial = trial.learnt(effort.updates).or_another_make(effort.updates)
    if setup.comparison.fits_zeros and (moved := trial.linearised()) is not trial:
        trial = moved.learnt(effort.updates)

    trial, weighed, rests = trial.constrained(), {}, {}
    for family in trial.model.families:
        rests[family.main] = fitting.without(trial.fit, [family])
        weighed[family.main] = fitting.weighed(rests[family.main], family)
        chosen = {**trial.hypotheses, family.main: weighed[family.main].hypothesis}
        trial = _Trial.of(trial.model, trial.boundaries, chosen, trial.fit, loose=False)
    model, fit = trial.model, trial.fit
    fitted = fit.fitted()
    if (
        setup.comparison.fits_zeros
        and np.abs(model.comparisons.change(fitted)[GAIN]).max(initial=0) > 1
    ):
        raise FitError("the gains and the zeros did not settle")
    curves, givens = {}, []
    for family in model.families:
        main, last = family.main, before.curves.get(family.main)
        curves[main], given = fitting.curve_of(
            rests[main], family, weighed[main], setup.settings, last
        )
        givens.append(given)

    rivals = None if log_odds is None else trial.rivals(effort.candidates)
    judgement = trust.judged(fit, trial.series)
    rest = next(iter(rests.values())) if len(rests) == 1 else fitting.without(fit, model.families)
    absorbed = [Absorbed.of(rest, given) for given in givens]
    if rivals and log_odds is not None:
        absorbed.append(Absorbed.of(fit, rivals.at_least(log_odds).averaged()))
    solved = tabulation.Solved(model, fit, rest, curves, absorbed)
    boundaries = with_sizes(trial.boundaries, model, fit)
    bins, used = before.bins.copy(), model.used
    bins[used] = model.comparisons.settled(fitted)
    if setup.comparison.fits_zeros:
        bins["overfitted"][used] = fit.overfitted[: len(model.comparisons.bins)]
    bins["trust"][used] = judgement.trust[: len(model.comparisons.bins)]
    names = {*NOISES, *(term.name for term in fit.all_terms)}
    after = replace(
        before,
        bins=bins,
        boundaries=boundaries,
        curves=curves,
        sizes={name: size for name, size in fit.sizes.items() if name in names},
        refits=before.refits + 1,
        fitted_standard=model.standard,
    )
    times = request.since, max([request.now, *(each.time for each in boundaries)])
    after = tabulation.tabulated(after, solved, judgement.widening, times, effort.knots)
    expected = model.design.equations.noises["noise"] / fit.background.independent
    noise = judgement.widening**2 * max(used.sum(), 1) / (float(expected.sum()) or 1)
    return Refitted(after, model, fit, confirmed, noise, tabulation.memories(solved))


def _with_steps(trial: _Trial, effort: Effort) -> tuple[_Trial, list[Boundary], float | None]:
    """With the steps that are likely, and those among them that are certain.

    Last come the log odds of one more, or None if there is no candidate.
    """
    certain: list[Boundary] = []
    for _ in range(effort.steps):
        if not (rivals := trial.rivals(effort.candidates)):
            return trial, certain, None
        step, log_odds, log_prior = rivals.likeliest()
        if log_odds < _LIKELY:
            return trial, certain, log_odds
        # The scan held the curve's prior and the sizes. Either may be the better explanation.
        boundaries = sorted([*trial.boundaries, step], key=lambda each: each.time)
        stepped = _Trial.of(trial.model, boundaries, trial.hypotheses, trial.fit).linearised()
        stepped = stepped.reweighed().learnt(effort.updates)
        plain = _Trial.of(stepped.model, trial.boundaries, trial.hypotheses, stepped.fit)
        plain = plain.learnt(2 * effort.updates)
        log_odds = min(log_odds, stepped.evidence() - plain.evidence() + log_prior)
        if log_odds < _LIKELY:
            return plain, certain, log_odds
        step.confirmed = bool(log_odds > _CERTAIN)
        trial, certain = stepped, certain + [step] * step.confirmed
    return trial, certain, -math.inf
