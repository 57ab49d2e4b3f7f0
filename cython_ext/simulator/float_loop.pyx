"""Takes simulated points through a problem's samples, jumps and steps, past the monitors.

A point is the states, time, the parameters, each event's count, the held outputs and the
disturbances.
"""
import numpy as np

from libc.math cimport ceil, fmin, isfinite
from libc.string cimport memcpy

from rigor.kernels.simulator.float_curve cimport Arc
from rigor.kernels.simulator.float_event cimport FloatEvent
from rigor.kernels.simulator.float_monitor cimport FloatMonitor
from rigor.kernels.simulator.float_stepper cimport (
    FINE, PILED_UP, UNDEFINED_CONTROL, UNDEFINED_EVENT, UNDEFINED_START, UNDEFINED_UPDATE, Ending,
    Stepper
)
from rigor.kernels.simulator.float_tape cimport FloatTape

# A recorded step gets as many points as make this many over the horizon, within its own limit.
cdef double POINTS_PER_HORIZON = 4096, POINTS_PER_STEP = 8
cdef long TURNS_PER_POLL = 64
# Events pile up if one fires again within this part of the horizon, or so many at one instant.
cdef double SHORTEST_GAP = 1e-7
cdef long MOST_AT_ONCE = 256


cdef class Loop:
    """`landmarks` increase from 0 to the horizon, and `sampled` says which of them are samples.

    `control` gives the held outputs, and `update` every state after a jump; either may be None.
    Unless the loop `moves`, nothing that matters changes between landmarks, and it takes no steps.
    `poll` is called now and then. It may raise, and it lets Python handle signals. The last
    `closers` of the `events` are `until`s.
    """
    cdef Stepper stepper
    cdef FloatTape control, update
    cdef const double[::1] landmarks
    cdef const unsigned char[::1] sampled
    cdef long states, size, disturbances, closers
    cdef bint moves
    cdef object poll
    cdef tuple events
    # The index of the event that was last fired or found undefined.
    cdef readonly long last_event
    cdef long turns
    cdef double[::1] scratch
    # Those of the current call.
    cdef tuple monitors
    cdef list record

    def __init__(self, Stepper stepper not None, FloatTape control, FloatTape update,
                 long disturbances, landmarks, sampled, bint moves, poll, tuple events=(),
                 long closers=0):
        self.poll, self.events, self.closers = poll, events, closers
        self.stepper, self.control, self.update, self.moves = stepper, control, update, moves
        self.states, self.size, self.disturbances = stepper.states, stepper.size, disturbances
        self.landmarks, self.sampled, self.scratch = landmarks, sampled, np.zeros(self.size)
        held = 0 if control is None else control.outputs
        if (len(landmarks) != len(sampled) or landmarks[-1] != stepper.horizon
                or not 0 <= disturbances < self.size - self.states - held
                or (control is not None and control.inputs != self.size)
                or (update is not None and (update.inputs, update.outputs)
                    != (self.size, self.states))):
            raise ValueError("the parts of the loop do not fit")
        cdef FloatEvent event
        for event in events:
            if (event.jump.inputs, event.jump.outputs) != (self.size, self.states):
                raise ValueError("an event does not fit the loop")

    def follow(self, double[:, ::1] points, double end, const double[::1] times,
               const double[:, ::1] values, tuple monitors, double tolerance, list record=None):
        """Move each point to the time `end`, or as far as it goes.

        The disturbances take row i of `values` at times[i]. `record` gains the points passed, as
        bytes. Returns each point's Ending, and for each point and monitor the least value, its
        time, and whether the requirement became undefined.
        """
        cdef FloatMonitor monitor
        cdef long i, k, count = points.shape[0]
        cdef bint wants_arcs = record is not None or len(self.events) > 0
        if (points.shape[1] != self.size or not end <= self.stepper.horizon
                or (values.shape[0], values.shape[1]) != (times.shape[0], self.disturbances)):
            raise ValueError("the points, the end or the signals do not fit the loop")
        for monitor in monitors:
            if monitor.score.tape.inputs != self.size:
                raise ValueError("a monitor does not fit the loop")
            wants_arcs |= monitor.wants_arcs()
        self.monitors, self.record = monitors, record
        self.stepper.prepare(tolerance, wants_arcs)
        cdef long[::1] endings = np.empty(count, dtype=np.long)
        cdef double[:, :, ::1] found = np.empty((3, count, len(monitors)))
        for i in range(count):
            for monitor in monitors:
                monitor.reset()
            endings[i] = self.run(&points[i, 0], end, times, values)
            for k, monitor in enumerate(monitors):
                found[0, i, k], found[1, i, k] = monitor.least, monitor.time
                found[2, i, k] = monitor.undefined
        self.record = None
        least, event_times, undefined = found.base
        return endings.base, least, event_times, undefined != 0

    cdef Ending run(self, double* point, double end, const double[::1] times,
                    const double[:, ::1] values) except *:
        cdef long i
        cdef long switch = 0, landmark = self.first_landmark(point[self.states])
        cdef double time, stop
        cdef bint sample
        cdef Ending ending
        self.stepper.restart(point[self.states])
        if not finite(point, self.size):
            return UNDEFINED_START
        for event in self.events:
            (<FloatEvent>event).reset()
        if (ending := self.fire_events(point, False, 0)) != FINE:
            return ending
        while True:
            self.turn()
            time = point[self.states]
            while switch < times.shape[0] and times[switch] <= time:
                for i in range(self.disturbances):
                    point[self.size - self.disturbances + i] = values[switch, i]
                switch += 1
            sample = False
            if self.landmarks[landmark] == time:
                sample, landmark = self.sampled[landmark], landmark + 1
            ending = self.pass_instant(point, sample, time < end)
            if ending != FINE or time >= end:
                return ending
            stop = fmin(end, self.landmarks[landmark])
            if switch < times.shape[0]:
                stop = fmin(stop, times[switch])
            ending = self.advance(point, stop)
            if ending != FINE:
                return ending

    cdef int turn(self) except -1:
        self.turns += 1
        if self.turns % TURNS_PER_POLL == 0:
            self.poll()
        return 0

    cdef long first_landmark(self, double time) noexcept:
        """The first that is not before that time; or else the last."""
        cdef long low = 0, high = self.landmarks.shape[0] - 1, middle
        while low < high:
            middle = (low + high) // 2
            if self.landmarks[middle] < time:
                low = middle + 1
            else:
                high = middle
        return low

    cdef Ending pass_instant(self, double* point, bint sample, bint goes_on) except *:
        """At a sample the controller runs, the monitors look, and then the states jump. An
        `until` that has just fallen closes its windows once they have looked."""
        cdef double* held
        cdef Ending ending
        if sample and self.control is not None:
            held = point + self.size - self.disturbances - self.control.outputs
            self.control.run(point, held)
        for monitor in self.monitors:
            (<FloatMonitor>monitor).at_instant(point)
        self.note(point)
        if not finite(point, self.size):
            return UNDEFINED_CONTROL
        if self.closers and (ending := self.fire_events(point, False, 0)) != FINE:
            return ending
        if sample and goes_on and self.update is not None:
            self.update.run(point, &self.scratch[0])
            if not finite(&self.scratch[0], self.states):
                return UNDEFINED_UPDATE
            memcpy(point, &self.scratch[0], self.states * sizeof(double))
            for monitor in self.monitors:
                (<FloatMonitor>monitor).after_jump(point)
            self.note(point)
            return self.fire_events(point, True, 0)
        return FINE

    cdef Ending fire_events(self, double* point, bint after_update, long waiting) except *:
        """Those that are due, and those that they set off: each time the first in their order.
        The last few, which are `waiting`, stay due."""
        cdef FloatEvent event, first
        cdef long count, index
        cdef double time = point[self.states]
        for count in range(MOST_AT_ONCE):
            first = None
            for index in range(len(self.events) - 1, -1, -1):
                event = self.events[index]
                if not event.look(point):
                    self.last_event = index
                    return UNDEFINED_EVENT
                if event.due and index < len(self.events) - waiting:
                    first, self.last_event = event, index
            if first is None:
                return FINE
            if 0 < time - first.time < SHORTEST_GAP * self.stepper.horizon:
                return PILED_UP
            if not count:
                self.show(point, after_update)
            first.jump.run(point, &self.scratch[0])
            if not finite(&self.scratch[0], self.states):
                return UNDEFINED_EVENT
            memcpy(point, &self.scratch[0], self.states * sizeof(double))
            point[first.counter] += 1
            first.due, first.time = False, time
            self.show(point, after_update)
            self.stepper.resume(time)
        return PILED_UP

    cdef int show(self, const double* point, bint after_update) except -1:
        for monitor in self.monitors:
            if after_update:
                (<FloatMonitor>monitor).after_jump(point)
            else:
                (<FloatMonitor>monitor).at_event(point)
        return self.note(point)

    cdef int cut_at_event(self, double* point) except -1:
        """End the last step where the first surface stops being positive."""
        cdef Arc arc = self.stepper.arc
        cdef FloatEvent event
        cdef double first = 1
        falls = [(<FloatEvent>each).first_fall(arc) for each in self.events]
        first = min(first, min(falls))
        if first < 1:
            arc.at(first, point)
            memcpy(&arc.end[0], point, self.size * sizeof(double))
            arc.reach *= first
            self.stepper.resume(point[self.states])
        for event, fall in zip(self.events, falls):
            # It may have risen above 0 within the step.
            event.armed |= fall <= first
        return 0

    cdef Ending advance(self, double* point, double stop) except *:
        cdef Ending ending
        cdef long waiting
        if not self.moves:
            point[self.states] = stop
        self.stepper.resume(point[self.states])
        while point[self.states] < stop:
            self.turn()
            ending = self.stepper.step(point, stop)
            if ending != FINE:
                return ending
            if self.events:
                self.cut_at_event(point)
            for monitor in self.monitors:
                (<FloatMonitor>monitor).along(self.stepper.arc)
            if self.record is not None:
                self.note_step(point[self.states] < stop)
            waiting = 0 if point[self.states] < stop else self.closers
            if self.events and (ending := self.fire_events(point, False, waiting)) != FINE:
                return ending
        return FINE

    cdef int note_step(self, bint with_end) except -1:
        cdef long i
        cdef double share = self.stepper.arc.length * self.stepper.arc.reach / self.stepper.horizon
        cdef long count = <long>fmin(ceil(share * POINTS_PER_HORIZON), POINTS_PER_STEP)
        for i in range(1, count + with_end):
            self.stepper.arc.at(<double>i / count, &self.scratch[0])
            self.note(&self.scratch[0])
        return 0

    cdef int note(self, const double* point) except -1:
        if self.record is not None:
            self.record.append((<const char*>point)[:self.size * sizeof(double)])
        return 0


cdef bint finite(const double* values, long count) noexcept:
    cdef long i
    for i in range(count):
        if not isfinite(values[i]):
            return False
    return True
