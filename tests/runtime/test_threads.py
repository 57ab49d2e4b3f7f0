"""Threads that work at once get the answers that each would get alone."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flint import ctx
from proving import require, write_problem
from running import PATIENCE
from threadpoolctl import threadpool_info, threadpool_limits

import rigor
from rigor.runtime.blas import one_blas_thread

PRECISIONS = (53, 53, 64, 200)


@pytest.fixture
def eager_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def test_certify_and_check_in_both_arithmetics(tmp_path, eager_switching):
    # Its constants and its functions all go through Arb, each at a precision of its own.
    dynamics = {"x": "-exp(x/8)*sin(x)/sqrt(pi)"}
    problem = write_problem(tmp_path, "log(3)", {"x": [1, 1.1]}, dynamics, require("end", "x <= 1"))

    def prove_and_check(number):
        options = {"precision": PRECISIONS[number], "jobs": 1, "report": False}
        result = rigor.certify(problem, tmp_path / str(number), **options)
        return result.certificate.read_bytes(), rigor.check(result.certificate, jobs=1)

    numbers = range(len(PRECISIONS))
    with ctx.workprec(17):
        with ThreadPoolExecutor(len(numbers)) as pool:
            together = list(pool.map(prove_and_check, numbers, timeout=PATIENCE))
        assert ctx.prec == 17
    assert [checked.verdict for _, checked in together] == ["proved"] * len(numbers)
    assert together == [prove_and_check(number) for number in numbers]


def test_limits_on_blas_may_overlap():
    def threads():
        np.ones((2, 2)) @ np.ones((2, 2))
        return {library["num_threads"] for library in threadpool_info()}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2):
        before = threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before
