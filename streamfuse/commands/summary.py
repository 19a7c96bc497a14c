"""What a person wants to know at the end of a replay: the sensors, the findings, what to try."""

import heapq
import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamfuse.config.instrument import Instrument
from streamfuse.engine.forecast import Z95
from streamfuse.formats.encode import iso
from streamfuse.results import Event, Refit, Results

_MOST_UNITS = 5  # of a fleet that are listed
_MOST_STEPS = 12  # events about steps that are listed; of any other kind, one for each sensor
_MOST_NAMED = 3  # covariates without an effect; more are only counted
_MANY_FLAGGED = 0.02  # of the readings
_WIDTH = 100


class _Unit(NamedTuple):
    loss: float  # of its most worn sensor
    lines: list[str]


class Summary:
    """Takes all the results of a run."""

    def __init__(self, instruments: Iterable[Instrument]) -> None:
        self._instruments = {instrument.name: instrument for instrument in instruments}
        self._units: dict[str, dict[str, _Unit]] = {name: {} for name in self._instruments}
        self._events: dict[tuple[str, str, int], Event] = {}  # those that are listed
        self._listed: Counter[tuple[str, str]] = Counter()  # events, by kind and sensor
        self._rejections: dict[str, str] = {}  # by reason, the first one's message
        self._named: tuple[str, int, str] | None = None  # the last `sensor_step`
        self._readings = self._flagged = 0

    def add(self, results: Results) -> None:
        """Take one step's results."""
        for refit in results.curves:
            lines = list(_sensors(refit, self._instruments[refit.instrument]))
            worst = max(refit.loss.values(), default=0)
            self._units[refit.instrument][refit.unit] = _Unit(worst, lines)
        for event in results.events:
            step, place = event.kind == "sensor_step", (event.unit, event.time, event.sensor)
            if step:
                self._named = place
            elif event.kind == "ratio_step" and self._named == place:
                continue  # the same step
            self._listed[key := (event.kind, "" if step else event.sensor)] += 1
            if (number := self._listed[key]) <= (_MOST_STEPS if step else 1):
                self._events[*key, number] = event
            elif event.kind == "sensors_drift":  # it is reported again as it grows
                self._events[*key, 1] = event
        for each in results.rejected:
            self._rejections.setdefault(each.reason, f"{each.origin}: {each.message}")
        for table in results.corrected:
            self._readings += len(table.outlier)
            self._flagged += int(np.count_nonzero(table.outlier))

    def text(self, *, hindsight: bool) -> str:
        """Between two empty lines."""
        sections = [*self._sensor_sections(), ("Found", list(self._found()))]
        sections.append(("If something looks wrong", list(self._advice(hindsight=hindsight))))
        lines = [""]
        for title, entries in sections:
            wrapped = (_wrap(entry) for entry in entries)
            lines += [f"{title}:", *wrapped, ""] if entries else []
        return "\n".join(lines).encode(errors="backslashreplace").decode()

    def _sensor_sections(self) -> Iterator[tuple[str, list[str]]]:
        for name, units in self._units.items():
            if not self._instruments[name].keyed:
                yield f"At the end of {name}", units[""].lines if units else []
                continue
            worst = heapq.nlargest(_MOST_UNITS, units, key=lambda unit: units[unit].loss)
            which = f", in the {len(worst)} most worn of its units" * (len(units) > len(worst))
            lines = [f"{unit}/{line}" for unit in worst for line in units[unit].lines]
            yield f"At the end of {name}{which}", lines

    def _found(self) -> Iterator[str]:
        for event in sorted(self._events.values(), key=lambda each: each.time):
            instrument = event.instrument * (len(self._instruments) > 1)
            who = "/".join(filter(None, (instrument, event.unit, event.sensor)))
            parts = f"{iso(event.time)[:10]} {event.kind}", who, event.message
            yield ": ".join(filter(None, parts))
        if more := self._listed.total() - len(self._events):
            yield f"and {more:,} more of these kinds, in the events' file"

    def _advice(self, *, hindsight: bool) -> Iterator[str]:
        for reason, example in self._rejections.items():
            yield f"Some input was rejected ({reason}), such as {example}"
        instruments = self._instruments.values()
        if self._flagged > _MANY_FLAGGED * self._readings:
            yield (
                f"{self._flagged / self._readings:.0%} of the readings were flagged. If the spikes "
                "are real, set `outliers: contradicted`"
            )
        if any(all(s.role == "independent" for s in each.sensors) for each in instruments):
            yield (
                "Where all sensors are independent, none is corrected for wear, and the first to "
                "report sets the scale unless one states its `gain`. Give one the role main, and "
                "another the role backup or reference"
            )
        if not hindsight:
            yield "The first results are rough: --hindsight corrects them with the whole record"
        yield "A sensor was replaced, cleaned or recalibrated: say when, with --service FILE"


def _sensors(refit: Refit, instrument: Instrument) -> Iterator[str]:
    for sensor in instrument.sensors:
        if (name := sensor.name) not in refit.gain:
            continue
        facts = []
        if name in refit.loss:
            error = Z95 * refit.loss_std[name]
            facts.append(f"has lost {refit.loss[name] + 0.0:.2%} (+/- {error:.2%})")
        elif sensor.role in ("main", "backup"):
            facts.append("its loss is not known")
        gain = _with_error(refit.gain[name], refit.gain_std[name])
        facts.append("the reference" if sensor.role == "reference" else f"gain {gain}")
        if offset := refit.offset.get(name):
            facts.append(f"offset {_with_error(offset, refit.offset_std[name])}")
        facts.append(f"noise {refit.noise[name]:.2g}")
        if refit.next_check is not None and sensor.role == "main":
            facts.append(f"next check by {iso(refit.next_check)[:10]}")
        yield f"{name}: {', '.join(facts)}"
        if name in refit.effects:
            yield from (f"{name}: {line}" for line in _effects(refit, name))


def _effects(refit: Refit, name: str) -> Iterator[str]:
    """A line for each input that clearly acts on this sensor, and one for all the others."""
    curves, idle = refit.effects[name], []
    if curves.clear[1, 0]:
        knot = np.abs(curves.means[1, 0]).argmax()
        most = _with_error(abs(curves.means[1, 0, knot]), curves.stds[1, 0, knot])
        yield f"its response bends, by up to {most} from a straight line"
    for index, (covariate, size) in enumerate(refit.coefficient.get(name, {}).items(), 1):
        found = []
        if curves.clear[0, index]:
            std = refit.coefficient_std[name][covariate]
            found.append(f"gain {_with_error(100 * size, 100 * std, '+', '%')}")
        if curves.clear[1, index]:
            std = refit.offset_coefficient_std[name][covariate]
            found.append(
                f"offset {_with_error(refit.offset_coefficient[name][covariate], std, '+')}"
            )
        if found:
            curved = ", on average over a curve" * bool(curves.curved[:, index].any())
            yield f"{' and '.join(found)} for each unit of {covariate}{curved}"
        else:
            idle.append(covariate)
    if len(idle) > _MOST_NAMED:
        yield f"no clear effect of {len(idle)} of its {len(refit.coefficient[name])} covariates"
    elif idle:
        yield f"no clear effect of {' or '.join(idle)}"


def _with_error(value: float, std: float, sign: str = "", unit: str = "") -> str:
    """With its 95% error, and to that error's second digit."""
    if not 0 < (error := Z95 * std) < math.inf:
        return f"{value:{sign}.4g}{unit}"
    decimals = 1 - math.floor(math.log10(error))
    form = f".{max(decimals, 0)}f" if -6 < decimals < 10 else ".4g"
    return f"{value:{sign}{form}}{unit} (+/- {error:{form}}{unit})"


def _wrap(entry: str) -> str:
    return textwrap.fill(
        entry,
        _WIDTH,
        initial_indent="  ",
        subsequent_indent="      ",
        break_long_words=False,
        break_on_hyphens=False,
    )
