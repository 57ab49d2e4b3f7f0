"""Holds binary32 runtimes against rigor's bound on their rounding, and says how loose it is.

    python benchmarks/rounding.py PROBLEM.toml ... [--inputs 10000]
    python benchmarks/rounding.py --activations

A problem's network is run by onnxruntime at inputs from the problem's own trajectories. The output
is a Markdown table, and the exit status is 1 if any result lies outside its bound.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper
from scipy import special

from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.loading.problems import load_problem
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.network import apply_network
from rigor.model.onnx import activation_errors as stated
from rigor.model.problem import TIME, Problem
from rigor.simulation.floats import FloatEvaluator, to_floats
from rigor.simulation.simulate import sample_starts

TRAJECTORIES, STEPS = 100, 2000


def _slope(node: Node, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    slopes = {
        "atan": lambda: 1 / (1 + x * x),
        "cos": lambda: -np.sin(x),
        "erf": lambda: 2 / math.sqrt(math.pi) * np.exp(-x * x),
        "exp": lambda: y,
        "log": lambda: 1 / x,
        "reciprocal": lambda: -y * y,
        "relu": lambda: x >= 0,
        "sin": lambda: np.cos(x),
        "softplus": lambda: special.expit(x),
        "tanh": lambda: 1 - y * y,
    }
    return slopes[node.kind.name]()


def _forward(node: Node, args: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The value of a node that acts entry by entry, and its derivative by each argument."""
    if node.kind is kinds.PRODUCT:
        return args[0] * args[1], [args[1], args[0]]
    if node.kind is kinds.MAX:
        return np.maximum(*args), [args[0] >= args[1], args[0] < args[1]]
    if node.kind is kinds.POWER:
        return args[0] ** args[1], [args[1] * args[0] ** (args[1] - 1)]
    value = FUNCTIONS[node.kind.name].floats(args[0])
    return value, [_slope(node, args[0], value)]


@np.errstate(all="ignore")
def value_and_bound(root: Node, names: Sequence[str], points: np.ndarray):
    """The value with no slack, and to first order the most that the slack can add to it.

    That is the sum of each allowance times the magnitude of its adjoint. Points are columns.
    """
    nodes, values, slopes, allowances = graph.ordered([root]), {}, {}, {}
    zeros = np.zeros(points.shape[1])
    for node in nodes:
        args = [values[arg] for arg in node.args]
        if node.kind is kinds.VARIABLE:
            values[node] = points[names.index(node.name)][None]
        elif node.kind is kinds.PI:
            values[node] = zeros[None] + math.pi
        elif node.offset is not None:
            slopes[node] = list(map(to_floats, node.matrices))
            values[node] = sum(map(np.matmul, slopes[node], args), to_floats(node.offset) + zeros)
        elif node.allowance is not None:
            shares, least = map(to_floats, node.allowance.shares), to_floats(node.allowance.least)
            allowances[node] = sum(map(np.matmul, shares, map(abs, args)), least + zeros)
            values[node] = np.zeros_like(allowances[node])
        else:
            values[node], slopes[node] = _forward(node, args)
    bound = np.zeros_like(values[root])
    for row, seed in enumerate(np.eye(root.width)):
        adjoints = {root: seed[:, None] + zeros}
        for node in (node for node in reversed(nodes) if node in adjoints):
            if node in allowances:
                bound[row] += (abs(adjoints[node]) * allowances[node]).sum(axis=0)
            for arg, slope in zip(node.args, slopes.get(node, ()), strict=False):
                part = slope * adjoints[node] if node.offset is None else slope.T @ adjoints[node]
                adjoints[arg] = adjoints.get(arg, 0) + part
    return values[root], bound


def session_for(model: onnx.ModelProto, optimised: bool = True) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    if not optimised:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


def errors_and_bounds(model: onnx.ModelProto, points: np.ndarray, optimised: bool = True):
    """onnxruntime's error, rigor's bound on it, and the real value. Points are columns."""
    session, names = session_for(model, optimised), [f"x{i}" for i in range(len(points))]
    (port,) = session.get_inputs()
    shape = [length if isinstance(length, int) else 1 for length in port.shape]
    feeds = ({port.name: x.astype(np.float32).reshape(shape)} for x in points.T)
    computed = np.array([session.run(None, feed)[0].ravel() for feed in feeds]).T
    node = apply_network(model.SerializeToString(), list(map(graph.variable, names)), rounding={})
    value, bound = value_and_bound(node, names, points)
    # The value itself is only good to binary64, which shows where a Clip leaves no error.
    return np.maximum(abs(computed - value) - 1e-14, 0), bound, value


def flown_inputs(problem: Problem, count: int) -> np.ndarray:
    """What the network is given along trajectories from random starts, as columns.

    Euler's method will do, as the inputs need only be typical. Disturbances are 0.
    """
    axes, states = [axis.name for axis in problem.domain], list(problem.initial)
    starts = sample_starts(problem, TRAJECTORIES, 0).T
    fixed = dict(zip(axes, starts, strict=True)) | {
        d.name: 0 * starts[0] for d in problem.disturbances
    }
    others = [name for name in fixed if name not in states]
    names = [*states, TIME, *others]
    given, control = FloatEvaluator(problem.inputs, names), FloatEvaluator([problem.control], names)
    rates = FloatEvaluator(
        [problem.dynamics[state] for state in states], [*names, *problem.outputs]
    )
    x, step = (
        FloatEvaluator(list(problem.initial.values()), axes)(starts),
        approximate(problem.horizon) / STEPS,
    )
    inputs = []
    for i in range(STEPS):
        point = np.vstack([x, np.full(TRAJECTORIES, i * step), *(fixed[name] for name in others)])
        inputs.append(given(point))
        x = x + step * rates(np.vstack([point, control(point)]))
    return np.random.default_rng(0).choice(np.hstack(inputs), count, replace=False, axis=1)


def measure_networks(problems: Sequence[Path], count: int) -> bool:
    print("| network | outside | bound, median | bound, largest | bound / error, median | least |")
    print("| --- | --- | --- | --- | --- | --- |")
    outside = 0
    for path in problems:
        problem = load_problem(path)
        model = onnx.load_from_string(problem.source.network)
        error, bound, value = errors_and_bounds(model, flown_inputs(problem, count))
        # Where a Clip holds the output, there is no error and no bound.
        ratio, share = bound[error > 0] / error[error > 0], bound[bound > 0] / abs(value).max()
        outside += (misses := int((~(error <= bound)).sum()))
        print(
            f"| `{path.stem}` | {misses} | {np.median(share):.1e} | {share.max():.1e} "
            f"| {np.median(ratio):.0f} | {ratio.min():.1f} |"
        )
    return outside == 0


_SELU = float(np.float32(1.6732632423543772)), float(np.float32(1.0507009873554805))
# By operator: the function in binary64, and its name in PyTorch.
ACTIVATIONS = {
    "Atan": (np.arctan, "atan"),
    "Cos": (np.cos, "cos"),
    "Elu": (lambda x: np.where(x > 0, x, np.expm1(x)), "elu"),
    "Erf": (special.erf, "erf"),
    "Exp": (np.exp, "exp"),
    "Gelu": (lambda x: x * special.ndtr(x), "gelu"),
    "Log": (np.log, "log"),
    "Pow": (lambda x: x**2.5, "pow"),
    "Selu": (lambda x: _SELU[1] * np.where(x > 0, x, _SELU[0] * np.expm1(x)), "selu"),
    "Sigmoid": (special.expit, "sigmoid"),
    "Sin": (np.sin, "sin"),
    "Softplus": (lambda x: np.logaddexp(0, x), "softplus"),
    "Softsign": (lambda x: x / (1 + abs(x)), "softsign"),
    "Sqrt": (np.sqrt, "sqrt"),
    "Swish": (lambda x: x * special.expit(x), "silu"),
    "Tan": (np.tan, "tan"),
    "Tanh": (np.tanh, "tanh"),
}


def arguments(count: int) -> np.ndarray:
    """Half where activations bend, and half of every size."""
    rng = np.random.default_rng(0)
    anywhere = rng.choice([-1, 1], count // 2) * 10 ** rng.uniform(-37, 30, count // 2)
    return np.concatenate([rng.normal(0, 6, count // 2), anywhere]).astype(np.float32)


def by_onnxruntime(operator: str, x: np.ndarray) -> np.ndarray:
    x_port, y_port = (helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in "xy")
    more = [helper.make_tensor("p", TensorProto.FLOAT, [], [2.5])] if operator == "Pow" else []
    node = helper.make_node(operator, ["x", *(tensor.name for tensor in more)], ["y"])
    body = helper.make_graph([node], operator, [x_port], [y_port], more)
    opset = helper.make_opsetid("", 24 if operator == "Swish" else 20)
    model = helper.make_model(body, opset_imports=[opset], ir_version=10)
    return session_for(model).run(None, {"x": x})[0]


def by_pytorch(operator: str, x: np.ndarray) -> np.ndarray:
    import torch

    name = ACTIVATIONS[operator][1]
    function = getattr(torch, name, None) or getattr(torch.nn.functional, name)
    return function(torch.from_numpy(x), *([2.5] if operator == "Pow" else [])).numpy()


@np.errstate(all="ignore")
def largest_error(operator: str, x: np.ndarray, computed: np.ndarray) -> float:
    """In the measure of the operator's stated error, less what underflow may take."""
    y = ACTIVATIONS[operator][0](x.astype(float))
    measure = {
        stated.ONE: 1,
        stated.RESULT: abs(y),
        stated.ONE_PLUS_RESULT: 1 + abs(y),
        stated.ARGUMENT: abs(x),
        stated.DEPTH_PLUS_RESULT: abs(y) + (math.prod(_SELU) if operator == "Selu" else 1),
    }[stated.DEFAULTS[operator].times]
    excess = abs(computed - y) - 2.0**-126
    return float((excess / measure)[(abs(y) < 2.0**127) & ~(excess <= 0)].max())


def measure_activations(count: int) -> bool:
    print("| operator | times | default | onnxruntime | PyTorch |\n| --- | --- | --- | --- | --- |")
    x, within = arguments(count), True
    for operator, (size, times) in stated.DEFAULTS.items():
        found = [
            largest_error(operator, x, run(operator, x)) for run in (by_onnxruntime, by_pytorch)
        ]
        within &= all(error <= size for error in found)
        times = times.replace("|", "\\|")
        print(f"| `{operator}` | {times} | {float(size):.1e} | {found[0]:.1e} | {found[1]:.1e} |")
    return within


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", type=Path)
    parser.add_argument("--inputs", type=int, default=10_000)
    parser.add_argument("--activations", action="store_true", help="at 10 million arguments each")
    options = parser.parse_args()
    if options.activations:
        sys.exit(not measure_activations(10_000_000))
    sys.exit(not measure_networks(options.problems, options.inputs))


if __name__ == "__main__":
    main()
