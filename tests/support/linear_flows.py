"""Linear flows with any Jacobian and forcing: the kernels' step, and the true reachable set."""

from types import SimpleNamespace

import numpy as np
from kernel_support import BINARY64, box_of, model_of, support
from scipy.integrate import solve_ivp
from tapes import dense, noise

from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.model import graph
from rigor.proof.compiler import compile_tape

# One variable for the start, and then time. Its monomials are 1, t, x, t^2, x t and x^2.
STEP = space((1, 1), 2)
TIMES = np.linspace(-1, 1, 33)


class LinearField:
    """x' = (x - P) J + b + the sum of s_i (mean_i + t slope_i), for |b| <= box and |s_i| <= 1.

    It stands where a step expects a tape. `jacobian` and `series` are rows over STEP, and each of
    `pushes` is a pair (mean, slope). It keeps the last box and a priori set that the step assumed.
    A tape's J has no error, so `fuzz` stands for what halving adds, and needs a series of 0.
    """

    def __init__(self, jacobian, fuzz=None, box=0.0, pushes=(), series=None, backend=BINARY64):
        self.backend, self.jacobian = backend, model_of(backend, STEP, jacobian, fuzz)
        self.size = size = round(self.jacobian.lanes**0.5)
        self.zero = model_of(backend, STEP, [np.zeros(size)])
        self.series = self.zero if series is None else model_of(backend, STEP, series)
        self.box, self.pushes = np.zeros(size) + box, np.reshape(pushes, (-1, 2, size))
        self.assumed = self.apriori = None

    def expand(self, *_):
        return self.series

    def linearise(self):
        return self.zero, self.jacobian

    def metric(self):
        return None

    def remainder(self, box, apriori, _):
        """Only a tape can make a forcing, so this evaluates one whose remainder is just that."""
        self.assumed, self.apriori, names = box.copy(), apriori, [f"b{i}" for i in range(self.size)]
        total = graph.stack([graph.variable(name) for name in names])
        for mean, slope in self.pushes:
            sign = noise()
            total += dense(mean[:, None], sign) + dense(slope[:, None], sign * graph.variable("t"))
        tape = compile_tape([total], "x", ["t", *names], self.backend, step=graph.number(1))
        rows = np.zeros((2, 1 + self.size))
        rows[1, 0] = 1
        given = model_of(self.backend, STEP, rows, np.array([0, *self.box]))
        tape.evaluate(model_of(self.backend, STEP, [0]), given, STEP, np.zeros(1))
        return tape.forcing

    def step(
        self,
        errors=None,
        lead=None,
        halvings=0,
        narrow=0,
        stray=0.0,
        generous=False,
        averaged=False,
    ):
        """From the states `lead`, over STEP without time, plus `errors`."""
        flat, zeros = STEP.without(1), np.zeros(self.size)
        errors = box_of(zeros, self.backend) if errors is None else errors
        centre, spaces = self.zero.into(flat), SimpleNamespace(slope=STEP, adjoint=STEP)
        spaces.flat, spaces.wide, states = (
            flat,
            space((1, 1), 3),
            centre.polynomial() if lead is None else lead,
        )
        options = halvings, narrow, generous, zeros, zeros + stray, averaged
        return ValidatedStep(
            self, states, errors, centre.polynomial(), self.zero, spaces, flat, *options
        )


def value_at(model, x, t=0.0):
    return np.prod([x, t] ** model.space.exponents, axis=1) @ model.floats()


class Reachable:
    """From one start x, and `centre` plus the zonotope of `rows`, with `fuzz` added to J.

    At each of TIMES it is a zonotope, for the signals that are constant between those times.
    """

    def __init__(self, field, x, centre, rows, fuzz=0.0):
        n = field.size

        def rates(t, flat):
            """The transition and its inverse, and the integrals of the inputs times the inverse."""
            matrix = (value_at(field.jacobian, x, t) + fuzz).reshape(n, n)
            onward, back = flat[: 2 * n * n].reshape(2, n, n)
            pushes = field.pushes[:, 0] + t * field.pushes[:, 1]
            inputs = np.vstack([-value_at(field.series, x, t) @ matrix, np.diag(field.box), pushes])
            return np.vstack([onward @ matrix, -matrix @ back, inputs @ back]).ravel()

        start = np.vstack([np.eye(n), np.eye(n), np.zeros((1 + n + len(field.pushes), n))])
        path = solve_ivp(rates, (-1, 1), start.ravel(), "DOP853", TIMES, rtol=1e-13, atol=1e-15)
        path = path.y.T.reshape(len(TIMES), -1, n)
        inputs = np.diff(path[:, 2 * n + 1 :], axis=0)
        self.centres = [(centre + each[2 * n]) @ each[:n] for each in path]
        self.generators = [np.vstack([rows, *inputs[:i]]) @ each[:n] for i, each in enumerate(path)]

    def reach(self, index, origin, along):
        """How far x - origin goes along each row, at one of TIMES."""
        return abs(along @ (self.centres[index] - origin)) + support(self.generators[index], along)
