"""Lets each unit's work be written on its own, while numpy works on many units at once.

A numpy call takes a microsecond however short its arrays are, and one unit's window is a few
readings. So the arithmetic is in columnar functions, which take the arguments of many calls, join
their rows, and return a result for each. A unit's work is a coroutine that awaits such functions.
`run_together` takes many coroutines as far as their next await, and calls each function once for
all that wait on it. There is no event loop, thread or I/O in this.

A columnar function changes nothing, and its result for one call does not depend, to the last bit,
on the others. Its calls all come from units with the same settings.
"""

import types
from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from functools import update_wrapper
from typing import Any, Generic, NamedTuple, TypeVar, TypeVarTuple

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")
Work = Coroutine[Any, Any, _Result]


class columnar(Generic[*_Arguments, _Result]):
    """Decorates a function of many calls. Await it with the arguments of one."""

    def __init__(
        self, function: Callable[[Sequence[tuple[*_Arguments]]], Sequence[_Result]]
    ) -> None:
        self.of_all = function
        update_wrapper(self, function)

    @types.coroutine
    def __call__(self, *arguments: *_Arguments) -> Generator[object, _Result, _Result]:
        return (yield self.of_all, arguments)

    def alone(self, *arguments: *_Arguments) -> _Result:
        """One call, at once."""
        return self.of_all([arguments])[0]


class _Raised(NamedTuple):
    error: Exception


def run_together(
    jobs: Mapping[str, Work[_Result]], on_failure: Callable[[str, Exception], None]
) -> dict[str, _Result]:
    """The results of the jobs that do not fail. One that does leaves the others as they were."""
    done: dict[str, _Result] = {}
    ready: list[tuple[str, object]] = [(name, None) for name in jobs]
    while ready:
        waiting: dict[Any, dict[str, object]] = {}
        for name, given in ready:
            try:
                job = jobs[name]
                function, call = (
                    job.throw(given.error) if type(given) is _Raised else job.send(given)
                )
            except StopIteration as stop:
                done[name] = stop.value
            except Exception as error:
                on_failure(name, error)
            else:
                waiting.setdefault(function, {})[name] = call
        ready = []
        for function, calls in waiting.items():
            ready += zip(calls, _results(function, list(calls.values())), strict=True)
    return done


def _results(
    function: Callable[[list[object]], Sequence[object]], calls: list[object]
) -> Sequence[object]:
    """If the calls fail together, each is made alone, which shows whose fault it was."""
    try:
        return function(calls)
    except Exception as error:
        if len(calls) == 1:
            return [_Raised(error)]
    return [_results(function, [call])[0] for call in calls]
