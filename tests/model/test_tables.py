"""Tables in a problem: what they mean, how their files are read, and what is refused."""

import math
import shutil
import zipfile
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from proving import ARITHMETICS, require

import rigor
from rigor.comparison.changes import changes_between
from rigor.model.constants import approximate
from rigor.model.tables.spreadsheet import read_spreadsheet
from rigor.simulation.floats import FloatEvaluator
from rigor.writers.certificate import packed

POINTS, VALUES = [-1, 0.1, 1.5], [2, -0.5, 1]
CURVE = {"points": POINTS, "values": VALUES}
SHEET = {"points": [[0, 1], [0, 1, 3]], "values": [[1, 2, 0], [3, 8, 1]]}


def problem_of(rate="0", condition="x <= 9", start=(0, 1), when="end", **more):
    return {
        "name": "tabled",
        "horizon": 1,
        "tables": {"curve": CURVE, "sheet": SHEET},
        "initial": {"x": start},
        "dynamics": {"x": rate},
        "require": [require(when, condition, **more.pop("window", {}))],
    } | more


def values_of(text, xs, **tables):
    problem = rigor.load_problem(problem_of(text, **({"tables": tables} if tables else {})))
    return FloatEvaluator([problem.dynamics["x"]], ["x"])(np.array([xs], dtype=float))[0]


def test_a_table_is_linear_between_its_points_and_has_three_ways_beyond():
    xs = [-3, -1, -0.2, 0.1, 1, 1.5, 2.9]
    held = np.interp(xs, POINTS, VALUES)
    for outside, beyond in [
        ("hold", (2, 1)),
        ("extend", (2 + 5 / 1.1, 2.5)),
        ("undefined", (math.nan, math.nan)),
    ]:
        found = values_of("f(x)", xs, f=CURVE | {"outside": outside})
        np.testing.assert_allclose(found, [beyond[0], *held[1:-1], beyond[1]])
    np.testing.assert_allclose(values_of("sheet(x, 2*x)", [-1, 0.25, 0.75, 9]), [1, 2.5, 5.0625, 1])


def test_a_table_of_constants_is_a_constant():
    problem = rigor.load_problem(problem_of(horizon="sheet(1/2, 2)", initial={"x": "curve(pi/4)"}))
    assert approximate(problem.horizon) == 2.75
    assert approximate(problem.initial["x"]) == pytest.approx(
        np.interp(math.pi / 4, POINTS, VALUES)
    )


@pytest.mark.parametrize("arithmetic", ARITHMETICS)
def test_a_flow_through_a_point_against_its_closed_form(tmp_path, arithmetic):
    """The rate is 1 up to x = 1, and x from there, so x ends at exp(x(0))."""
    tables = {"f": {"points": [0, 1, 2], "values": [1, 1, 2], "outside": "extend"}}
    problem = problem_of("f(x)", "x <= 2", (0.5, 0.75), tables=tables)
    result = rigor.certify(problem, tmp_path, jobs=1, arithmetic=arithmetic, undecided=0.05)
    safe = (math.log(2) - 0.5) / 0.25
    assert safe - 0.05 < result.shares["safe"] < safe < 1 - result.shares["unsafe"] < safe + 0.05
    assert rigor.check(result, expect="refuted", jobs=1)
    flown = rigor.simulate(problem, at={"x": 0.6}).trajectory()
    assert flown.states["x"][-1] == pytest.approx(math.exp(0.6), rel=1e-9)


def test_steps_end_at_the_points_of_a_table_of_time(tmp_path):
    """The integral from -1 to 1.5 is 1.175."""
    problem = problem_of("2.5*curve(2.5*t - 1)", "abs(x - 1.175) <= 1e-9", 0)
    result = rigor.certify(problem, tmp_path, jobs=1)
    assert result and result.summary["run"]["steps"] < 20


@pytest.mark.parametrize(("limit", "verdict"), [(0.801, "proved"), (0.799, "refuted")])
def test_a_crossing_of_terrain(tmp_path, limit, verdict):
    """At x = t, the height 1.2 - t meets the ground t/2 at t = 0.8."""
    tables = {"ground": {"points": [0, 0.3, 1, 2], "values": [0.5, 0.15, 0.5, 0]}}
    window = {"surface": "1.2 - t - ground(x)"}
    problem = problem_of("1", f"t <= {limit}", 0, "crossing", tables=tables, window=window)
    problem["dynamics"] = {"x": "1 + 0*sin(x)"}
    result = rigor.certify(problem, tmp_path, jobs=1)
    assert rigor.check(result, expect=verdict, jobs=1)


@pytest.mark.parametrize(("condition", "verdict"), [("<= 2", "proved"), ("<= 1.999", "refuted")])
def test_a_table_never_passes_its_own_values(tmp_path, condition, verdict):
    problem = problem_of("-2*cos(x/4)", f"curve(x) {condition}", when="always")
    assert rigor.certify(problem, tmp_path, jobs=1, undecided=0.5).verdict == verdict


def test_leaving_a_table_that_is_undefined_beyond_is_never_safe(tmp_path):
    tables = {"f": CURVE | {"outside": "undefined"}}
    result = rigor.certify(
        problem_of("1 + 0*f(x)", tables=tables), tmp_path, jobs=1, undecided=0.75
    )
    assert result.verdict == "undecided" and 0.2 < result.shares["safe"] <= 0.5
    assert any("table" in cell.get("reason", "") for cell in result.summary["cells"])


def test_a_large_table(tmp_path):
    points = np.linspace(-2, 2, 100).round(4)
    values = (-points[:, None] * (1 + 0.1 * np.sin(3 * points))).round(4)
    tables = {"f": {"points": [points, points], "values": values}}
    assert rigor.certify(problem_of("f(x, x - t)", "x <= 0.42", tables=tables), tmp_path, jobs=1)


@pytest.fixture
def filed(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "f.csv").write_text("x,f\n0,0\n1,-1\n")
    (tmp_path / "p.toml").write_text(
        'name = "filed"\nhorizon = 1\n[tables]\nf = { file = "data/f.csv" }\n[initial]\n'
        'x = [0.5, 1]\n[dynamics]\nx = "f(x)"\n[[require]]\nname = "r"\nwhen = "end"\n'
        'condition = "x <= 0.4"\n'
    )
    return tmp_path / "p.toml"


def test_the_certificate_holds_the_file_and_a_check_compares_it(filed, tmp_path):
    result, before = rigor.certify(filed, tmp_path / "out", jobs=1), rigor.load_problem(filed)
    assert rigor.check(result, problem=filed, expect="proved", jobs=1)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<h2>Tables</h2>" in page and "<dd>0.1839 to 1</dd>" in page
    (tmp_path / "data" / "f.csv").write_text("x,f\n0,0\n1,-0.5\n")
    assert "about another table" in rigor.check(result, problem=filed, jobs=1).message
    assert "the table f" in changes_between(before, rigor.load_problem(filed)).plant
    shutil.rmtree(tmp_path / "data")
    assert rigor.check(result, expect="proved", jobs=1)


def test_a_forged_table_is_invalid(filed, tmp_path):
    result, forged = rigor.certify(filed, tmp_path / "out", jobs=1), tmp_path / "forged.rigor"
    source = replace(result.problem.source, tables=(("data/f.csv", b"0,0\n1,-0.5\n"),))
    forged.write_bytes(packed(replace(result._contents, source=source)))
    assert "tables/0" in zipfile.ZipFile(forged).namelist() and not rigor.check(forged, jobs=1)
    for tables in ((), (*source.tables, ("other.csv", b""))):
        forged.write_bytes(packed(replace(result._contents, source=replace(source, tables=tables))))
        with pytest.raises(rigor.InputError, match=r"\[tables\].* given"):
            rigor.check(forged, jobs=1)


def test_a_run_is_not_resumed_with_another_table(filed, tmp_path):
    rigor.certify(filed, tmp_path / "out", jobs=1, budget=0)
    (tmp_path / "data" / "f.csv").write_text("0,0\n1,-0.5\n")
    with pytest.raises(rigor.InputError, match="the table file"):
        rigor.certify(filed, tmp_path / "out", jobs=1, resume=True)


def test_an_envelope_has_its_tables_beside_it(filed, tmp_path):
    found = rigor.envelope(filed, tmp_path / "out", jobs=1, budget=1, report=False)
    assert rigor.check(found.result, problem=tmp_path / "out" / "problem.toml", jobs=1)


def test_the_report_draws_both_kinds_and_says_what_was_used(tmp_path):
    rigor.certify(problem_of("0*sheet(x, 4*t)"), tmp_path, jobs=1)
    page = (tmp_path / "report.html").read_text()
    assert "<title>curve</title>" in page and "<title>sheet</title>" in page
    assert "0 to 1 by 0 to 4 (beyond its points)" in page and "no simulated run reads it" in page


def test_estimate_refuses_tables_by_name():
    with pytest.raises(rigor.InputError, match=r"cannot handle tables, as in \[dynamics\] x\."):
        rigor.estimate(problem_of("curve(x)"), jobs=1)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (
            {"points": [0, 1, 1], "values": [1, 2, 3]},
            "points: 3: .* rise strictly, but 1 follows 1",
        ),
        (SHEET | {"points": [[0, 1], [0, 3, 1]]}, "points: list 2: 3: the points must rise"),
        (SHEET | {"values": [[1, 2, 0], [3, 8]]}, "values: row 2: the table is ragged"),
        (SHEET | {"values": [[1, 2], [3, 8], [0, 1]]}, "values: there are 3 rows for 2 points"),
        (SHEET | {"values": [1, 2]}, "values: row 1: expected a list"),
        (CURVE | {"values": [1, 2]}, "values: there are 2 values for 3 points"),
        ({"points": [], "values": []}, "points: expected a list in .* an entry or more"),
        ({"points": [1], "values": [1]}, "points: 1: each argument needs two points"),
        ({"points": [[0, 1]] * 3, "values": [1]}, "points: expected a list of numbers, or two"),
        (CURVE | {"points": [0, "pi", 4]}, "points: 2: must be a decimal or a fraction"),
        (CURVE | {"values": [0, 1e99, 4]}, "values: 2: a number is above 1e60"),
        (CURVE | {"outside": "extent"}, "outside: 'extent' is not known; did you mean 'extend'"),
        ({"points": POINTS}, "'values' is missing"),
        ({"file": "absent.csv"}, "absent.csv: no such file"),
        ({"file": 3}, "file: 3 is not the name of a file"),
        ([1, 2], "expected a table"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(entry, cause):
    with pytest.raises(rigor.InputError, match=rf"^\[tables\] f: {cause}"):
        rigor.load_problem(problem_of(tables={"f": entry}))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"rate": "curve"}, r"expected '\(' after the table curve"),
        ({"rate": "curve(x, 0,5)"}, "curve takes one argument, but is given 3"),
        ({"rate": "sheet(x)"}, "sheet takes two arguments, but is given 1"),
        ({"tables": {"max": CURVE}}, "max: it has the name of a function"),
        ({"tables": {"x": CURVE}}, "'x' is already defined"),
        ({"rate": "f(2)", "tables": {"f": CURVE | {"outside": "undefined"}}}, "within its points"),
    ],
)
def test_a_bad_use_is_refused(more, cause):
    with pytest.raises(rigor.InputError, match=cause):
        rigor.load_problem(problem_of(**more))


def read(text, mark=None):
    data = read_spreadsheet(text if isinstance(text, bytes) else text.encode(), mark)
    return [[[datum.value for datum in row] for row in rows] for rows in data]


def fractions(*rows):
    return [list(map(Fraction, row.split())) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "-0.1,2.5\n1200,3e-2",
        "Mach,CN\r\n-0.1,2.5\r\n1200,.03\r\n".encode("utf-8-sig"),
        "Mach\tC\u2099\n\u22120.1\t2.5\n1200\t0.03\n".encode("utf-16"),
        "Höhe;Wert\r-0,1;2,5\r1200;3,0E-02\r".encode("cp1252"),
        'sep=,\n"-0,1","2,5"\n"1200","0,03"\n',
        "2024 test;;\nRun;12;\n;;\n;M;CN\n;-;1/rad\n;-0,1;2,5\n\n;1\u00a0200;0,03\n;;\nBy us\n",
        "# run 12\nmach  cn\n  -0.1   2.5  \n  1200 \t +0.03\n",
        "-0.1 | 2.5\n1'200 | 0.03\n",
        '-0.1, 2.5\n"1,200.0", 0.03\n',
        "2024-01-05\nMach,CN\n[-],[1/rad]\n\u20130.1,2.5\n1200,3e\u20132\n(1) estimated\n",
        "### Run 12!\n-0.1,2.5\n#0.5,7\n###,,\n1200,0.03\n",
    ],
)
def test_two_columns_as_spreadsheets_save_them(text):
    assert read(text) == [fractions("-0.1 1200"), fractions("2.5", "0.03")]


@pytest.mark.parametrize(
    "text",
    [
        "speed \\ angle,0,0.5\n20,1,2\n40,3,4.5\n",
        "Drag, run 3\n,angle,\n,0,0.5\n20,1,2\n\n40,3,4.5\n",
        ";;0;0,5;\n;20;1;2;\n;40;3;4,5;\n",
        "\t0\t0.5\n20\t1\t2\n40\t3\t4.5\n",
        "Run,12\n1/s,0,0.5\n20,1,2\n40,3,4.5\n",
        "     0  0.5\n20   1  2\n40   3  4.5\n",
        "speed \\ angle  0  0.5\n20   1  2\n40   3  4.5\n",
    ],
)
def test_a_wider_file_has_two_arguments(text):
    assert read(text) == [fractions("20 40", "0 0.5"), fractions("1 2", "3 4.5")]


def test_rows_whose_minus_is_a_dash_are_no_headings():
    text = "angle,lift\n-10,-0.9\n-5,-0.4\n0,0.1\n5,0.6".replace("-", "\N{EN DASH}")
    assert read(text) == [fractions("-10 -5 0 5"), fractions("-0.9", "-0.4", "0.1", "0.6")]


@pytest.mark.parametrize(
    "row",
    [
        *("(10),(0.9)", "- 10,- 0.9", "\u200e-10,\u200e-0.9", "\u20101e1,\u20109e\u20101"),
        *("\ufffd10,\ufffd0.9", "$1,$2", "(10),n/a", "-1;0.3", "-1 0.3", "0.0.3", "(10)"),
        *("#NV,2", "#\u00a1VALOR!,2", "#\u041d/\u0414,2", "###,2", '"#\u00bfNOMBRE?","2"'),
    ],
)
@pytest.mark.parametrize("place", range(4))
def test_a_misspelled_row_is_never_skipped(row, place):
    rows = ["1,5", "2,6", "3,7"]
    rows.insert(place, row)
    for heading in ([], ["x,y"]):
        with pytest.raises(rigor.InputError, match=f"line {len(heading) + place + 1}: "):
            read("\n".join(heading + rows))


def test_a_stated_decimal_mark_settles_a_doubt():
    assert read("1;1,250\n2;3", ",")[1] == fractions("1.25", "3")
    assert read("1;1,250\n2;3", ".")[1] == fractions("1250", "3")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("x,y\n0,1,note", "no row is a point and its values"),
        ("PK\3\4", "workbook"),
        ("1;1,250\n2;3", "line 1: the mark in '1,250' is ambiguous"),
        ("1\t1.250\n2\t3", "line 1: the mark in '1.250' is ambiguous"),
        ("1;0,5\n2;1.250", "line 2: the mark in '1.250' is ambiguous"),
        ("1;0,5\n2;1.5", "line 1: '0,5' is no number with a decimal point, and '1.5' in line 2"),
        ("x,y\n0,n/a\n1,2\n2,3", "line 2: 'n/a' is not a number"),
        ("x,y\nO.3,1\n1,2\n2,3", "line 2: 'O.3' is not a number"),
        ("0 m,1 s\n1,2\n2,3", "line 1: '0 m' is not a number"),
        ("x,y\n0,\n1,2\n2,3", "line 2: it has only one number"),
        ("0,1\n1,#DIV/0!\n2,3", "line 2: '#DIV/0!' is not a number"),
        ("0,1\n#N/A,2\n2,3", "line 2: '#N/A' is not a number"),
        ("0,1\n1,2\n2,", "line 3: the table is ragged"),
        ("0,1\n1,2\n2,nan", "line 3: 'nan' is not a number"),
        ("0,1\nx,y\n2,3", "line 2: 'x' is not a number"),
        ("0,1,\n1,,2\n", "line 2: the table is ragged"),
        ("a,0,1\n1,2,3\n2,3\n", "line 3: the table is ragged"),
        ("a,0\n1,2,3\n2,3,4\n", "line 1: the table is ragged"),
        ("x,y,z\n0,1,2\n1,2,3\n2,3,4", "line 2: with more than two columns"),
        ("0,1,2\n1,2,3\n2,3,4", "line 1: with more than two columns"),
        ("0,3,2,6\n0,6,2,7\n", "line 1: with more than two columns"),
        ("a,0.2,0.5\nO,1,2\n1,3,4\n5,5,6", "line 1: this row and line 2 could both be"),
        ("a,0.2,0.5\n,1,2\n1,3,4\n5,5,6", "line 1: this row and line 2 could both be"),
        ("Mach,0.2,0.5\nspeed,68,170\n0,3,4\n5,5,6", "line 1: this row and line 2 could both"),
        ("(5),1,2\n0,3,4\n5,5,6", "line 1: the table is ragged"),
    ],
)
def test_a_file_with_no_single_meaning_is_refused(text, cause):
    with pytest.raises(rigor.InputError, match=cause):
        read(text)


def test_an_error_in_a_file_names_it_and_the_line(filed, tmp_path):
    (tmp_path / "data" / "f.csv").write_text("x,f\n0,0\n\n-1,2\n")
    with pytest.raises(rigor.InputError, match=r"p.toml: \[tables\] f: data/f.csv: line 4: .*rise"):
        rigor.load_problem(filed)
