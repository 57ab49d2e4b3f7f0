"""The rule "advance": takes every strand of a front across one step.

A leaf has coordinates xi in [-1, 1]^m, and a step one more, tau. Each start has its own clock: the
step covers the times t(xi) + tau r(xi), with r > 0. docs/method.md derives the rule.
"""
cimport cython
from cpython.exc cimport PyErr_CheckSignals

from rigor.kernels.rigorous.given cimport Stretch, Timeline
from rigor.kernels.rigorous.model cimport Matrix, Model, add
from rigor.kernels.rigorous.named cimport named

from functools import partial

from rigor.kernels.rigorous.errors import EnclosureError
from rigor.kernels.rigorous.moves import enclosure_of, resting, validated_step
from rigor.kernels.rigorous.shapes import Aid, in_time_alone, spaces_of
from rigor.kernels.rigorous.states import Front, Moment, Slab, Strand, Trail

# Past the first, a choice is blended unless a record says to fork it. The second is a limit.
FEW_STRANDS, MAX_STRANDS = 48, 256

cdef frozenset NO_FLOORS = frozenset()


cdef class Work:
    """What the last step did, for the search to steer by. Nothing rests on it."""
    # Of the last strand: each group's field and its step, if it moves. Then every jump's tape.
    cdef readonly list fields, maps
    # The time of every further flight or step that the events needed.
    cdef readonly list event_steps

    def __init__(self, long groups):
        self.fields, self.maps, self.event_steps = [None] * groups, [], []


cdef class Advancer:
    """The part of a flow that every step needs. Once it is given a `work`, each step replaces that.

    A subclass has the rules that act only at times: `_events` for a system with triggers,
    `_updated` before a step from a sample, `_outcomes` for a field with choices, and `_arrive`
    after a step to a landmark.
    """
    cdef readonly object system
    cdef readonly Timeline given
    cdef readonly long axes
    cdef public Work work
    cdef bint has_events
    cdef Matrix halve

    def __init__(self, system, Timeline given not None):
        self.system, self.given, self.axes = system, given, given.axes
        self.has_events = bool(system.problem.triggers)
        self.halve = Matrix(given.backend, 1, 1, [0.5])

    def advance(self, front, step, forks):
        """The front after one step, and each strand's trail. Or EnclosureError."""
        system = self.system
        if self.work is not None:
            self.work = Work(len(system.groups))
        self.require_fit(step)
        end = self.end_of(front, step)
        cross = Stride(self, front, end, self.half_step(front, step, end), step, forks)
        trails = [named(Trail, (strand, index, ())) for index, strand in enumerate(front.strands)]
        events = self._events(front, end, step, forks) if self.has_events else None
        if system.updates and front.on_mark and front.mark in system.samples:
            update = partial(self._updated, front, step, forks)
            trails = events.through(update, trails) if events else update(trails)
        trails = forked(trails, partial(events.across, cross) if events else cross)
        if step.length is None:
            return self._arrive(trails, named(Front, ((), end, front.mark + 1, True)), step, forks)
        strands = tuple([trail.strand for trail in trails])
        return named(Front, (strands, end, front.mark, False)), trails

    cpdef require_fit(self, step):
        shape, axes = step.shape, self.axes
        if not len(shape.weights) == len(shape.slope_weights) == axes + 1 or (
                len(step.tilt) not in (0, axes)):
            raise EnclosureError("a step does not fit the domain's axes")

    cdef end_of(self, front, step):
        if front.mark >= self.system.schedule.last:
            raise EnclosureError("a step goes past the horizon")
        landmark = self.given.landmark(front.mark + 1)
        if step.length is None:
            return landmark
        clock, change = front.time.clock, (step.length, *(step.tilt or [0.0] * self.axes))
        time = self.given.clock([a + b for a, b in zip(clock, change, strict=True)])
        if not is_positive(difference(landmark, time)):
            raise EnclosureError("a step goes past a landmark")
        return time

    cdef Model half_step(self, front, step, end):
        """Encloses half of the step's length, which is proved positive for every start."""
        if front.on_mark and step.length is None:
            # The schedule has proved the landmarks' order, however close they are.
            return self.given.half_gap(front.mark)
        cdef Model half_step = difference(end, front.time).transform(self.halve)
        if not is_positive(half_step):
            raise EnclosureError("a step does not run forwards for every start")
        return half_step


cdef Model difference(later, earlier):
    return add(<Model?>later.model, <Model?>earlier.model, -1)


cdef bint is_positive(Model time) noexcept:
    return time.extent(0, time.error[0])[0] > 0


@cython.final
cdef class Stride:
    """One step of a flow, without its events. Calling it gives a trail's ways across."""
    cdef Advancer flow
    cdef Stretch stretch
    cdef object mark, step, forks
    # Whether all starts share their times.
    cdef bint level

    def __init__(self, Advancer flow not None, front, end, Model half_step, step, forks):
        begin = front.time
        self.flow, self.mark, self.step, self.forks = flow, front.mark, step, forks
        self.stretch = Stretch(flow.given, begin.model, half_step, (begin.earliest, end.latest))
        self.level = not any(begin.clock[1:] + end.clock[1:])

    def __call__(self, trail, room):
        system, strand, step = self.flow.system, trail.strand, self.step
        known = {name: value for name, value in strand.known.items() if name in system.steady}
        field = system.groups[0].field
        given = self.stretch.values(spaces_of(step.shape, step.aids).full)
        outcomes = [(field.roots if field else (), strand.chosen, ())]
        if field and field.has_choices:
            moment = self.moment(known, strand.chosen)
            outcomes = self.flow._outcomes(strand, given, moment, room, self.forks)
        for roots, chosen, guards in outcomes:
            sets, slab = self.move_all(strand.sets, roots, given, self.moment(known, chosen))
            after = named(Strand, (sets, strand.guards + guards, known, chosen, strand.sides))
            yield named(Trail, (after, trail.parent, (*trail.slabs, slab)))

    cdef moment(self, known, chosen):
        return named(Moment, (self.mark, False, False, known, chosen, None, NO_FLOORS))

    cdef tuple move_all(self, before, roots, Model given, moment):
        """Each group's set after the step, and the slab. The first group's field has `roots`."""
        groups, step = self.flow.system.groups, self.step
        proved, state_set, enclosure = self.move(0, before[0], roots, given, step.shape)
        if proved is None:
            outline = state_set.errors, [0.0] * state_set.errors.size
        else:
            outline = proved.outline() if step.aids & Aid.NARROW else None
        sets, enclosures = [state_set], [enclosure]
        for index in range(1, len(groups)):
            shape = in_time_alone(step.shape) if self.level else step.shape
            field, values = groups[index].field, self.stretch.values(spaces_of(shape).full)
            roots = field.roots if field else ()
            _, state_set, enclosure = self.move(index, before[index], roots, values, shape)
            sets.append(state_set)
            enclosures.append(enclosure)
        return tuple(sets), named(Slab, (tuple(enclosures), given, moment, outline))

    cdef tuple move(self, long index, state_set, roots, Model given, shape):
        """As `validated_step`, but with None for the step of a group that does not move."""
        group, spaces = self.flow.system.groups[index], spaces_of(shape, self.step.aids)
        if group.field is None:
            state_set = resting(state_set, spaces, self.step)
            return None, state_set, enclosure_of(state_set)
        tape = group.field.tape(roots)
        proved, after, enclosure = validated_step(
            group, tape, state_set, self.stretch, given, spaces, self.step)
        if self.flow.work is not None:
            self.flow.work.fields[index] = tape, proved
        return proved, after, enclosure


cpdef list forked(list trails, ways):
    """Every way of every trail. Each is told how many there is room for."""
    cdef list found = []
    cdef long index
    for index, trail in enumerate(trails):
        for way in ways(trail, FEW_STRANDS - len(found) - (len(trails) - index - 1)):
            PyErr_CheckSignals()
            found.append(way)
            if len(found) > MAX_STRANDS:
                raise EnclosureError(f"it is over the limit of {MAX_STRANDS} strands")
    return found
