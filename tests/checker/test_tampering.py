"""`check` rejects a changed certificate, with its hashes recomputed, and names the rule."""

import re
from dataclasses import replace

import pytest
from proving import certified, network_of, require, write_problem
from stepping import even_steps, stages

import rigor
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.check import Descent
from rigor.proof.finding import bounded_value, verdict_of
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Cell, Certificate, Counterexample, Leaf
from rigor.proof.replay import replay
from rigor.proof.system import System
from rigor.writers.certificate import write_certificate

GAIN = 1.25
QUARTERS = "aa", "aA", "Aa", "AA"


def network(gain):
    return network_of(([[gain]], [0]), "Tanh", ([[1]], [0]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_problem(
        tmp_path_factory.mktemp("honest"),
        2,
        {"x": [1, 2]},
        {"x": "-u"},
        require("end", "x <= 0.2", "low"),
        require("crossing", "u >= 0.1", "falling", surface="x - 0.8"),
        network=network(GAIN),
        controller={"inputs": ["x"], "outputs": ["u"]},
    )


@pytest.fixture(scope="module")
def honest(path):
    """A refuted certificate with four leaves, cells of every verdict, and claims with no leeway."""
    problem = rigor.load_problem(path)
    system, leaves = System(problem, backend_for()), []
    steps = even_steps(system, count=8, order=5)
    for leaf in QUARTERS:
        descent, cells = Descent(replay(system, box_of_path(problem, leaf), steps).evidence()), []
        for part in QUARTERS:
            findings = low, falling = descent.over(part).findings()
            bounds = {"low": widened(bounded_value(low, problem.requirements[0].comparison))}
            times = {"falling": widened(falling.times)}
            cells.append(Cell(part, verdict_of(findings), bounds, times))
        leaves.append(Leaf(leaf, stages(steps, leaf), tuple(cells)))
    example = Counterexample({"x": "2"})
    return Certificate(problem.source, "binary64", 53, "refuted", tuple(leaves), example)


def widened(ends):
    return ends[0] - 1e-9, ends[1] + 1e-9


def test_the_search_claims_only_what_checks_when_it_tightens_cells(path):
    """One requirement holds on a large cell, and the other only on its parts."""
    assert certified(path, tight=True, report=False).verdict == "refuted"


@pytest.fixture
def check(tmp_path):
    def result(certificate, **options):
        write_certificate(certificate, tmp_path / "changed.rigor")
        return rigor.check(tmp_path / "changed.rigor", jobs=1, **options)

    return result


@pytest.fixture
def reject(check):
    def require_rejection(certificate, pattern, **options):
        result = check(certificate, **options)
        assert not result and not result.valid and result.verdict is None
        assert re.search(pattern, result.message), result.message

    return require_rejection


def with_leaf(certificate, index, **changes):
    leaves = list(certificate.leaves)
    leaves[index] = replace(leaves[index], **changes)
    return replace(certificate, leaves=tuple(leaves))


def first_cell(certificate, verdict):
    return next(
        (index, cell)
        for index, leaf in enumerate(certificate.leaves)
        for cell in leaf.cells
        if cell.verdict == verdict
    )


def with_cell(certificate, kind, **changes):
    """The certificate with its first cell of a verdict changed, and the place to be named."""
    index, cell = first_cell(certificate, kind)
    leaf = certificate.leaves[index]
    cells = tuple(replace(c, **changes) if c is cell else c for c in leaf.cells)
    return with_leaf(certificate, index, cells=cells), f"leaf '{leaf.path}', cell '{cell.path}'"


def test_the_unchanged_certificate_is_valid(honest, check):
    result = check(honest)
    assert result and result.verdict == "refuted", result.message


@pytest.mark.parametrize("threshold", [b"0.19", b"0.21"])
def test_a_changed_threshold(honest, reject, threshold):
    source = replace(honest.source, text=honest.source.text.replace(b"<= 0.2", b"<= " + threshold))
    reject(replace(honest, source=source), r"leaf '\w+', cell '\w*': requirement rule")


@pytest.mark.parametrize("gain", [GAIN * 0.98, GAIN * 1.02])
def test_a_changed_weight(honest, reject, gain):
    source = replace(honest.source, network=network(gain))
    reject(replace(honest, source=source), r"leaf '\w+'.*: (requirement|bound|time) rule")


def test_a_change_that_leaves_the_claims_true_is_another_problem(honest, check, reject):
    original = read_problem(honest.source)
    changed = replace(honest, source=replace(honest.source, network=network(GAIN + 2.0**-50)))
    assert check(changed)
    reject(changed, "problem rule.*another network", problem=original)


@pytest.mark.parametrize("verdict", ["proved", "undecided"])
def test_a_changed_verdict(honest, reject, verdict):
    reject(replace(honest, verdict=verdict), "verdict rule")
    reject(replace(honest, verdict=verdict, counterexample=None), "verdict rule")


@pytest.mark.parametrize(
    ("old", "new"),
    [("safe", "unsafe"), ("undecided", "safe"), ("undecided", "unsafe"), ("unsafe", "safe")],
)
def test_a_changed_verdict_of_a_cell(honest, reject, old, new):
    changed, place = with_cell(honest, old, verdict=new)
    reject(changed, f"{place}: requirement rule")


def test_every_cell_called_safe(honest, reject):
    leaves = [
        replace(leaf, cells=tuple(replace(cell, verdict="safe") for cell in leaf.cells))
        for leaf in honest.leaves
    ]
    forged = replace(honest, leaves=tuple(leaves), verdict="proved", counterexample=None)
    reject(forged, r"leaf '\w+', cell '\w*': requirement rule: safe is not proved")


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("field", "name", "rule"), [("bounds", "low", "bound"), ("event_times", "falling", "time")]
)
def test_a_narrowed_claim(honest, reject, side, field, name, rule):
    claims = dict(getattr(first_cell(honest, "safe")[1], field))
    low, high = claims[name]
    claims[name] = (low, high - (high - low) / 4) if side else (low + (high - low) / 4, high)
    changed, place = with_cell(honest, "safe", **{field: claims})
    reject(changed, f"{place}: {rule} rule: '{name}'")


def test_a_claim_about_no_requirement(honest, reject):
    changed, place = with_cell(honest, "safe", bounds={"other": (0.0, 1.0)})
    reject(changed, f"{place}: bound rule: 'other'")


BROKEN_COVERS = {
    "first missing": lambda parts: parts[1:],
    "last missing": lambda parts: parts[:-1],
    "none": lambda parts: (),
    "repeated": lambda parts: (*parts, parts[0]),
    "repeated for its sibling": lambda parts: (parts[0], parts[0], *parts[2:]),
    "overlapping": lambda parts: (replace(parts[0], path=parts[0].path[:-1]), *parts[1:]),
    "a gap": lambda parts: (replace(parts[0], path=parts[0].path + "a"), *parts[1:]),
    "an axis too many": lambda parts: (replace(parts[0], path="b"), replace(parts[1], path="B")),
}


@pytest.mark.parametrize("fault", BROKEN_COVERS)
def test_leaves_that_do_not_tile(honest, reject, fault):
    reject(replace(honest, leaves=BROKEN_COVERS[fault](honest.leaves)), "cover rule: the leaves")


@pytest.mark.parametrize("fault", BROKEN_COVERS)
def test_cells_that_do_not_tile(honest, reject, fault):
    leaf = honest.leaves[1]
    changed = with_leaf(honest, 1, cells=BROKEN_COVERS[fault](leaf.cells))
    reject(changed, f"leaf '{leaf.path}': cover rule: the cells")


def test_leaves_that_trade_places(honest, reject):
    first, last = honest.leaves[:2]
    reject(
        with_leaf(with_leaf(honest, 0, path=last.path), 1, path=first.path), r"leaf '\w+'.* rule"
    )


@pytest.mark.parametrize("which", ["first", "middle", "last", "all"])
def test_a_missing_step(honest, reject, which):
    index, _ = first_cell(honest, "safe")
    leaf = honest.leaves[index]
    gone = {"first": 0, "middle": len(leaf.steps) // 2, "last": len(leaf.steps) - 1}.get(which)
    steps = () if gone is None else leaf.steps[:gone] + leaf.steps[gone + 1 :]
    reject(with_leaf(honest, index, stages=stages(steps, leaf.path)), f"leaf '{leaf.path}'.* rule")


def test_a_missing_step_to_a_sample(tmp_path, reject):
    controller = {"inputs": ["x"], "outputs": ["u"], "period": 0.25}
    problem = 1, {"x": [1, 2]}, {"x": "-u"}, require("end", "x <= 2")
    path = write_problem(tmp_path, *problem, network=network(GAIN), controller=controller)
    certificate = container.read(certified(path).certificate)
    steps = certificate.leaves[0].steps
    samples = [i for i, step in enumerate(steps) if step.length is None]
    assert len(samples) == 4
    for gone in samples:
        changed = with_leaf(certificate, 0, stages=stages(steps[:gone] + steps[gone + 1 :]))
        reject(changed, "leaf ''.* rule")


def test_a_step_past_the_horizon(honest, reject):
    leaf = honest.leaves[0]
    changed = with_leaf(honest, 0, stages=stages([*leaf.steps, leaf.steps[-1]], leaf.path))
    reject(changed, f"leaf '{leaf.path}': step rule: step {len(leaf.steps) + 1}")


def test_a_counterexample_with_steps_of_its_own(honest, check, reject):
    steps = honest.leaves[0].steps
    assert check(replace(honest, counterexample=Counterexample({"x": "1.99"}, steps)))
    for start, own_steps in ("1.01", steps), ("1.99", steps[:-1]), ("1.99", ()):
        false = Counterexample({"x": start}, own_steps)
        reject(replace(honest, counterexample=false), "the counterexample: (requirement|step) rule")


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"x": "1.01"}, "in no unsafe cell"),
        ({"x": "2.00000000000000000000000001"}, "outside the domain"),
        ({"y": "1.99"}, "each axis"),
        ({"x": "1.99", "y": "0"}, "each axis"),
        ({}, "each axis"),
    ],
)
def test_a_false_counterexample(honest, reject, start, cause):
    reject(replace(honest, counterexample=Counterexample(start)), f"counterexample rule.*{cause}")
