"""Each part of a problem that can change what "safe" means is noticed."""

import pytest
from proving import network_of, require

from rigor.comparison.changes import Changes, changes_between
from rigor.loading.problems import load_problem

CONTROLLER = {
    "network": network_of(([[1], [2]], [0, 0]), "Tanh"),
    "inputs": ["x"],
    "outputs": ["a", "b"],
    "period": 0.5,
}
BASE = {
    "name": "base",
    "horizon": 1,
    "disturbances": {"w": [-1, 1]},
    "initial": {"x": [1, 2]},
    "distribution": {"x": {"mean": 1.5, "sigma": 0.1}},
    "controller": CONTROLLER,
    "dynamics": {"x": "a + w if t < 0.5 else b"},
    "update": {"x": "max(x, 0)"},
    "units": {"x": "m"},
    "require": [require("end", "x <= 1")],
}


def changes(edit):
    return changes_between(load_problem(BASE), load_problem(BASE | edit))


@pytest.mark.parametrize(
    ("edit", "part"),
    [
        ({"disturbances": {"w": [-1, 2]}}, "the disturbance w"),
        ({"update": {"x": "min(x, 0)"}}, "the update of x"),
        ({"update": None}, "the update of x"),
        ({"dynamics": {"x": "a + w if t <= 0.5 else b"}}, "the dynamics of x"),
        ({"distribution": {"x": {"mean": 1.5, "sigma": 0.2}}}, "the distribution of x"),
        ({"distribution": None}, "the distribution of x"),
        ({"controller": CONTROLLER | {"inputs": ["x + w"]}}, "the controller's inputs"),
        ({"controller": CONTROLLER | {"outputs": ["b", "a"]}}, "the controller's outputs"),
        ({"units": {"x": "km"}}, "the unit of x"),
    ],
)
def test_a_changed_plant(edit, part):
    assert changes(edit) == Changes(False, (part,), ())


def test_a_comparison_made_strict():
    assert changes({"require": [require("end", "x < 1")]}) == Changes(False, (), ("r",))


def test_labels_that_are_added_change_nothing():
    edit = {"description": "A plant", "units": {"x": "m", "t": "s"}}
    assert changes(edit) == Changes(False, (), ())
