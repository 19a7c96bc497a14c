"""Estimates the past again with the present calibration, and finds what is worth publishing."""

from typing import NamedTuple

import numpy as np

from streamfuse.arrays import join
from streamfuse.calibration.refit import LIVE
from streamfuse.engine.context import Context
from streamfuse.engine.corrector import Corrector
from streamfuse.engine.past import PUBLISHED, Past
from streamfuse.engine.state import Learnt
from streamfuse.fusion.estimates import SmoothingTask
from streamfuse.fusion.hyperparameters import observe
from streamfuse.readings import END, Floats, Ints, Rows
from streamfuse.results import Fused

REVISED = LIVE._replace(updates=8, knots=96)  # the effort of a refit that tabulates the past
_CONTEXT = 256  # earlier windows, which the smoother sees too
# The information, in nats, that a revision must add: that of a move by a third of the std. After
# the last check it is that of a move by the whole std, since the next check will move it again.
_WORTHWHILE, _MEANWHILE = 0.05, 0.5


class Revision(NamedTuple):
    """The work for new estimates of final windows."""

    tasks: list[SmoothingTask]
    start: int  # the windows that end after this time may be revised
    first: int  # the time from which the tasks' windows are rightly corrected
    checked: int  # the time of the last comparison


def revisable(context: Context, learnt: Learnt, now: int) -> int:
    """The time from which a refit may improve the past.

    Checks that have been merged show less of a drift than they did when the estimates beside them
    were made. Those estimates stay, unless something about their own time has come late.
    """
    calibration, setup = learnt.calibration, context.setup
    bins, start = calibration.bins, context.horizon(now)
    drifting = (setup.drifts | setup.soils)[bins["sensor"]].any(1)
    occasions = np.where(bins["sensor"][:, 1] == setup.standards, bins["windows"], bins["bursts"])
    blurred = drifting & (occasions > 1.5) & (bins["end"] - bins["start"] > context.window)
    resolved = int(bins["end"][blurred].max(initial=start))
    if learnt.outdated:  # which bears on the time since the check before it
        earlier = bins["time"][bins["time"] < learnt.outdated[0]]
        resolved = min(resolved, learnt.outdated[0], int(earlier.max(initial=start)))
    return max(resolved, calibration.past.time if calibration.past else -END)


def plan(context: Context, learnt: Learnt, corrector: Corrector, past: Past) -> Revision | None:
    """At the end of a block, for the final windows that may be out of date."""
    if not learnt.outdated or not learnt.fuser.past:
        return None
    (start, end), window = learnt.outdated, context.window
    final = (learnt.fuser.past.window + 1) * window
    learnt.outdated = (max(start, final), end) if end >= final else None
    first = max(context.rounded(start), learnt.tabulated or -END)
    kept = min(context.rounded(context.horizon(learnt.now)), first)
    rows = past.read("rows", max(first - _CONTEXT * window, kept))
    if first >= final or not len(rows) or rows["time"].item(0) >= final:
        return None
    found = observe(learnt.hyperparameters, corrector.summaries(rows))
    tasks = learnt.fuser.again(found, learnt.hyperparameters, window)
    tasks = [task._replace(version=learnt.calibration.version) for task in tasks]
    return Revision(tasks, start, first, int(learnt.calibration.bins["end"].max(initial=-END)))


def published(rows: Fused, width: int) -> Rows:
    """What is kept of some estimates."""
    kept = np.zeros(len(rows.time), PUBLISHED)
    kept["time"], kept["mean"], kept["std"], kept["width"] = rows.time, rows.mean, rows.std, width
    kept["count"] = rows.count
    return kept


def changes(new: Rows, checked: int, past: Past) -> tuple[Ints, Rows]:
    """Which of some estimates of one width are to be published, and the rows that they replace."""
    span = new["time"].item(0), new["time"].item(-1) + 1
    every = past.read("published", *span)
    own = every["width"] == new["width"][0]
    old = every.compress(own)
    known = np.isin(new["time"], old["time"])
    replaced = np.zeros(len(new), PUBLISHED)
    replaced["mean"] = replaced["std"] = np.nan
    replaced[known] = old.take(old["time"].searchsorted(new["time"][known]))
    least = np.where(new["time"][known] > checked, _MEANWHILE, _WORTHWHILE)
    # A reading that has come or gone is always told, also in a gap that had no estimates.
    worthwhile = new["count"] != replaced["count"]
    worthwhile[known] |= _information(new.compress(known), replaced.compress(known)) > least
    if len(chosen := worthwhile.nonzero()[0]):
        new["revision"] = replaced["revision"] + 1
        stays = ~(own & np.isin(every["time"], new["time"][chosen]))
        rows = join(every.compress(stays), new.take(chosen))
        past.replace("published", rows.take(rows["time"].argsort(kind="stable")), *span)
    return chosen, replaced.take(chosen)


def _information(new: Rows, old: Rows) -> Floats:
    """The Kullback-Leibler divergence of the new estimates from the old: equation (11.3)."""
    ratio, move = new["std"] / old["std"], (new["mean"] - old["mean"]) / old["std"]
    return np.asarray((np.square(ratio) + np.square(move) - 1) / 2 - np.log(ratio))
