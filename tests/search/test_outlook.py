"""What a long run says of its cost."""

import logging
from math import inf
from types import SimpleNamespace

import pytest

from rigor.search.outlook import Outlook
from rigor.search.splitting import FlowEnd
from rigor.search.work import Part, Result, Task, Todo


@pytest.mark.parametrize(
    ("rate", "first", "to_go"),
    [
        (0.001, "1.500% is decided after 15 s; at the recent rate the rest takes 1", 900),
        (0, "0% is decided after 15 s; at the recent rate it will not finish", inf),
        (1e-7, "<0.001% is decided after 15 s; at the recent rate it will not finish", 1e7),
    ],
)
def test_it_speaks_early_and_then_seldom(caplog, rate, first, to_go):
    caplog.set_level(logging.INFO, "rigor")
    now = [0]
    outlook = Outlook(lambda: now[0])
    for now[0] in range(101):
        outlook.observe(lambda: rate * now[0])
    assert len(caplog.messages) == 2 and caplog.messages[0].startswith(first)
    assert outlook.seconds_to_go(100 * rate) == pytest.approx(to_go, rel=0.2)


def test_a_short_run_that_has_decided_nothing_is_not_called_hopeless():
    now = [0]
    outlook = Outlook(lambda: now[0])
    now[0] = 10
    assert outlook.seconds_to_go(0) is None


@pytest.mark.parametrize(("path", "to_go"), [("", 20), ("a", 60)])
def test_a_long_flow_counts_by_how_far_it_has_got(caplog, path, to_go):
    caplog.set_level(logging.INFO, "rigor")
    now, leaf = [0], SimpleNamespace(path=path)
    outlook = Outlook(lambda: now[0])
    for now[0] in range(21):
        todo = Todo("flow", None, reached=FlowEnd(now[0] / 40))
        outlook.record(Task(leaf, todo, 0, False), Result((Part(leaf, todo, None),)))
        outlook.observe(lambda: 0)
    assert "the rest takes" in caplog.messages[0]
    assert outlook.seconds_to_go(0) == pytest.approx(to_go, rel=0.2)

    outlook.record(Task(leaf, todo, 0, False), Result((Part(leaf, None, None),)))
    assert outlook.seconds_to_go(0) == inf
