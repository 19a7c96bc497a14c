"""Keeps the memory of one batch's arrays for the next, in a process that is ours."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the names of these settings in glibc's malloc.h
_LARGEST = 32 << 20  # bytes of an array that is reused. glibc's own limit for that is the same


def reuse_memory() -> None:
    """By default glibc returns large arrays to the kernel, which must then clear each page anew.

    Arrow is given the same allocator, so that the two do not each keep spare memory.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST)
