"""Sizes the numerical thread pools, which would otherwise count the host's cores."""

import os
import sys

from threadpoolctl import threadpool_limits


def limit_threads(count: int) -> None:
    """Make BLAS and torch use `count` threads, whether or not they are loaded yet."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = str(count)
    threadpool_limits(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)
