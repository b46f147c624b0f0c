"""The reconstruction's noise-weighted match with the truth, and how often its bands hold it.

`python -m benchmarks.reconstruction TABLE [T,PLUS,CROSS [TIME_UNIT_S]]` tries a waveform of your
own instead. The match is over the whole search band and all five modes, so that an error of
direction counts. It is not maximized over time or phase.
"""

import sys

import numpy as np
from scipy.signal import czt

from pipeline.analysis import read_waveform
from pipeline.analysis.excerpting import Keeper, excerpt_of_kept
from pipeline.analysis.reconstruction import solve_excerpt
from pipeline.events.candidate import Candidate
from pipeline.formats.frames import Frame
from pipeline.journal.excerpts import Subject, excerpt_of
from pipeline.physics.quadrupole import mode_amplitudes
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, Noise, Simulator, as_built, with_imperfect_readout
from pipeline.simulate.signals import build_signal

SNR = 30.0
EACH = 25
NS = 10**9
# Each with its noise, and the seconds between waves.
ANTENNAS = {
    "as built": (with_imperfect_readout(as_built(preset("tiga"), 1), 1), None, 3),
    "narrow": (preset("tiga"), Noise(4.2, 1e-16), 8),
}
SHAPES = {
    "burst": {},
    "sine-Gaussian, 2 ms": {"shape": "sine_gaussian", "duration_s": 0.002},
    "sine-Gaussian, 20 ms": {"shape": "sine_gaussian", "duration_s": 0.02},
    "ring-down, 3 ms": {"shape": "ringdown", "duration_s": 0.003},
    "ring-down, 20 ms": {"shape": "ringdown", "duration_s": 0.02},
}


def patterns_of(wave):
    """Of h+ and h× in the five modes, shape (2, 5)."""
    x, y = wave.axes
    return mode_amplitudes(
        np.array([np.outer(x, x) - np.outer(y, y), np.outer(x, y) + np.outer(y, x)])
    )


def true_spectrum(config, injection, truth, frequency_hz, from_ns):
    """Of the strain in the five modes, shape (frequencies, 5)."""
    signal, unit = build_signal(injection, config, 0, np.random.default_rng(0))
    modes = signal.waveforms.spectra(frequency_hz) @ signal.amplitudes @ signal.patterns
    delay = np.exp(-2j * np.pi * frequency_hz * (truth.gps_ns - from_ns) / NS)
    return modes * delay[:, None] * truth.strain / unit.strain


def fourier_sum(values, x, y):
    """Σ values(x) exp(2πi x y), along the first axis. Both grids are even."""
    turn = 2j * np.pi * (x[1] - x[0])
    sums = czt(values, len(y), np.exp(turn * (y[1] - y[0])), np.exp(-turn * y[0]), axis=0)
    return sums * np.exp(2j * np.pi * x[0] * y)[:, None]


def score(config, model, injection, truth, wave):
    """The match, the share of the truth within two standard deviations, and hrss over truth."""
    size = 4 * model.size
    frequency_hz = model.baseband.frequencies_hz(size)
    low_hz, high_hz = config.search.band_hz
    bins = np.flatnonzero((frequency_hz >= low_hz) & (frequency_hz <= high_hz))
    bins = bins[np.argsort(frequency_hz[bins])]
    frequency_hz = frequency_hz[bins]
    true = true_spectrum(config, injection, truth, frequency_hz, wave.subject.gps_ns)
    strain = np.column_stack([wave.h_plus, wave.h_cross])
    found = fourier_sum(strain, wave.time_s, -frequency_hz) @ patterns_of(wave)
    response = model.wave_response(size)[bins]
    a, b = (np.einsum("fcm,fm->fc", response, each) for each in (true, found))
    match = np.vdot(a, b).real / (np.linalg.norm(a) * np.linalg.norm(b))

    inside = (frequency_hz >= wave.band_hz[0]) & (frequency_hz <= wave.band_hz[1])
    step_hz = model.baseband.rate_hz / size
    polarizations = true[inside] @ np.linalg.pinv(patterns_of(wave))
    analytic = 2 * step_hz * fourier_sum(polarizations, frequency_hz[inside], wave.time_s)
    size = np.linalg.norm(analytic, axis=1)
    held = np.abs(analytic.real - wave.analytic.real) <= 2 * wave.error
    hrss_ratio = np.linalg.norm(wave.analytic) / np.linalg.norm(analytic)
    return match, held[size > 0.1 * size.max()].mean(), hrss_ratio


def measure(config, noise, every_s, shapes, seed=1):
    """For each shape and source of data: rows of what `score` gives."""
    rng = np.random.default_rng(seed)
    simulator = Simulator(config, seed, noise)
    low_hz, high_hz = config.search.band_hz
    planned = []
    for index, name in enumerate(list(shapes) * EACH):
        injection = Injection(
            70 + every_s * index + rng.random(),
            SNR,
            frequency_hz=(low_hz + high_hz) / 2 + rng.uniform(-0.2, 0.2) * (high_hz - low_hz),
            axis=tuple(rng.standard_normal(3)),
            polarization_deg=rng.uniform(0, 180),
            ellipticity=rng.uniform(-1, 1),
            phase_deg=rng.uniform(0, 360),
            **shapes[name],
        )
        truth = simulator.inject(injection)
        planned.append((name, injection, truth, Keeper(truth.gps_ns, 0.2, 0.2)))

    def frames():
        while simulator.time_s < planned[-1][1].time_s + 2 * every_s:
            yield Frame(simulator.gps_ns, simulator.read(8192))

    replay = Replay(search_setup(config), listener=lambda data: [p[3](data) for p in planned])
    stored = [
        (each, excerpt_of(replay.fitter.latest.inquiry.trigger, each))
        for each in replay.search(frames())
        if isinstance(each, Candidate)
    ]
    rows = {(name, source): [] for name in shapes for source in ("recording", "stored")}
    for name, injection, truth, keeper in planned:
        near = [pair for pair in stored if abs(pair[0].gps_ns - truth.gps_ns) < 0.1 * NS]
        if not near:
            print(f"  no candidate for a {name}")
            continue
        candidate, excerpt = max(near, key=lambda pair: pair[0].snr)
        whole = excerpt_of_kept(Subject.of(candidate), keeper.kept)
        for source, data in (("recording", whole), ("stored", excerpt)):
            wave = solve_excerpt(data, 0.2, 0.2)
            rows[name, source].append(score(config, keeper.kept[0].model, injection, truth, wave))
    return rows


def own_waveform(path, columns=None, time_unit_s=None):
    table = read_waveform(path, columns and columns.split(","), time_unit_s and float(time_unit_s))
    rate_hz = 65536.0
    time_s = np.arange(table.time_s[0], table.time_s[-1], 1 / rate_hz)
    return {table.name: {"waveform": table.at(time_s).T, "waveform_rate_hz": rate_hz}}


def main():
    shapes = own_waveform(*sys.argv[1:]) if sys.argv[1:] else SHAPES
    status = 0
    for antenna, description in ANTENNAS.items():
        print(
            f"{antenna}: {EACH} of each at SNR {SNR:g}; median match, least, within 2 sigma, hrss"
        )
        for (name, source), rows in measure(*description, shapes).items():
            matches, held, ratios = np.array(rows).T
            print(
                f"  {name:24} {source:10} {np.median(matches):.3f}  {matches.min():.3f}"
                f"  {held.mean():.0%}  {np.median(ratios):.2f}",
                flush=True,
            )
            status |= matches.min() < 0.9
    return int(status)


if __name__ == "__main__":
    sys.exit(main())
