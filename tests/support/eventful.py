"""Small problems with events, as dicts."""

from proving import network_of, require


def event(surface, name=None, once=False, **values):
    return {"name": name or surface, "surface": surface, "set": values, "once": once}


def problem(horizon, initial, dynamics, events, *requirements, **more):
    named = [each | {"name": f"r{number}"} for number, each in enumerate(requirements)]
    tables = {"initial": initial, "dynamics": dynamics, "event": events, "require": named}
    return {"name": "test", "horizon": horizon, **tables, **more}


def ball(*requirements, horizon=10, h=(10, 10.2), **more):
    """From the height h it lands at sqrt(2 h), and keeps 3/4 of its speed."""
    start, rates = {"h": list(h), "v": 0}, {"h": "v", "v": "-1"}
    requirements = requirements or [require("always", "h <= 11")]
    bounce = event("h", "bounce", v="-0.75*v")
    return problem(horizon, start, rates, [bounce], *requirements, **more)


def ramp(events, *requirements, horizon=2, x=(0, 0.25), **more):
    """x rises at the rate 1, and n starts at 1 and rests."""
    return problem(
        horizon, {"x": list(x), "n": 1}, {"x": "1", "n": "0"}, events, *requirements, **more
    )


DOUBLE, ADD = {"n": "2*n"}, {"n": "n + 1"}
SAMPLED = {"period": 1, "update": {"n": "10*n"}}
# A name -> the events and other tables of a ramp, and the value of n at its end.
ORDERS = {
    "one surface": ([event("0.6 - x", "a", **DOUBLE), event("0.6 - x", "b", **ADD)], {}, 3),
    "the other order": ([event("0.6 - x", "a", **ADD), event("1.2 - 2*x", "b", **DOUBLE)], {}, 4),
    "the earlier first": ([event("0.7 - x", **DOUBLE), event("0.6 - x", **ADD)], {}, 4),
    "before a sample": ([event("1 - t", **ADD)], SAMPLED, 110),
    "set off by an update": ([event("5 - n", **ADD)], SAMPLED, 110),
    "set off by an event": ([event("1.5 - n", **DOUBLE), event("0.6 - x", **ADD)], {}, 4),
    "a jump across it": ([event("0.6 - x", x="x + 1"), event("1 - x", **ADD)], {}, 2),
    "a jump back over it": ([event("0.8 - x", x="0", **ADD)], {}, 3),
    "only once": ([event("0.8 - x", once=True, x="0", **ADD)], {}, 2),
    "a start on the surface": ([event("-t", **ADD)], {}, 1),
    "a start below it": ([event("-1 - x", **ADD)], {}, 1),
    "a surface that rises": ([event("x - 1", **ADD)], {}, 1),
    "a line in time that rises": ([event("t - 1", **ADD)], {}, 1),
    "a surface that rises and falls": ([event("(x - 0.5)*(1.5 - x)", **ADD)], {}, 2),
    "due, though lifted": (
        [event("0.6 - x", "a", x="-5"), event("0.6 - x", "b", **ADD)],
        {},
        2,
    ),
    "all at once": ([event("0.6 - x", once=True, x="n", n="x")], {}, 0.6),
}


# u is the time of the last sample.
CLOCKED = {"network": network_of(([[1]], [0])), "inputs": ["t"], "outputs": ["u"], "period": 1}
# A name -> the events of a ramp from 0, a value, when its window opens, and its greatest to t = 1.
UNTILS = {
    "a jump": ([event("1 - t", n=5)], "n", 0, 5),
    "a jump and back": ([event("1 - t", n=5), event("3 - n", n=0)], "n", 0, 5),
    "a jump that another sets off": ([event("3 - n", n=7), event("1 - t", n=5)], "n", 0, 7),
    "a jump that lifts the surface": ([event("1 - t", x=-3)], "-x", 0, 3),
    "a sample's outputs": ([], "u", 0, 1),
    "a jump and then a sample": ([event("1 - t", n=5)], "n*u", 0, 5),
    "not the update": ([], "n", 0, 1),
    "not what the update sets off": ([event("5 - n", n=99)], "n", 0, 1),
    "not the outputs before it": ([], "-u", 1, -1),
    "but those beside an event": ([event("1 - t", n=5)], "-u", 1, 0),
    "a choice's branch": ([], "(5 if t >= 1 else 0)", 0, 5),
}


def until_case(name):
    """One window that ends at t = 1, which is a sample, and two that an `until` ends there."""
    events, value, begin, greatest = UNTILS[name]
    windows = [{"during": [begin, 1]}]
    windows += [{"during": [begin, 2], "until": surface} for surface in ("1 - t", "1 - x")]
    wanted = [require("always", f"{value} <= 0", **window) for window in windows]
    return ramp(events, *wanted, x=(0, 0), controller=CLOCKED, update={"n": "n + 9*t"}), greatest
