"""Tries other settings on some of the checks, and leaves the rest for an unflattered score."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.config.section import format_duration, round_duration
from streamfuse.formats.numbers import label
from streamfuse.readings import COVARIATES
from streamfuse.validation import trials
from streamfuse.validation.checks import FOLDS, Unit
from streamfuse.validation.scores import rms
from streamfuse.validation.trials import Runner

CHOOSING, SCORING = range(FOLDS - 1), [FOLDS - 1]  # the folds of each
WORTH = 0.02  # the share of the error that a setting must remove, and a covariate half of that
_PRESENT = 0.9  # of the sensors' readings must have a column. A reference's own columns lack most
_DELAYS = np.array([0, -0.25, 0.25, -0.5, 0.5, -1, 1, -2, 2])  # in windows


class Choice(NamedTuple):
    """The settings that are searched."""

    offset: bool
    recovers: bool
    response: str
    outliers: str
    delay: int  # that is added to each scored sensor's
    covariates: tuple[str, ...]

    @classmethod
    def of(cls, instrument: Instrument) -> "Choice":
        """As configured."""
        flags = instrument.degradation.offset, instrument.degradation.recovers
        return cls(*flags, instrument.response, instrument.outliers, 0, (*instrument.covariates,))

    @property
    def cost(self) -> float:
        """The factor on its error, by which the simpler of equals wins."""
        others = self.response != "linear", self.outliers != "auto", self.delay != 0
        return float((1 + WORTH) ** (sum((*self[:2], *others)) + len(self.covariates) / 2))

    def applied(self, instrument: Instrument) -> Instrument:
        """The instrument with these settings."""
        degradation = {"offset": self.offset, "recovers": self.recovers}
        sensors = [
            each.model_copy(update={"delay": each.delay + self.delay * (each.role != "reference")})
            for each in instrument.sensors
        ]
        return instrument.model_copy(
            update={
                "degradation": instrument.degradation.model_copy(update=degradation),
                "response": self.response,
                "outliers": self.outliers,
                "covariates": list(self.covariates),
                "sensors": sensors,
            }
        )

    def changes(self, other: "Choice") -> str:
        """How it differs from another one, in the configuration's words."""
        shown: dict[str, Any] = self._asdict() | {
            "delay": format_duration(self.delay),
            "covariates": f"[{', '.join(self.covariates)}]",
        }
        shown |= {name: str(shown[name]).lower() for name in ("offset", "recovers")}
        names = (n for n, a, b in zip(self._fields, self, other, strict=True) if a != b)
        return ", ".join(f"{name}: {shown[name]}" for name in names) or "as configured"


class Found(NamedTuple):
    """The result of a search."""

    given: Choice
    best: Choice
    errors: dict[Choice, float]  # live, of each choice that was tried

    def written(self, settings: Mapping[str, Any], instrument: Instrument) -> dict[str, Any]:
        """The instrument's settings as its owner wrote them, with the best ones put in."""
        pairs = zip(Choice._fields, self.best, self.given, strict=True)
        changed: dict[str, Any] = {name: new for name, new, old in pairs if new != old}
        if "covariates" in changed:
            changed["covariates"] = list(self.best.covariates)
        if flags := {n: changed.pop(n) for n in ("offset", "recovers") if n in changed}:
            changed["degradation"] = {**(settings.get("degradation") or {}), **flags}
        if changed.pop("delay", 0):
            sensors = zip(self.best.applied(instrument).sensors, instrument.sensors, strict=True)
            changed["sensors"] = [
                {**text, "delay": format_duration(new.delay)} if new.delay != old.delay else text
                for text, (new, old) in zip(settings["sensors"], sensors, strict=True)
            ]
        return {**settings, **changed}


def with_spare_columns(instrument: Instrument, columns: Iterable[str]) -> Instrument:
    """With the columns that it does not use yet as covariates, as many as it can have."""
    if instrument.prior:
        return instrument
    used = [*instrument.covariates]
    for sensor in instrument.sensors:
        source = sensor.inheriting(instrument)
        fields = [value for _, value in source.fields] + list(source.where or ())
        parts = (part for f in fields for part in (f if isinstance(f, list | tuple) else [f]))
        used += [sensor.name, *map(str, parts)]
    spare = [name for name in dict.fromkeys(columns) if label(name) not in map(label, used)]
    names = [*instrument.covariates, *spare][: len(COVARIATES)]
    return instrument.model_copy(update={"covariates": names})


class Search:
    """One instrument's. Its units hold every column that may be a covariate."""

    def __init__(self, units: Sequence[Unit], given: Choice, runner: Runner) -> None:
        self._units, self._runner, self._given = units, runner, given
        self._errors: dict[Choice, np.ndarray] = {}

    def run(self) -> Found:
        """From the settings that matter most to those that can be left out again."""
        given, instrument = self._given, self._units[0].instrument
        is_free = not instrument.prior  # which was made for certain terms
        covariates = [given.covariates, tuple(self._columns())][: 1 + is_free]
        offsets = [given.offset, not given.offset][: 1 + is_free]
        best = self._best(
            [given._replace(offset=o, covariates=c) for o in offsets for c in covariates]
        )

        changes: dict[str, Any] = {
            "outliers": "contradicted" if best.outliers == "auto" else "auto",
            "delay": self._delay(),
        }
        if is_free:
            changes["response"] = "monotone" if best.response == "linear" else "linear"
        if "main" in self._units[0].roles:
            changes["recovers"] = not best.recovers
        singles = {name: best._replace(**{name: value}) for name, value in changes.items()}
        helpful = self._helpful(best, singles)
        best = self._best([best._replace(**{name: changes[name] for name in helpful})])

        def without(names: Sequence[str]) -> Choice:
            return best._replace(covariates=tuple(n for n in best.covariates if n not in names))

        idle = self._helpful(best, {name: without([name]) for name in best.covariates if is_free})
        return Found(given, self._best([without(idle)]), self._tried())

    def _tried(self) -> dict[Choice, float]:
        """Of all that has been tried, live, on the points that all have predicted."""
        known = np.isfinite(list(self._errors.values())).all(0)
        if not known.any():
            return dict.fromkeys(self._errors, 1.0)
        return {choice: rms(errors[known]) for choice, errors in self._errors.items()}

    def with_settings(self, choice: Choice) -> list[Unit]:
        """The units."""
        return [unit.with_settings(choice.applied(unit.instrument)) for unit in self._units]

    def _best(self, choices: Sequence[Choice]) -> Choice:
        """Of these, and of all that has been tried before."""
        new = [each for each in dict.fromkeys(choices) if each not in self._errors]
        units = [unit for choice in new for unit in self.with_settings(choice)]
        found = trials.predicted(units, "live", CHOOSING, self._runner) if new else []
        errors = [each[0] - u.points["target"] for each, u in zip(found, units, strict=True)]
        for at, choice in enumerate(new):
            count = len(self._units)
            self._errors[choice] = np.concatenate(errors[at * count : (at + 1) * count])
        tried = self._tried()
        return min(tried, key=lambda choice: tried[choice] * choice.cost)

    def _helpful(self, best: Choice, choices: dict[str, Choice]) -> list[str]:
        """The names of those that beat it."""
        self._best(list(choices.values()))
        tried = {choice: error * choice.cost for choice, error in self._tried().items()}
        return [name for name, choice in choices.items() if tried[choice] < tried[best]]

    def _columns(self) -> Iterator[str]:
        rows = np.concatenate([u.rows[np.isin(u.rows["sensor"], u.scored)] for u in self._units])
        for column, name in zip(COVARIATES, self._units[0].instrument.covariates, strict=False):
            if name in self._given.covariates or np.mean(~np.isnan(rows[column])) >= _PRESENT:
                yield name

    def _delay(self) -> int:
        """The one with which the readings best follow a reference within its visits."""
        if any(unit.against != "reference" for unit in self._units):
            return 0
        delays = [round_duration(each) for each in _DELAYS * self._units[0].instrument.window]
        left = np.zeros(len(delays))
        for unit in self._units:
            shifted = (self._given._replace(delay=each).applied(unit.instrument) for each in delays)
            values, points = unit.rows["value"], unit.points
            read = np.array(
                [unit.with_settings(each).at_points(unit.scored[0], values) for each in shifted]
            )
            own = np.isfinite(read).all(0) & np.isin(points["check"] % FOLDS, CHOOSING)
            if own.sum() > 3:  # their changes from one point to the next do not hold the drift
                moves, wanted = np.diff(read[:, own]), np.diff(points["target"][own])
                left -= (moves @ wanted) ** 2 / (np.square(moves).sum(1) + 1e-300)
        return delays[int(left.argmin())]
