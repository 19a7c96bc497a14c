import pytest

from streamfuse.columnar import columnar, run_together


@pytest.fixture
def inverse():
    @columnar
    def invert(calls):
        invert.sizes.append(len(calls))
        return [1 / number for (number,) in calls]

    invert.sizes = []
    return invert


async def total(inverse, numbers):
    return sum([await inverse(number) for number in numbers])


def test_jobs_that_wait_on_one_function_share_its_calls(inverse):
    jobs = {"x": total(inverse, [1, 2, 4]), "y": total(inverse, [8]), "z": total(inverse, [])}
    assert run_together(jobs, pytest.fail) == {"x": 1.75, "y": 0.125, "z": 0}
    assert inverse.sizes == [2, 1, 1]


def test_a_call_that_raises_fails_its_own_job_alone(inverse):
    failures = {}
    jobs = {"x": total(inverse, [1, 2]), "y": total(inverse, [1, 0]), "z": total(inverse, [4, 4])}
    assert run_together(jobs, failures.__setitem__) == {"x": 1.5, "z": 0.5}
    assert {name: type(error) for name, error in failures.items()} == {"y": ZeroDivisionError}
