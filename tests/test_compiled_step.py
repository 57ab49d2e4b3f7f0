"""An ordinary step runs no Python function and makes no NumPy array, in the search or in a check.

A profiler sees neither NumPy's operators nor its calls from Cython. So NumPy gets an allocator
that is written in Python, which the profiler does see.
"""

import ctypes
import sys
from collections import defaultdict
from contextlib import contextmanager
from ctypes import PYFUNCTYPE, c_char, c_char_p, c_size_t, c_uint8, c_void_p, py_object
from pathlib import Path

import numpy as np
import pytest

import rigor
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.system import system_for
from rigor.search.integrate import Integration
from rigor.search.stepping.controller import StepController
from rigor.search.survey import first_tolerances

ROOT = Path(__file__).parents[1]
# Leaves that go far without a halving.
LEAVES = {
    "a network": ("rigor/examples/cw_corridor.toml", "aAaA"),
    "three axes": ("benchmarks/problems/cw/cw_b_3d.toml", "abcABCabcABC"),
    "a crossing": ("rigor/examples/em_a_patch.toml", ""),
    "kinks": ("benchmarks/problems/rough/saturated.toml", ""),
    "tables": ("benchmarks/problems/flight/glider.toml", ""),
    "noise": ("benchmarks/problems/cw/cw_b_noise.toml", "aA"),
    "a plant": ("rigor/examples/volterra.toml", ""),
}
# No leaf comes near a crossing within so many steps.
TRIES = 250
Malloc = PYFUNCTYPE(c_void_p, c_void_p, c_size_t)
Calloc = PYFUNCTYPE(c_void_p, c_void_p, c_size_t, c_size_t)
# The place of PyDataMem_SetHandler in NumPy's table of C functions.
SET_HANDLER, HANDLER_NAME = 304, b"mem_handler"


class Handler(ctypes.Structure):
    """NumPy's PyDataMem_Handler."""

    _fields_ = (
        ("name", c_char * 127),
        ("version", c_uint8),
        ("context", c_void_p),
        ("malloc", Malloc),
        ("calloc", Calloc),
        ("realloc", c_void_p),
        ("free", c_void_p),
    )


pointer_in = PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
capsule_of = PYFUNCTYPE(py_object, c_void_p, c_char_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
FUNCTIONS = ctypes.cast(
    pointer_in(np._core._multiarray_umath._ARRAY_API, None), ctypes.POINTER(c_void_p)
)
set_handler = PYFUNCTYPE(py_object, py_object)(FUNCTIONS[SET_HANDLER])
# An array is freed by the handler that made it, so none is ever dropped.
HANDLERS = []


@contextmanager
def visible_arrays():
    """NumPy's own allocator, behind Python functions."""
    default = set_handler(py_object())
    own = Handler.from_address(pointer_in(default, HANDLER_NAME))
    malloc, calloc = own.malloc, own.calloc

    def new_array(context, *size):
        return (malloc if len(size) == 1 else calloc)(context, *size)

    HANDLERS.append(handler := Handler.from_buffer_copy(own))
    handler.malloc, handler.calloc = Malloc(new_array), Calloc(new_array)
    set_handler(capsule_of(ctypes.addressof(handler), HANDLER_NAME, None))
    try:
        yield
    finally:
        set_handler(default)


def calls_in(action, label=lambda: None):
    """The Python functions that run within `action`, by what `label` gives at each."""
    calls = defaultdict(set)

    def note(frame, event, _):
        if event == "call" and frame.f_code is not action.__code__:
            calls[label()].add(frame.f_code.co_name)

    with visible_arrays():
        earlier = sys.getprofile()
        sys.setprofile(note)
        try:
            action()
        finally:
            sys.setprofile(earlier)
    return calls


def test_an_operator_of_numpy_is_seen():
    ones = np.ones(3)
    assert calls_in(lambda: ones + ones) == {None: {"new_array"}}
    assert not calls_in(lambda: len(ones))


@pytest.fixture(scope="module", params=LEAVES)
def leaf(request):
    """Its system, box and steps. The flow has made every table that it needs."""
    file, path = LEAVES[request.param]
    system = system_for(rigor.load_problem(ROOT / file).source, backend_for())
    box = box_of_path(system.problem, path)
    return system, box, flow_of(system, box).run(thorough=True, most_tries=TRIES).steps


def flow_of(system, box):
    tolerances = first_tolerances(system)._replace(split=np.inf)
    return Integration(system, box, StepController(system, tolerances))


def ordinary(steps):
    """The indices of those that touch no landmark, and keep the monomials of the last two."""
    return [
        index
        for index in range(2, len(steps))
        if steps[index - 1].length and steps[index].length
        if steps[index].shape == steps[index - 1].shape == steps[index - 2].shape
    ]


def test_the_search_takes_an_ordinary_step_without_python(leaf):
    system, box, steps = leaf
    flow = flow_of(system, box)
    calls = calls_in(lambda: flow.run(thorough=True, most_tries=TRIES), lambda: len(flow.steps))
    assert tuple(flow.steps) == steps and len(ordinary(steps)) > 5
    # A try that fails asks for its cause.
    assert not {i: calls[i] for i in ordinary(steps) if calls[i] - {"is_of_domain"}}


def test_a_check_takes_an_ordinary_step_without_python(leaf):
    system, box, steps = leaf
    proof = LeafProof(system, box, steps[0])

    def replay():
        for step in steps:
            proof.take(step)

    calls = calls_in(replay, lambda: proof.taken)
    assert proof.taken == len(steps) and len(ordinary(steps)) > 5
    assert not {i: calls[i] for i in ordinary(steps) if calls[i]}
