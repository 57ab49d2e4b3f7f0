"""What the end-to-end tests share: small problems as text, and cells against closed forms."""

import itertools
import json
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
from onnx import TensorProto, helper, numpy_helper

import rigor
from rigor.errors import Cause, Failure
from rigor.reporting.cells import tabulate
from rigor.reporting.summary import _entries

EXAMPLES = Path(rigor.__file__).parent / "examples"
ARITHMETICS = ("binary64", "arb")
# An oracle of its own, so that no other test's precision is changed.
mp = mpmath.mp.clone()
mp.prec = 200


def real(number):
    """A float, a Fraction or a decimal string, to the oracle's precision."""
    number = Fraction(number)
    return mp.mpf(number.numerator) / number.denominator


def require(when, condition, name="r", **more):
    return {"name": name, "when": when, "condition": condition, **more}


def write_problem(folder, horizon, initial, dynamics, *requirements, network=None, **tables):
    def lines(table):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    folder.mkdir(parents=True, exist_ok=True)
    if network is not None:
        (folder / "net.onnx").write_bytes(network)
        tables["controller"] = {"network": "net.onnx", **tables["controller"]}
    text = lines({"name": "test", "horizon": horizon})
    for name, table in {**tables, "initial": initial, "dynamics": dynamics}.items():
        text += f"[{name}]\n{lines(table)}"
    text += "".join(f"[[require]]\n{lines(requirement)}" for requirement in requirements)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


def network_of(*layers, inputs=1, dtype=np.float64):
    """A chain of layers: a pair (W, b) for W x + b, or the name of an activation."""
    nodes, weights = [], []
    for i, layer in enumerate(layers):
        ports = [f"v{i}"], [f"v{i + 1}"]
        if isinstance(layer, str):
            nodes.append(helper.make_node(layer, *ports))
            continue
        names = [f"W{i}", f"b{i}"]
        weights += map(numpy_helper.from_array, (np.array(a, dtype) for a in layer), names)
        nodes.append(helper.make_node("Gemm", ports[0] + names, ports[1], transB=1))
    return serialised(nodes, weights, inputs, dtype)


def serialised(nodes, weights, inputs=1, dtype=np.float64):
    kind = TensorProto.DOUBLE if dtype is np.float64 else TensorProto.FLOAT
    ports = (
        [helper.make_tensor_value_info("v0", kind, (1, inputs))],
        [helper.make_tensor_value_info(nodes[-1].output[0], kind, None)],
    )
    body = helper.make_graph(nodes, "test", *ports, weights)
    model = helper.make_model(body, opset_imports=[helper.make_opsetid("", 24)])
    return model.SerializeToString()


def certified(problem, out=None, **options):
    """Certifies in this process, and requires the certificate to check."""
    result = rigor.certify(problem, out=out or problem.parent / "out", jobs=1, **options)
    checked = rigor.check(result.certificate, jobs=1)
    assert checked, checked.message
    assert checked.verdict == result.verdict
    return result


def starts_in(cell):
    """The centre and the corners, these moved just inside since a box's ends are rounded."""
    sides = [tuple(map(real, side)) for side in cell["box"].values()]
    nudges = [min((b - a) / 4, 1e-15 * max(abs(a), abs(b))) for a, b in sides]
    inner = [(a + nudge, b - nudge) for (a, b), nudge in zip(sides, nudges, strict=True)]
    return [[(a + b) / 2 for a, b in sides], *itertools.product(*inner)]


def assert_encloses(result, truth, name="r", *, excess, kind="bounds"):
    """Each cell's bound contains truth(*start), and is at most `excess` wider each way."""
    proved = _entries(tabulate(result.problem, result._contents))
    # A row that was split off a cut cell has that cell's bounds, which are wider than it needs.
    split_off = [row for row in result.summary["cells"] if row not in proved]
    for cell, spare in [
        *itertools.product(proved, [excess]),
        *itertools.product(split_off[::20], [mp.inf]),
    ]:
        low, high = cell[kind][name]
        values = [truth(*start) for start in starts_in(cell)]
        assert low is not None and high is not None, cell
        assert min(values) - spare <= low <= min(values), (cell, float(min(values)))
        assert max(values) <= high <= max(values) + spare, (cell, float(max(values)))


def assert_verdicts(result, is_safe):
    for cell in result.summary["cells"]:
        if cell["verdict"] != "undecided":
            safe = {bool(is_safe(*start)) for start in starts_in(cell)}
            assert safe == {cell["verdict"] == "safe"}, cell
    if result.counterexample is not None:
        assert not is_safe(*map(real, result.counterexample.values()))


def reasons(result):
    return " ".join(cell.get("reason", "") for cell in result.summary["cells"])


def note(message):
    """A reason as formats 1 and 2 have it."""
    return Failure(Cause.UNKNOWN, message)
