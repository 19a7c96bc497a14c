"""Brings a unit's state from each earlier format to the next.

A step changes plain MessagePack values in place, all parts at once. It uses no working class and
nothing of schema.py, which move on while the step must stay as it is.
"""

from collections.abc import Callable
from typing import Any

Tree = dict[Any, Any]

_READINGS_1 = (
    "readings 40 time:<i8:0 value:<f8:8 exposure:<f8:16 position:<i8:24 unit:<i4:32 "
    "sensor:<i2:36 bad:|b1:38"
)
_SUMMARIES_1 = (
    "summaries 56 window:<i8:0 mean:<f8:8 exposure:<f8:16 scatter:<f8:24 noise_squares:<f8:32 "
    "sampling_error:<f8:40 count:<i4:48 sensor:<i4:52"
)
_BINS_1 = (
    "bins 40 weight:<f8:0 main:<f8:8 partner:<f8:16 main_exposure:<f8:24 partner_exposure:<f8:32"
)


def _rename(tree: Tree, **names: str) -> None:
    for old, new in names.items():
        tree[new] = tree.pop(old)


def _table(spelling: str, data: bytes) -> list[Any]:
    return [spelling, [len(data) // int(spelling.split()[1])], data]


def _from_1(parts: Tree) -> None:
    """Tables and their columns get names, and open windows a dtype."""
    open_, recent, learnt = parts["open"], parts["recent"], parts["learnt"]
    _rename(open_, gates="watermarks")
    for watermark in open_["watermarks"].values():
        watermark["quarantine"] = _table(_READINGS_1, watermark["quarantine"][-1])
    open_["buffers"] = {key: _table(_READINGS_1, data) for key, data in open_["buffers"].items()}

    _rename(
        recent, memories="fingerprints", pasts="recent_values", doses="exposures", watch="silence"
    )
    _rename(recent["silence"], rhythms="cadences")
    recent["held"] = _table(_READINGS_1, recent["held"][-1])
    recent["block"] = _table(_SUMMARIES_1, recent["block"][-1])
    for links in recent["links"].values():
        for link in links.values():
            link["fresh"] = [_table(_BINS_1, bins[-1]) for bins in link["fresh"]]
            for pairing in link["pairings"]:
                _rename(pairing, anchor="previous")

    _rename(learnt, roster="sensor_index", learner="hyperparameters", arbiter="fault_detector")
    _rename(learnt["hyperparameters"], drift="increment_variance", excess="inner_variance")
    _rename(learnt["fuser"], carry="past")
    for view in learnt["fuser"]["views"].values():
        _rename(view, doubt="relative_std")
    learnt["rows"] = _table(_SUMMARIES_1, learnt["rows"][-1])
    for family in learnt["calibration"]["families"].values():
        _rename(family, excused="warning_sent", news="pending_precision")
        _rename(family, surprise="weighted_residual", reach="pending_exposure")
        if family["curve"]:
            _rename(family["curve"], misfit="reduced_chi2")
        for history in family["histories"].values():
            for key in ("bins", "latest"):
                history[key] = _table(_BINS_1, history[key][-1])


_STEPS: dict[int, Callable[[Tree], None]] = {1: _from_1}  # by the format that each takes


def migrate(parts: Tree, version: int) -> None:
    """Bring the parts from the format `version` to the current one."""
    for start in range(version, len(_STEPS) + 1):
        _STEPS[start](parts)
