"""The trigger's work within one stretch of good data: crossings, clusters, and which steps hold
noise alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pipeline.physics.arrays import Array, Complexes, Reals
from pipeline.search.condition.buffers import RingBuffer, runs
from pipeline.search.filters.model import Model
from pipeline.search.filters.scanner import Scan, Scanner
from pipeline.search.filters.whitening import Chunk
from pipeline.search.noise.learning import TRANSIENT
from pipeline.search.noise.monitor import Monitor, Verdict
from pipeline.search.trigger.cluster import EXCESS_ENERGY, Clusterer, Crossing

CHUNK_STEPS = 256
_LOCAL_STEPS = 10
_LOCAL_TEMPLATE_STEPS = 24
_UNVOUCHED_STEPS = 48
_BLINDING_SNR = 3.0
_PERSISTENT = 0.4  # of the peak; noise alone is below a quarter of the threshold


class WhitenedData(NamedTuple):
    model: Model
    crossing: Crossing
    samples: Array
    """Shape (samples, channels), in units of the noise at that moment."""
    start: int
    """The position of its first sample."""
    noise_rms: float
    """What the model's whitened data were divided by."""
    persists: bool
    live_s: float


class Searched(NamedTuple):
    """Whitened data that have just been searched. They come in order, and no step twice."""

    model: Model
    samples: Complexes
    """Shape (samples, channels), in units of the noise at that moment."""
    start_ns: int
    """When the sphere made the first."""
    noise_rms: Reals
    """What each of the model's whitened channels was divided by."""


Listener: TypeAlias = Callable[[Searched], object]


class SegmentSearch:
    def __init__(
        self, model: Model, monitor: Monitor, threshold: float, begun: int, step: int
    ) -> None:
        self.model = model
        self.monitor = monitor
        self._threshold = threshold
        self._begun = begun
        self._size = model.baseband.step
        self.first_step = self._first_step(model)
        start = max(step, self.first_step)
        self._scanner = Scanner(model, start)
        self.clusterer = Clusterer(model, threshold)
        self._power = RingBuffer(len(model.samples_per_step), np.float32, 2 * CHUNK_STEPS, start)
        self._loudness: list[float] = []
        """For each step of the latest scan, the noise level below which it crosses a threshold."""
        self._transients: list[tuple[int, int]] = []
        self.stored = self.judged = self._scanner.filled_step
        """The steps up to which clean data have gone to the history, and to the monitor."""
        self.last_clean_step = start
        """The last of those that was clean: a transient since then may yet prove to be a change in
        the noise.
        """
        self.earliest = self.last_released = start * self._size + model.impulse_length
        """Before this, a crossing may be the tail of something that was never seen whole."""
        samples = self._size * model.channels
        self._energy_limit = 1 + 5.6 / math.sqrt(samples) + 11 / samples  # one step in 10^8

    def _first_step(self, model: Model) -> int:
        return self._begun + -(-model.whitening.order // self._size)

    def prime(self, x: RingBuffer, step: int) -> Scan | None:
        """Fill the filters from the data before `step`."""
        back = -(-(self.model.size + self.model.match.context) // self._size)
        start = max(self._first_step(self.model), step - min(back, CHUNK_STEPS))
        self.first_step = max(start, self.first_step)
        self._scanner = Scanner(self.model, start)
        return self._filter(x, start, step) if start < step else None

    def replace(self, model: Model, x: RingBuffer, step: int) -> None:
        """Go on with a new model, under which the present noise has unit variance."""
        self.rewind(step)
        self._power[step - 2 * CHUNK_STEPS : step][:] /= self.monitor.scale
        skipped = self.model.filter_delay - model.filter_delay
        self.model = model
        self.monitor = Monitor(model, 1.0)
        self.clusterer.use(model)
        if (scan := self.prime(x, step)) and skipped > 0:
            for missed in range(max(scan.first_step, step - -(-skipped // self._size)), step):
                self._collect(scan, missed)

    def rewind(self, step: int) -> None:
        self._power.end = min(self._power.end, step)
        self._scanner.rewind(step)

    def _filter(self, x: RingBuffer, start: int, stop: int) -> Scan:
        return self._scanner(x[start * self._size - self.model.whitening.order : stop * self._size])

    def scan(self, x: RingBuffer, start: int, stop: int) -> Scan:
        scan = self._filter(x, start, stop)
        if start > self._power.end:  # a new model has needed more steps to fill
            self._power.extend(start - self._power.end)[:] = self.monitor.scale
        self._power.append(scan.power)
        self._loudness = np.maximum(
            scan.peak / self._threshold, scan.energy / self._energy_limit
        ).tolist()
        return scan

    def examine(
        self, scan: Scan, start: int, stop: int
    ) -> list[tuple[int, Crossing | None, tuple[int, int]]]:
        """For each cluster that closes in these steps: the step, its peak if that stands out, and
        time it blinds.
        """
        loudness = self._loudness[start - scan.first_step : stop - scan.first_step]
        scale = self.monitor.scale
        if not self.clusterer.pending and max(loudness) <= scale:
            return []
        closed = []
        for step, level in enumerate(loudness, start):
            if level > scale:
                self._collect(scan, step)
            if self.clusterer.pending:
                closed += [
                    (step, *self._close(c, step))
                    for c in self.clusterer.release((step + 1) * self._size)
                ]
        return closed

    def _collect(self, scan: Scan, step: int) -> None:
        row = step - scan.first_step
        scale = self.monitor.scale
        crossings = []
        for index, level in enumerate(self.model.bank.levels):
            statistic = scan.statistic[level.slots, row]
            if (value := statistic.item(slot := int(statistic.argmax())) / scale) > self._threshold:
                template, evaluation = divmod(slot, level.evaluations)
                crossings.append(
                    Crossing(
                        self._scanner.position(index, step, evaluation),
                        value,
                        index,
                        template,
                        index,
                    )
                )
        if (excess := float(scan.energy[row]) / scale - self._energy_limit) > 0:
            whitened = self._scanner.whitened[step * self._size : (step + 1) * self._size]
            position = step * self._size + int((np.abs(whitened) ** 2).sum(axis=1).argmax())
            # Two fifths of the squared SNR, so that a template that fits wins over it.
            value = max(self._threshold, TRANSIENT) + 0.8 * excess * whitened.size
            crossings.append(Crossing(position, value, EXCESS_ENERGY, 0, EXCESS_ENERGY))
        for crossing in sorted(crossings, key=lambda crossing: -crossing.value):
            self.clusterer.add(crossing)

    def _close(self, crossing: Crossing, step: int) -> tuple[Crossing | None, tuple[int, int]]:
        model = self.model
        position = crossing.position
        level = self._local_level(crossing, step)
        if level > 1 and crossing.value < TRANSIENT * level:
            # Not a transient but louder noise, which the monitor must be left to see.
            return None, (
                position - model.cluster_window,
                position + model.cluster_window,
            ) if level > 1.5 else (0, 0)
        if crossing.value >= TRANSIENT:
            reach = self.clusterer.reach(crossing, 1)
            half = model.bank.levels[-1].half
            before = min(reach, model.impulse_length + half)
            after = reach + model.filter_delay + 2 * half
            self._transients.append(
                ((position - before) // self._size, (position + after) // self._size + 1)
            )
        self.last_released = max(self.last_released, position + model.cluster_window)
        blind = self.clusterer.reach(crossing, _BLINDING_SNR)
        own = self.clusterer.longest_hold  # so close to any event, only a louder one is seen
        return crossing, (position + own, position + blind) if blind > own else (0, 0)

    def _column(self, crossing: Crossing) -> int:
        levels = self.model.bank.levels[: crossing.level]
        return (
            self.model.channels
            + sum(len(level.frequency_hz) for level in levels)
            + crossing.template
        )

    def _local_level(self, crossing: Crossing, step: int) -> float:
        """How much more than usual a crossing needs, from lower quartiles, which transients hardly
        move.
        """
        model = self.model
        steps = min(
            max(_LOCAL_TEMPLATE_STEPS, 8 * model.bank.levels[-1].half // self._size), CHUNK_STEPS
        )
        power = self._power[step + 1 - steps : step + 1]
        energy = sorted(power[-_LOCAL_STEPS:, : model.channels].sum(axis=1).tolist())[
            _LOCAL_STEPS // 4
        ]
        overall = energy / (
            model.channels * self.monitor.scale * (1 + 2 / math.sqrt(self._size * model.channels))
        )
        if crossing.level == EXCESS_ENERGY:
            own = float(np.sort(power[:, model.channels :], axis=0)[steps // 4].max()) / 1.5
        else:
            own = sorted(power[:, self._column(crossing)].tolist())[steps // 4]
        # New noise in one channel alone has few degrees of freedom, and so peaks far above its
        # mean.
        return (
            max(overall, own / (1.15 * model.psd_variation * self.monitor.scale))
            * min(max(overall, 1.0), 1.7) ** 3
        )

    def _persists(self, crossing: Crossing, step: int) -> bool:
        """Whether the longest template has not let go since its peak, as with a line that has just
        appeared.
        """
        levels = self.model.bank.levels
        if not 0 < crossing.level == len(levels) - 1:
            return False
        peak_step = (crossing.position + levels[-1].half + self.model.filter_delay) // self._size
        least = float(self._power[peak_step : step + 1][:, self._column(crossing)].min())
        return (
            2 * self.model.modes * least
            > _PERSISTENT * crossing.value * self.monitor.scale * self.model.psd_variation
        )

    def data_about(self, crossing: Crossing, step: int, live_s: float) -> WhitenedData:
        model = self.model
        end = (step + 1) * self._size
        start = max(
            end - model.size, crossing.position - model.size // 2 + model.impulse_length // 2
        )
        noise_rms = math.sqrt(self.monitor.scale * model.psd_variation)
        whitened = self._scanner.whitened[start:end] / noise_rms
        return WhitenedData(
            model, crossing, whitened, start, noise_rms, self._persists(crossing, step), live_s
        )

    def searched(self, start: int, stop: int, start_ns: int) -> Searched:
        variance = self.monitor.scale * self.model.psd_variation
        noise_rms = np.full(self.model.channels, math.sqrt(variance))
        samples = self._scanner.whitened[start * self._size : stop * self._size] / noise_rms
        return Searched(self.model, samples, start_ns, noise_rms)

    def settled(self, step: int) -> int:
        earliest = min(
            (crossing.position for crossing in self.clusterer.pending), default=step * self._size
        )
        return min(
            earliest - 2 * self.model.cluster_window,
            step * self._size - self.clusterer.longest_hold,
        )

    def judge(self, step: int) -> Verdict:
        """Show the monitor the steps that no transient can reach any more."""
        start = self.judged
        reach = self.model.impulse_length + self.model.bank.levels[-1].half
        self.judged = max(
            start, (self.settled(step) - reach) // self._size, step - CHUNK_STEPS // 2
        )
        if self.judged == start:
            return Verdict.FITS
        power = self._power[start : self.judged]
        if not any(high > start for _, high in self._transients):
            self.last_clean_step = self.judged
            return self.monitor.update(power)
        clean = self._clean(start, self.judged)
        seen = np.flatnonzero(clean)
        self.last_clean_step = max(
            self.last_clean_step,
            self.judged - _UNVOUCHED_STEPS,
            start + int(seen[-1]) if len(seen) > 2 else 0,
        )
        return self.monitor.update(power[clean])

    def _clean(self, start: int, stop: int) -> Array:
        clean = np.ones(stop - start, bool)
        for low, high in self._transients:
            if high > start:
                clean[max(low - start, 0) : high - start] = False
        return clean

    def chunks(self, x: RingBuffer, until: int) -> list[Chunk]:
        """The clean data that have not gone to the history yet."""
        start = self.stored
        model = self.model
        chunks = []
        if until > start:
            for low, high in runs(self._clean(start, until)):
                if (high - low) * self._size >= 3 * model.whitening.order + 4 * self._size:
                    level = self._power[start + low : start + high][:, : model.channels].mean(
                        dtype=float
                    )
                    samples = x[(start + low) * self._size : (start + high) * self._size]
                    chunks.append(
                        Chunk(samples, (1 + model.whitening.overfit) / max(float(level), 1e-30))
                    )
            self.stored = until
            self._transients = [span for span in self._transients if span[1] > until]
        return chunks
