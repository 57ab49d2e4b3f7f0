"""A graph laid out for arrays: blocks of like operations, each on affine maps of earlier ones."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from .errors import limit
from .graph import Form, Graph, Node
from .rounding import Indices, gamma, split, up


class Affine:
    """The forms are within |y| @ doubt + offset_doubt of a computed y @ matrix + offset."""

    def __init__(self, forms: list[Form], columns: dict[int, int]) -> None:
        sources = sorted({columns[node] for form in forms for node in form.terms})
        rows = {column: row for row, column in enumerate(sources)}
        self.matrix, distances = np.zeros((2, len(sources), len(forms)))
        for j, form in enumerate(forms):
            places = [rows[columns[node]] for node in form.terms]
            self.matrix[places, j], distances[places, j] = split(form.terms.values())
        self.offset, distance = split(form.constant for form in forms)
        rounding = gamma(np.count_nonzero(self.matrix, 0) + 1)
        self.doubt = up(distances, rounding * abs(self.matrix))
        self.offset_doubt = up(distance, rounding * abs(self.offset))
        self.sources: slice | Indices = np.array(sources, np.intp)
        if sources and sources[-1] - sources[0] == len(sources) - 1:
            self.sources = slice(sources[0], sources[-1] + 1)


class Block(NamedTuple):
    kind: str
    columns: slice
    arguments: list[Affine]


class Tape:
    """Its first columns are the graph's inputs, and its last block gives the outputs."""

    def __init__(self, graph: Graph, outputs: list[Form], factor: Form | None = None) -> None:
        """With a factor, each output is multiplied by it."""
        levels = dict.fromkeys(range(graph.inputs), 0)
        for number in graph.needs(outputs):
            used = [node for form in graph.nodes[number].arguments for node in form.terms]
            levels.setdefault(number, 1 + max((levels[node] for node in used), default=0))
        limit(len(levels) + len(outputs), 2048, "operations in one evaluation")

        def place(number: int) -> tuple[int, str]:
            return levels[number], graph.nodes[number].kind

        ordered = sorted(levels, key=place)
        columns = {number: column for column, number in enumerate(ordered)}
        groups = [[graph.nodes[i] for i in group] for _, group in groupby(ordered, place)][1:]
        last = [Node("product", (factor, f)) if factor else Node("copy", (f,)) for f in outputs]
        self.blocks: list[Block] = []
        self.width = graph.inputs
        for nodes in (*groups, last):
            forms = zip(*(node.arguments for node in nodes), strict=True)
            arguments = [Affine(list(each), columns) for each in forms]
            span = slice(self.width, self.width + len(nodes))
            self.blocks.append(Block(nodes[0].kind, span, arguments))
            self.width = span.stop
