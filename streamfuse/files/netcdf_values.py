"""Turns what a netCDF variable stores into its values: masked, unpacked, or joined into text.

The library would mask and unpack too. But it drops an attribute whose type is not the variable's,
and so takes fill values for readings.
"""

import re
from typing import Any

import numpy as np

from streamfuse.readings import Mask

_NUMBER = re.compile(r"(?:(?<![\d.])-)?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")  # its mark of an exponent
# Archives that do not follow CF spell these in any case, with or without underscores.
_FILLS = ("fillvalue", "missingvalue", "missingdata", "nodata", "nodatavalue", "badvalue")
_UNWRITTEN = 9.96921e36  # the library's own fill value of floats, as listings round it
_PLAIN_FILL = -999  # a number at or below this is a fill value whether it is packed or not
_SINGLE = 3e-7  # the relative error of unpacking in single precision


class Decoded:
    """Indexing it gives a masked array."""

    def __init__(self, variable: Any, is_string: bool) -> None:
        """`is_string` says that the last dimension runs along the characters of a string."""
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        self._variable, self._is_string = variable, is_string
        self._attributes = variable.__dict__
        self._is_time = "since" in str(self._attributes.get("units")).lower()
        self._fills = _fill_names(self._attributes)
        if not self._fills and not self._is_time:
            shared = variable.group().__dict__  # some files state one fill value for all
            self._fills = [name for name in _fill_names(shared) if _is_negative(shared[name])]
            self._attributes = self._attributes | {name: shared[name] for name in self._fills}
        self._is_unsigned = str(self._attributes.get("_Unsigned")).lower() == "true"

    def __getitem__(self, index: Any) -> Any:
        stored = np.asarray(self._variable[index])
        if stored.dtype.kind == "S":
            return np.ma.asarray(self._text(stored))
        if stored.dtype.kind not in "iuf":
            return np.ma.asarray(stored)
        with np.errstate(all="ignore"):  # an attribute may be too large for the variable's type
            stored = self._unsigned(stored)
            values = stored
            for scale in self._numbers("scale_factor")[:1]:
                values = self._widened(values, scale) * scale
            for offset in self._numbers("add_offset")[:1]:
                values = self._widened(values, offset) + offset
            missing = self._is_fill(stored, values) | self._is_invalid(stored, values)
        return np.ma.masked_array(values, missing)

    def _widened(self, values: Any, operand: Any) -> Any:
        """Small integers would wrap around, and single precision would round a time."""
        if np.result_type(values, operand).kind != "f":
            return values.astype(np.int64)
        return values.astype(float) if self._is_time else values

    def _text(self, letters: Any) -> Any:
        if self._is_string:
            letters = np.ascontiguousarray(letters).view(f"S{letters.shape[-1]}")[..., 0]
        padding = np.asarray(self._attributes.get("_FillValue", b""), "S").item()
        return np.char.decode(np.char.rstrip(letters, padding), "utf-8", "replace")

    def _unsigned(self, numbers: Any) -> Any:
        """Classic files have no unsigned types, so `_Unsigned` marks signed ones as such."""
        kind = numbers.dtype
        if (
            self._is_unsigned
            and kind.kind == "i"
            and kind.itemsize == self._variable.dtype.itemsize
        ):
            return numbers.astype(f"u{kind.itemsize}")
        return numbers

    def _numbers(self, name: str) -> Any:
        """An attribute, which may be absent or written as text."""
        numbers = np.atleast_1d(self._attributes.get(name, ()))
        if numbers.dtype.kind not in "iuf":
            text = _FORTRAN.sub("e", " ".join(map(str, numbers.tolist())))
            return np.array(_NUMBER.findall(text), float)
        return self._unsigned(numbers)

    def _is_fill(self, stored: Any, values: Any) -> Mask:
        from netCDF4 import default_fillvals

        fills = [fill for name in self._fills for fill in self._numbers(name)]
        if stored.dtype.kind == "f":
            fills.append(_UNWRITTEN)
        if stored.itemsize > 1 and "_FillValue" not in self._attributes:  # bytes have no default
            fills.append(np.asarray(default_fillvals[self._variable.dtype.str[1:]])[()])
        missing = np.zeros(stored.shape, bool)
        for fill in fills:
            slack = 0.0  # how far from it an unpacked value may lie
            if stored.dtype.kind == "f":  # either of them may have passed through single precision
                missing |= np.isin(
                    stored, np.array([fill, np.float32(fill), str(fill)], stored.dtype)
                )
            elif _fits(fill, stored.dtype):
                missing |= stored == fill
                slack = abs(self._scale) / 2 if fill <= _PLAIN_FILL else 0.0
            else:  # it was rounded or cut to the integer that is stored, or wrapped around
                slack = abs(self._scale)
                other = np.dtype(f"{'u' if stored.dtype.kind == 'i' else 'i'}{stored.itemsize}")
                if _fits(fill, other):
                    missing |= stored.astype(other) == fill
            if slack or fill <= _PLAIN_FILL:
                missing |= np.abs(values - float(fill)) < max(slack, _SINGLE * abs(float(fill)))
        return missing

    def _is_invalid(self, stored: Any, values: Any) -> Mask:
        ends = self._numbers("valid_range")
        lows, highs = self._numbers("valid_min")[:1], self._numbers("valid_max")[:1]
        if len(ends) == 2:
            lows, highs = ends[:1], ends[1:]
        limits, compared, slack = [*lows, *highs], stored, 0.0
        if values is not stored and stored.dtype.kind != "f" and self._are_unpacked(limits, stored):
            compared, slack = values, abs(self._scale) / 2
        elif stored.dtype.kind == "f" and "f" in (
            stored.dtype.char,
            lows.dtype.char,
            highs.dtype.char,
        ):
            compared, lows, highs = (each.astype("f") for each in (stored, lows, highs))
        invalid = np.zeros(stored.shape, bool)
        for low in lows:
            invalid |= compared < float(low) - slack
        for high in highs:
            invalid |= compared > float(high) + slack
        return invalid

    def _are_unpacked(self, limits: list[Any], stored: Any) -> bool:
        """CF wants packed limits. Archives also give them as floats, in the unit of the values."""
        if not all(limit.dtype.kind == "f" for limit in limits):
            return False
        offset = [*self._numbers("add_offset"), 0][0]
        could_be_values = all(
            _fits(np.rint((x - offset) / self._scale), stored.dtype) for x in limits
        )
        return could_be_values or not all(_fits(limit, stored.dtype) for limit in limits)

    @property
    def _scale(self) -> float:
        return float([*self._numbers("scale_factor"), 1][0])


def _fill_names(attributes: dict[str, Any]) -> list[str]:
    """Those that hold fill values. Prose under such a name may have other numbers in it."""
    return [
        name
        for name, value in attributes.items()
        if name in ("_FillValue", "missing_value")
        or (re.sub("[_ -]", "", name.lower()) in _FILLS and _NUMBER.fullmatch(str(value)))
    ]


def _is_negative(attribute: object) -> bool:
    """Whether it is one negative number. A flag or a count could well equal any other."""
    return str(attribute).startswith("-") and bool(_NUMBER.fullmatch(str(attribute)))


def _fits(number: Any, kind: np.dtype[Any]) -> bool:
    """Whether a type of integers holds the number."""
    return bool(number % 1 == 0 and np.iinfo(kind).min <= number.item() <= np.iinfo(kind).max)
