"""Holds a tape's evaluation against its expressions, computed at high precision."""

import itertools

import numpy as np
from flint import fmpq, fmpq_mat
from kernel_support import corners, model_of, mp, points, polynomials, real

from rigor.kernels.rigorous.space import space
from rigor.model import graph, kinds
from rigor.proof.compiler import compile_tape

X, Y, G = (graph.variable(name) for name in "xyg")
ORACLES = {
    **{name: getattr(mp, name) for name in ("sin", "cos", "atan", "exp", "log", "tanh", "erf")},
    **{name: getattr(mp, name) for name in ("sinh", "cosh", "asin", "acos")},
    "softplus": lambda u: mp.log(1 + mp.exp(u)),
    "relu": lambda u: max(u, 0),
    "max": max,
    "reciprocal": lambda u: 1 / u,
    "power": lambda u, exponent: u**exponent,
    "product": lambda a, b: a * b,
}


def matrix(rows):
    """Of floats, exactly."""
    return fmpq_mat([[fmpq(*float(entry).as_integer_ratio()) for entry in row] for row in rows])


def dense(rows, node, offsets=None):
    offsets = np.zeros(len(rows)) if offsets is None else offsets
    return graph.affine([(matrix(rows), node)], matrix([[offset] for offset in offsets]))


def noise(least=1.0, *shares):
    """An unknown scalar of at most `least`, plus factor |node| for each such pair."""
    return graph.slack([(matrix([[factor]]), node) for factor, node in shares], matrix([[least]]))


def network(rng, activation, widths=(5, 7, 3, 2)):
    def random_matrix(rows, columns):
        entries = rng.integers(-90, 91, rows * columns).tolist()
        return fmpq_mat(rows, columns, [fmpq(entry, 100) for entry in entries])

    layer = graph.stack([X, Y, G])
    for i, width in enumerate(widths):
        layer = graph.apply(activation, layer) if i else layer
        layer = graph.affine([(random_matrix(width, layer.width), layer)], random_matrix(width, 1))
    return layer


def interpolated(table, x, y=None):
    """Along one argument and then the other, without the table's own polynomials."""

    def along(points, values, u):
        points = list(map(real, points))
        u = u if table.outside == "extend" else min(max(u, points[0]), points[-1])
        k = min(max(sum(point <= u for point in points), 1), len(points) - 1)
        share = (u - points[k - 1]) / (points[k] - points[k - 1])
        return values[k - 1] + share * (values[k] - values[k - 1])

    rows = [list(map(real, row)) for row in table.values]
    return along(
        table.points[0], [r[0] if y is None else along(table.points[1], r, y) for r in rows], x
    )


def oracle(outputs):
    """A function from the variables' values, and each unknown's sign, to the outputs' values."""

    def entries(*matrices):
        return [
            [[mp.mpf(int(c.p)) / int(c.q) for c in row] for row in m.tolist()] for m in matrices
        ]

    nodes = graph.ordered(outputs)
    maps = {n: entries(n.offset, *n.matrices) for n in nodes if n.offset is not None}
    maps |= {n: entries(n.allowance.least, *n.allowance.shares) for n in nodes if n.allowance}

    def at(variables, signs=()):
        values, signs = {}, iter(signs)
        for node in nodes:
            args = [values[arg] for arg in node.args]
            if node.kind in (kinds.VARIABLE, kinds.PI):
                values[node] = [variables[node.name] if node.name else +mp.pi]
            elif node in maps:
                args = [list(map(abs, arg)) for arg in args] if node.allowance else args
                parts = list(zip(maps[node], [[1], *args], strict=True))
                sums = [sum(mp.fdot(m[i], v) for m, v in parts) for i in range(node.width)]
                values[node] = [next(signs) * x for x in sums] if node.allowance else sums
            elif node.kind.table:
                values[node] = [interpolated(node.kind.table, *(arg[0] for arg in args))]
            else:
                values[node] = list(map(ORACLES[node.kind.name], *args))
        return [value for node in outputs for value in values[node]]

    return at


def residuals(outputs, names, state, given, value, jacobian, errors):
    """output - value - e jacobian, at the corners and inside, for each e and each extreme noise."""
    truth = oracle(outputs)
    unknowns = sum(node.width for node in graph.ordered(outputs) if node.allowance)
    views = [polynomials(model) for model in (state, given, value, jacobian)]
    shifts = {-given.errors()[0], given.errors()[0]}
    for point in points(np.random.default_rng(0), len(state.space.weights)):
        centre, (g,), polynomial, slopes = ([real(v) for v in view(point)] for view in views)
        slopes = np.reshape(slopes, (len(names), -1))
        for e, shift, signs in itertools.product(errors, shifts, corners(unknowns)):
            variables = dict(zip(names, np.add(centre, e), strict=True)) | {"g": g + shift}
            yield np.array(truth(variables, signs)) - polynomial - np.dot(e, slopes)


def attained(outputs, names, state, given, result, box, errors=None):
    """Asserts containment at the corners and inside, and returns the largest share of the bound."""
    value, jacobian, remainder = result
    assert np.isfinite(remainder).all()
    if errors is None:
        errors = {tuple(signs * np.array(box)) for signs in [*corners(len(names)), 0]}
    gaps = residuals(outputs, names, state, given, value, jacobian, errors)
    worst = max(max(abs(gap) / remainder) for gap in gaps)
    assert worst <= 1
    return float(worst)


def evaluate(backend, outputs, rows, order, box, slope_order=None, given=(0,), given_error=None):
    """In one variable: the remainder, and the largest share of it that is attained."""
    monomials = space((1,), order)
    slopes = space((1,), order if slope_order is None else slope_order)
    state = model_of(backend, monomials, rows)
    given = model_of(backend, monomials, given, given_error)
    names, box = "xy"[: state.lanes], np.array(box, float)
    result = compile_tape(outputs, names, ["g"], backend).evaluate(state, given, slopes, box)
    return result[2], attained(outputs, names, state, given, result, box)
