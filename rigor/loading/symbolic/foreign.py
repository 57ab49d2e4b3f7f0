"""SymPy's and CasADi's expressions as terms. Whoever holds one has imported its library."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable
from decimal import Decimal
from fractions import Fraction
from functools import partial, reduce
from typing import Any

from rigor.loading.symbolic import terms
from rigor.loading.symbolic.symbols import Symbolic
from rigor.loading.symbolic.terms import SymbolError, Term

Rule = Callable[..., Term]

_ELEMENTARY = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, Rule] = {
    **{name: partial(terms.call, name) for name in (*_ELEMENTARY, "exp", "log", "sqrt", "sign")},
    **terms.DERIVED,
}


def terms_of(value: Any) -> Term | list[Term] | None:
    """A scalar's term, or a matrix's terms by rows. None if the value is not symbolic."""
    if isinstance(value, Symbolic):
        return value.term
    if sympy := sys.modules.get("sympy"):
        if isinstance(value, sympy.MatrixBase | sympy.NDimArray):
            return [_from_sympy(entry) for entry in sympy.flatten(value.tolist())]
        if isinstance(value, sympy.Basic):
            return _from_sympy(value)
    if (casadi := sys.modules.get("casadi")) and isinstance(value, casadi.SX | casadi.MX):
        entries = _from_casadi(value)
        return entries[0] if len(entries) == 1 else entries
    return None


def _product(*factors: Term) -> Term:
    """SymPy writes a quotient as a product with a power of -1."""
    above, below = [terms.ONE], [terms.ONE]
    for factor in factors:
        if factor.op == "/" and factor.args[0].equals(1):
            below.append(factor.args[1])
        else:
            above.append(factor)
    return terms.divide(reduce(terms.multiply, above), reduce(terms.multiply, below))


def _power(base: Term, exponent: Term) -> Term:
    if exponent.op == terms.NEGATIVE:
        return terms.divide(terms.ONE, _power(base, exponent.args[0]))
    is_half = exponent.op == "/" and exponent.args[0].equals(1) and exponent.args[1].equals(2)
    return terms.call("sqrt", base) if is_half else terms.power(base, exponent)


def _piecewise(*parts: Term) -> Term:
    """The parts are each piece's value, and then its condition."""
    if parts[-1] is not terms.TRUE:
        raise SymbolError("a Piecewise needs a last piece whose condition is True")
    result = parts[-2]
    for i in range(len(parts) - 4, -1, -2):
        result = terms.choice(parts[i + 1], parts[i], result)
    return result


# By the names of SymPy's classes.
_SYMPY: dict[str, Rule] = {
    **_FUNCTIONS,
    **{name: partial(terms.call, name.lower()) for name in ("Abs", "Min", "Max")},
    **{name: partial(terms.junction, name.lower()) for name in ("And", "Or")},
    "Add": lambda *parts: reduce(terms.add, parts),
    "BooleanFalse": lambda: terms.FALSE,
    "BooleanTrue": lambda: terms.TRUE,
    "Exp1": lambda: terms.call("exp", terms.ONE),
    "GreaterThan": partial(terms.compare, ">="),
    "Heaviside": terms.step,
    "LessThan": partial(terms.compare, "<="),
    "Mul": _product,
    "Not": terms.opposite,
    "Pi": lambda: terms.PI,
    "Piecewise": _piecewise,
    "Pow": _power,
    "StrictGreaterThan": partial(terms.compare, ">"),
    "StrictLessThan": partial(terms.compare, "<"),
}


def _from_sympy(root: Any) -> Term:
    sympy = sys.modules["sympy"]

    def parts_of(x: Any) -> Any:
        return [p for pair in x.args for p in pair] if isinstance(x, sympy.Piecewise) else x.args

    def visit(x: Any, args: list[Term]) -> Term:
        if x.is_Symbol and type(x) is sympy.Symbol:
            return terms.name(x.name)
        if x.is_Rational:
            return terms.number(Fraction(int(x.p), int(x.q)))
        if x.is_Float:
            return terms.number(float(x) if x._prec <= 53 else Decimal(str(x)))
        if isinstance(x, sympy.core.function.AppliedUndef):
            return terms.lookup(x.name, *args)
        # A user's own class may have a name like SymPy's, and another meaning.
        if not type(x).__module__.startswith("sympy.") or type(x).__name__ not in _SYMPY:
            raise terms.unsupported(type(x).__name__)
        return _SYMPY[type(x).__name__](*args)

    return terms.fold(root, parts_of, visit)


def _are_opposite(a: Term, b: Term) -> bool:
    if terms.OPPOSITES[a.op] != b.op:
        return False
    return all(map(_are_opposite, a.args, b.args)) if a.op in ("and", "or") else a.args == b.args


def _casadi_sum(a: Term, b: Term) -> Term:
    """CasADi writes a choice as the sum of two that are each 0 where the other is taken."""
    if all(x.op == terms.CHOICE and x.args[2].equals(0) for x in (a, b)):
        first, second = a.args[0], b.args[0]
        if _are_opposite(first, second):
            return terms.choice(first, a.args[1], b.args[1])
    return terms.add(a, b)


# By the names of CasADi's operations.
_CASADI: dict[str, Rule] = {
    **{name.upper(): rule for name, rule in _FUNCTIONS.items()},
    **{f"F{name.upper()}": partial(terms.call, name) for name in ("abs", "min", "max")},
    "ADD": _casadi_sum,
    "AND": partial(terms.junction, "and"),
    "CONSTPOW": terms.power,
    "DIV": terms.divide,
    "HYPOT": partial(terms.call, "norm"),
    "IF_ELSE_ZERO": lambda test, then: terms.choice(test, then, terms.ZERO),
    "INV": terms.DERIVED["reciprocal"],
    "LE": partial(terms.compare, "<="),
    "LT": partial(terms.compare, "<"),
    "MUL": terms.multiply,
    "NEG": terms.negative,
    "NOT": terms.opposite,
    "OR": partial(terms.junction, "or"),
    "POW": terms.power,
    "SQ": terms.DERIVED["square"],
    "SUB": terms.subtract,
    "TWICE": partial(terms.multiply, terms.TWO),
}


def _from_casadi(matrix: Any) -> list[Term]:
    casadi = sys.modules["casadi"]
    names = {getattr(casadi, key): key[3:] for key in dir(casadi) if key.startswith("OP_")}
    if isinstance(matrix, casadi.MX):
        given = casadi.symvar(matrix)
        scalars = [casadi.SX.sym(x.name(), x.sparsity()) for x in given]
        try:
            (matrix,) = casadi.Function("f", given, [matrix]).expand().call(scalars)
        except RuntimeError as error:
            raise terms.unsupported("an MX that CasADi cannot expand to SX") from error

    def visit(x: Any, args: list[Term]) -> Term:
        if x.is_symbolic():
            return terms.name(x.name())
        if x.is_constant():
            return terms.number(float(x))
        if (name := names.get(x.op(), "")) not in _CASADI:
            raise terms.unsupported(name.lower())
        return _CASADI[name](*args)

    def parts_of(x: Any) -> list[Any]:
        return [] if x.is_leaf() else [x.dep(i) for i in range(x.n_dep())]

    done: dict[Hashable, tuple[Any, Term]] = {}
    entries = casadi.densify(matrix).T.nonzeros()
    return [terms.fold(x, parts_of, visit, casadi.SX.element_hash, done) for x in entries]
