"""Times as the CF conventions write them: a count, with its step and origin in `units`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamfuse.formats.limits import LATEST
from streamfuse.readings import DAY, SECOND

_SPELLINGS = {  # by microseconds; 0 stands for a thousandth
    0: "nanoseconds nanosecond ns",
    1: "microseconds microsecond us",
    1000: "milliseconds millisecond msec ms",
    SECOND: "seconds second secs sec s",
    60 * SECOND: "minutes minute mins min",
    3600 * SECOND: "hours hour hrs hr h",
    DAY: "days day d",
}
_STEPS = {name: step for step, names in _SPELLINGS.items() for name in names.split()}
# cftime ignores a zone such as the -6:00 of CF's own example, so it is given only the date.
_UNITS = re.compile(
    r"(?P<step>\w+) since (?P<date>\d{1,4}-\d\d?-\d\d?)"
    r"(?:[t ](?P<H>\d\d?)(?::(?P<M>\d\d?)(?::(?P<S>\d\d?(?:\.\d*)?))?)?)?"
    r"(?P<zone> ?(?:z|utc|gmt)?(?:(?P<sign> ?[+-]| )(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?)"
)
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def from_cf(counts: Any, attributes: Mapping[str, Any]) -> pa.Array:
    """Timestamps from a masked array, with a zone if the origin states one. Raises ValueError."""
    from netCDF4 import date2num, num2date

    units, calendar = attributes["units"], str(attributes.get("calendar", "standard")).lower()
    match = _UNITS.fullmatch(" ".join(units.lower().split()))
    advice = "set `time_format` to a count such as 'days since 2000-01-01'"
    if not match or match["step"] not in _STEPS:
        raise ValueError(f"has the units {units!r}, which give no fixed step and date: {advice}")
    if calendar not in _CALENDARS:
        raise ValueError(f"has the calendar {calendar!r}, whose dates are not real ones: {advice}")
    date: Any = num2date([0], f"days since {match['date']}", calendar)
    hours, minutes, seconds, *zone = (float(match[k] or 0) for k in ("H", "M", "S", "zh", "zm"))
    east = (zone[0] * 60 + zone[1]) * (-1 if "-" in (match["sign"] or "") else 1)
    origin = int(date2num(date[0], "days since 1970-01-01", calendar)) * DAY
    origin += round(((hours * 60 + minutes - east) * 60 + seconds) * SECOND)
    step, numbers = _STEPS[match["step"]], counts.filled(0)
    usable = ~np.ma.getmaskarray(counts) & (np.abs(numbers * float(step or 1e-3)) < 2 * LATEST)
    usable &= np.abs(numbers.astype(float)) < 2.0**63  # xarray writes NaT as the lowest integer
    numbers = np.where(usable, numbers, 0)
    whole = (np.floor(numbers) if numbers.dtype.kind == "f" else numbers).astype(np.int64)
    times = origin + (whole * step if step else whole // 1000)
    if numbers.dtype.kind == "f":
        grain = 1000 if step > SECOND else 1  # as for a `time_format` that counts
        times += np.rint((numbers - whole) * (step // grain)).astype(np.int64) * grain
    return pa.array(times, pa.timestamp("us", "UTC" if match["zone"] else None), mask=~usable)
