"""Sizes the numerical thread pools, which would otherwise count the host's cores."""

import os
import sys
from contextlib import ContextDecorator, ExitStack
from threading import Lock

from threadpoolctl import ThreadpoolController, threadpool_limits


def limit_threads(count: int) -> None:
    """Make BLAS and torch use `count` threads, whether or not they are loaded yet."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = str(count)
    threadpool_limits(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)


class OneBlasThread(ContextDecorator):
    """Holds the BLAS libraries that are loaded now to one thread, while any caller is inside.

    numpy and scipy each bring a pool whose idle threads spin, so on small matrices the two take
    several times as long as one thread does.
    """

    def __init__(self) -> None:
        self._pools = ThreadpoolController().select(user_api="blas")
        self._lock, self._callers, self._limit = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(self._pools.limit(limits=1))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()
