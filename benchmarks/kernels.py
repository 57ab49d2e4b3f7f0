"""The speed of a network's rigorous Taylor expansion, against daceypy and against DGEMM.

What is timed is `Tape.evaluate` on dense input polynomials: the value, the Jacobian at order
SLOPE_ORDER and a bound on the remainder, through adjoints. daceypy computes the value alone, with
no bound. Times are CPU times on one thread, and the best of several runs.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from daceypy import DA  # type: ignore[import-untyped]
from daceypy import array as da_array
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import rigor
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.space import Space, space
from rigor.model import graph
from rigor.model.network import apply_network
from rigor.proof.backends import backend_for
from rigor.proof.compiler import compile_tape

EXAMPLES = Path(rigor.__file__).parent / "examples"
SLOPE_ORDER = 4
Floats = NDArray[np.float64]
# Network: order, variables, a state on a trajectory, and the size of the polynomials about it.
# The orders give 560 and 715 monomials, which are typical of the whole boxes' steps.
CASES: dict[str, tuple[int, int, list[float], list[float]]] = {
    "cw_a": (13, 3, [500, -500, 1, -1], [1, 1, 1e-3, 1e-3]),
    "em_a": (9, 4, [-0.8755, -0.4923, 0, 0.4739, -0.8755, 0, 1], [1e-4] * 7),
}


def best_time(run: Callable[[], object], seconds: float = 1) -> float:
    """The fastest of at least five runs, and of as many as fit in that time."""
    times: list[float] = []
    while len(times) < 5 or sum(times) < seconds:
        start = time.thread_time()
        run()
        times.append(time.thread_time() - start)
    return min(times)


def dgemm_rate(size: int = 768) -> float:
    a, b, out = np.random.default_rng(0).random((3, size, size))
    return 2 * size**3 / best_time(lambda: np.matmul(a, b, out=out))


def layers_of(network: graph.Node, inputs: list[graph.Node]) -> list[tuple[Floats, Floats]]:
    """(weights, biases) of each affine map. A sine follows every one but the last."""
    layers = []
    for node in graph.ordered([network]):
        if node.offset is not None:
            parts = dict(zip(node.args, node.matrices, strict=True))
            blocks = [parts[x] for x in inputs] if inputs[0] in parts else node.matrices
            weights = np.hstack([np.array(block.tolist(), float) for block in blocks])
            layers.append((weights, np.array(node.offset.entries(), float)))
    return layers


def needed_flops(layers: list[tuple[Floats, Floats]], order: int, variables: int) -> dict[str, int]:
    """Two for each multiply-add in the matrix products and truncated polynomial products.

    Work on error bounds, copies and the constant terms' sines is not counted.
    """

    def terms(order: int) -> int:
        return math.comb(order + variables, order)

    def pairs(order: int) -> int:
        return math.comb(order + 2 * variables, order)

    weights = sum(matrix.size for matrix, _ in layers)
    first, last = layers[0][0], layers[-1][0]
    neurons = sum(len(biases) for _, biases in layers[:-1])
    inputs, outputs = first.shape[1], last.shape[0]
    value = weights * terms(order) + 2 * neurons * (pairs(order) - terms(order))
    # The first layer's tangent and the last one's adjoint are constant, so they cost far less.
    low, product = terms(SLOPE_ORDER), pairs(SLOPE_ORDER)
    tangent = (weights - first.size) * low + (neurons - len(first)) * product + len(first) * low
    adjoint = (weights - first.size - last.size) * low
    adjoint += (neurons - last.shape[1]) * product + last.shape[1] * low
    return {"value": 2 * value, "all": 2 * (value + inputs * tangent + outputs * adjoint)}


def daceypy_run(
    layers: list[tuple[Floats, Floats]], monomials: Space, coefficients: Floats
) -> Callable[[], Any]:
    DA.init(monomials.order, len(monomials.weights))
    state = [DA(0.0) for _ in coefficients.T]
    for polynomial, column in zip(state, coefficients.T, strict=True):
        for exponents, coefficient in zip(monomials.exponents.tolist(), column, strict=True):
            polynomial.setCoefficient(exponents, coefficient)

    def run() -> Any:
        values = da_array(state)
        for weights, biases in layers[:-1]:
            values = da_array(weights @ values + biases).sin()
        return layers[-1][0] @ values + layers[-1][1]

    return run


def measure_network(name: str, peak: float) -> dict[str, Any]:
    order, variables, centre, sizes = CASES[name]
    monomials, slopes = (space((1,) * variables, p) for p in (order, SLOPE_ORDER))
    coefficients = np.random.default_rng(0).uniform(-1, 1, (monomials.size, len(centre)))
    coefficients *= np.outer(0.1 ** (monomials.degrees - 1.0), sizes)
    coefficients[0] = centre
    box = 1e-6 * np.array(sizes)
    names = [f"x{i}" for i in range(len(centre))]
    inputs = [graph.variable(name) for name in names]
    network = apply_network((EXAMPLES / f"{name}.onnx").read_bytes(), inputs)
    layers = layers_of(network, inputs)
    flops = needed_flops(layers, order, variables)
    peer = daceypy_run(layers, monomials, coefficients)
    outputs = peer()
    expected = [[p.getCoefficient(row) for p in outputs] for row in monomials.exponents.tolist()]
    result: dict[str, Any] = {"order": order, "variables": variables, "flops": flops}
    result["daceypy_seconds"] = best_time(peer)

    def measure_arithmetic(arithmetic: str) -> dict[str, float]:
        backend = backend_for(arithmetic)
        tape = compile_tape([network], names, [], backend)
        state = from_floats(backend, monomials, coefficients)
        given = from_floats(backend, monomials, np.zeros((monomials.size, 0)))
        value, _, remainder = tape.evaluate(state, given, slopes, box)
        if not (np.allclose(value.floats(), expected, atol=1e-10) and np.isfinite(remainder).all()):
            raise RuntimeError(f"{name} in {arithmetic} disagrees with daceypy, or has no bound")
        seconds = best_time(lambda: tape.evaluate(state, given, slopes, box))
        return {
            "seconds": seconds,
            "remainder": float(remainder.max()),
            "speedup_over_daceypy": result["daceypy_seconds"] / seconds,
            "flops_per_second": flops["all"] / seconds,
            "share_of_dgemm": flops["all"] / seconds / peak,
        }

    return result | {kind: measure_arithmetic(kind) for kind in ("binary64", "arb")}


def measure() -> dict[str, Any]:
    with threadpool_limits(1):
        peak = dgemm_rate()
        networks = {name: measure_network(name, peak) for name in CASES}
    instructions = backend_for().instructions
    return {"instructions": instructions, "dgemm_flops_per_second": peak, "networks": networks}


def main() -> None:
    results = measure()
    peak = results["dgemm_flops_per_second"]
    print(f"DGEMM: {peak / 1e9:.1f} GFLOP/s; kernels: {results['instructions']}")
    for name, case in results["networks"].items():
        print(
            f"{name}, order {case['order']} in {case['variables']} variables: "
            f"{case['flops']['all'] / 1e6:.2f} MFLOP, {case['flops']['value'] / 1e6:.2f} of them "
            f"for the value; daceypy {case['daceypy_seconds'] * 1e3:.2f} ms"
        )
        for arithmetic in ("binary64", "arb"):
            row = case[arithmetic]
            print(
                f"  {arithmetic:8} {row['seconds'] * 1e3:8.3f} ms, "
                f"{row['speedup_over_daceypy']:.3g} times daceypy's speed, "
                f"{row['flops_per_second'] / 1e9:.3g} GFLOP/s, "
                f"{row['share_of_dgemm']:.2%} of DGEMM, remainder {row['remainder']:.1e}"
            )


if __name__ == "__main__":
    main()
