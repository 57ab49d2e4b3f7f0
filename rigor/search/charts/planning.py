"""Plans from a pilot: where charts end, how their clocks run, and what each error will cost."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.piece import Piece
from rigor.proof.charts.proof import ChartProof
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import SlabMonitor
from rigor.proof.leaf import rules_of
from rigor.proof.slabs import Floats
from rigor.search.charts.extrema import lined_up
from rigor.search.charts.pilot import Pilot, piece_at
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TINY, TUNING


class ClockPlan(NamedTuple):
    """A chart's clock at each sample: its constant term, and then its tilt along each axis."""

    times: Floats
    clocks: Floats
    ends_on_landmark: bool

    def half(self, axis: int, upper: bool) -> ClockPlan:
        clocks = self.clocks.copy()
        clocks[:, axis + 1] /= 2
        clocks[:, 0] += clocks[:, axis + 1] * (1 if upper else -1)
        return self._replace(clocks=clocks)

    def at(self, time: float) -> Floats:
        after = min(max(1, int(self.times.searchsorted(time))), len(self.times) - 1)
        share = (self.times[after] - time) / (self.times[after] - self.times[after - 1])
        clock: Floats = share * self.clocks[after - 1] + (1 - share) * self.clocks[after]
        return clock


class ChartPlan:
    """`margins` are the errors that the requirements can bear. A plan that is `two_sided` is also
    to show where they fail. The values of those that are `bounded` are wanted start by start."""

    def __init__(
        self,
        start: ChartProof,
        pilot: Pilot,
        margins: Floats,
        two_sided: bool = False,
        bounded: Collection[int] = (),
    ) -> None:
        self.start, self.count = start, len(start.read)
        self.margins, self.two_sided, self.bounded = margins, two_sided, bounded
        self._line_up(pilot)
        # What the centre does not need is flown only while the leaf stays narrow.
        widths = self.shares.sum(axis=1)
        is_wide = widths > max(widths[: pilot.needed + 1].max(), CHARTING.widest / 2)
        if is_wide.any():
            self._line_up(pilot := pilot.up_to(int(is_wide.argmax()) - 1))
        # The samples at which a `sometime` may be witnessed.
        self.targets: list[int] = []
        # A quadratic form of an error at each sample, which is 1 if it will use up a margin.
        self.harms = self._harms(margins)
        self.weights = np.sqrt(np.einsum("sii->si", self.harms))[:, self.count : -1]
        # How far an error in each state moves the neurons over the next samples, clocks or not.
        soon = pilot.metrics.copy()
        for sample, flow in reversed(list(enumerate(pilot.flows[:-1]))):
            soon[sample] += (1 - 2 / CHARTING.chart_samples) * (
                flow @ soon[sample + 1] @ flow.T - soon[sample]
            )
        self.strains = np.sqrt(np.einsum("sii->si", soon))[:, self.count : -1]

    def _line_up(self, pilot: Pilot) -> None:
        self.pilot, self.last = pilot, len(pilot.times) - 1
        self.lengths = np.gradient(pilot.times)
        # A deviation times a sample's normal is the time by which it leads the pilot.
        self.normals = self._normals()
        for index in self.bounded:
            if isinstance(monitor := rules_of(self.start.system).monitors[index], Extremum):
                self.normals = lined_up(self.start, pilot, monitor, self.normals)
        # These take a deviation to where it is once its clock has made up for that.
        self.sections = np.eye(pilot.points.shape[1]) - np.einsum(
            "si,sj->sij", self.normals, pilot.rates
        )
        self.metrics = self.sections @ pilot.metrics @ self.sections.transpose(0, 2, 1)
        # How far each of the leaf's axes moves the neurons.
        self.shares = shares_of(pilot.spreads, self.metrics)

    def _normals(self) -> Floats:
        """The shift that moves the neurons least, over the samples nearby. Towards a landmark,
        it becomes that which brings all runs to one time."""
        pilot, decay = self.pilot, 1 - 1 / CHARTING.clock_samples
        pull = np.einsum("sij,sj->si", pilot.metrics, pilot.rates) * self.lengths[:, None]
        inverses = np.linalg.pinv(pilot.flows, rcond=0)
        for sample in reversed(range(self.last)):
            pull[sample] += decay * pilot.flows[sample] @ pull[sample + 1]
        for sample in range(self.last):
            pull[sample + 1] += decay * inverses[sample] @ pull[sample]
        pull[:, -1] += (
            TUNING.tilt_damping * abs(np.einsum("si,si->s", pull, pilot.rates)).mean() + TINY
        )
        normals: Floats = pull / np.einsum("si,si->s", pull, pilot.rates)[:, None]
        leads = abs(np.einsum("sai,si->sa", pilot.spreads, normals)).sum(axis=1)
        ahead = np.append(pilot.times[pilot.landmarks], np.inf)
        remaining = ahead[np.searchsorted(ahead[1:], pilot.times) + 1] - pilot.times
        kept = np.minimum(1, TUNING.most_tilt * remaining / (leads + TINY**0.5))
        normals *= kept[:, None]
        normals[:, -1] += 1 - kept
        return normals

    def _harms(self, margins: Floats) -> Floats:
        """The largest of the harms at later samples, to a requirement or to the charts' sizes."""
        pilot, size = self.pilot, self.pilot.points.shape[1]
        bearable = CHARTING.bearable * self.shares.sum(axis=1).mean() + TINY**0.25
        checks = [(s, self.metrics[s] / bearable**2) for s in self._some_of(0, self.last)]
        for monitor, margin in zip(rules_of(self.start.system).monitors, margins, strict=True):
            decisive, nothing = self._decisive(monitor, margin), np.zeros(size - self.count - 1)
            rooms = np.array([-self._shortfall(monitor, sample, nothing) for sample in decisive])
            if self.two_sided:
                # The margin holds where there is least room, however much that is.
                rooms -= max(0, rooms.min(initial=np.inf))
            for sample, room in zip(decisive, rooms.tolist(), strict=True):
                own = max(margin, room)
                if self._is_witnessed(monitor):
                    # All the starts share a few witnesses, which are not quite their best.
                    own = min(margin, max(room, TUNING.noticeable * margin))
                form = np.zeros(size)
                form[self.count : -1] = self._allowed(monitor, sample, own) ** -2.0
                # No clock makes up for an error in the time of a crossing.
                section = np.eye(size) if isinstance(monitor, Crossing) else self.sections[sample]
                checks.append((sample, section * form @ section.T))
        samples, forms = map(np.array, zip(*checks, strict=True))
        harms = np.zeros((self.last + 1, size, size))
        for sample in reversed(range(self.last + 1)):
            later, flow = samples > sample, pilot.flows[sample]
            forms[later] = flow @ forms[later] @ flow.T
            live = forms[samples >= sample]
            total = live.sum(axis=0)
            ratios = np.einsum("cii->ci", live).max(axis=0) / (total.diagonal() + TINY)
            harms[sample] = total * ratios[self.count : -1].max()
        return harms

    def _some_of(self, first: int, last: int) -> list[int]:
        return sorted({*np.linspace(first, last, TUNING.samples).round().astype(int).tolist()})

    def _decisive(self, monitor: SlabMonitor, margin: float) -> list[int]:
        """The samples at which a requirement's margin may be used up."""
        pilot, nothing = self.pilot, np.zeros(len(self.start.system.states))
        if isinstance(monitor, Crossing):
            for sample in range(self.last + 1):
                point, mark, rows = pilot.points[sample], pilot.marks[sample], pilot.spreads[sample]
                if piece_at(self.start, monitor, point, mark, 0 * rows, nothing).whole[0][1] < 0:
                    return [sample]
            return []
        assert isinstance(monitor, Extremum)
        ends = [*pilot.landmarks, *[self.last] * (monitor.last + 1)]
        first, last = ends[monitor.first], ends[monitor.last]
        samples = np.arange(first, last + 1)
        pieces = [self._piece(monitor, sample, nothing) for sample in samples.tolist()]
        lows, highs = np.array([(piece.low, piece.high) for piece in pieces]).T
        if monitor.least:
            self.targets.append(int(samples[highs.argmin()]))
        if self._is_witnessed(monitor):
            return self.targets[-1:]
        near = samples[lows <= max(lows.min(), margin)]
        chosen = *self._some_of(first, last), *self._some_of(near[0], near[-1])
        return sorted({*chosen, int(samples[lows.argmin()])})

    def _is_witnessed(self, monitor: SlabMonitor) -> bool:
        """Whether it needs only the excess at one time."""
        return isinstance(monitor, Extremum) and monitor.least and not self.two_sided

    def _piece(self, monitor: SlabMonitor, sample: int, box: Floats) -> Piece:
        pilot = self.pilot
        rows = pilot.spreads[sample] @ self.sections[sample]
        return piece_at(self.start, monitor, pilot.points[sample], pilot.marks[sample], rows, box)

    def _shortfall(self, monitor: SlabMonitor, sample: int, box: Floats) -> float:
        """With errors in a box. It is negative by the room that is left at that sample."""
        piece = self._piece(monitor, sample, box)
        if not isinstance(monitor, Crossing):
            return piece.high if self._is_witnessed(monitor) else -piece.low
        # An error in the surface moves the event along the flow.
        ranges = np.array(piece.whole)
        change = (ranges - self._piece(monitor, max(sample - 1, 0), box).whole).mean(axis=1)
        moves = np.nan_to_num(abs(change / change[0]) * np.ptp(ranges[0]) / 2)
        return monitor.excess((ranges + np.outer(moves, [-1, 1])).tolist())[1]

    def _allowed(self, monitor: SlabMonitor, sample: int, margin: float) -> Floats:
        """The error in each state that would use up a requirement's margin by itself."""
        sizes = abs(self.pilot.points[:, self.count : -1]).max(axis=0)
        sizes += abs(self.pilot.spreads[:, :, self.count : -1]).max(axis=(0, 1)) + TINY**0.25
        plain, allowed = self._shortfall(monitor, sample, 0 * sizes), []
        for box in np.diag(sizes):
            # The largest power of two of the state's size, by bisection.
            low, high = np.log2(np.finfo(float).eps), -np.log2(TUNING.vanishing)
            while high - low > 1 / 2:
                power = (low + high) / 2
                fits = self._shortfall(monitor, sample, box * 2**power) - plain <= margin
                low, high = (power, high) if fits else (low, power)
            allowed.append(box.max() * 2**low)
        return np.array(allowed)

    def ends(self) -> Iterator[int]:
        """The sample at which each chart ends. It is one where the runs lie close together."""
        widths, usual = self.shares.sum(axis=1), CHARTING.chart_samples
        narrow = CHARTING.narrow * np.median(widths)
        near = range(-CHARTING.witnesses, CHARTING.witnesses + 1)
        witnesses = {target + i * CHARTING.short_samples for target in self.targets for i in near}
        # Traced charts have witnesses at every time.
        witnesses = set() if self.two_sided else witnesses
        stops, end = sorted({*self.pilot.landmarks, *witnesses, self.last}), 0
        while end < self.last:
            stop = next(stop for stop in stops if stop > end)
            if not end and stop > usual:
                end = CHARTING.short_samples
            elif stop - end <= usual * (1 + CHARTING.give):
                end = stop
            else:
                length = (stop - end) / max(2, round((stop - end) / usual))
                first, last = (end + round(length * (1 + s * CHARTING.give)) for s in (-1, 1))
                while (
                    widths[first : last + 1].min() > narrow
                    and last < end + CHARTING.longest * usual
                ):
                    last += usual // 2
                end = first + int(widths[first : min(last, stop) + 1].argmin())
            yield end

    def metric_over(self, first: int, last: int) -> Floats:
        """That of a deviation at the first sample, over those up to the last. It leans to the
        samples at which the leaf is widest."""
        flows, span = self.pilot.flows_from(first, last), slice(first, last + 1)
        weights = (self.shares[span] ** 2).sum(axis=1) ** 2 + TINY
        forms = flows @ self.metrics[span] @ flows.transpose(0, 2, 1)
        metric: Floats = np.tensordot(weights / weights.sum(), forms, 1)
        return metric

    def clocks_for(self, first: int, last: int, centre: Floats, frame: Floats) -> ClockPlan:
        """For the chart with this centre and these rows, which are whole points."""
        pilot, times = self.pilot, self.pilot.times[first : last + 1]
        rows = np.vstack([centre - pilot.points[first], frame])
        if first in pilot.landmarks:
            rows[:, -1] = 0
        leads = np.einsum(
            "ai,sij,sj->sa", rows, pilot.flows_from(first, last), self.normals[first : last + 1]
        )
        # The clocks make up for the lead that they begin with, as fast as they may.
        needed = abs(leads[0]).sum() / TUNING.most_tilt + TINY
        unmade = np.maximum(
            0, 1 - (times - times[0]) / max(needed, CHARTING.ramp * (times[-1] - times[0]))
        )
        shifts = np.outer(unmade, leads[0]) - leads
        ends_on_landmark = last in pilot.landmarks
        if ends_on_landmark:
            shifts -= np.outer(
                (times - times[0]) / (times[-1] - times[0]), rows[:, -1] + shifts[-1]
            )
        for sample in range(1, len(times) - ends_on_landmark):
            change = shifts[sample] - shifts[sample - 1]
            room = CHARTING.steepest * (times[sample] - times[sample - 1])
            shifts[sample] = shifts[sample - 1] + change * min(1, room / (abs(change).sum() + TINY))
        clocks = rows[:, -1] + shifts
        clocks[:, 0] += times
        return ClockPlan(times, clocks, ends_on_landmark)


def shares_of(rows: Floats, metric: Floats) -> Floats:
    shares: Floats = np.sqrt(abs(((rows @ metric) * rows).sum(axis=-1)))
    return shares
