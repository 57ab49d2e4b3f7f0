"""Memory is used again without being cleared, so no result may depend on what it held before."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kernel_support import BACKENDS, BINARY64, model_of
from tapes import G, X, dense, network, noise

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.backend import instruction_sets
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.zonotope import from_rows
from rigor.model import graph
from rigor.proof.compiler import compile_tape

every_build = pytest.mark.parametrize(
    "backend", [BACKENDS[name] for name in instruction_sets()], ids=instruction_sets()
)


def litter(number):
    """Release memory of many sizes that is full of this number."""
    sizes = [*range(7, 1024, 8), *range(1024, 8192, 512)]
    held = [from_rows(BINARY64, np.full((n + 1, 1), number)) for n in sizes for _ in range(8)]
    held.clear()


def tape_of(field, backend):
    return compile_tape([field], "xy", "g", backend, step=graph.number(1))


def layers(activation):
    return network(np.random.default_rng(5), activation, (19, 16, 2)) / graph.number(32)


def results(tape, backend, order, start=0.1):
    """Of a step's sweep, in which the highest degrees of order 9 are summed in binary32."""
    monomials, slopes, box = space((1, 1), order), space((1, 1), min(order, 2)), np.full(2, 1e-3)
    centre = model_of(backend, monomials, [[start, -0.2]])
    given = model_of(backend, monomials, [start, 0.15, 0.1])
    found = tape.evaluate(centre, given, slopes, box)
    models = [*found[:2], tape.expand(centre, given, slopes, True), *tape.linearise()]
    bounds = [found[2], tape.remainder(box, None, slopes).bound()]
    numbers = np.concatenate([*bounds, *(model.floats().ravel() for model in models)])
    assert np.isfinite(numbers).all()
    return numbers.tobytes()


def assert_ignores_litter(field, backend, order):
    found = []
    for number in (0.0, np.nan, 1e100):
        tape = tape_of(field, backend)
        litter(number)
        found.append(results(tape, backend, order))
    assert found[0] == found[1] == found[2]


@every_build
@pytest.mark.parametrize("order", [0, 3, 9])
@pytest.mark.parametrize("activation", ["sin", "tanh", "relu"])
def test_a_network_reads_no_old_memory(backend, activation, order):
    assert_ignores_litter(layers(activation), backend, order)


@pytest.mark.parametrize("name", ["arb64", "unlinked64"])
def test_arb_reads_no_old_memory(name):
    assert_ignores_litter(layers("sin"), BACKENDS[name], 3)


@every_build
def test_a_sum_with_no_polynomial_terms_reads_no_old_memory(backend):
    """No product is written to the value of a sum of noise."""
    field = graph.apply("sin", dense([[0.5], [0.25]], noise(1e-3), [0.5, 1]))
    assert_ignores_litter(field, backend, 9)


@every_build
@pytest.mark.parametrize("activation", ["sin", "tanh"])
def test_a_sweep_keeps_nothing_from_the_last(backend, activation):
    tape = tape_of(layers(activation), backend)
    results(tape, backend, 10, start=0.7)
    results(tape, backend, 9, start=-0.3)
    assert results(tape, backend, 9) == results(tape_of(layers(activation), backend), backend, 9)


@every_build
def test_a_sweep_that_raises_leaves_the_tape_usable(backend):
    inner = graph.apply("log", graph.apply("sin", X + G) + graph.number(1) / graph.number(2))
    field = graph.apply("sin", dense([[0.1], [0.2]], inner)) + layers("sin")
    tape = tape_of(field, backend)
    litter(np.nan)
    with pytest.raises(EnclosureError):
        results(tape, backend, 9, start=-0.7)
    assert results(tape, backend, 9, 0.5) == results(tape_of(field, backend), backend, 9, 0.5)


READERS = {
    "floats": lambda model: model.floats(),
    "norms": lambda model: model.magnitudes(),
    "ranges": lambda model: model.ranges(),
    "copy": lambda model: model.polynomial().floats(),
    "map": lambda model: model.into(space((1, 1), 2)).floats(),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_rows_that_a_sweep_never_reached_are_zero(read):
    tape = tape_of(dense([[0.1], [0.2]], graph.apply("sin", graph.apply("log", X))), BINARY64)
    litter(np.nan)
    with pytest.raises(EnclosureError):
        results(tape, BINARY64, 9, start=-0.7)
    assert np.abs(read(tape.operations[-1].value)).max() < 1e-80


def test_threads_share_released_memory():
    def sweep(start):
        return results(tape_of(layers("tanh"), BINARY64), BINARY64, 9, start)

    starts, interval = np.linspace(-0.5, 0.5, 16), sys.getswitchinterval()
    expected = list(map(sweep, starts))
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(sweep, starts)) == expected
    finally:
        sys.setswitchinterval(interval)
