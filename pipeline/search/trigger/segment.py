"""The search within one segment of good data: crossings, their clusters, and the time they hide."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.physics.arrays import Complexes
from pipeline.search.condition.buffers import RingBuffer
from pipeline.search.filters.model import Model
from pipeline.search.filters.resonators import longest_filter
from pipeline.search.filters.scanner import Scan, Scanner
from pipeline.search.filters.whitening import Chunk
from pipeline.search.noise.monitor import Monitor, Verdict
from pipeline.search.noise.resonances import has_gone_quiet
from pipeline.search.noise.trial import TRANSIENT
from pipeline.search.trigger.clean import CHUNK_STEPS, CleanSteps, Transient
from pipeline.search.trigger.cluster import EXCESS_ENERGY, Clusterer, Crossing
from pipeline.search.trigger.local_noise import local_level, persists, readout_levels
from pipeline.search.trigger.whitened import Searched, WhitenedData

# An event's *shadow* is the time in which it raises the threshold by more than this SNR.
_BLINDING_SNR = 3.0
# Only a fainter event can be hidden, so one that is itself within that much of the threshold of
# about 6 hides nothing that was sure to be found.
_CASTS_SHADOW = 9.0**2
# Noise that is this much louder than usual raises the threshold from an SNR of 7.4 to 9.
_BLINDING_LEVEL = 1.5
# Swinging readouts move a step's energy by about as much again as sampling does.
_SWINGING_ENERGY = 1.3
_QUIET_CHECK_STEPS = 8


class Outcome(NamedTuple):
    """What has been settled in some steps."""

    found: list[WhitenedData]
    dead: list[tuple[int, int]]
    """As positions."""


class SegmentSearch:
    """`samples` is the segment's baseband, which began at step `begun`. This starts at `step`."""

    def __init__(
        self,
        model: Model,
        monitor: Monitor,
        threshold: float,
        samples: RingBuffer,
        begun: int,
        step: int,
    ) -> None:
        self.model = model
        self.monitor = monitor
        self._threshold = threshold
        self._samples = samples
        self._begun = begun
        self._size = model.baseband.step
        self.first_step = begun
        """The first that can be whitened."""
        start = max(step, begun + math.ceil(model.whitening.order / self._size))
        self._prime(step)
        self.clusterer = Clusterer(model, threshold)
        self.clean = CleanSteps(start, start + self._scanner.filled_step - self.first_step)
        self._power = RingBuffer(len(model.samples_per_step), np.float32, 4 * CHUNK_STEPS, start)
        self._loudness: list[float] = []
        """For each step of the latest scan, the noise level below which it crosses a threshold."""
        self._looks: list[WhitenedData] = []
        """Second looks that are waiting for their data."""
        self.earliest = start * self._size + model.impulse_length
        """Before this, a crossing may be the tail of something that was never seen whole."""
        self.last_released = self.earliest
        # One step in 10^8 passes this: the Cornish-Fisher expansion of a gamma distribution.
        count = self._size * model.channels
        self._steady_energy_limit = 1 + 5.6 / math.sqrt(count) + 11 / count

    @property
    def waiting(self) -> bool:
        """Whether a crossing is waiting for the data after it."""
        return bool(self.clusterer.pending)

    @property
    def _energy_limit(self) -> float:
        return self._steady_energy_limit * (_SWINGING_ENERGY if self.monitor.followed else 1)

    def _prime(self, step: int) -> Scan | None:
        """Starts the filters, and fills them from the data before `step`."""
        model = self.model
        readable = max(self._begun * self._size, self._samples.end - self._samples.keep)
        wanted = step - math.ceil((model.size + model.match.context) / self._size)
        self.first_step = max(wanted, math.ceil((readable + model.whitening.order) / self._size))
        self._scanner = Scanner(model, self.first_step)
        self._scanner.normalize(self.monitor.normalization)
        return self._filter(self.first_step, step) if self.first_step < step else None

    def replace(self, model: Model, level: float, step: int) -> Outcome:
        """Go on with a new model, under which noise of this `level` has unit variance."""
        self.rewind(step)
        outcome = self.take_looks(step)
        self._power[self._power.first : self._power.end][:] /= level
        old_delay = self.model.filter_delay
        old_monitor = self.monitor
        self.model = model
        self.monitor = Monitor(model, old_monitor.level / level)
        self.clusterer.use(model)
        scan = self._prime(step)
        if scan is None:  # the new filters are longer than the segment so far
            full = self.first_step * self._size + model.impulse_length
            outcome.dead.append((self.settled(step), full))
            self.earliest = full
            return outcome
        if old_monitor.followed:
            self.monitor.take_over(old_monitor.followed, scan.power)
            self._scanner.normalize(self.monitor.normalization)
        # A shorter filter is ahead of the old one, and the times in between must not be skipped.
        skipped = math.ceil((old_delay - model.filter_delay) / self._size)
        for missed in range(max(scan.first_step, step - skipped), step):
            self._collect(scan, missed)
        return outcome

    def rewind(self, step: int) -> None:
        """Forget what has been filtered from this step on."""
        self._power.end = min(self._power.end, step)
        self._scanner.rewind(step)
        self._scanner.normalize(self.monitor.normalization)

    def _filter(self, start: int, stop: int) -> Scan:
        first = start * self._size - self.model.whitening.order
        return self._scanner(self._samples[first : stop * self._size])

    def scan(self, start: int, stop: int) -> Scan:
        scan = self._filter(start, stop)
        if start > self._power.end:  # a new model has needed more steps to fill
            self._power.extend(start - self._power.end)[:] = self.monitor.scale
        self._power.append(scan.power)
        loudness = np.maximum(scan.peak / self._threshold, scan.energy / self._energy_limit)
        self._loudness = loudness.tolist()
        return scan

    def examine(self, scan: Scan, start: int, stop: int) -> Outcome:
        """These steps of the latest scan."""
        outcome = Outcome([], [])
        loudness = self._loudness[start - scan.first_step : stop - scan.first_step]
        scale = self.monitor.scale
        if not self.clusterer.pending and not self._looks and max(loudness) <= scale:
            return outcome
        for step, level in enumerate(loudness, start):
            end = (step + 1) * self._size
            if level > scale:
                self._collect(scan, step)
            if self.clusterer.pending:
                for crossing in self.clusterer.release(end):
                    self._close(crossing, step, outcome)
            while self._looks and self._is_due(self._looks[0], end):
                self._complete(self._looks.pop(0), end, outcome)
        return outcome

    def _collect(self, scan: Scan, step: int) -> None:
        """Gives the clusterer this step's best crossing at each level of the bank."""
        row = step - scan.first_step
        scale = self.monitor.scale
        crossings = []
        for index, level in enumerate(self.model.bank.levels):
            statistic = scan.statistic[level.slots, row]
            slot = int(statistic.argmax())
            value = statistic.item(slot) / scale
            if value > self._threshold:
                template, evaluation = divmod(slot, level.evaluations)
                position = self._scanner.position(index, step, evaluation)
                crossings.append(Crossing(position, value, index, template, index))
        excess = float(scan.energy[row]) / scale - self._energy_limit
        if excess > 0:
            whitened = self._scanner.whitened[step * self._size : (step + 1) * self._size]
            position = step * self._size + int((np.abs(whitened) ** 2).sum(axis=1).argmax())
            # Two fifths of the squared SNR, so that a template that fits wins over it.
            value = max(self._threshold, TRANSIENT) + 0.8 * excess * whitened.size
            crossings.append(Crossing(position, value, EXCESS_ENERGY, 0, EXCESS_ENERGY))
        for crossing in sorted(crossings, key=lambda crossing: -crossing.value):
            self.clusterer.add(crossing)

    def _close(self, crossing: Crossing, step: int, outcome: Outcome) -> None:
        model = self.model
        position = crossing.position
        level = local_level(model, self.monitor, self._power, crossing, step)
        if level > 1 and crossing.value < TRANSIENT * level:
            # Not a transient but louder noise, which the monitor must be left to see.
            if level > _BLINDING_LEVEL:
                window = model.cluster_window
                outcome.dead.append((position - window, position + window))
            return
        if crossing.value >= TRANSIENT:
            self.clean.add(self._transient(crossing))
        self.last_released = max(self.last_released, position + model.cluster_window)
        data = self._data_about(crossing, step)
        outcome.found.append(data)
        if crossing.value >= _CASTS_SHADOW:
            after = max(self.clusterer.reach(crossing, _BLINDING_SNR), model.cluster_window)
            before = min(after, self.clusterer.precursor)
            self._looks.append(data._replace(shadow=(position - before, position + after)))

    def _transient(self, crossing: Crossing) -> Transient:
        """It lasts until it is down to about the noise. `reach` is a generous bound."""
        model = self.model
        reach = self.clusterer.reach(crossing, 1)
        start = crossing.position - min(reach, self._transient_precursor)
        lag = 2 * model.bank.levels[-1].half
        in_samples = crossing.position + self.clusterer.reach(crossing, 2) + lag
        in_templates = crossing.position + reach + model.filter_delay + lag
        size = self._size
        return Transient(start // size, in_samples // size + 1, in_templates // size + 1)

    @property
    def _transient_precursor(self) -> int:
        """How long before its crossing a transient can have begun."""
        model = self.model
        response = min(model.impulse_length, 4 * self._size + model.cluster_window)
        return response + model.bank.levels[-1].half

    def _data_about(self, crossing: Crossing, step: int) -> WhitenedData:
        model = self.model
        end = (step + 1) * self._size
        centred = crossing.position - model.size // 2 + model.impulse_length // 2
        start = max(end - model.size, centred, self._scanner.whitened.first)
        noise_rms = math.sqrt(self.monitor.scale * model.psd_variation)
        about = (model, self.monitor, self._power, crossing, step)
        samples = self._whitened(start, end, noise_rms)
        return WhitenedData(
            model, crossing, samples, start, noise_rms, persists(*about), readout_levels(*about)
        )

    def _whitened(self, start: int, end: int, noise_rms: float) -> Complexes:
        return np.asarray(self._scanner.whitened[start:end] / noise_rms, np.complex64)

    @property
    def _look_ahead(self) -> int:
        """The data that a second look needs beyond the end of its shadow."""
        model = self.model
        return model.filter_delay + model.cluster_window + model.bank.levels[-1].half

    def _is_due(self, look: WhitenedData, end: int) -> bool:
        """It waits for its data, and for the triggers that its neighbours make by themselves."""
        last = min(_shadow(look)[1] + self._look_ahead, look.start + self.model.size)
        neighbours = any(c.position < last - self._look_ahead for c in self.clusterer.pending)
        return end >= last and (not neighbours or end >= look.start + self.model.size * 3 // 2)

    def _complete(self, look: WhitenedData, end: int, outcome: Outcome) -> None:
        """With the data before `end`. What these do not cover of its shadow is dead."""
        end = min(end, look.start + self.model.size)
        first, last = _shadow(look)
        peak = look.crossing.position
        covered_from = min(peak, max(first, look.start + self.model.lead))
        covered_to = min(last, max(end - self._look_ahead, peak + self.model.lead))
        outcome.dead.extend([(first, covered_from), (covered_to, last)])
        samples = self._whitened(look.start, end, look.noise_rms)
        outcome.found.append(look._replace(samples=samples, shadow=(covered_from, covered_to)))

    def take_looks(self, step: int) -> Outcome:
        """All that are waiting, with the data before this step: no more will come for them."""
        outcome = Outcome([], [])
        while self._looks:
            self._complete(self._looks.pop(0), step * self._size, outcome)
        return outcome

    def searched(self, start: int, stop: int, start_ns: int) -> Searched:
        expected = self.monitor.normalization.expected_power[: self.model.channels]
        noise_rms = np.sqrt(self.monitor.scale * self.model.psd_variation * expected)
        samples = self._scanner.whitened[start * self._size : stop * self._size] / noise_rms
        return Searched(self.model, samples, start_ns, noise_rms)

    def settled(self, step: int) -> int:
        """No crossing will be released from before this position."""
        end = step * self._size
        earliest = min((crossing.position for crossing in self.clusterer.pending), default=end)
        return min(earliest - 2 * self.model.cluster_window, end - self.clusterer.longest_hold)

    def before_looks(self, position: int) -> int:
        """That, or the start of a shadow that is still to be looked into if it is earlier."""
        return min([position, *(_shadow(look)[0] for look in self._looks)])

    def judge(self, step: int, ending: bool = False) -> Verdict:
        """Shows the monitor the steps that no transient can reach any more.

        If the segment is `ending`, all but the last two, which may hold the start of its fault.
        """
        stop = (self.settled(step) - self._transient_precursor) // self._size
        stop = max(stop, step - 3 * CHUNK_STEPS // 2)
        if ending and not self.clusterer.pending:
            stop = step - 2
        start, clean = self.clean.judge(stop)
        if self.clean.judged == start:
            return Verdict.FITS
        verdict = self.monitor.update(self._power[start : self.clean.judged][clean])
        return Verdict.BROKEN if self._has_gone_quiet(step) else verdict

    def _has_gone_quiet(self, step: int) -> bool:
        latest = self._samples[(step - _QUIET_CHECK_STEPS) * self._size : step * self._size]
        return has_gone_quiet(latest, self.model.whitening, self.monitor.scale)

    def chunks(self, until: int, with_past: bool) -> list[Chunk]:
        """The clean data before this step that have not gone to the history yet."""
        past_from = self.clean.stored * self._size
        if with_past:
            wanted = past_from - longest_filter(self.model.baseband)
            past_from = max(wanted, self._begun * self._size)
        return self.clean.chunks(self.model, self._samples, self._power, until, past_from)


def _shadow(look: WhitenedData) -> tuple[int, int]:
    position = look.crossing.position
    return look.shadow or (position, position)
