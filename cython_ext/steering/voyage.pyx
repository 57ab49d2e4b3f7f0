"""Tries the next step of a flow, and says whether the flow should end there."""
from libc.math cimport INFINITY

from rigor.kernels.steering.budget cimport BudgetState
from rigor.kernels.steering.dials cimport TUNING
from rigor.kernels.steering.helm cimport Helm
from rigor.kernels.steering.traits cimport Traits

from rigor.kernels.rigorous.errors import Cause, EnclosureError
from rigor.kernels.rigorous.watching import FirstZero


cdef class Voyage:
    """The part of the search's `Integration` that every step needs.

    That subclass has what happens only at times: `_begin` before the first step, `_observe` for a
    flow that keeps no `work` yet, `_suits_events` and `_halves_for_events` after a step with
    events, and `_ended` and `_failed`, which give the outcome.
    """
    cdef readonly Helm controller
    cdef public object proof
    cdef readonly list steps
    # Steps on the brink of failure might not survive another processor's rounding.
    cdef readonly object healthy
    cdef readonly long tried
    cdef readonly double cost, reached
    # The last error that named an operation outside its domain.
    cdef readonly object domain_error
    # Of recent steps; and the progress at the last look for a stall.
    cdef long failures
    cdef double milestone
    # The best score since the verdict came in, and the steps since then.
    cdef double best
    cdef long lingered
    cdef long last_mark

    def __init__(self, Helm controller not None, proof, list steps not None, long last_mark):
        self.controller, self.proof, self.steps = controller, proof, steps
        self.healthy, self.best, self.last_mark = proof, INFINITY, last_mark

    def _go_on(self, double quota, bint thorough, double most_strands, double most_tries,
               bint until_kinked):
        """Try one step. The outcome if the flow ends or pauses, and otherwise None. The arguments
        are those of `Integration.run`. Raises EnclosureError as `_try_step` does."""
        if self.proof is not None and self.proof.front.mark >= self.last_mark:
            return self._ended("done")
        cdef Helm controller = self.controller
        cdef BudgetState state = controller.budget.state
        cdef double tolerance, before = state.error
        cdef bint taken = self._try_step()
        front = self.proof.front
        cdef double progress = <double>front.time.clock[0] / controller.traits.horizon
        if taken:
            self.reached, tolerance = progress, controller.budget.allowed()
            steady = state.error < TUNING.brink * before + TUNING.far * tolerance
            if steady or front.on_mark:
                self.healthy = self.proof
            if not thorough and self.has_lingered(steady):
                return self._ended("done")
        if front.mark == self.last_mark:
            return self._ended("done")
        lost = state.error * (1 - state.inherent) > TUNING.most_error
        if controller.is_blowing_up:
            return self._failed(Cause.ERROR_TOO_LARGE)
        if lost or self.has_stalled(progress):
            is_small = state.error < TUNING.vanishing
            return self._failed(Cause.STEPS_TOO_SMALL if is_small else Cause.ERROR_TOO_LARGE)
        if len(front.strands) > most_strands:
            return self._failed(Cause.TOO_MANY_BRANCHES)
        if controller.split is not None:
            return self._ended("done" if self.lingered else "split")
        is_spent = self.cost > quota or self.tried >= most_tries or (until_kinked and state.kinked)
        return self._ended("paused") if taken and is_spent and not self.lingered else None

    cdef bint has_stalled(self, double progress):
        cdef Traits traits = self.controller.traits
        cdef long window = TUNING.many_steps // 2
        if self.tried % window == 0:
            gain, self.milestone = progress - self.milestone, progress
            if 2 * gain * TUNING.most_steps < window:
                return True
        return (
            self.controller.lengths.state.length < TUNING.shortest_step * traits.horizon
            or self.failures > TUNING.retries * traits.moves
            or len(self.steps) > TUNING.most_steps + TUNING.patience * len(traits.landmarks)
        )

    cpdef bint _try_step(self):
        """Whether a step was taken. Raises EnclosureError only if the start cannot be enclosed."""
        cdef Helm controller = self.controller
        if not self.steps:
            self._begin()
        if self.proof.flow.work is None:
            self._observe()
        # A step is taken on a copy, so an earlier proof stays as it was.
        proof = self.proof.copy()
        flow, step = proof.flow, controller.propose(proof.front)
        cdef long strands = len(proof.front.strands)
        cdef double before = controller.budget.state.error
        cdef double price = controller.traits.costs.of(controller.orders.state.orders)
        self.tried += 1
        self.cost += strands * price
        try:
            try:
                proof.take(step)
            finally:
                self.cost += len(flow.work.event_steps) * price
            if not controller.accepts(proof.front, flow.work):
                return False
        except EnclosureError as error:
            self.failures += 1
            if error.cause.is_of_domain:
                self.domain_error = error.with_traceback(None)
            if flow.work.event_steps:
                self._halves_for_events(flow.event_spread())
            controller.failed(self.failures > 1)
            return False
        self.failures = self.failures - 1 if self.failures > 2 else 0
        if flow.work.event_steps:
            new_strands = len(proof.front.strands) - strands
            if not self._suits_events(flow.event_spread(), before, new_strands):
                return False
        self.steps.append(proof.step)
        self.proof = proof
        return True

    cdef bint has_lingered(self, bint steady):
        """Whether the verdict is in, and more steps have stopped improving its bound."""
        score = decided(self.proof.watches)
        if score is None:
            return False
        if score >= self.best or self.lingered >= TUNING.lingering_steps or not steady:
            return True
        self.best, self.lingered = score, self.lingered + 1
        return False


cdef decided(watches):
    """None while more of the flow may change the verdict; else a score that more may improve."""
    cdef double total = 0
    for watch in watches:
        scores = []
        for monitor in watch.monitors:
            if isinstance(monitor, FirstZero):
                scores.append(0.0 if monitor.crossed else None)
                continue
            witnessed = monitor.upper < -TUNING.step_tolerance * (monitor.scale or 0)
            if witnessed and not (monitor.least or monitor.covered or len(watches) > 1):
                return 0.0
            met = monitor.upper if witnessed and monitor.least else None
            scores.append(0.0 if monitor.covered else met)
        if None in scores:
            return None
        total += sum(scores)
    return total
