"""Holds rigor's reading of random ONNX graphs against ONNX's reference evaluator.

    python campaigns/random_networks.py --cases 5000

Case N is always the same graph, and the cases take the accepted opsets in turn. Where onnxruntime
can run one, its binary32 result must also lie within the rounding bound. The exit status is 1 on
any fault.
"""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from rigor.errors import InputError
from rigor.model import graph
from rigor.model.network import apply_network
from rigor.model.onnx.versions import OLDEST_OPSET, VERSIONS
from rigor.simulation.floats import FloatEvaluator

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from rounding import errors_and_bounds, session_for

OPSETS = range(OLDEST_OPSET, max(map(max, VERSIONS.values())) + 1)
POINTS, MOST_ENTRIES = 6, 48
PLAIN = "Abs Atan Cos Erf Exp Identity Neg Relu Sigmoid Sin Softplus Softsign Tanh"


class Builder:
    """Grows a graph, and runs each node as it comes to learn its shape."""

    def __init__(self, seed: int) -> None:
        self.rng, self.opset = np.random.default_rng(seed), OPSETS[seed % len(OPSETS)]
        shape = self.pick([(1, 3), (1, 4), (4,), (2, 3), (1, 1), (1, 2, 3), (2, 2, 2), (3, 1)])
        self.arrays = {"x": self.rng.uniform(-2, 2, shape)}
        self.nodes, self.weights, self.signals = [], [], ["x"]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def has(self, operator: str) -> bool:
        return VERSIONS[operator][0] <= self.opset

    def constant(self, values) -> str:
        name, array = f"w{len(self.weights)}", np.asarray(values)
        self.arrays[name] = (
            array.astype(np.float32).astype(float) if array.dtype.kind == "f" else array
        )
        self.weights.append(name)
        return name

    def random(self, *shape: int) -> str:
        """Some entries are 0 or powers of two, which round differently."""
        special = self.rng.choice([0, 0.25, -1, 1, 4], shape)
        usual = self.rng.normal(size=shape)
        return self.constant(np.where(self.rng.random(shape) < 0.2, special, usual))

    def node(self, operator: str, *inputs: str, outputs: int = 1, **attributes) -> str:
        names = [f"t{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, inputs, names, **attributes))
        model = self.model(np.float64, self.nodes[-1:], names[0])
        results = ReferenceEvaluator(model).run(names, self.arrays)
        self.arrays.update(zip(names, map(np.asarray, results), strict=True))
        return self.pick(names)

    def indexed(self, operator: str, x: str, since: int, lists: dict, **attributes) -> str:
        """With lists of integers that are attributes before an opset, and inputs from it on."""
        if self.opset < since:
            return self.node(operator, x, **lists, **attributes)
        return self.node(operator, x, *map(self.constant, lists.values()), **attributes)

    def axis(self, rank: int) -> int:
        return int(self.rng.integers(-rank if self.opset >= 11 else 0, rank))

    def model(self, dtype, nodes=None, output=None) -> onnx.ModelProto:
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        arrays = {name: self.arrays[name] for name in (self.weights if nodes is None else ())}
        weights = [
            numpy_helper.from_array(a.astype(dtype) if a.dtype.kind == "f" else a, name)
            for name, a in arrays.items()
        ]
        x = helper.make_tensor_value_info("x", kind, self.arrays["x"].shape)
        y = helper.make_tensor_value_info(output or self.signals[-1], kind, None)
        body = helper.make_graph(nodes or self.nodes, "random", [x], [y], weights)
        opsets = [helper.make_opsetid("", self.opset)]
        return helper.make_model(body, opset_imports=opsets, ir_version=10)

    def grow(self) -> None:
        x = self.signals[-1] if self.rng.random() < 0.85 else self.pick(self.signals)
        y = self.pick(MAKERS)(self, x, self.arrays[x].shape)
        if y and 0 < self.arrays[y].size <= MOST_ENTRIES and 0 < self.arrays[y].ndim <= 4:
            self.signals += [y] if (abs(self.arrays[y]) < 100).all() else []

    def partner(self, shape: tuple[int, ...]) -> str:
        """A signal or a constant that broadcasts with this shape."""
        alike = [name for name in self.signals if self.arrays[name].shape == shape]
        if alike and self.rng.random() < 0.4:
            return self.pick(alike)
        if self.opset < 8:
            return self.random(*shape)
        lengths = [self.pick([n, n, 1]) for n in shape]
        return self.random(*lengths[self.rng.integers(len(shape) + 1) :])

    def positive(self, x: str) -> str:
        return self.node("Add", self.node("Mul", x, x), self.constant(self.arrays[x] * 0 + 0.3))


def plain(b: Builder, x: str, shape):
    return b.has(operator := b.pick(PLAIN.split())) and b.node(operator, x)


def with_attributes(b: Builder, x: str, shape):
    alpha, gamma = b.rng.uniform(0.1, 2, 2)
    operator, attributes = b.pick(
        [
            *((name, {"alpha": alpha}) for name in ("Elu", "LeakyRelu", "Swish")),
            ("Selu", {"alpha": alpha, "gamma": gamma}),
            ("Gelu", {"approximate": "tanh"}),
        ]
    )
    return b.has(operator) and b.node(operator, x, **b.pick([attributes, {}]))


def restricted(b: Builder, x: str, shape):
    """Operators whose arguments are kept away from their poles."""
    operator = b.pick(["Log", "Sqrt", "Reciprocal", "Div", "Pow", "Tan"])
    if operator == "Tan":
        return b.has("Tan") and b.node("Tan", b.node("Sin", x))
    if operator == "Pow":
        return b.opset > 6 and b.node("Pow", b.positive(x), b.constant(b.pick([2.0, -1.0, 0.75])))
    if operator == "Div":
        divisor = b.pick([b.positive(x), b.constant(b.rng.uniform(0.3, 3, shape))])
        return b.node("Div", b.partner(shape), divisor)
    return b.node(operator, b.positive(x))


def binary(b: Builder, x: str, shape):
    operator = b.pick(["Add", "Sub", "Mul"] * 2 + ["Max", "Min", "PRelu"])
    if operator == "PRelu":
        return b.node(operator, x, b.partner(shape) if b.opset > 6 else b.random(1))
    count = b.pick([1, 2]) if operator in ("Max", "Min") else 1
    operands = [x, *(b.partner(shape) for _ in range(count))]
    return b.node(operator, *b.rng.permutation(operands))


def clip(b: Builder, x: str, shape):
    low, high = b.pick([-0.7, 0.0, -3e38, -math.inf, -2000.0]), b.pick([0.9, 6.0, 3e38, math.inf])
    limits = b.pick([{"min": low}, {"max": high}, {"min": low, "max": high}])
    if b.opset < 11:
        return b.node("Clip", x, **limits)
    return b.node(
        "Clip", x, *(b.constant(limits[k]) if k in limits else "" for k in ("min", "max"))
    )


def threshold(b: Builder, x: str, shape):
    if not b.has("Where"):
        return None
    beta = b.constant(b.pick([1.0, 30.0, 12.5]))
    scaled = b.node("Mul", x, beta)
    below = b.node("Div", b.node("Softplus", scaled), beta)
    return b.node("Where", b.node("Greater", scaled, b.constant(20.0)), x, below)


def matmul(b: Builder, x: str, shape):
    width = b.pick([1, 3, 8])
    if len(shape) == 1 and b.rng.random() < 0.5:
        return b.node("MatMul", b.random(width, *shape), x)
    y = b.node("MatMul", x, b.random(shape[-1], width))
    return b.pick([y, b.node("Add", y, b.partner(b.arrays[y].shape))])


def gemm(b: Builder, x: str, shape):
    if len(shape) != 2 and b.opset < 29:
        return b.node("Flatten", x, axis=b.axis(len(shape)))
    width, turn_a, turn_b = b.pick([1, 3, 8]), b.pick([0, 0, 1]), b.pick([0, 1])
    turned = (*shape[:-2], *shape[-2:][::-1]) if turn_a else shape
    weights = b.random(*(turned[-1], width)[:: -1 if turn_b else 1])
    bias = [b.partner((*turned[:-1], width))] if b.opset < 11 or b.rng.random() < 0.7 else []
    factors = b.pick([{}, {}, {"alpha": 0.3}, {"alpha": -2.0, "beta": 1.7}])
    return b.node("Gemm", x, weights, *bias, transA=turn_a, transB=turn_b, **factors)


def conv(b: Builder, x: str, shape):
    image = b.node("Reshape", x, b.constant([1, *[1] * (3 - len(shape)), *shape]))
    return b.node("Conv", image, b.random(3, *b.arrays[image].shape[1:]), b.random(3))


def reduction(b: Builder, x: str, shape):
    operator, keep = b.pick(["ReduceSum", "ReduceMean", "ReduceL2"]), b.pick([0, 1])
    axes = b.pick([{}, {"axes": [b.axis(len(shape))]}, {"axes": [len(shape) - 1]}])
    return b.indexed(operator, x, 13 if operator == "ReduceSum" else 18, axes, keepdims=keep)


def batch_normalization(b: Builder, x: str, shape):
    # The evaluator always trains in opsets 7 and 8, and until 14 it does unless momentum is 1.
    if len(shape) < 2 or b.opset in (7, 8):
        return None
    parameters = [b.random(shape[1]) for _ in range(3)] + [b.constant(b.rng.random(shape[1]))]
    mode = {"is_test": 1} if b.opset == 6 else {"momentum": 1.0}
    return b.node("BatchNormalization", x, *parameters, epsilon=b.pick([1e-5, 0.1]), **mode)


def layer_normalization(b: Builder, x: str, shape):
    axis = b.axis(len(shape))
    if not b.has("LayerNormalization") or math.prod(shape[axis:]) < 3:
        return None
    parameters = [b.random(*shape[axis:]) for _ in range(b.pick([1, 2]))]
    return b.node("LayerNormalization", x, *parameters, axis=axis, epsilon=b.pick([1e-3, 0.1]))


def layout(b: Builder, x: str, shape):
    axis = b.axis(len(shape))
    length, operator = shape[axis], b.pick(["Concat", "Gather", "Slice", "Transpose", "Squeeze"])
    if operator == "Concat":
        other = b.pick([b.random(*shape), b.node("Tanh", x)])
        return b.node("Concat", *b.rng.permutation([x, other]), axis=axis)
    if operator == "Gather":
        return b.node("Gather", x, b.constant(b.rng.integers(length, size=3)), axis=axis)
    if operator == "Slice":
        lists = {"starts": [b.pick([0, -1, 1])], "ends": [b.pick([-1, 2, 99])], "axes": [axis]}
        return b.indexed("Slice", x, 10, lists)
    if operator == "Transpose":
        return b.node("Transpose", x, perm=b.rng.permutation(len(shape)).tolist())
    return b.indexed("Squeeze" if length == 1 else "Unsqueeze", x, 13, {"axes": [axis]})


def split(b: Builder, x: str, shape):
    axis = b.axis(len(shape))
    if (length := shape[axis]) < 2:
        return None
    if b.rng.random() < 0.5 and (b.opset >= 18 or length % 2 == 0):
        count = {"num_outputs": 2} if b.opset >= 18 else {}
        return b.node("Split", x, outputs=2, axis=axis, **count)
    return b.indexed("Split", x, 13, {"split": [1, length - 1]}, outputs=2, axis=axis)


def computed_shape(b: Builder, x: str, shape):
    """As PyTorch expands a tensor, with some more arithmetic on its shape."""
    if not b.has("Mod"):
        return None
    doubled = b.node("Mul", b.node("Shape", x), b.constant(-2))
    same = b.node("Div", b.node("Sub", doubled, b.constant(1)), b.constant(-2))
    wanted = b.node("Concat", b.constant([2]), b.node("Mod", same, b.constant(97)), axis=0)
    one = numpy_helper.from_array(np.array([1]))
    ones = b.node("ConstantOfShape", b.node("Shape", wanted), value=one)
    kept = b.node("Equal", wanted, b.node("Add", ones, b.constant(2)))
    return b.node("Expand", x, b.node("Where", kept, ones, wanted))


MAKERS = (
    *(plain, plain, plain, with_attributes, restricted, binary, binary, clip, threshold, matmul),
    *(gemm, gemm, conv, reduction, batch_normalization, layer_normalization, layout, layout, split),
    computed_shape,
)


def draw(seed: int) -> Builder:
    builder = Builder(seed)
    wanted = builder.rng.integers(2, 9)
    while len(builder.signals) < wanted:
        builder.grow()
    return builder


def can_run(model: onnx.ModelProto) -> bool:
    try:
        session_for(model, optimised=False)
    except Exception:  # Its errors share no base class. It lacks the oldest and newest opsets.
        return False
    return True


def run_case(seed: int) -> str:
    """The outcome, which begins with FAULT if it is one."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        builder = draw(seed)
        model, start = builder.model(np.float64), builder.arrays["x"]
        points = start.reshape(-1, 1) + builder.rng.normal(0, 0.05, (start.size, POINTS))
        reference, names = ReferenceEvaluator(model), [f"x{i}" for i in range(start.size)]
        runs = (reference.run(None, {"x": x.reshape(start.shape)})[0] for x in points.T)
        expected = np.array([y.ravel() for y in runs]).T
    try:
        node = apply_network(model.SerializeToString(), list(map(graph.variable, names)))
        found = FloatEvaluator([node], names)(points)
        # The evaluator works in binary32 for these, and a threshold's jump is left to its slack.
        coarse = {"Erf", "Gelu", "LayerNormalization", "Where"} & {n.op_type for n in builder.nodes}
        tolerance = 1e-4 if coarse else 1e-9
        if found.shape != expected.shape or not np.allclose(found, expected, tolerance, tolerance):
            return "FAULT: it differs from the reference evaluator"
        if not can_run(single := builder.model(np.float32)):
            return "agrees"
        error, bound, value = errors_and_bounds(single, points, optimised=False)
    except InputError as refusal:
        return f"FAULT: refused: {refusal}"
    if not np.allclose(value, found, 1e-9, 1e-9):
        return "FAULT: with no slack, the rounded graph is not the real one"
    # The bound is taken to first order only.
    if (error > bound * 1.001).any():
        return "FAULT: onnxruntime is outside the rounding bound"
    return "agrees, and onnxruntime is within the rounding bound"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    counts = Counter()
    for seed in range(options.first, options.first + options.cases):
        counts[outcome := run_case(seed)] += 1
        if outcome.startswith("FAULT"):
            print(f"case {seed}: {outcome}", flush=True)
    for outcome, count in counts.most_common():
        print(f"{count:6} {outcome}")
    sys.exit(any(outcome.startswith("FAULT") for outcome in counts))


if __name__ == "__main__":
    main()
