"""Decides which leaves to take further, and assembles the certificate.

Work goes in rounds. Within a round a result leads only to its own parts, and whatever looks at the
whole domain waits until no task is left. So the order of results does not change the certificate.
Each round lowers a threshold, and does whatever is worth more than that for its cost.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

import rigor
from rigor.errors import Cause, Failure
from rigor.model import limits
from rigor.model.constants import approximate
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.outline import verdict_for
from rigor.proof.probability import masses_of
from rigor.proof.records import Certificate, Counterexample, Leaf, Probability
from rigor.proof.system import system_for
from rigor.runtime.terminal import start_text
from rigor.search.claims import claims_of
from rigor.search.goals import Options, amount_of, goal_of, mass_outside, weight_of
from rigor.search.nominal import crowding
from rigor.search.pruning import most_cells, pruned
from rigor.search.race import Race
from rigor.search.reasons import needing_precision, precision_for
from rigor.search.survey import Suspect, calibrate, first_tolerances, survey, suspects_among
from rigor.search.tolerances import Tolerances
from rigor.search.tree import Cover, Tree
from rigor.search.tuning import TUNING
from rigor.search.wide.noise import counterexample_at, leg_under_noise
from rigor.search.witness import without_unsafe, witness_in
from rigor.search.work import UNFINISHED, Job, Part, Result, Task, Todo

GOAL_MET, VIOLATION_PROVED = Cause.GOAL_MET.value, Cause.VIOLATION_PROVED.value
NO_ROOM = Cause.NO_ROOM.value
STALLED, NO_LEAVES = "splitting no longer helps", "the limit on leaves is met"

_log = logging.getLogger(__name__)


class Plan:
    """Call `next_round` whenever no task is outstanding, and `record` with each task's result."""

    def __init__(self, source: Source, options: Options) -> None:
        backend = backend_for(options.arithmetic, options.precision)
        self.options, self.system = options, system_for(source, backend)
        self.problem, self.claims = self.system.problem, claims_of(self.system)
        settings, self.axes = self.problem.settings, len(self.problem.domain)
        self.max_leaves = min(
            settings.get("max_leaves", TUNING.most_leaves),
            limits.MAX_LEAVES / 2**TUNING.depth_per_round,
        )
        depth = settings.get("max_depth", TUNING.depth_per_axis * (2 + self.axes))
        # Cells go down to half of the format's depth, and leaves to half of that.
        self.max_depth = min(depth, limits.MAX_DEPTH / 2 / 2)
        self.max_cells, self.cells = min(TUNING.most_cells, most_cells(self.problem)), 1
        self.goal = goal_of(self.problem, options)
        self._start_afresh()
        # The best cover that a way has left behind, and whether a result is the race's.
        self.left_behind: Cover | None = None
        self.is_racing = False
        self.attempts = self.steps = 0
        # Why the run ended, once it has, and the precision at which it would get further.
        self.stop_reason = ""
        self.better_precision: int | None = None
        self.witness: Counterexample | None = None
        self.unsafe_seen = self.violation_known = False
        self.job = Job(
            source,
            backend.name,
            backend.precision,
            options.tight,
            self.goal,
            # Better ones take simulations, so they wait for `prepare`, which a budget can stop.
            Tolerances(TUNING.step_tolerance, TUNING.kink_tolerance),
        )

    def with_options(self, options: Options) -> Plan:
        """A new plan for the same claim."""
        return Plan(self.job.source, options)

    def _start_afresh(self) -> None:
        whole = Part(self.claims.nothing("", UNFINISHED), None, amount_of(self.problem, ""))
        self.tree, self.history = Tree(self.goal, whole), [np.inf]
        # The parts that wait for a later round, by path.
        self.waiting: dict[str, Part] = {}
        self.depth, self.threshold = TUNING.first_depth, TUNING.least_gain

    def prepare(self) -> None:
        """Simulate, prove a violation if one is seen, and set the flows' tolerances."""
        self.job = replace(self.job, tolerances=first_tolerances(self.system))
        found = survey(self.system, self.options.stop_at_refutation)
        self._prove_one_of(found.suspects)
        if not self.finished_early:
            chosen, easy = calibrate(self.system, found, self.job.tolerances, self.options)
            if tolerance := self.problem.settings.get("tolerance"):
                # A pilot sets the error at which a leaf is halved in proportion to the tolerance.
                ratio = 1 if chosen is self.job.tolerances else tolerance / chosen.step
                chosen = chosen._replace(step=tolerance, kink=tolerance, split=chosen.split * ratio)
                easy = None
            self.job = replace(self.job, tolerances=chosen, easy=easy)
        leg = leg_under_noise(self.system) if self.problem.noise else None
        todo = Todo("start", self.job.tolerances, leg=leg)
        root = Task(self.tree.nodes[""].part.leaf, todo, self.threshold, self.refuted)
        self.race = Race(self.system, self.options, root, found, self.max_depth)

    def best(self) -> Cover:
        return self.tree.better_of(self.left_behind, self.tree.best())

    @property
    def refuted(self) -> bool:
        return self.witness is not None or self.unsafe_seen

    @property
    def finished_early(self) -> bool:
        """Whether outstanding tasks are no longer wanted."""
        return self.cells > self.max_cells or (self.options.stop_at_refutation and self.refuted)

    def record(self, task: Task, result: Result) -> list[Task]:
        """Take in a result, and return the tasks that follow from it in this round."""
        self.attempts, self.steps = self.attempts + result.attempts, self.steps + result.steps
        if not self.is_racing:
            self.race.spent += result.cost
            return self._following(task, result)
        dive = self.race.leader
        dive.record(task, result)
        tree = Tree(self.goal, Part(dive.root.leaf, None, amount_of(self.problem, "")))
        for each, answer in dive.done:
            tree.record(each.leaf.path, answer.parts)
        self.left_behind = tree.better_of(self.left_behind, tree.best())
        self.unsafe_seen |= self.left_behind.has_unsafe
        return []

    def _following(self, task: Task, result: Result) -> list[Task]:
        self.tree.record(task.leaf.path, result.parts)
        self.cells += sum(len(part.leaf.cells) for part in result.parts) - len(task.leaf.cells)
        following = []
        for part in result.parts:
            self.unsafe_seen |= self.tree.nodes[part.leaf.path].has_unsafe
            if part.todo and self._is_due(task, part, part.todo):
                following.append(replace(task, leaf=part.leaf, todo=part.todo))
            elif part.todo:
                self.waiting[part.leaf.path] = part
        return following

    def _is_due(self, task: Task, part: Part, todo: Todo) -> bool:
        if not todo.urgent:
            return False
        if todo.kind == "cells":
            return True
        if task.violation_known and self.goal.worth(part.undecided) < task.threshold:
            return False
        path, limit = part.leaf.path, min(self.depth, self._depth_for_leaves)
        # A proof needs every box, and first those around the nominal start. A map of verdicts
        # takes the heavy ones first, however small.
        if task.violation_known:
            depth = -np.log2(weight_of(self.problem, path))
        else:
            depth = crowding(path, self.axes)
        return path == task.leaf.path or bool(depth <= limit and len(path) <= self.max_depth)

    @property
    def _depth_for_leaves(self) -> float:
        """No round may pass the limit on leaves by itself."""
        return float(np.log2(self.max_leaves)) + self.depth - TUNING.first_depth

    def next_round(self) -> list[Task]:
        """The next round's first tasks; none, with a `stop_reason`, once the run is over."""
        if self.cells > self.max_cells and self.tree.best().undecided.volume:
            return self._stop(NO_ROOM)
        if self.options.stop_at_refutation and self.refuted:
            return self._stop(VIOLATION_PROVED)
        if tasks := self._racing() or self._after_round():
            return tasks
        undecided = self.best().undecided.volume
        may_gain = self.race.running is self.race.wide or undecided > TUNING.noticeable
        if self.stop_reason not in (STALLED, NO_LEAVES) or self.better_precision or not may_gain:
            return []
        self.race.retire()
        was_running = self.race.running
        return self._racing() or ([] if self.race.running is was_running else self.next_round())

    def _after_round(self) -> list[Task]:
        best = self.tree.best()
        self.cells = sum(len(part.leaf.cells) for part in best.parts)
        # The search for a worst signal is dear, and finds little that is new.
        scouting = len(self.history) in (1, TUNING.patience) if self.problem.disturbances else True
        known = self.witness or (self.refuted and not self.problem.disturbances)
        if best.undecided.volume and scouting and not known:
            self._scout(best)
        if self.options.stop_at_refutation and self.refuted:
            return self._stop(VIOLATION_PROVED)
        overshoot = self.goal.overshoot(best.undecided)
        content = self.refuted or self.options.probability_width is not None
        if not best.undecided.volume or (content and overshoot <= 1):
            return self._stop(self._goal_reason())
        self.history.append(self.goal.worth(best.undecided) or best.undecided.volume)
        room = self.max_leaves - self._flows(best)
        if room <= 0 or self.cells > self.max_cells:
            return self._stop(NO_LEAVES if room <= 0 else NO_ROOM, best)
        idle = (
            len(self.history) > TUNING.patience
            and self.history[-1] > (1 - TUNING.least_gain) * self.history[-1 - TUNING.patience]
        )
        tasks = [] if idle else self._next_tasks(best, overshoot, room)
        return tasks or self._stop(STALLED, best)

    def _racing(self) -> list[Task]:
        """The race's next task, or else what a new winner's dive has left of the first round."""
        task = self.race.next_task()
        self.is_racing = task is not None
        if task:
            return [task]
        if not (winner := self.race.take_up()):
            return []
        self.left_behind = self.tree.best() if len(self.history) > 1 else None
        self.violation_known = winner.root.violation_known
        self._start_afresh()
        due = {"": winner.root}
        for task, result in winner.done:
            if due.pop(task.leaf.path, None):
                due |= {each.leaf.path: each for each in self._following(task, result)}
        return list(due.values())

    def _flows(self, best: Cover) -> int:
        """Leaves that only divide another's cells do not count."""
        return len({_flow_path(part.leaf) for part in best.parts})

    def _next_tasks(self, best: Cover, overshoot: float, room: float) -> list[Task]:
        self.depth += TUNING.depth_per_round
        for path in [
            p
            for p, part in self.waiting.items()
            if part.todo and part.todo.kind != "cells" and len(p) > self.max_depth
        ]:
            del self.waiting[path]
        if self.refuted and not self.violation_known and self.problem.disturbances:
            self._start_again_with_trials(best)
        self.violation_known = self.refuted
        if not self.waiting:
            return []
        # With cuts, what is undecided goes as this power of the threshold; the cells, as the rest.
        power = 2 / (max(self.axes, 2) + 1)
        shrink = min(TUNING.aim / overshoot, TUNING.aim**2)
        shrink = max(shrink, TUNING.round_growth ** (-power / (1 - power)))
        highest = max(part.todo.priority for part in self.waiting.values() if part.todo)
        self.threshold = min(self.threshold, highest) * shrink ** (1 / power)
        wanted = (
            self.goal.worth(best.undecided) * (1 - TUNING.aim / overshoot)
            if self.refuted
            else np.inf
        )
        tasks = []
        for path in sorted(
            self.waiting, key=lambda p: (-self.goal.worth(self.tree.undecided(p)), len(p), p)
        ):
            leaf, todo, _ = self.waiting[path]
            assert todo is not None
            if wanted <= 0 or room <= 0:
                break
            if todo.priority > self.threshold or not self.refuted:
                del self.waiting[path]
                tasks.append(Task(leaf, todo, self.threshold, self.refuted))
                gain = 1 - shrink if todo.kind == "cells" else 0.5
                wanted -= gain * self.goal.worth(self.tree.undecided(path))
                room -= (
                    0
                    if todo.kind == "cells"
                    else 2 ** min(TUNING.depth_per_round, max(0, self.depth - len(path)))
                )
        return tasks

    def _start_again_with_trials(self, best: Cover) -> None:
        """Leaves that were made before a violation was known have no flows under bad signals."""
        todo = self.race.leader.root.todo
        for part in best.parts:
            if part.undecided.volume and not self.tree.nodes[part.leaf.path].children:
                self.waiting[part.leaf.path] = part._replace(todo=todo)

    def _goal_reason(self) -> str:
        width = self.options.probability_width
        if width is not None and (outside := mass_outside(self.problem)) >= width:
            return f"a probability of {outside:.2g} lies outside the domain; widen its ranges"
        if width is not None and self.problem.risk and approximate(self.problem.risk) >= width:
            return "the risk alone is wider than the goal; state a smaller one"
        return GOAL_MET

    def _stop(self, reason: str, best: Cover | None = None) -> list[Task]:
        self.stop_reason = reason
        if best and not self.refuted:
            paths = [
                p.leaf.path + c.path
                for p in best.parts
                for c in p.leaf.cells
                if c.verdict == "undecided"
            ]
            largest = min(paths, key=lambda path: (len(path), path))
            self.better_precision = precision_for(self.system, largest, self.job.tolerances)
        return []

    def _scout(self, best: Cover) -> None:
        """Look for a violation in the largest cells that are not safe."""
        paths = [
            p.leaf.path + c.path for p in best.parts for c in p.leaf.cells if c.verdict != "safe"
        ]
        paths = sorted(paths, key=lambda path: (len(path), path))[: TUNING.samples]
        if self.axes:
            units = np.array([cover.unit_box(path, self.axes) for path in paths], dtype=float)
            self._prove_one_of(suspects_among(self.problem, units.mean(axis=2)))

    def _prove_one_of(self, suspects: list[Suspect]) -> None:
        proofs = (counterexample_at(self.system, *each, self.job.tolerances) for each in suspects)
        self.witness = next(filter(None, map(self.admitted, proofs)), None)
        if self.witness and self.axes and not self.options.stop_at_refutation:
            names, start = ", ".join(self.witness.violated), start_text(self.witness.start)
            _log.info("refuted: %s fails from %s; deciding the rest of the domain", names, start)

    def admitted(self, example: Counterexample | None) -> Counterexample | None:
        """As much of it as the certificate may state."""
        return example

    def certificate(self, unfinished: str, cells: int | None = None) -> Certificate:
        """With at most so many cells. Unfinished flows are undecided, for the given reason."""
        stop = Failure(Cause(unfinished), unfinished)
        leaves = tuple(self._stated(part.leaf, stop) for part in self.best().parts)
        if cells is not None:
            no_room = Failure.of(Cause.NO_ROOM)
            leaves = pruned(leaves, cells, lambda path: self.claims.nothing(path, no_room))
        example = self.witness or self.admitted(
            witness_in(self.system, leaves, self.job.tolerances)
        )
        if example is None:
            leaves = without_unsafe(leaves)
        probability = None
        if self.problem.distribution is not None:
            proved = masses_of(self.problem).bounds(leaves)
            probability = Probability(
                *(bound * (1 - TUNING.probability_leeway) for bound in proved)
            )
        job, verdict, producer = (
            self.job,
            verdict_for(leaves, example),
            f"rigor {rigor.__version__}",
        )
        return Certificate(
            job.source,
            job.arithmetic,
            job.precision,
            verdict,
            leaves,
            example,
            producer,
            probability,
            stop.cause,
        )

    def _stated(self, leaf: Leaf, unfinished: Failure) -> Leaf:
        """With its final reasons, and without steps if it claims nothing."""
        (first, *others), bits = leaf.cells, self.better_precision
        if not others and first.verdict == "undecided" and not first.cut and not _has_bounds(leaf):
            leaf = self.claims.nothing(
                leaf.path, unfinished if first.reason == UNFINISHED else first.reason
            )
        blames_noise = bool(self.problem.noise) and self.stop_reason == STALLED
        if bits is None and not blames_noise:
            return leaf

        def reason(failure: Failure) -> Failure:
            if bits:
                return needing_precision(bits)
            cause = Cause.NOISE if blames_noise else Cause.TIE
            return Failure.of(cause) if failure.cause is Cause.WITHIN_ERROR else failure

        cells = tuple(replace(c, reason=reason(c.reason)) if c.reason else c for c in leaf.cells)
        return replace(leaf, cells=cells)


def _flow_path(leaf: Leaf) -> str:
    return leaf.stages[-1].path if leaf.stages else leaf.path


def _has_bounds(leaf: Leaf) -> bool:
    """Whether its one cell has a bound on both sides. Half a bound is not worth a check."""
    return any(None not in bound for bound in leaf.cells[0].bounds.values())
