"""The types and functions of compiled loops. `compiled.pxd` has the same names in C.

A module that imports from this one is compiled by Cython when the package is installed. It stays
plain Python: without a C compiler it runs as it is, only far more slowly. In such a module:

- `float`, `Int` and `Bool` are C numbers, and a local variable takes the type of what it is given.
  A private constant that is annotated with one of them is a C number too.
- An array that is annotated with one of the types below can be indexed and sliced, and has a
  `shape`, but it has none of numpy's other methods.
- Indices are checked and a division by zero raises, as in Python. An overflow gives infinity.
"""

import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

# A compiled module does not import this one.
warnings.warn(
    "streamfuse's loops have not been compiled, so it runs up to twenty times more slowly. "
    "Install a C compiler and Python's headers, and then install streamfuse again",
    RuntimeWarning,
    stacklevel=1,
)

Int = int
Bool = bool

# Arrays that are only read: of doubles by their dimensions, and then of other numbers.
Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Cube = NDArray[np.float64]
Singles = NDArray[np.float32]
SingleMatrix = NDArray[np.float32]
SingleCube = NDArray[np.float32]
Longs = NDArray[np.int64]
LongMatrix = NDArray[np.int64]
Words = NDArray[np.int32]
Shorts = NDArray[np.int16]
ShortMatrix = NDArray[np.int16]
Bools = NDArray[np.bool_]
Bytes = bytes | bytearray
# The same, for arrays that are written.
OutVector = NDArray[np.float64]
OutMatrix = NDArray[np.float64]
OutCube = NDArray[np.float64]
OutSingles = NDArray[np.float32]
OutSingleMatrix = NDArray[np.float32]
OutSingleCube = NDArray[np.float32]
OutLongs = NDArray[np.int64]
OutLongMatrix = NDArray[np.int64]
OutWords = NDArray[np.int32]
OutShortMatrix = NDArray[np.int16]
OutBools = NDArray[np.bool_]
OutBytes = bytearray

# numpy's, since those of `math` raise where C's give infinity or NaN.
exp: Callable[[float], float] = np.exp
expm1: Callable[[float], float] = np.expm1
log: Callable[[float], float] = np.log
log1p: Callable[[float], float] = np.log1p
sqrt: Callable[[float], float] = np.sqrt
isnan, copysign, erfc = math.isnan, math.copysign, math.erfc
NAN, INFINITY = math.nan, math.inf

_Function = TypeVar("_Function")


def local(function: _Function) -> _Function:
    """Marks a function that only its own module calls, so that it can be a C function."""
    return function
