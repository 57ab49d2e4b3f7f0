"""Plans from a pilot: where charts end, how their clocks run, and what each error will cost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rigor.proof.charts.proof import ChartProof
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import SlabMonitor
from rigor.proof.leaf import rules_of
from rigor.proof.slabs import Floats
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
    """`margins` are the requirements' least in simulation."""

    def __init__(self, start: ChartProof, pilot: Pilot, margins: Floats) -> None:
        self.start, self.pilot, self.count = start, pilot, len(start.read)
        self.last = len(pilot.times) - 1
        self.lengths = np.gradient(pilot.times)
        # A deviation times a sample's normal is the time by which it leads the pilot.
        self.normals = self._normals()
        # These take a deviation to where it is once its clock has made up for that.
        self.sections = np.eye(pilot.points.shape[1]) - np.einsum(
            "si,sj->sij", self.normals, pilot.rates
        )
        self.metrics = self.sections @ pilot.metrics @ self.sections.transpose(0, 2, 1)
        # How far each of the leaf's axes moves the neurons.
        self.shares = shares_of(pilot.spreads, self.metrics)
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
            for sample in self._decisive(monitor):
                form = np.zeros(size)
                form[self.count : -1] = self._allowed(monitor, sample, margin) ** -2.0
                checks.append((sample, self.sections[sample] * form @ self.sections[sample].T))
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

    def _decisive(self, monitor: SlabMonitor) -> list[int]:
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
        if not monitor.least:
            return self._some_of(first, last)
        best = min(range(first, last + 1), key=lambda s: self._excess(monitor, s, nothing))
        self.targets.append(best)
        return [best]

    def _excess(self, monitor: SlabMonitor, sample: int, box: Floats) -> float:
        pilot = self.pilot
        rows = pilot.spreads[sample] @ self.sections[sample]
        piece = piece_at(self.start, monitor, pilot.points[sample], pilot.marks[sample], rows, box)
        return monitor.excess(piece.whole)[1] if isinstance(monitor, Crossing) else piece.high

    def _allowed(self, monitor: SlabMonitor, sample: int, margin: float) -> Floats:
        """The error in each state that would use up a requirement's margin by itself."""
        sizes = abs(self.pilot.points[:, self.count : -1]).max(axis=0)
        sizes += abs(self.pilot.spreads[:, :, self.count : -1]).max(axis=(0, 1)) + TINY**0.25
        plain, allowed = self._excess(monitor, sample, 0 * sizes), []
        if sample in self.targets:
            # All the starts share a few witnesses, which are not quite their best.
            margin = min(margin, max(-plain, TUNING.noticeable * margin))
        elif -plain > margin:
            margin = -plain
        for box in np.diag(sizes):
            # The largest power of two of the state's size, by bisection.
            low, high = np.log2(np.finfo(float).eps), -np.log2(TUNING.vanishing)
            while high - low > 1 / 2:
                power = (low + high) / 2
                fits = self._excess(monitor, sample, box * 2**power) - plain <= margin
                low, high = (power, high) if fits else (low, power)
            allowed.append(box.max() * 2**low)
        return np.array(allowed)

    def ends(self) -> Iterator[int]:
        """The sample at which each chart ends. It is one where the runs lie close together."""
        widths, usual = self.shares.sum(axis=1), CHARTING.chart_samples
        narrow = CHARTING.narrow * np.median(widths)
        near = range(-CHARTING.witnesses, CHARTING.witnesses + 1)
        witnesses = {target + i * CHARTING.short_samples for target in self.targets for i in near}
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
