"""Imports run one way, and a check loads nothing that is not trusted."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

from proving import network_of, require, write_problem
from running import python

import rigor

ROOT = Path(rigor.__file__).parent.parent
# A part may import itself, and the parts in earlier rows.
LAYERS = [
    ["rigor.kernels", "rigor.referee"],
    ["rigor.errors"],
    ["rigor.runtime"],
    ["rigor.model"],
    ["rigor.proof"],
    ["rigor.arithmetic", "rigor.simulation", "rigor.writers"],
    ["rigor.loading"],
    ["rigor.checker", "rigor.witness"],
    ["rigor.search", "rigor.heuristic"],
    ["rigor.events"],
    ["rigor.reporting"],
    ["rigor.comparison", "rigor.plotting"],
    ["rigor.api", "rigor.training"],
    ["rigor.cli"],
    ["rigor.__main__"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
RIGOROUS = "rigor.kernels.rigorous"
UNTRUSTED = (
    *("rigor.search", "rigor.simulation", "rigor.heuristic", "rigor.reporting"),
    *("rigor.comparison", "rigor.plotting", "rigor.training", "torch", "scipy"),
    "rigor.kernels.simulator",
    "rigor.kernels.steering",
    "rigor.writers",
)
SOURCES = {
    *ROOT.glob("rigor/**/*.py"),
    *ROOT.glob("rigor/kernels/*/*.py"),
    *ROOT.glob("rigor/kernels/*/*.p[xy][dx]"),
}


def part_of(module):
    """None for another library, and for the package itself, which imports only on demand."""
    match = re.match(r"rigor\.\w+", module)
    return match and match[0]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports_of(path):
    """Every import in a file, those inside functions too."""
    if path.suffix != ".py":
        yield from re.findall(r"^\s*(?:from|c?import) ([\w.]+)", path.read_text(), re.MULTILINE)
        return
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (alias.name for alias in node.names if alias.name != "__version__")
            yield from (f"{node.module}.{name}" for name in names)


def test_imports_run_one_way():
    edges = {
        (part_of(module_of(path)), part_of(module))
        for path in SOURCES
        if path != Path(rigor.__file__)
        for module in imports_of(path)
    }
    assert ("rigor.checker", "rigor.proof") in edges
    assert not [(a, b) for a, b in edges if b and a != b and RANK[b] >= RANK[a]]


def outside(package, allowed):
    """What a package imports of rigor, other than from itself and those packages."""
    inside = tuple(f"{name}." for name in (package, *allowed))
    return {
        name
        for path in SOURCES
        if f"{module_of(path)}.".startswith(f"{package}.")
        for name in imports_of(path)
        if part_of(name) and not f"{name}.".startswith(inside)
    }


def test_the_proof_imports_only_itself_the_model_and_the_rigorous_kernels():
    assert not outside("rigor.proof", [RIGOROUS, "rigor.errors", "rigor.model"])
    assert not outside("rigor.model", [RIGOROUS, "rigor.errors"])
    assert not outside("rigor.errors", [RIGOROUS])


def test_each_guess_that_a_rigorous_kernel_asks_for_is_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "trust.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)\.pyx` \|", page, re.MULTILINE)
    assert outside(RIGOROUS, []) == {f"rigor.kernels.guesses.{name}" for name in listed}


def test_the_trusted_folders_decide_a_verdict_alone():
    statements = """
from rigor.proof import container, verdict
verification = verdict.Verification(container.read(sys.argv[1]), "binary64", 53)
verification.check_outline()
for number in range(len(verification.claims)):
    assert verification.verdict() is None
    verification.record(verification.prove(verification.batch([number])))
assert verification.verdict() == "proved"
"""
    loaded = loaded_by(statements, Path(__file__).parent / "data/format3/halved_in_flight.rigor")
    parts = {"rigor.kernels", "rigor.errors", "rigor.model", "rigor.proof"}
    assert set(map(part_of, loaded)) == {None, *parts}


def test_no_modules_import_each_other_in_a_circle():
    needs = {module_of(path): set() for path in SOURCES if path != Path(rigor.__file__)}
    for path in SOURCES:
        for name in imports_of(path) if module_of(path) in needs else ():
            module = name if name in needs else name.rpartition(".")[0]
            needs[module_of(path)] |= {module} & needs.keys()
    assert "rigor.runtime.pool" in needs["rigor.runtime.cluster"]
    TopologicalSorter(needs).prepare()


def loaded_by(statements, *arguments):
    script = f"import sys\n{statements}\nprint('loaded:', *sys.modules)"
    return python(["-c", script], *arguments).rpartition("loaded:")[2].split()


def test_importing_the_package_loads_nothing():
    assert [name for name in loaded_by("import rigor") if re.match("rigor|numpy", name)] == [
        "rigor"
    ]


def test_certify_loads_no_torch_and_check_no_search(tmp_path):
    network, ports = network_of(([[-1]], [0])), {"inputs": ["x"], "outputs": ["u"]}
    low = require("end", "x <= 1")
    problem = write_problem(
        tmp_path, 1, {"x": [1, 2]}, {"x": "u"}, low, network=network, controller=ports
    )
    command = "import rigor.cli; assert rigor.cli.main() == 0"
    loaded = loaded_by(command, "certify", problem, "--out", tmp_path, "--jobs", 1)
    assert "rigor.search" in loaded and not {"torch", "distributed", "matplotlib"} & set(loaded)
    loaded = loaded_by(command, "check", tmp_path / "certificate.rigor", "--jobs", 1)
    assert "rigor.proof.check" in loaded
    assert not [name for name in loaded if name.startswith(UNTRUSTED)]


def test_a_module_of_the_user_may_share_a_name_with_a_folder_of_the_repository(tmp_path):
    (tmp_path / "cython_ext.py").write_text("raise SystemExit('the wrong module')")
    statements = "sys.path.insert(0, sys.argv[1]); import rigor; rigor.certify, rigor.Interval"
    assert "rigor.kernels.rigorous.model" in loaded_by(statements, tmp_path)


def test_no_package_hides_a_public_name():
    assert not {path.stem for path in (ROOT / "rigor").iterdir()} & set(rigor.__all__)
    assert all(getattr(rigor, name) for name in rigor.__all__)


def test_no_two_classes_share_a_name():
    names = Counter(
        name
        for path in SOURCES
        if path.suffix != ".pxd" and "referee" not in path.relative_to(ROOT).parts
        for name in re.findall(r"^(?:cdef )?class ([A-Z]\w*)", path.read_text("utf-8"), re.M)
    )
    assert names["Tuning"] == 1 and not [name for name, count in names.items() if count > 1]
