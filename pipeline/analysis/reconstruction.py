"""What did it look like? Both polarizations against time, with no template."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from pipeline.analysis.excerpting import excerpt_from
from pipeline.analysis.inputs import PathLike, Progress, Recordings, as_config, no_progress
from pipeline.analysis.region import SkyRegion
from pipeline.analysis.wavelets import Plane, Posterior, WaveletFit
from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.formats.file_options import FileOptions
from pipeline.journal.excerpts import Excerpt, Subject, read_excerpt
from pipeline.physics.arrays import Complexes, Reals
from pipeline.physics.gpstime import MAX_GPS_NS, NS
from pipeline.physics.quadrupole import mode_amplitudes
from pipeline.physics.sky import Site, lab_to_icrs

FRAME = (
    "h+ stretches along X, which points west on the sky, and squeezes along Y, which points north;"
    " h× stretches between +X and +Y (ICRS; LALSuite's frame at a polarization angle of 0)."
    " For a source at the antipode, h× changes sign."
)
LONGEST_S = 4.0
_SAMPLES_PER_CYCLE = 4
# The first wavelet lies this near the event's time, or within a few inverse band widths.
_NEAR_S = 0.03
_SHOWN_TAUS = 4.0
_SHOWN_WIDTHS = 8.0
_MAP_SIZE = (64, 160)


@dataclass(frozen=True)
class TimeFrequency:
    """The squared SNR of a wavelet from the source's direction. Noise alone averages 4."""

    time_s: Reals
    frequency_hz: Reals
    snr2: Reals
    """Shape (frequencies, times)."""
    tau_s: float


@dataclass(frozen=True)
class Reconstruction:
    """The strain within `band_hz`, in the polarization frame that FRAME describes."""

    subject: Subject
    """The event: its `id`, `gps_ns`, `ra_deg` and `dec_deg`."""
    start_gps_ns: int
    rate_hz: float
    analytic: Complexes
    """Shape (samples, 2). The real parts are h+ and h×, and the moduli their envelopes."""
    error: Reals
    """Shape (samples, 2): one standard deviation of each."""
    band_hz: tuple[float, float]
    axes: Reals
    """X and Y as unit vectors in the lab, shape (2, 3)."""
    snr: float
    wavelets: int
    time_frequency: TimeFrequency

    @property
    def time_s(self) -> Reals:
        """Of each sample, from the event's `gps_ns`."""
        start_s = (self.start_gps_ns - self.subject.gps_ns) / NS
        return start_s + np.arange(len(self.analytic)) / self.rate_hz

    @property
    def h_plus(self) -> Reals:
        return self.analytic[:, 0].real

    @property
    def h_cross(self) -> Reals:
        return self.analytic[:, 1].real

    @property
    def hrss(self) -> float:
        """Within the band, per root hertz."""
        return math.sqrt(float((self.analytic.real**2).sum()) / self.rate_hz)


def reconstruct(
    config: Config | PathLike,
    recordings: PathLike | Sequence[PathLike],
    gps_ns: int,
    before_s: float = 0.2,
    after_s: float = 0.2,
    *,
    direction: tuple[float, float] | None = None,
    files: FileOptions | None = None,
    progress: Progress = no_progress,
) -> Reconstruction:
    """h+ and h× of the event at a time in a recording, with their errors.

    Args:
        config: A configuration, or the path of its file.
        recordings: Files that hold the event and, before it, at least the search's warm-up.
        gps_ns: The event's time at the sphere, to within 50 ms.
        before_s, after_s: How far about it the wave may reach, in seconds.
        direction: The source's RA and Dec in degrees; by default those of its candidate.
        files: What files of plain samples do not say, such as their start.
        progress: Hears how much has been read.

    Returns:
        `h_plus` and `h_cross` in strain, shape (samples,), at `time_s` from the event.

    Example:
        >>> import pathlib, tempfile
        >>> from pipeline.presets import preset
        >>> from pipeline.simulate import Injection, Simulator
        >>> config = preset("tiga", search={"warmup_s": 5})
        >>> simulator = Simulator(config, seed=1)
        >>> truth = simulator.inject(Injection(time_s=7, snr=50, shape="sine_gaussian"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.msgpack")
        ...     _ = path.write_bytes(b"".join(simulator.frames(seconds=9)))
        ...     wave = reconstruct(config, path, truth.gps_ns)
        >>> round(float(np.hypot(wave.h_plus, wave.h_cross).max()) / truth.strain)
        1
    """
    config = as_config(config)
    if not isinstance(gps_ns, int | np.integer) or not 0 <= gps_ns <= MAX_GPS_NS:
        raise InputError(f"gps_ns: expected whole nanoseconds, got {gps_ns!r:.40}")
    if not (before_s > 0 and after_s > 0 and before_s + after_s <= LONGEST_S):
        raise InputError(f"before_s and after_s: expected more than 0, and {LONGEST_S:g} s in all")
    if direction is not None:
        SkyRegion.around(*direction)  # refuses one that is not on the sky
    data = Recordings(recordings, config, files)
    advance = progress("searching", data.size, "B")
    excerpt = excerpt_from(data, int(gps_ns), (before_s, after_s), direction, advance)
    return solve_excerpt(excerpt, before_s, after_s)


def reconstruct_stored(
    path: PathLike, direction: tuple[float, float] | None = None
) -> Reconstruction:
    """As `reconstruct`, from the file that the service stored for a candidate.

    Its data end soon after the peak, since the candidate did not wait for more.

    >>> reconstruct_stored("state/evidence/0000000042.msgpack")
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'state/evidence/0000000042.msgpack'
    """
    excerpt = read_excerpt(Path(path))
    if direction is not None:
        SkyRegion.around(*direction)
        ra_deg, dec_deg = direction
        subject = msgspec.structs.replace(excerpt.subject, ra_deg=ra_deg, dec_deg=dec_deg)
        excerpt = replace(excerpt, subject=subject)
    return solve_excerpt(excerpt, LONGEST_S, LONGEST_S)


def polarization_axes(subject: Subject) -> Reals:
    """West and north at the source, in the lab, shape (2, 3)."""
    ra, dec = np.radians([subject.ra_deg, subject.dec_deg])
    west = [np.sin(ra), -np.cos(ra), 0.0]
    north = [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
    at = subject.site
    site = Site(at.latitude_deg, at.longitude_deg, at.elevation_m, at.x_azimuth_deg or 0.0)
    return np.asarray(np.array([west, north]) @ lab_to_icrs(site, subject.gps_ns))


def solve_excerpt(excerpt: Excerpt, before_s: float, after_s: float) -> Reconstruction:
    """For a wave that lies within so many seconds of its subject's time."""
    axes = polarization_axes(excerpt.subject)
    x, y = axes
    tensors = np.array([np.outer(x, x) - np.outer(y, y), np.outer(x, y) + np.outer(y, x)])
    response = excerpt.response @ mode_amplitudes(tensors).T
    event_s = (excerpt.subject.gps_ns - excerpt.start_ns) / NS
    if not (0 <= event_s <= excerpt.duration_s and response.any()):
        raise InputError(f"{excerpt.subject.id}: its whitened data do not hold the event")
    fit = WaveletFit(excerpt.frequency_hz, excerpt.data, response, excerpt.duration_s)

    width_hz = len(excerpt.frequency_hz) * excerpt.step_hz
    near_s = max(_NEAR_S, 2 / width_hz)
    allowed_s = max(0.0, event_s - before_s), min(excerpt.duration_s, event_s + after_s)
    posterior = fit.posterior((event_s - near_s, event_s + near_s), allowed_s)
    reaches = [
        wavelet.time_s + side * max(_SHOWN_TAUS * wavelet.tau_s, _SHOWN_WIDTHS / width_hz)
        for wavelet in posterior.wavelets
        for side in (-1, 1)
    ]
    shown_s = max(0.0, min(event_s, *reaches)), min(excerpt.duration_s, max(event_s, *reaches))
    time_s, analytic, error = _in_time(excerpt, posterior, shown_s)
    return Reconstruction(
        subject=excerpt.subject,
        start_gps_ns=excerpt.start_ns + round(time_s[0] * NS),
        rate_hz=_samples_of(excerpt) * excerpt.step_hz,
        analytic=analytic,
        error=error,
        band_hz=(float(excerpt.frequency_hz[0]), float(excerpt.frequency_hz[-1])),
        axes=axes,
        snr=posterior.snr,
        wavelets=len(posterior.wavelets),
        time_frequency=_time_frequency(fit, posterior, shown_s, event_s),
    )


def _samples_of(excerpt: Excerpt) -> int:
    """Of the output, over the whole length of the excerpt's FFT."""
    cycles = excerpt.frequency_hz[-1] / excerpt.step_hz
    return 1 << math.ceil(math.log2(_SAMPLES_PER_CYCLE * cycles))


def _in_time(
    excerpt: Excerpt, posterior: Posterior, span_s: tuple[float, float]
) -> tuple[Reals, Complexes, Reals]:
    """Times from the excerpt's start, the analytic signal, and the error of its real part."""
    size = _samples_of(excerpt)
    period_s = 1 / excerpt.step_hz
    first, last = (min(size - 1, round(end_s / period_s * size)) for end_s in span_s)
    time_s = np.arange(first, last + 1) * period_s / size
    scale = 2 * excerpt.unit * excerpt.step_hz  # the 2 is for the negative frequencies
    envelope = np.fft.ifft(posterior.mean, size, axis=0, norm="forward")[first : last + 1]
    carrier = np.exp(2j * np.pi * excerpt.frequency_hz[0] * time_s)

    # The variance has no carrier, so a few samples for each independent one will do.
    coarse = 3 * len(posterior.mean)
    series = np.fft.ifft(posterior.root, coarse, axis=0, norm="forward")
    deviation = np.sqrt((series.real**2 + series.imag**2).sum(axis=2) / 2)
    coarse_s = np.arange(coarse) * period_s / coarse
    error = np.column_stack([np.interp(time_s, coarse_s, each) for each in deviation.T])
    return time_s, scale * envelope * carrier[:, None], scale * error


def _time_frequency(
    fit: WaveletFit, posterior: Posterior, span_s: tuple[float, float], event_s: float
) -> TimeFrequency:
    """With the loudest wavelet's duration, as far as that resolves both time and frequency."""
    resolving: list[Plane] = fit.planes[min(3, len(fit.planes) - 1) :]
    tau_s = min(posterior.wavelets[0].tau_s, (span_s[1] - span_s[0]) / 12)
    plane = min(resolving, key=lambda each: abs(math.log(each.tau_s / max(tau_s, 1e-9))))
    snr2 = plane.snr2(fit.matched)
    time_s = np.linspace(*span_s, _MAP_SIZE[1])
    frequency_hz = np.linspace(plane.frequency_hz[0], plane.frequency_hz[-1], _MAP_SIZE[0])
    snr2 = np.array([np.interp(time_s, plane.time_s, row) for row in snr2])
    snr2 = np.array([np.interp(frequency_hz, plane.frequency_hz, column) for column in snr2.T]).T
    return TimeFrequency(time_s - event_s, frequency_hz, snr2, plane.tau_s)
