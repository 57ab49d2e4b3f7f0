"""Symbols, and arrays of them, which pass through Python's operators and NumPy's functions."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache, partial, reduce
from itertools import pairwise
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from rigor.errors import InputError
from rigor.loading.numbers import number_text
from rigor.loading.symbolic import terms
from rigor.loading.symbolic.terms import SymbolError, TablePoints, Term
from rigor.loading.symbolic.text import Printer
from rigor.model.messages import quoted

Rule = Callable[..., Term]

_NO_TRUTH = (
    "a symbol has no value yet, so Python cannot branch on it. For `a if c else b` write "
    "np.where(c, a, b); for min and max, np.minimum and np.maximum; for `and`, `or` and "
    "a < x < b, use & and |, as in (a < x) & (x < b). To compare or clip a whole vector, build it "
    "with np.stack([x, y]) in place of np.array([x, y])"
)
_NO_NUMBER = (
    "a symbol has no value yet, so it cannot become a float. Write np.sin(x) for math.sin(x), "
    "and np.zeros(3, dtype=object) for an array that is to hold symbols"
)
_NO_EQUALITY = "symbols cannot be tested for equality; the comparisons are <, <=, > and >="
# Cofactors take 2^n products for each row.
_LARGEST_MATRIX = 8


def symbols(names: str | Iterable[str]) -> Any:
    """A symbol for each name, as a NumPy vector; for a single name, the symbol itself.

    Spaces or commas separate the names. Each stands for whatever has that name in the problem.
    """
    listed = re.findall(r"[^\s,]+", names) if isinstance(names, str) else list(names)
    if not listed:
        raise InputError("symbols: no name is given")
    made = [Symbolic(terms.name(name)) for name in listed]
    return made[0] if isinstance(names, str) and len(made) == 1 else _wrapped(_plain(made))


def _term(value: object) -> Term:
    if isinstance(value, Symbolic):
        return value.term
    if isinstance(value, bool | np.bool_):
        return terms.TRUE if value else terms.FALSE
    if isinstance(value, Real | Decimal):
        return terms.number(value)
    raise SymbolError(f"{quoted(value)} is neither a symbol nor a real number")


def _on_scalars(rule: Rule) -> Callable[..., Symbolic]:
    return lambda *args: Symbolic(rule(*map(_term, args)))


def _sum(a: Term, b: Term) -> Term:
    if a.is_condition and b.is_condition:  # It is a count in Python, but `or` in NumPy.
        raise SymbolError("a sum of two conditions is ambiguous; write a | b, or 1*a + 1*b")
    return terms.add(a, b)


def _or_junction(op: str, rule: Rule) -> Rule:
    """Of truth values, NumPy makes a truth value. It stays a condition, so `_sum` can see it."""
    return lambda *args: (
        terms.junction(op, *args) if all(arg.is_condition for arg in args) else rule(*args)
    )


def _choice(test: Term, then: Term, otherwise: Term) -> Term:
    """So does a choice between two."""
    if not (then.is_condition and otherwise.is_condition):
        return terms.choice(test, then, otherwise)
    cases = (test, then), (terms.opposite(test), otherwise)
    return terms.junction("or", *(terms.junction("and", *case) for case in cases))


def _limiter(function: str, op: str, no_limit: float) -> Callable[[object, object], object]:
    rule = _on_scalars(_or_junction(op, partial(terms.call, function)))

    def limited(a: object, b: object) -> object:
        kept = [x for x in (a, b) if isinstance(x, Symbolic) or x not in (None, no_limit)]
        return kept[0] if len(kept) == 1 else rule(a, b)

    return limited


_minimum, _maximum = _limiter("min", "and", np.inf), _limiter("max", "or", -np.inf)


def _clip(x: object, low: object, high: object) -> object:
    if all(isinstance(end, Real) and np.isfinite(float(end)) for end in (low, high)):
        return Symbolic(terms.call("clip", *map(_term, (x, low, high))))
    return _minimum(_maximum(x, low), high)


def _no_equality(*_: object) -> NoReturn:
    raise SymbolError(_NO_EQUALITY)


_SAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "sign")
_RENAMED = {"fabs": "abs", "hypot": "norm"}
_RENAMED |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")}
_RELATIONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
# By the names of NumPy's ufuncs.
_RULES: dict[str, Rule] = {
    **{name: partial(terms.call, _RENAMED.get(name, name)) for name in (*_SAME, *_RENAMED)},
    **{name: partial(terms.compare, relation) for name, relation in _RELATIONS.items()},
    **{f"arc{name}": terms.DERIVED[f"a{name}"] for name in ("sinh", "cosh", "tanh")},
    **{name: rule for name, rule in terms.DERIVED.items() if hasattr(np, name)},
    **{
        f"{kind}_{op}": partial(terms.junction, op)
        for kind in ("logical", "bitwise")
        for op in ("and", "or")
    },
    **dict.fromkeys(("logical_not", "invert"), terms.opposite),
    **dict.fromkeys(("power", "float_power"), terms.power),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    "absolute": _or_junction("and", partial(terms.call, "abs")),
    "add": _sum,
    "deg2rad": terms.DERIVED["radians"],
    "divide": terms.divide,
    "multiply": _or_junction("and", terms.multiply),
    "negative": terms.negative,
    "rad2deg": terms.DERIVED["degrees"],
    "subtract": terms.subtract,
}
_UFUNCS: dict[str, Callable[..., object]] = {
    **{name: _on_scalars(rule) for name, rule in _RULES.items()},
    "clip": _clip,
    "equal": _no_equality,
    "fmax": _maximum,
    "fmin": _minimum,
    "maximum": _maximum,
    "minimum": _minimum,
    "not_equal": _no_equality,
}


def _plain(value: Any) -> Any:
    """An array of objects that NumPy treats as any other. A binary32 keeps its own digits."""
    array = np.asarray(value)
    if array.dtype == object:
        return array
    entries = np.empty(array.size, dtype=object)
    entries[:] = list(array.flat)
    return entries.reshape(array.shape)


def _wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolicArray) if value.ndim else _plain(value)[()]
    return type(value)(map(_wrapped, value)) if type(value) in (list, tuple) else value


def _each(function: Callable[..., object], *args: object) -> Any:
    return _wrapped(np.frompyfunc(function, len(args), 1)(*map(_plain, args)))


class _Dispatching:
    """NumPy hands over any call that has one of these among its arguments."""

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])[:1]
        options.pop("dtype", None)
        if ufunc is not np.matmul:
            if ufunc.__name__ not in _UFUNCS or method == "at":
                raise terms.unsupported(f"np.{ufunc.__name__}")
            ufunc = np.frompyfunc(_UFUNCS[ufunc.__name__], ufunc.nin, 1, identity=ufunc.identity)
        if options.pop("where", True) is not True:
            raise SymbolError("a ufunc's `where` does not take symbols; write np.where(c, a, b)")
        result = _wrapped(getattr(ufunc, method)(*map(_plain, args), **options))
        if out is None:
            return result
        if out.dtype != object:
            raise SymbolError(_NO_NUMBER)
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        return _wrapped(np.empty(0).__array_function__(function, (np.ndarray,), args, options))


class SymbolicArray(_Dispatching, np.ndarray):
    """An array of objects, whose comparisons and limits give symbols too."""


def _operator(ufunc: str, reflected: bool = False) -> Any:
    def method(self: Symbolic, *others: Any) -> Any:
        args = (*others, self) if reflected else (self, *others)
        if all(isinstance(x, Symbolic | Real | Decimal | np.bool_) for x in others):
            return _UFUNCS[ufunc](*args)
        return getattr(np, ufunc)(*args) if isinstance(others[0], np.ndarray) else NotImplemented

    return method


def _refusal(error: Callable[[], SymbolError]) -> Any:
    def method(*_: object) -> NoReturn:
        raise error()

    return method


class Symbolic(_Dispatching):
    """A scalar expression or a condition, over the names of a problem."""

    def __init__(self, term: Term) -> None:
        self.term = term

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__, __rand__ = _operator("bitwise_and"), _operator("bitwise_and", True)
    __or__, __ror__ = _operator("bitwise_or"), _operator("bitwise_or", True)
    __neg__, __pos__, __abs__, __invert__ = map(
        _operator, ("negative", "positive", "absolute", "invert")
    )
    __lt__, __le__, __gt__, __ge__ = map(_operator, _RELATIONS)
    # To answer False would send `if x == 0` down one branch for every x.
    __eq__ = __ne__ = _refusal(lambda: SymbolError(_NO_EQUALITY))
    __bool__ = _refusal(lambda: SymbolError(_NO_TRUTH))
    __float__ = __int__ = __complex__ = _refusal(lambda: SymbolError(_NO_NUMBER))
    __mod__ = __rmod__ = _refusal(lambda: terms.unsupported("%"))
    __floordiv__ = __rfloordiv__ = _refusal(lambda: terms.unsupported("//"))
    __round__ = __floor__ = __ceil__ = _refusal(lambda: terms.unsupported("rounding"))
    __hash__ = object.__hash__

    def __getattr__(self, name: str) -> Any:
        """On an ordinary array of objects, NumPy looks for a method with the ufunc's name."""
        if name not in _RULES:
            raise AttributeError(f"a symbol has no attribute {name!r}")
        return partial(_UFUNCS[name], self)

    def __call__(self, *args: object) -> Any:
        """A symbol with the name of a table looks values up in it."""
        if self.term.op != terms.NAME or not args:
            raise SymbolError("only the name of a table can be called, with its arguments")
        return _each(_on_scalars(partial(terms.lookup, self.term.label)), *args)

    def __repr__(self) -> str:
        printer = Printer()
        printer.expect(self.term)
        try:
            return printer.inline(self.term)
        except InputError:
            return "<a long expression>"


def _where(condition: object, *branches: object) -> Any:
    if len(branches) != 2:
        raise SymbolError(_NO_TRUTH)
    return _each(_on_scalars(_choice), condition, *branches)


def _select(condlist: Sequence[object], choicelist: Sequence[object], default: object = 0) -> Any:
    for condition, value in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, value, default)
    return default


def _clipped(a: object, a_min: object = None, a_max: object = None, **limits: object) -> Any:
    if limits.keys() - {"min", "max"}:
        raise SymbolError("with symbols, np.clip takes only an array and its limits")
    return _each(_clip, a, limits.get("min", a_min), limits.get("max", a_max))


def _interp(
    x: Any, xp: Any, fp: Any, left: object = None, right: object = None, period: object = None
) -> Any:
    points, values = list(_plain(xp)), list(_plain(fp))
    if period is not None or any(isinstance(point, Symbolic) for point in points):
        raise SymbolError("with symbols, np.interp needs points that are numbers, and no period")
    if len(points) != len(values) or len(points) < 2 or any(a >= b for a, b in pairwise(points)):
        raise SymbolError("np.interp needs two or more points that rise, and a value for each")

    def linear(u: Term) -> Term:
        if not any(isinstance(value, Symbolic) for value in values):
            table = TablePoints(*(tuple(map(number_text, row)) for row in (points, values)))
            return Term(terms.INTERP, terms.as_number(u), label=table)
        total = _term(values[0])
        for (a, b), (p, q) in zip(
            *(pairwise(map(_term, x)) for x in (points, values)), strict=True
        ):
            share = terms.divide(
                terms.subtract(terms.call("clip", u, a, b), a), terms.subtract(b, a)
            )
            total = terms.add(total, terms.multiply(terms.subtract(q, p), share))
        return total

    result = _each(_on_scalars(linear), x)
    result = result if left is None else _where(x < points[0], left, result)
    return result if right is None else _where(x > points[-1], right, result)


def _norm(x: object, ord: object = None, axis: int | None = None, keepdims: bool = False) -> Any:
    array = _plain(x)
    rules: dict[object, Rule] = {
        None: partial(terms.call, "norm"),
        2: partial(terms.call, "norm"),
        1: lambda *xs: reduce(terms.add, (terms.call("abs", x) for x in xs)),
        np.inf: lambda *xs: terms.call("max", *(terms.call("abs", x) for x in xs)),
    }
    if ord not in rules or not (isinstance(axis, int) or array.ndim < 2 or ord is axis is None):
        raise terms.unsupported("this norm")
    rows = np.moveaxis(array, axis, 0) if isinstance(axis, int) else array.ravel()
    lengths = np.empty(rows.shape[1:], dtype=object)
    for index in np.ndindex(lengths.shape):
        lengths[index] = _on_scalars(rules[ord])(*rows[(slice(None), *index)])
    kept = np.zeros(array.shape).sum(axis, keepdims=keepdims)
    return _wrapped(lengths.reshape(kept.shape))


def _minors(matrix: object) -> tuple[tuple[int, ...], Callable[..., Term]]:
    """The numbers of the rows, and the determinant of any rows and columns."""
    array = _plain(matrix)
    if array.ndim != 2 or not len(array) == array.shape[1] <= _LARGEST_MATRIX:
        raise SymbolError(f"with symbols, a matrix must be square, of up to {_LARGEST_MATRIX} rows")

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Term:
        total = terms.ZERO if rows else terms.ONE
        for k, column in enumerate(columns):
            if not (entry := _term(array[rows[0], column])).equals(0):
                product = terms.multiply(entry, minor(rows[1:], _without(columns, k)))
                total = (terms.subtract if k % 2 else terms.add)(total, product)
        return total

    return tuple(range(len(array))), minor


def _without(numbers: tuple[int, ...], k: int) -> tuple[int, ...]:
    return numbers[:k] + numbers[k + 1 :]


def _determinant(a: object) -> Symbolic:
    every, minor = _minors(a)
    return Symbolic(minor(every, every))


def _solve(a: object, b: object = None) -> Any:
    """By Cramer's rule, so that the only divisor is the determinant. Without b, the inverse."""
    every, minor = _minors(a)
    adjugate = np.empty((len(every), len(every)), dtype=object)
    for i, j in np.ndindex(adjugate.shape):
        adjugate[i, j] = (-1) ** (i + j) * Symbolic(minor(_without(every, j), _without(every, i)))
    return _wrapped(adjugate if b is None else adjugate @ _plain(b)) / Symbolic(minor(every, every))


# NumPy's own code for these asks for values, or for floats. Its code serves for the others.
_FUNCTIONS: dict[object, Callable[..., Any]] = {
    np.clip: _clipped,
    np.interp: _interp,
    np.linalg.det: _determinant,
    np.linalg.inv: _solve,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.select: _select,
    np.where: _where,
}
