"""Sets a sensor aside while it grossly contradicts the others, as a dead or garbled one does.

No average of such readings means anything. The one to go is the one that is farthest, as a factor,
from where they all last agreed. It is heard again as soon as it agrees.
"""

import math

import msgspec
import numpy as np

from streamfuse.fusion.nodes import Nodes, Observed
from streamfuse.readings import Ints

GROSS = math.log(1.5)  # a factor that no wear opens up between two comparisons
_CLEAR = 8.0  # standard errors


class Arbiter(msgspec.Struct):
    """Who is set aside."""

    aside: list[int] = []
    agreed: float = 0.0  # the signal when sensors last agreed on it; 0 until they have

    def hear(self, observed: Observed, nodes: Nodes) -> tuple[Ints, list[tuple[int, int]]]:
        """The rows to use, and the window and sensor of each new case."""
        centres, windows = nodes.means[nodes.owners], observed.rows["window"]
        errors = np.sqrt(1 / nodes.weights + np.square(observed.doubt * observed.means))
        if not self.aside and (np.abs(observed.means - centres) <= 0.15 * np.abs(centres)).all():
            clear = np.abs(centres) > _CLEAR * errors
            shared = centres[1:][(windows[1:] == windows[:-1]) & clear[1:] & clear[:-1]]
            self.agreed = float(shared[-1]) if len(shared) else self.agreed
            return np.arange(len(windows)), []

        sensors, means = observed.rows["sensor"].tolist(), observed.means.tolist()
        by_window: dict[int, list[int]] = {}
        for row, window in enumerate(windows.tolist()):
            by_window.setdefault(window, []).append(row)
        used, cases = [], []
        for window, rows in by_window.items():
            heard = [row for row in rows if sensors[row] not in self.aside]
            judge = min(heard, key=lambda row: _apart(means[row], self.agreed), default=None)
            level = self.agreed if judge is None else means[judge]
            for row in rows:
                error = errors[row] if judge is None else math.hypot(errors[row], errors[judge])
                near = row == judge or _apart(means[row], level) < GROSS
                if near and abs(level) > _CLEAR * error:
                    self.aside = [sensor for sensor in self.aside if sensor != sensors[row]]
                    self.agreed = self.agreed if judge in (row, None) else level
                elif not near and row in heard and abs(means[row] - level) > _CLEAR * error:
                    self.aside = [*self.aside, sensors[row]]
                    cases.append((window, sensors[row]))
                if sensors[row] not in self.aside:
                    used.append(row)
        return np.array(used, np.int64), cases


def _apart(one: float, other: float) -> float:
    """The size of the log of their ratio."""
    if not one or not other or (one < 0) != (other < 0):
        return math.inf
    return abs(math.log(abs(one)) - math.log(abs(other)))
