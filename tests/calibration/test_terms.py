"""Every term, as the model yields it, against a dense Gaussian and against finite differences.

A new term needs no test of its own here. It only needs an instrument in `INSTRUMENTS` that has it.
"""

import pkgutil
import re
from dataclasses import replace
from functools import cache
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.stats import multivariate_normal

from streamfuse.calibration import response, terms
from streamfuse.calibration.comparisons.linearised import Linearised
from streamfuse.calibration.inference import sizes
from streamfuse.calibration.inference.prediction import Predictor
from streamfuse.calibration.model import Model
from streamfuse.calibration.record.bins import lines
from streamfuse.calibration.record.points import points_at
from streamfuse.calibration.response import EFFECTS, GAIN, SLOPE, ZERO
from streamfuse.calibration.terms import bend, drift
from streamfuse.calibration.terms.shapes import Curved, Straight
from streamfuse.calibration.terms.term import HEAVY, YEAR, Basis, Points, Prior, Term
from streamfuse.calibration.terms.wander import Wander
from streamfuse.calibration.wear import fitting
from streamfuse.readings import DAY, Note
from tests.bench import PAIR, START, TICK, Bench, decay, independents, instrument
from tests.calibration.bins import bins_of, calibration_of, fit_of, last_refit, refitted, setup_of

TICKS = np.arange(600)
REFERENCE = {"name": "r", "role": "reference"}


def serviced_twins():
    bench = Bench(len(TICKS), covariates=1)
    bench.signal += 5 * np.sin(TICKS / 20)
    bench.pair(decay(0.1, 500), duty=0.5).scale(0, np.where(TICKS > 100, 1.2, 1))
    for rows in bench.parts:
        rows["covariate_0"] = np.sin(rows["time"] / TICK / 30)
    actions = enumerate(("recalibrated", "cleaned", "replaced"))
    notes = [Note(START + (305 + 90 * index) * TICK, 0, action) for index, action in actions]
    return instrument(degradation={"offset": True}, covariates=["heat"]), bench.rows, notes


def colocated_units():
    bench = Bench(300)
    bench.signal += 5 * np.sin(TICKS[:300] / 20)
    bench.sensor(gain=50).sensor().sensor(on=TICKS[:300] < 200)
    config = instrument([*independents("a", "b"), REFERENCE], degradation={"offset": True})
    return config, bench.rows, []


def often_cleaned():
    bench = Bench(len(TICKS)).sensor(noise=0.001).sensor(0.5)
    bench.parts[0]["value"] = (4 * bench.parts[0]["value"]).round() / 4
    notes = [Note(START + tick * TICK, 0, "cleaned") for tick in range(5, 300, 5)]
    return instrument([PAIR[0], REFERENCE], degradation={"recovers": True}), bench.rows, notes


def bending_cell():
    """It falls as the signal rises. Its bins have been merged, so each has a spread of inputs."""
    bench = Bench(3_200, covariates=1)
    bench.signal += 5 * np.sin(bench.tick / 20)
    rows, heat = bench.sensor().sensor().parts[0], np.sin(bench.tick / 47)
    rows["value"] = 900 + 1_000 * np.expm1(-rows["value"] / 30) + 20 * heat**2
    rows["covariate_0"] = heat
    settings = {"degradation": {"offset": True}, "covariates": ["heat"], "response": "monotone"}
    notes = [
        Note(START + 2_505 * TICK, 0, "recalibrated"),
        Note(START + 2_805 * TICK, 0, "replaced"),
    ]
    return instrument([*independents("a"), REFERENCE], **settings), bench.rows, notes


INSTRUMENTS = [serviced_twins, colocated_units, often_cleaned, bending_cell]
refit_of = cache(lambda make: last_refit(*make()))


def terms_of(make):
    calibration, request = refit_of(make)
    model = Model(calibration, request.setup, request.white)
    wear = [fitting.term_of(family, None) for family in model.families]
    return model, [*model.terms, *model.step_terms(calibration.boundaries), *wear]


@pytest.fixture(scope="module", params=INSTRUMENTS, ids=lambda make: make.__name__)
def case(request):
    """A model, and each of its terms with a size to be learnt that the bins can well see."""
    model, found = terms_of(request.param)
    sized = []
    for term in found:
        seen = (loadings(model, term) @ root(term, model.design.equations.points)) ** 2
        size = (np.mean(variances(model)) / (seen.sum(1).mean() or 1)) ** 0.5
        sized.append(replace(term, prior=Prior(size, HEAVY)))
    return model, sized


def covariance(term, points):
    """Between all effects at all points, for a size of 1."""
    own, effects = np.isin(points.sensor, term.sensors), np.array(EFFECTS)[:, None, None]
    if isinstance(term.shape, Basis):
        columns = term.shape.columns(points) * own[:, None] * (effects == np.array(term.moves))
        return np.vstack(list(columns)) @ np.vstack(list(columns)).T
    together = np.outer(own, own) & (term.shared | np.equal.outer(points.sensor, points.sensor))
    moves = np.diag(effects.ravel() == term.moves)
    return np.kron(moves, term.shape.matrix(points, points) * together)


def root(term, points):
    values, modes = np.linalg.eigh(whole := covariance(term, points))
    assert values.min() > -1e-8 * values.max(), term.name
    np.testing.assert_allclose(whole, whole.T, atol=1e-10 * values.max(), err_msg=term.name)
    return modes[:, values > 1e-12 * values.max()] * values[values > 1e-12 * values.max()] ** 0.5


def loadings(model, term):
    """From all effects at all points to the equations."""
    equations = model.design.equations
    found = np.zeros((model.design.size, len(EFFECTS), len(equations.points.time)))
    for row, place, loading in zip(*equations[1:3], equations.loadings.T, strict=True):
        found[row, :, place] = loading
    if term.shared:
        found[: equations.bins][np.isin(model.comparisons.bins["sensor"], term.sensors).all(1)] = 0
    if getattr(term.shape, "fleeting", False):
        found[equations.bins :] = 0
    return found.reshape(len(found), -1)


def variances(model):
    equations = model.design.equations
    return sum(equations.noises.values(), equations.variances)


def reading_of(effects, frame, signal):
    """Equation (1.1), solved for the reading."""
    gain, slope, zero = effects
    scaled = np.exp(frame.nominal) * (np.exp(gain) * signal + zero)
    return (scaled + frame.offset - slope * frame.centre) / (1 - slope)


def test_the_instruments_have_a_term_of_every_file(monkeypatch):
    files, made = {each.name for each in pkgutil.iter_modules(terms.__path__)}, set()
    files -= {"term", "shapes"}  # they have what terms are made of
    for name in files:
        monkeypatch.setattr(
            import_module(f"{terms.__name__}.{name}"),
            "Term",
            lambda *given, name=name, **more: made.add(name) or Term(*given, **more),
        )
    for make in INSTRUMENTS:
        names = [term.name for term in terms_of(make)[1]]
        assert len(names) == len(set(names))  # or else two would share one size
    assert made == files


def test_the_instruments_have_every_shape_that_follows_an_input_and_the_lasting_drift():
    found = [term for make in INSTRUMENTS for term in terms_of(make)[1]]
    expected = {(bend.Bend, ZERO), *product((Straight, Curved), (GAIN, ZERO))}
    assert expected <= {(type(term.shape), term.moves) for term in found}
    lasting = {(type(term.shape), term.moves) for term in found if "lasting" in term.name}
    assert lasting == set(product((drift.Trend, drift.Walk), (GAIN, ZERO)))
    assert terms_of(bending_cell)[0].design.equations.points.spreads.any(0).all()


def test_each_terms_evidence_and_posterior_are_those_of_the_dense_gaussian(case):
    model, found = case
    points = model.design.equations.points
    for term in found:
        term = replace(term, mean=0.0)
        fit, seen = fit_of(model, [term]), loadings(model, term)
        prior = term.prior.typical**2 * covariance(term, points)
        whole = np.diag(variances(model)) + seen @ prior @ seen.T
        scaled = whole / np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
        observed = model.design.equations.observed
        evidence = multivariate_normal(cov=scaled).logpdf(observed / whole.diagonal() ** 0.5)
        evidence -= np.log(whole.diagonal() / (2 * np.pi)).sum() / 2
        assert fit.evidence == pytest.approx(evidence, rel=1e-6), term.name
        if getattr(term.shape, "fleeting", False):
            assert not fit.fitted().any()
            continue
        gain, size = np.linalg.solve(whole, seen @ prior).T, prior.max()
        means = gain @ observed
        close = {"atol": 1e-6 * np.abs(means).max(), "err_msg": term.name}
        predictor = Predictor(fit.background, points)
        posterior = predictor.of(fit)
        np.testing.assert_allclose(fit.fitted().ravel(), means, **close)
        np.testing.assert_allclose(posterior.means.ravel(), means, **close)
        # What a basis doubts of itself comes on top, in the last columns.
        posterior = posterior._replace(root=posterior.root[:, : len(fit.weights)])
        expected, close["atol"] = prior - gain @ seen @ prior, 1e-6 * size
        np.testing.assert_allclose(predictor.joint(posterior), expected, **close)
        blocks = expected.reshape(len(EFFECTS), len(points.time), len(EFFECTS), -1)
        at_each = np.einsum("epfp->efp", blocks)
        np.testing.assert_allclose(predictor.covariances(posterior), at_each, **close)


def test_what_the_bins_show_of_each_size_is_the_slope_of_the_evidence(case):
    model, found = case
    for term in found:
        fit, change = fit_of(model, [term]), 1e-4
        up, down = (fit_of(model, [term], **{term.name: np.exp(x)}) for x in (change, -change))
        *_, shown = (
            *sizes.of_background(fit, {"noise": 0, "interpolation": 0}),
            *sizes.of_bases(fit),
        )
        assert shown.name == term.name
        slope = (up.evidence - down.evidence) / (2 * change)
        assert shown.squares - shown.freedom == pytest.approx(slope, rel=1e-3, abs=1e-3), term.name


def test_each_term_enters_the_equations_as_it_moves_the_readings(case):
    model, found = case
    comparisons, points = model.comparisons, model.design.equations.points
    # In double precision, since the changes are too small for the stored line to hold.
    columns = comparisons.bins.dtype.descr
    bins = comparisons.bins.astype([(n, "f8" if n == "zero" else k, *s) for n, k, *s in columns])
    bins["overfitted"], sides = 0, 2 * len(bins)
    signal = lines(bins).signal(bins["value"])[:, 1].repeat(2)
    frame = model.frames.of(points.sensor[:sides])

    def equations(moved):
        readings = reading_of(comparisons.effects + moved, frame, signal)
        bins["value"] = readings.reshape(-1, 2)
        bins["zero"] = response.line_of(comparisons.effects, frame, readings).offset.reshape(-1, 2)
        quiet = lambda sensors, values: 1e-12 * model.white(sensors, values)  # noqa: E731
        given = model.calibration, model.setup, quiet, model.frames, model.slopes
        return Linearised(bins, *given).equations

    def seen(found, effects):
        return (found.loadings[:, :sides] * effects).sum(0).reshape(-1, 2).sum(1)

    def residuals(moved):
        found = equations(moved)
        return found.observed[: len(bins)] - seen(found, comparisons.effects)

    at, random = equations(0), np.random.default_rng(0)
    for term in found:
        draws = root(term, points)
        moved = (draws @ random.normal(size=draws.shape[1])).reshape(len(EFFECTS), -1)[:, :sides]
        moved *= 1e-6 / (np.abs(moved).max() or 1)
        change, expected = (residuals(moved) - residuals(-moved)) / 2, seen(at, moved)
        np.testing.assert_allclose(change, expected, atol=1e-9, rtol=1e-3, err_msg=term.name)


def drawn_responses():
    """Effects, frames and readings. Some slopes are above 1, where the reading falls."""
    random = np.random.default_rng(0)
    effects, frame = random.normal(size=(3, 20)), response.Frame(*random.normal(size=(3, 20)))
    assert (effects[SLOPE] > 1).any()
    return effects, frame, random.normal(size=20)


def test_the_corrected_value_has_the_derivatives_that_the_fit_rests_on():
    effects, frame, reading = drawn_responses()

    def corrected(change):
        return response.line_of(effects + change, frame, reading).signal(reading)

    found = response.derivatives(effects, frame, reading, corrected(0))
    for effect, change in enumerate(1e-6 * np.eye(3)[..., None]):
        fall = (corrected(-change) - corrected(change)) / 2e-6
        np.testing.assert_allclose(found[effect], fall, atol=1e-7)


def test_a_line_gives_back_its_effects_and_its_reading():
    effects, frame, reading = drawn_responses()
    line = response.line_of(effects, frame, reading)
    np.testing.assert_allclose(response.effects_of(line, frame, reading, effects[SLOPE]), effects)
    np.testing.assert_allclose(reading_of(effects, frame, line.signal(reading)), reading)


def test_only_the_lasting_drift_goes_on_through_a_recalibration_and_none_through_a_replacement():
    model, found = terms_of(bending_cell)
    times = np.array([each.time for each in model.calibration.boundaries if each.kind != "step"])
    points = points_at(model.calibration, model.setup, np.zeros(2, int), times, np.zeros(2))
    drifts = [term for term in found if drift.is_drift(term) and 0 in term.sensors]
    assert {"lasting" in term.name for term in drifts} == {True, False}
    for term in drifts:
        recalibrated, replaced = covariance(term, points).diagonal().reshape(-1, 2).sum(0)
        assert (recalibrated > 1e-15) == ("lasting" in term.name) and replaced < 1e-15, term.name


def test_a_curved_effect_in_a_merged_bin_is_its_mean_over_the_values_that_were_merged():
    """The first function is a parabola, whose mean follows from the inputs' mean and spread."""
    model, _ = terms_of(bending_cell)
    shape, points = Curved(model.axes[0][1]), model.design.equations.points
    values = np.random.default_rng(0).uniform(-0.8, 0.9, 500)

    def parabola(inputs, spreads):
        inputs, spreads = (np.reshape(each, (-1, 1)) * [0.0, 1] for each in (inputs, spreads))
        return shape.columns(points._replace(inputs=inputs, spreads=spreads))[:, 0].mean()

    expected = parabola(values, 0 * values)
    assert parabola(values.mean(), values.std()) == pytest.approx(expected, abs=0.02)
    assert abs(parabola(values.mean(), 0) - expected) > 0.2


def test_a_bend_is_the_integral_of_a_rate_that_forgets():
    calibration, request = refit_of(colocated_units)
    years = np.array([0.1, 0.7])
    times, none = START + (YEAR * years).astype(int), np.zeros(2)
    points = points_at(calibration, request.setup, none.astype(int), times, none)
    points = points._replace(since=np.full(2, START))
    expected = dblquad(lambda s, t: np.exp(-abs(s - t) / 0.25), 0, 0.1, 0, 0.7, epsabs=1e-6)[0]
    found = drift.Bend(drift.Calendar(START)).matrix(points, points)[0, 1]
    assert found == pytest.approx(expected, rel=1e-3)


def test_wander_in_merged_bins_is_the_mean_of_the_process_over_them():
    starts, ends = np.array([[0, 1, 4, 6, 30], [1, 5, 20, 9, 31]], float)
    spans = np.column_stack((starts, ends, ends - starts, np.ones(5)))
    points = Points(*[np.zeros(5)] * 9, spans)
    instants = (np.arange(1_550) + 0.5) / 50
    kernel = np.exp(-np.abs(instants[:, None] - instants) / 5)
    means = ((starts[:, None] < instants) & (instants < ends[:, None])) / (50 * spans[:, 2:3])
    expected = means @ kernel @ means.T / kernel[:50, :50].mean()
    np.testing.assert_allclose(Wander(5).matrix(points, points), expected, atol=1e-4)


def test_the_term_in_the_developers_guide_is_learnt_once_the_model_yields_it(monkeypatch):
    guide = (Path(__file__).parents[2] / "docs" / "development.md").read_text()
    seasons, usual = {}, Model._terms
    exec(re.search(r"(?s)### Adding a term.*?```python\n(.*?)```", guide)[1], seasons)
    days = np.arange(1, 500)
    gains = 0.1 * np.sin(2 * np.pi * days / 365.25)
    bins = bins_of(np.exp(gains + np.random.default_rng(0).normal(0, 0.01, 499)), np.ones(499))
    bins["time"] = bins["start"] = bins["end"] = DAY * days
    monkeypatch.setattr(Model, "_terms", lambda m: [*usual(m), *seasons["terms"](0, m.units(0))])
    setup = setup_of("independent", "reference")
    calibration = refitted(calibration_of(bins), setup, 0.007)
    assert calibration.sizes["seasons 0"] > 5
    # It is known ahead too, where a walk would have stayed level.
    given = np.zeros(1, int), np.array([DAY * 560]), np.zeros(1), np.ones(1), np.empty((1, 0))
    expected = 0.1 * np.sin(2 * np.pi * 560 / 365.25)
    assert calibration.correct(setup, *given).gain == pytest.approx(expected, abs=0.02)
