"""Sweeps of random tapes against values of 300 bits, and kept stages against new ones."""

import itertools
from functools import cache
from unittest import mock

import numpy as np
import pytest
from flint import arb, ctx, fmpq
from referee_support import is_inside, judged, move_of, problem_of, value_of
from rigor_referee import verdicts
from rigor_referee.errors import UnprovedError
from rigor_referee.graph import ONE, Affine, Graph, Tape
from rigor_referee.models import Model, Tube
from rigor_referee.monomials import shape
from rigor_referee.rounding import exact
from rigor_referee.sweeps import Sweep
from test_referee_rules import claim, leaf, ramp

TRUTHS = {name: getattr(arb, name) for name in ("sin", "exp", "log", "sqrt", "tanh")}
TRUTHS |= {"relu": lambda u: (u + abs(u)) / 2, "root": lambda u: u.nonnegative_part().sqrt()}
TRUTHS |= {"product": arb.__mul__, "reciprocal": lambda u: 1 / u}
TRUTHS |= {"log cosh": lambda u: u.cosh().log()}
KINDS = {
    "products": ["product", "square"],
    "network": ["tanh", "relu", "softplus"],
    "kinks": ["relu", "abs", "norm", "product"],
    "smooth": ["sin", "exp", "log", "sqrt", "reciprocal", "tanh", "product"],
}
balls = np.frompyfunc(lambda x: arb(float(x)), 1, 1)


class NamedAffine(Affine):
    def __init__(self, forms, columns):
        super().__init__(forms, columns)
        self.forms = forms


def random_tape(rng, kinds, gain):
    """Three inputs, and up to four layers. The weights are not doubles."""
    graph = Graph(3)
    values = [graph.value(number) for number in range(3)]

    def mixed(offset=0):
        chosen = {*rng.integers(len(values), size=rng.integers(3)), len(values) - 1}
        parts = [(exact(gain * rng.normal()) / 3, values[k]) for k in chosen]
        return graph.combine(*parts, (offset + exact(rng.normal()) / 7, ONE))

    def node(kind):
        u, v = mixed(3 * (kind in ("log", "sqrt", "reciprocal"))), mixed()
        if kind == "norm":
            return graph.apply("sqrt", graph.add(graph.multiply(u, u), graph.multiply(v, v)))
        if kind in ("product", "square"):
            return graph.multiply(u, v if kind == "product" else u)
        return graph.divide(ONE, u) if kind == "reciprocal" else graph.apply(kind, u)

    for _ in range(rng.integers(1, 5)):
        values += [node(str(kind)) for kind in rng.choice(kinds, rng.integers(1, 4))]
    with mock.patch("rigor_referee.graph.Affine", NamedAffine):
        return graph, Tape(graph, [mixed(), mixed()])


def true_arguments(graph, tape, inputs):
    """For each block, each argument's values. The last block's are the outputs."""

    @cache
    def node(number):
        kind, forms = graph.nodes[number]
        return inputs[number] if kind == "input" else TRUTHS[kind](*map(value, forms))

    def value(form):
        return sum((factor * node(k) for k, factor in form.terms.items()), arb(form.constant))

    return [[np.array([*map(value, x.forms)]) for x in block.arguments] for block in tape.blocks]


def at(monomials, terms, point):
    """The points are so short that their powers are exact."""
    return balls((point**monomials.exponents).prod(1)) @ balls(terms)


def random_sweep(rng, kinds, width, size):
    """The states are two of the inputs. Their tube is thin, and turns."""
    graph, tape = random_tape(rng, kinds, rng.choice([1.0, 3.0]))
    space, slope = (
        shape(tuple(rng.integers(1, 3, 2).tolist()), int(rng.integers(6))) for _ in "12"
    )
    terms = rng.normal(size=(space.size, 3)) * width ** space.exponents.sum(1)[:, None]
    inputs = Model(space, terms, size * rng.uniform(size=3) * rng.choice([0, 0.3]))
    generators = rng.normal(size=(rng.choice([1, 3]), rng.choice([1, 9]), 2)) @ [[1, 1], [0.1, 0]]
    tube = Tube(size * generators / abs(generators).sum(), size * rng.uniform(size=2) / 30)
    sweep = Sweep(tape, inputs, 2, slope)
    if rng.integers(2):  # As in a step, the stand-ins are chosen before the tube is known.
        sweep.integrate() if rng.integers(2) else sweep.remainder(
            Tube(generators / 1e9, tube.slack)
        )
    return graph, sweep, tube


def worst_shares(rng, graph, sweep, tube):
    """The largest shares of their bounds that a deviation, r, and r's mean are seen to take."""
    for function in sweep.functions:
        function.bends = mock.Mock(side_effect=function.bends)
    rest, mean = sweep.remainder(tube), sweep.remainder(tube, on_average=True)
    directions = np.array([[1, 0], [0, 1], [1, 1], [1, -1], *rest.generators[:, ::-1] * [1, -1]])
    directions = (directions / (abs(directions).max(1, keepdims=True) + 1e-300)).T
    reaches = [abs(each.rows @ directions).sum(0) + 1e-300 for each in (rest, mean)]
    shares = np.zeros(3)
    for start, sign in itertools.product((-1, 1), repeat=2):
        misses, own = [], rng.choice([-1, 1], 5) if start < 0 else np.full(5, sign)
        for tau in (-1, 1, *np.arange(-7, 8, 2) / 8):
            point, powers = np.array([start, tau]), tau ** np.arange(len(tube.generators))
            moved = np.tensordot(balls(powers), balls(tube.generators), 1)
            e = sign * np.sign(moved[:, 0].astype(float)) @ moved + balls(own[:2] * tube.slack)
            inputs = at(sweep.shape, sweep.inputs.terms, point) + np.append(e, 0)
            truths = true_arguments(graph, sweep.tape, inputs + balls(own[2:] * sweep.input_errors))
            for function, truth in zip(sweep.functions, truths, strict=True):
                bounds = function.bends.call_args.args[0]
                for u, terms, bound in zip(truth, function.arguments, bounds, strict=True):
                    deviation = (u - at(sweep.shape, terms, point)).astype(float)
                    shares[0] = np.max([shares[0], *abs(deviation) / bound])
            linear = e @ np.array([at(sweep.slope, row, point) for row in sweep.jacobian])
            r = truths[-1][0] - at(sweep.shape, sweep.value.terms, point) - linear
            misses.append(abs(r.astype(float) @ directions))
        # A mean bound is convex in tau, so its values at the midpoints have no larger a mean.
        seen = np.max(misses, 0) / reaches[0], np.mean(misses[2:], 0) / reaches[1]
        shares[1:] = np.maximum(shares[1:], np.max(seen, 1))
    return shares


@pytest.mark.parametrize("family", KINDS)
@pytest.mark.parametrize(("width", "size"), [(0.3, 0.3), (0.3, 1e-3), (0, 0.3), (1e-9, 1e-12)])
def test_a_random_sweep_holds_its_deviations_and_its_remainder(family, width, size, count=8):
    """At the least width and size, only rounding is left."""
    rng, shares = np.random.default_rng(len(family)), []
    for _ in range(count):
        with np.errstate(all="ignore"), ctx.workprec(300):
            try:
                graph, sweep, tube = random_sweep(rng, KINDS[family], width, size)
                is_bounded = np.isfinite(sweep.remainder(tube).radii).all()
            except UnprovedError:
                continue
            if is_bounded:
                shares.append(worst_shares(rng, graph, sweep, tube))
    assert len(shares) >= count / 3
    assert (np.max(shares, 0) <= 1).all() and (np.max(shares, 0) > 0.02).all()


class Positive(np.random.Generator):
    def normal(self, size=None):
        return abs(super().normal(size=size))


@pytest.mark.parametrize("size", [1e-6, 0.1])
def test_a_sweep_of_positive_terms_attains_its_bounds(size, count=25):
    """Nothing cancels at the highest corner, so no bound has room to hide another's absence."""
    rng = Positive(np.random.PCG64(0))
    with ctx.workprec(300):
        sweeps = (random_sweep(rng, KINDS["products"], 0.5, size) for _ in range(count))
        shares = np.array([worst_shares(rng, *each) for each in sweeps])
    assert (shares <= 1).all() and (np.median(shares[:, :2], 0) > 0.99).all()


def test_kept_stages_give_what_new_ones_do_and_hold_the_solution():
    """x' = p x^2, and x is halved at t = 1/2. The halvings come on tilted clocks and at a jump."""
    tables = {"parameters": {"p": [0.5, 1]}, "update": {"x": "x - t*x"}}
    problem = problem_of({"x": [0.2, 0.4]}, {"x": "p*x^2"}, period=0.5, **tables)
    ends = (0.2, 0.05, -0.04), None, (0.75, -0.06, 0.03), None
    steps = [(move_of(problem, end, 5, extrapolate=True), (1e-3,)) for end in ends]
    rng, kept = np.random.default_rng(0), []
    for _ in range(25):
        stages = [("", [])]
        for step in steps:
            stages[-1][1].append(step)
            for path in rng.choice(["A", "b", "Ba"], rng.choice([0, 1, 1, 2])):
                stages.append((stages[-1][0] + str(path), []))
        flow, fresh = (verdicts._follow(problem, None, stages, each) for each in (kept, []))
        assert flow.box == verdicts.box_of(stages[-1][0], problem)
        for slab, other in zip(flow.slabs, fresh.slabs, strict=True):
            assert np.array_equal(slab.inputs.terms, other.inputs.terms)
            assert np.array_equal(slab.tube.box, other.tube.box) and slab.depth == other.depth
            inputs = slab.inputs.on(flow.halvings[slab.depth :])
            for *start, tau in itertools.product((-1, 1), (-1, 1), (-1, 0.3, 1)):
                p, x = (float(a + b * s) for (a, b), s in zip(flow.box, start, strict=True))
                found, t = value_of(inputs, (*start, tau))[:2]
                has_jumped = (slab.landmark, slab.kind != "landmark") >= (1, True)
                truth = 1 / (2 / x - p / 2 - p * t) if has_jumped else 1 / (1 / x - p * t)
                moved = np.polynomial.polynomial.polyval(tau, slab.tube.generators)
                slack = slab.tube.slack + inputs.error[:1]
                assert is_inside(np.array([truth - found]), moved, slack, 1e-15)
        assert flow.clock == [fmpq(1), 0, 0] and flow.front.errors.radii < 1e-3


@pytest.mark.parametrize("rate", ["x*exp(2000*x)", "sqrt(-1 - x)"])
def test_a_slope_that_is_not_finite_is_unproved_on_a_single_monomial(rate):
    line = leaf(claim(True, [0, 0, 0]))
    line["flows"][0]["shapes"] = [[[1, 1], 0]]
    with pytest.raises(UnprovedError, match="step 0"):
        judged(ramp("always", "x <= 9", rate), "proved", [line])
