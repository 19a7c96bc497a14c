"""Operations on structured arrays, where numpy's own are slow."""

import numpy as np

from streamfuse.readings import Ints, Mask, Rows


def join(*parts: Rows) -> Rows:
    """Concatenate as bytes: numpy would compare and copy the records field by field."""
    filled = [part for part in parts if len(part)]
    if len(filled) < 2:
        return filled[0] if filled else parts[0]
    return np.frombuffer(bytearray().join(part.tobytes() for part in filled), parts[0].dtype)


def starts(keys: Ints) -> Mask:
    """Where each run of equal keys begins."""
    first = np.empty(len(keys), bool)
    first[:1] = True
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first
