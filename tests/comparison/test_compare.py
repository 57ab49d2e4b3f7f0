"""rigor compare: real certificates, and made-up ones and estimates whose answer is known."""

import json
import math
import shutil
from dataclasses import replace
from fractions import Fraction
from importlib.resources import files
from itertools import product

import pytest
from report_samples import certificate_of, problem_of

import rigor
from rigor.comparison import evidence as compare_evidence
from rigor.comparison import refinement
from rigor.comparison.compare import compare
from rigor.comparison.inquiry import Inquiry, Topic
from rigor.comparison.questions import Question
from rigor.errors import InputError
from rigor.heuristic.result import Estimate, Subdomain
from rigor.proof import container
from rigor.proof.records import Cell
from rigor.search.tolerances import Tolerances
from rigor.simulation.simulate import sample_starts, simulate
from rigor.writers.certificate import write_certificate

# x(1) = x(0) / e for x(0) in [1, 2], which is safe up to e / 2.
DECAY = problem_of()
TRUE_CELLS = [
    Cell("aa", "safe", {"low": (0.36, 0.46)}),
    Cell("aA", "undecided", {"low": (0.45, 0.56)}),
    Cell("A", "unsafe", {"low": (0.55, 0.74)}),
]


def certified(name, folder):
    rigor.certify(files("rigor") / "examples" / f"{name}.toml", out=folder, jobs=1)
    return folder / "certificate.rigor"


def stored(folder, cells=TRUE_CELLS, problem=DECAY):
    write_certificate(certificate_of(problem, cells), folder / "certificate.rigor")
    return folder / "certificate.rigor"


def guess(*rows, problem=DECAY):
    """An estimate from rows of (path, verdict, bound)."""
    subdomains = tuple(Subdomain(path, verdict, {"low": bound}) for path, verdict, bound in rows)
    return Estimate(problem, subdomains, 1.0, 1.0, 1)


def quick(path, **options):
    return compare(path, **{"samples": 40, "jobs": 1} | options)


@pytest.fixture(scope="module")
def late_peak(tmp_path_factory):
    return certified("late_peak", tmp_path_factory.mktemp("late_peak"))


def test_the_bundled_example_is_caught_out(late_peak, tmp_path):
    result = quick(late_peak, out=tmp_path, seed=3)
    document = json.loads((tmp_path / "comparison.json").read_text())
    assert document == result.summary()
    assert document["verdicts"] == {"certified": "refuted", "estimated": "estimated safe"}
    assert document["shares"]["estimated_safe_proved_unsafe"] == pytest.approx(0.22, abs=0.01)
    assert document["certificate"]["checked"] is False and document["baseline"] is None
    (entry,) = document["subdomains"]
    found, problem = entry["contradiction"], result.heuristic.problem
    assert (entry["status"], found["verdict"]) == ("contradicted", "unsafe")
    low, high = found["bounds"]["swing"]
    assert entry["bounds"]["swing"]["estimated"][1] < 1.18 < low
    assert low - 1e-9 <= simulate(problem, [[float(found["start"]["push"])]]).values <= high + 1e-9
    violating = simulate(problem, sample_starts(problem, 40, 3)).violated.sum()
    assert document["monte_carlo"]["violating"] == entry["violating_samples"] == violating > 0
    assert document["monte_carlo"]["outside_certificate"] == 0
    page = (tmp_path / "report.html").read_text()
    assert "safe that is proved unsafe" in page and "not re-proved" in page
    assert found["start"]["push"] in page


def test_costs_come_only_from_the_summary_of_the_same_certificate(late_peak, tmp_path):
    run = json.loads(late_peak.with_name("summary.json").read_text())["run"]
    assert quick(late_peak, samples=0).costs["certify"]["seconds"] == run["seconds"]
    other, heuristic = stored(tmp_path), guess(("", "unsafe", (0, 1)))
    assert quick(other, heuristic=heuristic).costs["certify"] is None
    shutil.copy(late_peak.with_name("summary.json"), tmp_path)
    assert quick(other, heuristic=heuristic).costs["certify"] is None


def test_subdomains_are_confirmed_open_or_contradicted(tmp_path):
    heuristic = guess(
        ("aa", "unsafe", (0.3, 0.6)),
        # True, but tighter than the certificate.
        ("aA", "unsafe", (0.459, 0.552)),
        ("Aa", "safe", (0.3, 0.4)),
        # Only starts near the high corner escape it.
        ("AA", "unsafe", (0.5, 0.7357)),
    )
    result = quick(stored(tmp_path), heuristic=heuristic, jobs=2)
    assert result.statuses == ["confirmed", "open", "contradicted", "contradicted"]
    shares = result.shares
    assert shares["estimated_safe_proved_unsafe"] == shares["estimated_unsafe_proved_safe"] == 0.25
    assert result.regions[0].width_ratio("low") == pytest.approx(3)
    for region, (first, last) in zip(result.regions[2:], [(1.5, 1.75), (1.75, 2)], strict=True):
        start = Fraction(region.contradiction.start["x"])
        miss = start / math.e - region.subdomain.bounds["low"][1]
        assert first <= start <= last and 0 < region.contradiction.miss <= miss
    assert sum(region.samples for region in result.regions) == 40
    low, high = result.regions[1].sampled["low"]
    assert 1.25 / math.e <= low < high <= 1.5 / math.e


def proved(folder, requirement, dynamics, horizon=1):
    tables = {"initial": {"x": [1, 2], "y": [0, 1]}, "dynamics": dynamics}
    tables |= {"name": "p", "horizon": horizon, "require": [{"name": "low", **requirement}]}
    result = rigor.certify(rigor.load_problem(tables), folder, jobs=1, report=False)
    assert result.verdict == "proved" and len(result.summary["cells"]) == 1
    return folder / "certificate.rigor", result.problem


@pytest.mark.parametrize("jobs", [1, 2])
def test_each_subdomain_is_bounded_by_itself_until_the_answer_is_known(tmp_path, jobs):
    # The value is (x - 1.25)^2 + y (1 - y) for the start (x, y).
    condition = "(x*exp(1) - 1.25)^2 + y*(1 - y) <= 9"
    path, problem = proved(tmp_path, {"when": "end", "condition": condition}, {"x": "-x", "y": "0"})
    exact = {"ab": (0, 0.3125), "aB": (0, 0.3125), "A": (0.0625, 0.8125)}
    heuristic = guess(
        ("ab", "safe", (-0.001, 0.3135)),
        ("aB", "safe", (-0.001, 0.3135)),
        # Only starts near (2, 0.5) escape it, and no corner does.
        ("A", "safe", (0, 0.81)),
        problem=problem,
    )
    result = quick(path, heuristic=heuristic, samples=0, jobs=jobs)
    assert result.statuses == ["confirmed", "confirmed", "contradicted"]
    assert result.costs["refinement"]["steps"] == 0
    for region in result.regions:
        (low, high), (least, most) = region.certified("low"), exact[region.subdomain.path]
        assert low <= least and most <= high


def stopped_early(folder, paths=("a", "A")):
    """Leaves whose flows say nothing of the least x, which is x(0) / e^4."""
    decay = {"x": "-x", "y": "0"}
    path, problem = proved(folder, {"when": "sometime", "condition": "x <= 3"}, decay, horizon=4)
    certificate = container.read(path)
    (leaf,) = certificate.leaves
    (stage,) = leaf.stages
    cell = replace(leaf.cells[0], bounds={"low": (None, 3.0)}, event_times={})
    leaf = replace(leaf, stages=(stage._replace(steps=stage.steps[:1]),), cells=(cell,))
    leaves = tuple(replace(leaf, path=each) for each in paths)
    write_certificate(replace(certificate, leaves=leaves), path)
    return path, problem


def test_a_new_flow_goes_on_where_the_certificates_has_stopped(tmp_path):
    path, problem = stopped_early(tmp_path, [""])
    rows = [(half, "safe", (0.018, 0.037)) for half in "aA"]
    result = quick(path, heuristic=guess(*rows, problem=problem))
    assert result.statuses == ["confirmed"] * 2 and result.costs["refinement"]["steps"] > 0
    for region, (first, last) in zip(result.regions, [(1, 1.5), (1.5, 2)], strict=True):
        low, high = region.certified("low")
        assert low <= first * math.exp(-4) and last * math.exp(-4) <= high


def slices(problem, ends, depth=5):
    """An estimate with equal parts of x in [1, 2]. `ends` maps a part's ends to its bound."""
    paths = ["".join(letters) for letters in product("aA", repeat=depth)]
    bounds = (ends(1 + i / len(paths), 1 + (i + 1) / len(paths)) for i in range(len(paths)))
    return guess(*zip(paths, ["safe"] * len(paths), bounds, strict=True), problem=problem)


def test_flows_contradict_by_themselves_however_small_the_miss(tmp_path):
    path, problem = proved(tmp_path, {"when": "end", "condition": "x <= 3"}, {"x": "-x", "y": "0"})
    heuristic = slices(problem, lambda a, b: (a / math.e + 1e-7, b / math.e + 1e-7), depth=3)
    result = quick(path, out=tmp_path, heuristic=heuristic, samples=8)
    assert set(result.statuses) == {"contradicted"}
    assert result.costs["contradictions"]["proofs"] == 0
    for index, region in enumerate(result.regions):
        found = region.contradiction
        start, (low, high) = Fraction(found.start["x"]), found.proof.bounds["low"]
        assert index <= 8 * (start - 1) <= index + 1 and 0 <= Fraction(found.start["y"]) <= 1
        assert low <= start / math.e <= high < region.subdomain.bounds["low"][0]
        assert 0 < found.miss <= 1e-7 and found.proof.verdict == "safe"


def test_a_flow_is_not_credited_with_a_cells_false_claim(tmp_path):
    path, problem = proved(tmp_path, {"when": "end", "condition": "x <= 3"}, {"x": "-x", "y": "0"})
    certificate = container.read(path)
    (leaf,) = certificate.leaves
    leaf = replace(leaf, cells=(replace(leaf.cells[0], bounds={"low": (0.73, 0.74)}),))
    write_certificate(replace(certificate, leaves=(leaf,)), path)
    result = quick(path, heuristic=guess(("", "safe", (0.3, 0.72)), problem=problem), samples=0)
    assert not result.regions[0].outliers["low"].is_proved and result.statuses == ["open"]


def test_one_leaf_shows_that_the_others_own_flows_would_be_wasted(tmp_path, monkeypatch):
    (path, problem), replays, replay = stopped_early(tmp_path), [], Inquiry.replay
    heuristic = slices(problem, lambda a, b: (a / math.e**4 - 1e-6, b / math.e**4 + 1e-6))
    shared = quick(path, heuristic=heuristic, samples=0, jobs=2)
    monkeypatch.setattr(Inquiry, "replay", lambda *args: replays.append(args) or replay(*args))
    alone = quick(path, heuristic=heuristic, samples=0)
    assert set(alone.statuses) == {"confirmed"} and len(replays) == 1
    assert alone.summary()["subdomains"] == shared.summary()["subdomains"]
    # If its new flow is of no use, a leaf's own is asked after all.
    monkeypatch.setattr(Inquiry, "fly", lambda _, topic: [topic._replace(is_exhausted=True)])
    assert set(quick(path, heuristic=heuristic, samples=0).statuses) == {"open"}
    assert len(replays) == 3


def test_dear_flows_stop_once_little_is_open(tmp_path, monkeypatch):
    def ends(a, b):
        # No flow can settle the first part, whose bound is the truth itself.
        return a / math.e**4 - 1e-6 * (a > 1), b / math.e**4 + 1e-6

    path, problem = stopped_early(tmp_path)
    monkeypatch.setattr(refinement, "LEAST_STEPS", 1)
    monkeypatch.setattr(refinement, "STEPS_PER_STEP", 100)
    brief = quick(path, heuristic=slices(problem, ends), samples=0)
    monkeypatch.setattr(refinement, "OPEN_SHARE", 0)
    long = quick(path, heuristic=slices(problem, ends), samples=0)
    assert brief.statuses == long.statuses == ["open"] + ["confirmed"] * 31
    assert brief.costs["refinement"]["steps"] < long.costs["refinement"]["steps"]


def test_a_flow_whose_tolerance_is_in_the_way_is_followed_by_a_tighter_one(tmp_path):
    _, problem = proved(tmp_path, {"when": "end", "condition": "x <= 3"}, {"x": "-x", "y": "0"}, 4)
    question = Question(0, "", 0, (1 / math.e**4 - 1e-10, 2 / math.e**4 + 1e-10), (None, None))
    loose = Tolerances(1e-4, 1e-4)
    inquiry, topic, flows = Inquiry(problem.source, 500), Topic("", [question], loose), 0
    while topic.questions[0].is_open and not topic.is_exhausted:
        (topic,), flows = inquiry.fly(topic), flows + 1
    assert flows > 1 and not topic.questions[0].is_open and not topic.questions[0].outlier


def test_a_sum_of_squares_needs_no_flow_to_be_at_least_zero(tmp_path):
    problem = problem_of(requirements=['name = "low"\nwhen = "sometime"\ncondition = "x^2 <= 9"'])
    path = stored(tmp_path, [Cell("", "safe", {"low": (None, 0.75)})], problem)
    result = quick(path, heuristic=guess(("", "safe", (-0.1, 0.8)), problem=problem))
    assert result.statuses == ["confirmed"] and result.regions[0].certified("low") == (0, 0.75)


def test_a_false_certificate_contradicts_nothing(tmp_path):
    path = stored(tmp_path, [Cell("", "unsafe", {"low": (5.0, 6.0)})])
    result = quick(path, out=tmp_path, heuristic=guess(("", "unsafe", (0.36, 0.74))))
    assert result.statuses == ["open"] and result.summary()["counts"]["suspected"] == 1
    assert result.tally.outside_certificate == 40
    assert "Check the certificate" in (tmp_path / "report.html").read_text()


def test_suspects_beyond_the_limit_on_proofs_stay_open(tmp_path, monkeypatch):
    monkeypatch.setattr(compare_evidence, "MAX_PROOFS", 1)
    heuristic = guess(("a", "unsafe", (0.4, 0.6)), ("A", "safe", (0.4, 0.5)))
    result = quick(stored(tmp_path), heuristic=heuristic)
    assert result.statuses == ["open", "contradicted"] and result.regions[0].suspected


@pytest.mark.parametrize(
    ("condition", "bound", "confirmed"),
    [("x <= 1", (None, 0.75), 1), ("x >= 0", (0.35, None), 1), ("x >= 0", (None, 0.75), 0)],
)
def test_a_one_sided_cell_can_confirm_the_deciding_side(tmp_path, condition, bound, confirmed):
    problem = problem_of(requirements=[f'name = "low"\nwhen = "end"\ncondition = "{condition}"'])
    path = stored(tmp_path, [Cell("", "safe", {"low": bound})], problem)
    result = quick(path, heuristic=guess(("", "safe", (0.3, 0.8)), problem=problem))
    assert result.statuses == ["open"] and result.shares["deciding_side_confirmed"] == confirmed
    assert result.widths()["low"]["median_ratio"] is None


@pytest.mark.parametrize(("limit", "status"), [(1, "confirmed"), (0.5, "contradicted")])
def test_a_compound_condition_is_judged_by_its_verdict(tmp_path, limit, status):
    problem = problem_of(
        requirements=[f'name = "c"\nwhen = "end"\ncondition = "0 <= x <= {limit}"']
    )
    path = stored(tmp_path, [("", "safe" if limit == 1 else "undecided")], problem)
    heuristic = replace(guess(problem=problem), subdomains=(Subdomain("", "safe", {}),))
    assert quick(path, out=tmp_path, heuristic=heuristic).statuses == [status]


def test_different_trees_overlay_exactly(tmp_path):
    problem = problem_of("x = [1, 2]\ny = [0, 1]")
    path = stored(tmp_path, [("ba", "safe"), ("bA", "unsafe"), ("B", "undecided")], problem)
    unknown = (None, None)
    heuristic = guess(("a", "unsafe", unknown), ("A", "undecided", unknown), problem=problem)
    agreement = quick(path, out=tmp_path, heuristic=heuristic).agreement
    assert {pair: share for pair, share in agreement.items() if share} == {
        ("unsafe", "safe"): 0.25,
        ("unsafe", "undecided"): 0.25,
        ("undecided", "unsafe"): 0.25,
        ("undecided", "undecided"): 0.25,
    }


@pytest.mark.parametrize("name", ["drain", "first_crossing"])
def test_a_point_domain_and_a_crossing_end_to_end(tmp_path, name):
    result = quick(certified(name, tmp_path), out=tmp_path / "out")
    assert result.shares["estimated_safe_proved_unsafe"] == result.tally.outside_certificate == 0
    assert result.tally.unsettled == (40 if name == "drain" else 0)
    assert result.shares["estimated_safe"] == result.shares["certified_safe"] == (name != "drain")


def test_regressions_are_those_beyond_the_tolerance(tmp_path):
    options = {"heuristic": guess(("", "unsafe", (0.3, 0.8))), "samples": 0}
    baseline = tmp_path / "comparison.json"
    quick(stored(tmp_path), out=tmp_path, **options)
    assert quick(stored(tmp_path), baseline=baseline, tolerance=0, **options).regressions == ()
    worse = stored(tmp_path, [Cell("aa", "undecided", {"low": (0.3, 0.46)}), *TRUE_CELLS[1:]])
    assert quick(worse, baseline=baseline, tolerance=0.25, **options).regressions == ()
    # The baseline is read before it is replaced.
    regressions = quick(worse, baseline=baseline, out=tmp_path, **options).regressions
    assert regressions == (
        "the share certified_safe fell from 0.25 to 0",
        "the share certified_undecided rose from 0.25 to 0.5",
        "the median certified width of low went from 0.38 to 0.44",
    )
    assert regressions[0] in (tmp_path / "report.html").read_text()
    lost = quick(stored(tmp_path, [("", "undecided")]), baseline=baseline, tolerance=1, **options)
    assert lost.regressions[0] == "the verdict went from refuted to undecided"


def test_bad_input_names_the_file_and_the_cause(tmp_path):
    path, baseline = stored(tmp_path), tmp_path / "old.json"
    good = quick(path, samples=0, heuristic=guess(("", "unsafe", (0, 1)))).summary()
    with pytest.raises(InputError, match=r"old\.json: no such file"):
        quick(path, baseline=baseline)
    for text, cause in [
        ("{", "not valid JSON"),
        ("[]", "format: missing"),
        (json.dumps(good | {"domain": {"x": [1, 3]}}), "domain"),
        (json.dumps(good | {"widths": {}}), "widths"),
        (json.dumps(good | {"shares": {"certified_safe": math.nan}}), "shares.certified_safe"),
    ]:
        baseline.write_text(text)
        with pytest.raises(InputError, match=rf"old\.json: {cause}"):
            quick(path, baseline=baseline)
    for option, value in [("samples", -1), ("seed", -1), ("tolerance", math.nan), ("jobs", 0)]:
        with pytest.raises(InputError, match=option):
            quick(path, **{option: value})
    with pytest.raises(InputError, match="folder"):
        quick(path, out=baseline)
    with pytest.raises(InputError, match="another problem"):
        quick(path, heuristic=guess(("", "safe", (0, 1)), problem=problem_of("x = [0, 1]")))
    with pytest.raises(InputError, match=r"old\.json"):
        quick(baseline)


def test_markup_in_names_stays_text(tmp_path):
    markup = "<img src=x onerror=alert(1)>"
    requirement = f'name = "{markup}"\nwhen = "end"\ncondition = "x <= 0.5"'
    problem = problem_of(name=markup, requirements=[requirement])
    heuristic = Estimate(problem, (Subdomain("", "safe", {markup: (0, 0.4)}),), 1.0, 1.0, 1)
    quick(stored(tmp_path, [("", "undecided")], problem), out=tmp_path, heuristic=heuristic)
    page = (tmp_path / "report.html").read_text()
    assert markup not in page and page.count("&lt;img src=x") >= 4
