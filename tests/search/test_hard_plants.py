"""Kinks, noise, spread and scale: each problem gets its known answer, and a twin that is just false
is never proved."""

from math import erfc, exp, pi, sqrt

import pytest
from proving import certified

import rigor


def problem_of(horizon, initial, dynamics, when, condition, **tables):
    require = [{"name": "r", "when": when, "condition": condition}]
    tables |= {"horizon": horizon, "initial": initial, "dynamics": dynamics, "require": require}
    return rigor.load_problem({"name": "test", **tables})


GUSTS = {"disturbances": {"wx": [-0.05, 0.05], "wy": [-0.05, 0.05]}}
SPIRAL = 2, {"x": [0.9, 1.1], "y": [-0.1, 0.1]}, {"x": "-x - 4*y + wx", "y": "4*x - y + wy"}
MOTOR = {
    "a": "w",
    "w": "8487.2*i - 1.0865*w",
    "i": "-2592.1*a - 21.119*w - 698.91*i - 141399*e",
    "e": "a - load",
}
RATIO = "2*(1 - x*exp(-x) - exp(-x))/(1 - exp(-x))^2"
KEPLER = {"x": "vx", "y": "vy"} | {f"v{q}": f"-3.986004418e14*{q}/norm(x, y)^3" for q in "xy"}

# A plant, its requirement, a limit that holds and one that does not, and any other tables.
PLANTS = {
    "a start on the edge": (
        (10, {"d": 0}, {"d": "0.05"}, "always"),
        ("{} <= d <= 0.9", "0", "1e-9"),
    ),
    "a strict limit": ((10, {"d": 0}, {"d": "0"}, "always"), ("d < {}", "1", "0")),
    # work(1) = (2^2.7 - 1)/2.7 = 2.03630.
    "a power from 0": (
        (1, {"x": [0, 1], "work": 0}, {"x": "1", "work": "x^1.7"}, "end"),
        ("work <= {}", "2.15", "2.0362"),
    ),
    # v(2) = tanh(2 - atan(0.5)) = 0.91150.
    "quadratic drag": (
        (2, {"v": [-0.5, 0.5]}, {"v": "1 - v*abs(v)"}, "end"),
        ("v > {}", "0.91", "0.9116"),
    ),
    # x(60) = 300 + (10 - 5 e^-4) e^-2 = 301.34096.
    "a ramp that holds": (
        (60, {"x": [335, 345]}, {"x": "(max(340 - t, 300) - x)/10"}, "end"),
        ("x <= {}", "301.343", "301.3409"),
    ),
    # x(2) = e^-2 / 2 from 1.5, after a second at full effort.
    "saturation": (
        (2, {"x": [1, 1.5]}, {"x": "clip(-2*x, -1, 1)"}, "end"),
        ("x <= {}", "0.069", f"{exp(-2) / 2 - 1e-5:.6f}"),
    ),
    # The support function gives 0.050632. Constant gusts reach only 0.011844.
    "gusts": ((*SPIRAL, "end"), ("x <= {}", "0.052", "0.045"), GUSTS),
    # a(1) = 2e-6 cos(1) = 1.0806e-6.
    "a tiny swing": (
        (1, {"a": [1e-6, 2e-6], "b": 0}, {"a": "b", "b": "-sin(a)"}, "end"),
        ("a <= {}", "1.081e-6", "1.08e-6"),
    ),
    # It rises from 1 to 1.3226062.
    "a ratio that cancels": (
        (1, {"x": [1e-4, 1]}, {"x": "0"}, "end"),
        (f"0.98 <= {RATIO} <= {{}}", "1.35", "1.3226"),
    ),
    # The matrix exponential gives a peak of 0.306882.
    "a fast motor": (
        (1, {"a": [0.002, 0.0025], "w": 0, "i": 0, "e": 0}, MOTOR, "always"),
        ("a <= {}", "0.31", "0.3068"),
        {"parameters": {"load": [0.16, 0.3]}},
    ),
    # A circle of 7,000 km, three times round.
    "an orbit in metres": (
        (17_500, {"x": 7e6, "y": 0, "vx": 0, "vy": "sqrt(3.986004418e14/7e6)"}, KEPLER, "end"),
        ("norm(x, y) <= 7e6 + {}", "0.01", "-0.01"),
    ),
    # x(5) = 2^-5 x(0) + 1 - 2^-5.
    "discrete time": (
        (5, {"x": [0, 2]}, None, "end"),
        ("x <= {}", "1.0313", "1.0312"),
        {"period": 1, "update": {"x": "(x + 1)/2"}},
    ),
    # A start just below 20 is warmed to just below 20.3.
    "a thermostat": (
        (3, {"x": [19.85, 20.05]}, None, "always"),
        ("x <= {}", "20.31", "20.29"),
        {"period": 1, "update": {"x": "x + (0.3 if x < 20 else -0.2)"}},
    ),
}


def planted(name, which):
    plant, (condition, *limits), *tables = PLANTS[name]
    return problem_of(*plant, condition.format(limits[which]), **dict(*tables))


@pytest.mark.parametrize("name", PLANTS)
def test_a_true_limit_is_proved(name, tmp_path):
    assert certified(planted(name, 0), tmp_path, report=False).verdict == "proved"


@pytest.mark.parametrize("name", PLANTS)
def test_its_false_twin_is_refuted(name, tmp_path):
    result = certified(planted(name, 1), tmp_path, report=False, undecided=0.3)
    assert result.verdict == "refuted" and result.summary["violated"] == ["r"]


def test_a_day_in_orbit_is_proved_from_uncertain_velocities(tmp_path):
    initial = {"x": [7e6 - 1, 7e6 + 1], "y": [-1, 1], "vx": [-1, 1], "vy": [7545, 7547]}
    problem = problem_of(86_400, initial, KEPLER, "end", "norm(x, y) <= 7.02e6")
    result = certified(problem, tmp_path, report=False)
    assert result.verdict == "proved" and result.summary["leaves"] <= 8


def test_the_worst_gust_switches_and_violates_in_simulation(tmp_path):
    problem = planted("gusts", 1)
    result = certified(problem, tmp_path, report=False, stop_at_refutation=True)
    signals = result.summary["counterexample_signals"]
    assert all(len(signal["times"]) > 1 for signal in signals.values())
    assert rigor.simulate(problem, at=result.counterexample, signals=signals).violated.all()


def test_cuts_trace_a_ball(tmp_path):
    parameters = {name: [-1, 1] for name in "abc"}
    rate = {"x": "2*t*(a^2 + b^2 + c^2)"}
    problem = problem_of(1, {"x": 0}, rate, "end", "x <= 1", parameters=parameters)
    result = certified(problem, tmp_path, report=False, undecided=0.03)
    safe, undecided = result.shares["safe"], result.shares["undecided"]
    assert safe <= pi / 6 <= safe + undecided and undecided <= 0.03
    assert any(cell.get("cut") for cell in result.summary["cells"])


def test_a_rare_failure_gets_a_narrow_probability(tmp_path):
    tables = {
        "parameters": {name: [-7, 7] for name in "ab"},
        "distribution": {name: {"mean": 0, "sigma": 1} for name in "ab"},
    }
    problem = problem_of(1, {"x": 0}, {"x": "a + b"}, "end", "x <= 7", **tables)
    result = certified(problem, tmp_path, report=False, probability_width=1e-8)
    low, high = result.summary["probability"]["unsafe"]
    assert low <= erfc(7 / 2) / 2 <= high <= low + 1e-8


def test_a_width_that_the_domain_rules_out_is_explained(tmp_path):
    normal = {"x": {"mean": 0, "sigma": 1}}
    problem = problem_of(1, {"x": [-2, 2]}, {"x": "0"}, "end", "x <= 1", distribution=normal)
    result = certified(problem, tmp_path, report=False, probability_width=1e-3)
    low, high = result.summary["probability"]["safe"]
    assert (
        high - low >= erfc(sqrt(2)) and "outside the domain" in result.summary["run"]["stop_reason"]
    )
