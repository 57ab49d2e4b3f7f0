"""Deletes each error term of the referee in turn, and requires its test of bounds to fail.

    python campaigns/referee_terms.py [PLACE ...]

Every bound of the referee passes through `up`, `above` or `below`. A term is a summand of an
argument of `up`, or the bound given to one of the others. The exit status is 1 on a survivor.
A place, such as `steps.py:` or `steps.py:103:`, limits the run to its terms.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import os
import sys
import tempfile
from pathlib import Path

REFEREE = Path(__file__).resolve().parent.parent / "referee"


class Switches(ast.NodeTransformer):
    """Wraps each term in `_term(number, ...)`."""

    def __init__(self) -> None:
        self.file, self.terms = "", []

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        name = getattr(node.func, "id", None)
        if name == "up":
            node.args = [self._switched(each) for each in node.args]
        elif name in ("above", "below") and not isinstance(node.args[1], ast.Constant):
            node.args[1] = self._switched(node.args[1])
        return node

    def _switched(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return ast.BinOp(self._switched(node.left), node.op, self._switched(node.right))
        if isinstance(node, ast.BinOp) and isinstance(getattr(node.right, "op", None), ast.Add):
            return ast.BinOp(node.left, node.op, self._switched(node.right))
        self.terms.append(f"{self.file}:{node.lineno}: {ast.unparse(node)}")
        return ast.Call(ast.Name("_term"), [ast.Constant(len(self.terms) - 1), node], [])


def passes_without(number: int | None, test) -> bool:
    """In a process of its own, so that nothing that it computes is remembered."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    builtins._term = lambda each, value: 0 * value if each == number else value
    try:
        test()
    except Exception:
        os._exit(1)
    os._exit(0)


def main() -> int:
    switches = Switches()
    with tempfile.TemporaryDirectory() as folder:
        (package := Path(folder) / "rigor_referee").mkdir()
        for path in sorted((REFEREE / "rigor_referee").glob("*.py")):
            switches.file = path.name
            (package / path.name).write_text(
                ast.unparse(switches.visit(ast.parse(path.read_text())))
            )
        sys.path[:0] = [folder, str(REFEREE / "tests")]
        test = importlib.import_module("test_referee_bounds").test_the_bounds_are_as_recorded
    if not passes_without(None, test):
        sys.exit("the test fails with every term in place")
    places = tuple(sys.argv[1:]) or ""
    terms = {number: term for number, term in enumerate(switches.terms) if term.startswith(places)}
    survivors = [term for number, term in terms.items() if passes_without(number, test)]
    print(*survivors, f"{len(terms)} terms, {len(survivors)} survived", sep="\n")
    return int(bool(survivors))


if __name__ == "__main__":
    sys.exit(main())
