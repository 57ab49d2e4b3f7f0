"""Problem files: what they mean, how people save them, and what is refused."""

import gc
import pickle
import re
import shutil
import unicodedata
from fractions import Fraction
from pathlib import Path

import pytest
from proving import network_of

import rigor
from rigor.errors import InputError
from rigor.loading.hints import with_hints
from rigor.loading.problems import load_problem
from rigor.model import graph
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.cover import MAX_AXES

EXAMPLES = Path(rigor.__file__).parent / "examples"
EXPORTED = Path(__file__).parents[1] / "data" / "exported"

PLAIN = """\
name = "plain"
horizon = 2
[constants]
k = 0.1
half = "k/2"
[parameters]
mass = [1, "1 + k"]
fixed = [3, 3.0]
[initial]
x = [-1, 1]
v = "half*mass"
[definitions]
energy = "x^2 + v^2"
[dynamics]
v = "-x/mass + fixed*t"
x = "v"
[[require]]
name = "calm"
when = "always"
condition = "energy <= 4"
"""
CONTROLLER = """\
[controller]
network = "net.onnx"
inputs = ["x", "v", 1]
outputs = ["u", "w"]
"""


def read(text, network=None):
    data = network and (EXPORTED / f"{network}_torchscript.onnx").read_bytes()
    return read_problem(Source(text if isinstance(text, bytes) else text.encode(), data))


def meaning(problem):
    """Equal scalar nodes are one object, so equal problems give equal results here."""
    fields = ("name", "horizon", "domain", "initial", "dynamics", "requirements")
    return [getattr(problem, field) for field in fields]


def test_the_meaning_of_a_plain_problem():
    problem = read(PLAIN)
    ends = [(a.name, graph.rational(a.low), graph.rational(a.high)) for a in problem.domain]
    assert ends == [("mass", 1, Fraction(11, 10)), ("x", -1, 1)]
    assert problem.parameters == ("mass",)
    assert problem.initial == {
        "x": graph.variable("x"),
        "v": graph.variable("mass") * Fraction(1, 20),
    }
    assert list(problem.dynamics) == ["x", "v"]
    assert problem.dynamics["v"].variables == {"x", "mass", "t"}
    assert list(map(graph.rational, problem.requirements[0].during)) == [0, 2]
    estimate = problem.estimate
    assert (estimate.order, estimate.tolerance, estimate.max_splits) == (4, 1e-6, 10)
    assert estimate.scale == {"x": 1, "v": 1}
    assert meaning(pickle.loads(pickle.dumps(problem))) == meaning(problem)


def test_toml_numbers_are_exact():
    problem = read(PLAIN.replace("x = [-1, 1]", "x = +1_000.000_000_000_000_000_01e-4"))
    assert graph.rational(problem.initial["x"]) == Fraction(1, 10) + Fraction(1, 10**21)


def test_settings_and_estimate():
    problem = read(PLAIN + '[settings]\nmax_leaves = "2^4"\n[estimate]\norder = 6\nscale.v = "k"')
    assert problem.settings == {"max_leaves": 16}
    assert (problem.estimate.order, problem.estimate.scale) == (6, {"x": 1, "v": 0.1})


def test_outputs_are_inlined_unless_they_are_held():
    text = PLAIN.replace('x = "v"', 'x = "u"') + CONTROLLER
    assert read(text, "smooth").dynamics["x"].variables == {"x", "v"}
    held = read(text + "period = 0.3", "kinked")
    assert held.dynamics["x"] is graph.variable("u")
    assert (held.control.width, graph.rational(held.period)) == (2, Fraction(3, 10))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_bundled_problems_load(path):
    problem = load_problem(path)
    assert (problem.name, problem.source.text) == (path.stem, path.read_bytes())


def test_the_examples_in_the_manual_load():
    page = (Path(__file__).parents[2] / "docs" / "problem-file.md").read_text("utf-8")
    network = network_of(([[1, 1]], [0]), inputs=2)
    problems = [
        load_problem(text, network if "[controller]" in text else None)
        for text in re.findall(r"^```toml\n(.*?)^```", page, re.M | re.S)
    ]
    assert {problem.name for problem in problems} >= {"pendulum", "touchdown", "thermostat"}


COMMENTED = "# Fl\u00fcgel, 20\u00b0\n" + PLAIN


@pytest.mark.parametrize(
    "data",
    [
        *(COMMENTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252", "cp437")),
        *(COMMENTED.encode(name) for name in ("utf-16-le", "utf-16-be")),
        ("\ufeff" + COMMENTED).encode("utf-16-be"),
        ("# \u8868\u793a\n" + PLAIN).encode("shift-jis"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("-", "\N{MINUS SIGN}"),
        PLAIN.replace(" = ", "\N{NO-BREAK SPACE}=\t"),
        PLAIN.rstrip(),
    ],
    ids=range(14),
)
def test_files_as_people_save_them(data):
    assert meaning(read(data)) == meaning(read(PLAIN))


@pytest.mark.parametrize("name", ["\u03b8", "\u00e9tat", "\u901f\u5ea6", "\uc18d\ub3c4"])
def test_names_need_not_be_ascii(name):
    text = PLAIN.replace("mass =", f'"{unicodedata.normalize("NFD", name)}" =')
    assert read(text.replace("mass", name)).parameters == (name,)


def test_a_label_may_hold_joiners_and_wide_spaces():
    label = "\u0645\u06cc\u200c\u0631\u0648\u062f\u3000x"
    assert read(PLAIN.replace("plain", label)).name == label


ALWAYS = 'when = "always"'
EDITS = [
    ("horizon", "horizen", "unknown key 'horizen'; did you mean 'horizon'"),
    ("[dynamics]", "[Dynamics]", "did you mean 'dynamics'"),
    ("condition", "conditon", r"\[\[require\]\] 1: unknown key.*'condition'"),
    ('"always"', '"Always"', "when: .*did you mean 'always'"),
    ("[[require]]", "[require]", "double brackets"),
    ("horizon = 2", "", "'horizon' is missing"),
    ("horizon = 2", "horizon = 0", "horizon: must be positive"),
    ("horizon = 2", "horizon = 1e400", "too large"),
    ("horizon = 2", "horizon = true", "expected a number"),
    ("horizon = 2", "horizon = 2,5", "line 2.*decimals take a point"),
    ("horizon = 2", "horizon = pi", "expressions in quotes"),
    ('"plain"', "\u201cplain\u201d", "straight quotes"),
    ('"plain"', '"a\\nproved"', "cannot be printed"),
    ("k = 0.1", "k = nan", r"\[constants\] k: 'nan' is not a finite"),
    ("k = 0.1", 'k = "half"', "'half' is not defined at this point"),
    ("k = 0.1", "k = 0.1\n\u03b8 = 1", "not ASCII in quotes"),
    ("k = 0.1", "k = 0.1\nt = 1", "'t' is reserved"),
    ("k = 0.1", "k = 0.1\nx = 1", r"\[initial\] x: 'x' is already defined"),
    ("k = 0.1", 'k = 0.1\n"a-b" = 1', "not a name"),
    ("x = [-1, 1]", "x = [1, -1]", r"\[initial\] x: the range \[1, -1\] is reversed"),
    ("x = [-1, 1]", "x = [1, 2, 3]", "expected a range"),
    ("x = [-1, 1]", 'x = [0, "mass"]', "must be a constant, but depends on mass"),
    ("x = [-1, 1]", 'x = ["sqrt(2)^2", 2]', "cannot decide"),
    ("half*mass", "x", "'x' is not defined at this point"),
    ("half*mass", "t", "'t' is not defined at this point"),
    ('x = "v"', "", r"\[dynamics\] x: the derivative of this state is missing"),
    ('x = "v"', 'X = "v"', "did you mean 'x'"),
    ('x = "v"', 'x = "v"\nmass = 0', "unknown key 'mass'"),
    ("energy <=", "enrgy <=", "condition: .*did you mean 'energy'"),
    (ALWAYS, ALWAYS + "\nduring = [1, 2.000000000000000000001]", "within"),
    (ALWAYS, ALWAYS + "\nduring = [-1, 1]", "within"),
    (ALWAYS, ALWAYS + '\nduring = [0, "sqrt(2)^2"]', "cannot decide"),
    (ALWAYS, 'when = "end"\nduring = [0, 1]', "during: .*not to 'end'"),
    (ALWAYS, 'when = "crossing"\nsurface = "x"\nduring = [0, 1]', "not to 'crossing'"),
    (ALWAYS, 'when = "crossing"', "surface"),
    (ALWAYS, ALWAYS + '\nsurface = "x"', "surface"),
    ("[[require]]", PLAIN[PLAIN.index("[[") :] + "[[require]]", "already taken"),
    ("[initial]", "[settings]\nmax_leafs = 1\n[initial]", "did you mean 'max_leaves'"),
    ("[initial]", "[settings]\ntolerance = -1\n[initial]", "must be positive"),
    ("[initial]", "[estimate]\norder = 2.5\n[initial]", "whole number"),
    ("[initial]", "[estimate]\nscale.z = 1\n[initial]", "scale: unknown key 'z'"),
]


@pytest.mark.parametrize(("old", "new", "cause"), EDITS, ids=range(len(EDITS)))
def test_mistakes_are_named(old, new, cause):
    assert old in PLAIN
    with pytest.raises(InputError, match=cause), with_hints():
        read(PLAIN.replace(old, new))


def test_a_legacy_code_page_outside_comments_is_not_guessed():
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read(PLAIN.replace("calm", "st\u00fcrmisch").encode("cp1252"))


def test_the_times_of_different_requirements_must_have_an_order():
    second = '[[require]]\nname = "b"\nwhen = "sometime"\ncondition = "x <= 1"\nduring = [0, 1]'
    with pytest.raises(InputError, match="two times near 1"):
        read(PLAIN + 'during = [0, "sin(1)^2 + cos(1)^2"]\n' + second)


@pytest.mark.parametrize(
    ("text", "network", "cause"),
    [
        (PLAIN + CONTROLLER.replace(", 1]", "]"), "smooth", "takes 3 inputs"),
        (PLAIN + CONTROLLER.replace(', "w"', ""), "smooth", "1 named, but the network gives 2"),
        (PLAIN + CONTROLLER.replace('"w"', '"x"'), "smooth", "already defined"),
        (PLAIN + CONTROLLER + "perod = 1", "smooth", "did you mean 'period'"),
        (PLAIN + CONTROLLER + "period = 1e-9", "smooth", "periods"),
        (PLAIN + CONTROLLER + 'period = "sqrt(2)^2/4"', "smooth", "multiple of `period`"),
        (PLAIN + CONTROLLER, None, "missing"),
        (PLAIN, "smooth", "no such section"),
        (
            PLAIN.replace(ALWAYS, 'when = "crossing"\nsurface = "1 - u"')
            + CONTROLLER
            + "period = 1",
            "smooth",
            "held outputs",
        ),
    ],
    ids=range(9),
)
def test_controller_mistakes(text, network, cause):
    with pytest.raises(InputError, match=cause):
        read(text, network)


def test_paths(tmp_path):
    (tmp_path / "nets").mkdir()
    shutil.copy(EXPORTED / "smooth_torchscript.onnx", tmp_path / "nets" / "net.onnx")
    path = tmp_path / "p.toml"

    def load(network):
        path.write_text(PLAIN + CONTROLLER.replace('"net.onnx"', network))
        return load_problem(path)

    assert load(r"'nets\net.onnx'").control.width == 2
    for network, cause in [
        (r'"nets\net.onnx"', "with /"),
        (r'"nets\cw.onnx"', "with /"),
        ('"nets/nett.onnx"', r"p\.toml: .*nett\.onnx: no such file; did you mean 'net\.onnx'"),
        ('"nets"', "not a regular file"),
        ('"p.toml"', "not an ONNX file"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(network)


def with_constants(lines):
    return PLAIN.replace("k = 0.1", "k = 0.1\n" + "\n".join(lines))


OVERSIZED = {
    "size": "#" * 300_000,
    "nested lists": "a = " + "[" * 50_000 + "]" * 50_000,
    "dotted key": "a." * 100_000 + "a = 1",
    "quoted dotted key": '"a" . ' * 30_000 + "a = 1",
    "integer": with_constants(["c = " + "9" * 100_000]),
    "hexadecimal": with_constants(["c = 0x" + "f" * 100_000]),
    "hexadecimal out of place": PLAIN.replace('"plain"', "0x" + "f" * 100_000),
    "squaring": with_constants(["c0 = 3", *(f'c{i + 1} = "c{i}*c{i}"' for i in range(99))]),
    "chain": with_constants(["c0 = 3", *(f'c{i + 1} = "sin(c{i})"' for i in range(9000))]),
    "axes": PLAIN.replace(
        "fixed =", "".join(f"p{i} = [0, 1]\n" for i in range(MAX_AXES - 1)) + "fixed ="
    ),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_limits(name):
    with pytest.raises(InputError) as refusal:
        read(OVERSIZED[name])
    assert len(str(refusal.value)) < 500


@pytest.mark.filterwarnings("error")
def test_a_long_chain_of_definitions_stays_small_and_can_be_freed():
    lines = ['d0 = "x"', *(f'd{i + 1} = "d{i}*d{i}"' for i in range(3000))]
    problem = read(PLAIN.replace("energy =", "\n".join(lines) + "\nenergy ="))
    assert len(graph.ordered([problem.names["d3000"]])) == 3001
    del problem
    gc.collect()
