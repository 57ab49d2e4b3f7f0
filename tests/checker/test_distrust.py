"""What the core must not take on trust from its libraries, or from a certificate's advice."""

from contextlib import contextmanager

import numpy as np
import onnx
import pytest
from proving import mp, require, write_problem

import rigor
from rigor.errors import InputError
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.model.onnx.storage import read_array
from rigor.proof import fits
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.replay import Invalid, replay
from rigor.proof.system import system_for
from rigor.search.observed import ObservedFlow


def test_bfloat16_weights_are_never_read_as_their_bits(monkeypatch):
    tensor = onnx.TensorProto(dims=[1], data_type=onnx.TensorProto.BFLOAT16, raw_data=b"\xc0\x3f")
    assert read_array(tensor, {}) == [1.5]
    # As onnx does before 1.19.
    bits = np.array([0x3FC0], np.dtype((np.uint16, [("bfloat16", "<u2")])))
    monkeypatch.setattr(onnx.numpy_helper, "to_array", lambda _: bits)
    with pytest.raises(InputError, match="upgrade"):
        read_array(tensor, {})


def test_the_tanh_table_survives_another_threads_precision(monkeypatch):
    meddling = iter([18])

    @contextmanager
    def workprec(bits):
        with WorkingPrecision(next(meddling, bits)):
            yield

    monkeypatch.setattr(fits, "WorkingPrecision", workprec)
    table = fits._table.__wrapped__()
    for i in range(0, len(table), 64):
        assert abs(table[i] - mp.tanh(i / fits.PER_UNIT - fits.SATURATION)) <= 2.0**-52


def one_step(folder, states, axes, order, parts):
    initial = {f"x{i}": [1, 2] if i < axes else 1 for i in range(states)}
    dynamics = {f"x{i}": f"-x{(i + 1) % states}" for i in range(states)}
    path = write_problem(folder, 0.01, initial, dynamics, require("end", "x0 <= 3"))
    system = system_for(rigor.load_problem(path).source, backend_for())
    weights = (1,) * (axes + 1)
    step = Step(None, (), Shape(weights, 2, weights, order), parts)
    return replay(system, box_of_path(system.problem, ""), [step])


def test_a_short_certificate_cannot_ask_for_a_huge_jacobian(tmp_path):
    with pytest.raises(Invalid, match=r"over the limit of .* coefficients"):
        one_step(tmp_path, states=40, axes=20, order=4, parts=1)


def test_parts_are_capped_where_there_are_many_states(tmp_path, monkeypatch):
    monkeypatch.setattr("rigor.kernels.rigorous.moves.MAX_NEW_GENERATORS", 8)
    monkeypatch.setattr("rigor.proof.leaf.Flow", ObservedFlow)
    ((_, passage),) = one_step(tmp_path, states=2, axes=1, order=1, parts=64).flow.work.fields
    assert len(passage.parts) == 4
