"""Problems and made-up certificates for the tests of the outputs. Nothing here is a proof."""

import html
import re

from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.cover import halves
from rigor.proof.cuts import millionths_on, safe_side, unsafe_side
from rigor.proof.records import Cell, Certificate, Counterexample, Cut, Leaf
from rigor.reporting.outputs import write_outputs

LOW = 'name = "low"\nwhen = "end"\ncondition = "x <= 0.5"'


def problem_of(initial="x = [1, 2]", requirements=(LOW,), name="sample", rate="-", extra=""):
    """Every state decays: x' = -x."""
    states = [line.split()[0] for line in initial.splitlines()]
    dynamics = "\n".join(f'{state} = "{rate}{state}"' for state in states)
    text = f'name = "{name}"\nhorizon = 1\n[initial]\n{initial}\n[dynamics]\n{dynamics}\n'
    text += "".join(f"[[require]]\n{requirement}\n" for requirement in requirements)
    return read_problem(Source((text + extra).encode()))


def certificate_of(problem, cells, start=None, verdict=None):
    """A certificate with one leaf. A cell is a Cell or (path, verdict)."""
    cells = tuple(cell if isinstance(cell, Cell) else Cell(*cell) for cell in cells)
    verdicts = {cell.verdict for cell in cells}
    if verdict is None:
        settled = "proved" if verdicts == {"safe"} else "undecided"
        verdict = "refuted" if "unsafe" in verdicts or start is not None else settled
    example = None if start is None else Counterexample(start)
    leaves = (Leaf("", (), cells),)
    return Certificate(problem.source, "binary64", 53, verdict, leaves, example, "rigor test")


def cut_of(normal, safe_below, unsafe_above):
    """With its true shares."""
    cut = Cut(tuple(normal), safe_below, unsafe_above, 0, 0)
    return cut._replace(safe=millionths_on(safe_side(cut)), unsafe=millionths_on(unsafe_side(cut)))


def random_cut(generator, axes):
    normal = [generator.randint(-4096, 4096) for _ in range(axes - 1)] + [
        generator.choice([-9, 4096])
    ]
    generator.shuffle(normal)
    reach = sum(map(abs, normal))
    below, above = sorted(generator.sample(range(-reach, reach), 2))
    return cut_of(normal, *generator.choice([(below, above)] * 3 + [(None, above), (below, None)]))


def random_paths(generator, axes, count):
    paths = [""]
    while len(paths) < count:
        paths += halves(paths.pop(generator.randrange(len(paths))), generator.randrange(axes))
    return paths


def written(folder, problem, certificate, **options):
    """Write all the outputs into `folder`, and return it."""
    path = folder / "certificate.rigor"
    path.write_bytes(b"stands for the certificate")
    write_outputs(problem, certificate, path, folder, **options)
    return folder


def words(folder):
    """What the report says, without its markup."""
    page = re.sub(r"(?s)<(script|style).*?</\1>", "", (folder / "report.html").read_text("utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
