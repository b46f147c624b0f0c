"""A first antenna from a list of resonances, by linear algebra alone.

1. True mode shapes are real, which gives each channel's phase and delay, up to a sign.
2. The normal modes are complete, so with the right weights each channel's row of shapes is
   orthogonal to every other's. Lines and spurious resonances have no place in that sum.
3. In those coordinates the squared frequencies are the antenna's stiffness. Its blocks hold the
   transducers' tunings, the sphere's modes, and the couplings, which are harmonics of the places.
4. The signs and the rotation that best take those harmonics to the design's give the mode shapes.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Complexes, Mask, Reals
from pipeline.physics.quadrupole import harmonics

_HARMONIC_NORM = math.sqrt(5 / (4 * math.pi))  # of Y(n), for every n
_MOST_SUBSETS = 4000
_SUBSETS_TRIED = 40
_MOST_SIGNED_CHANNELS = 10  # beyond it, only signs next to the likeliest are tried
_USUAL_UNREALITY = 0.03  # the imaginary share of a shape that cross-talk leaves
_WEIGHT_PULL = 1e-3  # towards equal weights: about the squared error of the orthogonality


@dataclass(frozen=True)
class Start:
    antenna: Instrument
    misfit: float
    """Of the equations that gave it. Under about 0.2 for the right resonances and signs."""


@dataclass(frozen=True)
class _RealModes:
    frequency_hz: Reals
    shapes: Reals
    """Unit columns, shape (channels, resonances), in units of `levels`."""
    unreality: Reals
    """The imaginary part that each shape had left."""
    levels: Reals
    phase: Reals
    """Of each channel at `centre_hz`, to within half a turn."""
    delay_s: Reals
    centre_hz: float


def starts(design: Instrument, frequency_hz: Reals, shapes: Complexes) -> list[Start]:
    """Antennas that would ring at these frequencies with these shapes, the likeliest first.

    `shapes` is (channels, resonances). The list may hold lines, and may lack a mode or two.
    """
    modes = _made_real(frequency_hz, shapes, float(np.mean(design.sphere.mode_frequencies_hz)))
    tipped = np.array([t.tip_mass_kg is not None for t in design.transducers])
    found: list[Start] = []
    for pool_hz, pool, chosen in _pools(design, modes):
        scored = [(*_weights(tipped, pool_hz[some], pool[:, some]), some) for some in chosen]
        scored.sort(key=lambda each: each[0])
        for misfit, weights, some in scored[:_SUBSETS_TRIED]:
            rows = pool[:, some] * np.sqrt(weights)
            with np.errstate(all="ignore"):
                found += _antennas(design, modes, pool_hz[some], rows, misfit)
    return sorted(found, key=lambda start: start.misfit)


def _made_real(frequency_hz: Reals, shapes: Complexes, centre_hz: float) -> _RealModes:
    levels = np.ones(len(shapes))
    trust: Reals = np.ones(len(frequency_hz))
    for _ in range(8):  # gains may differ a hundredfold, and resonances' strengths far more
        unit = shapes / levels[:, None]
        unit /= np.linalg.norm(unit, axis=0)
        levels *= np.abs(unit) @ trust / trust.sum() + 1e-9
        trust = _company(unit)
    unit = shapes / levels[:, None]
    unit /= np.linalg.norm(unit, axis=0)
    lag = -2 * np.pi * (frequency_hz - centre_hz)
    delay_s = np.zeros(len(shapes))
    for _ in range(30):
        undelayed = unit * np.exp(-1j * np.outer(delay_s, lag))
        doubled = _doubled(undelayed)
        phase = np.angle(np.linalg.eigh((doubled * trust) @ doubled.conj().T)[1][:, -1]) / 2
        turned = undelayed * np.exp(-1j * phase)[:, None]
        turned *= np.exp(-0.5j * np.angle((turned**2).sum(axis=0)))
        unreality = np.linalg.norm(turned.imag, axis=0)
        trust = 1 / (1 + (unreality / (3 * _USUAL_UNREALITY)) ** 2) ** 2
        leverage = turned.real**2 * trust
        lever = lag - (leverage @ lag / leverage.sum(axis=1))[:, None]
        slope = (turned.real * turned.imag * trust * lever).sum(axis=1)
        delay_s += slope / ((leverage * lever**2).sum(axis=1) + 0.02 * lag.var() + 1e-9)
        delay_s -= delay_s.mean()
    return _RealModes(frequency_hz, turned.real, unreality, levels, phase, delay_s, centre_hz)


def _doubled(shapes: Complexes) -> Complexes:
    """With twice the phases, which loses a real shape's signs and keeps the readout's phases."""
    return np.asarray(np.abs(shapes) * np.exp(2j * np.angle(shapes)))


def _company(unit: Complexes) -> Reals:
    """For each shape, from 0 to 1, how many others have its phases. Lines have their own."""
    doubled = _doubled(unit)
    overlaps = np.abs(unit).T @ np.abs(unit)
    agreement = np.abs(doubled.conj().T @ doubled) / overlaps
    spread_out = 1 - np.abs(unit).max(axis=0) ** 2  # one channel alone agrees with anything
    company = spread_out * (np.exp((agreement - 1) / _USUAL_UNREALITY) @ spread_out) + 1e-9
    return np.asarray((company / company.max()) ** 2)


def _pools(design: Instrument, modes: _RealModes) -> Iterator[tuple[Reals, Reals, list[list[int]]]]:
    """Frequencies and shapes to choose from, and each choice of as many as the antenna has modes.

    First come the resonances alone. Then one or two stand-ins join them for modes that may be
    hidden: a transducer that is far out of tune, or a sphere mode that none of them follows.
    """
    size = design.mechanics.size
    channels = len(design.transducers)
    # Pick-up is usually in one channel alone, or has phases of its own.
    alone = np.abs(modes.shapes).max(axis=0) > 0.995
    ranked = np.argsort(modes.unreality + np.where(alone, 5 * _USUAL_UNREALITY, 0))

    def choices(count: int, most: int) -> list[list[int]]:
        kept = len(ranked)
        while math.comb(kept, count) > most:
            kept -= 1
        return [list(some) for some in itertools.combinations(ranked[:kept].tolist(), count)]

    yield modes.frequency_hz, modes.shapes, choices(size, _MOST_SUBSETS)

    blank_hz = [min(design.sphere.mode_frequencies_hz), max(design.sphere.mode_frequencies_hz)]
    tuned_hz = [t.tip_frequency_hz or t.frequency_hz for t in design.transducers]
    pool_hz = np.concatenate([modes.frequency_hz, blank_hz, tuned_hz])
    pool = np.hstack([modes.shapes, np.zeros((channels, len(blank_hz))), np.eye(channels)])
    for hidden in (1, 2):
        extras = list(itertools.combinations(range(len(ranked), len(pool_hz)), hidden))
        if hidden == 1 or len(ranked) < size - 1:
            seen = choices(size - hidden, max(1, _MOST_SUBSETS // len(extras)))
            yield pool_hz, pool, [[*some, *extra] for some in seen for extra in extras]


def _weights(tipped: Mask, frequency_hz: Reals, shapes: Reals) -> tuple[float, Reals]:
    """How nearly these modes are complete, and the weights that make them most nearly so.

    Two transducers are joined only through the sphere, so their rows stay orthogonal when they are
    weighted by frequency too, and by one more power of it for each that has a tip.
    """
    channels, size = shapes.shape
    first, second = np.triu_indices(channels, 1)
    offsets = (frequency_hz - frequency_hz.mean()) / (frequency_hz.std() + 1e-9)
    products = shapes[first] * shapes[second]
    highest = 1 + np.add(tipped[first], tipped[second], dtype=int)
    equations = np.vstack([products[highest >= power] * offsets**power for power in range(4)])
    even = np.full(size, channels / size)
    weights = np.linalg.solve(equations.T @ equations + _WEIGHT_PULL * np.eye(size), even)
    weights = np.maximum(weights / weights.mean(), 0.01) * even
    seen = weights @ (shapes**2).sum(axis=0) / channels
    uneven = math.sqrt(_WEIGHT_PULL) * np.linalg.norm(weights - even)
    return float(np.hypot(np.linalg.norm(equations @ weights), uneven) / seen), weights


def _antennas(
    design: Instrument, modes: _RealModes, frequency_hz: Reals, rows: Reals, misfit: float
) -> Iterator[Start]:
    """From a complete set of weighted shapes: one antenna for each plausible set of signs."""
    sphere = design.sphere
    channels = len(rows)
    tipped = np.array([t.tip_mass_kg is not None for t in design.transducers])
    squares = frequency_hz**2
    lengths = np.linalg.norm(rows, axis=1)
    read = rows / lengths[:, None]
    # One step of Lanczos's method leads from a tip to the mass that carries it.
    carriers = read * ((read**2 @ squares)[:, None] - squares)
    carriers /= np.linalg.norm(carriers, axis=1, keepdims=True)
    known = np.vstack([np.where(tipped[:, None], carriers, read), read[tipped]])
    if not np.isfinite(known).all():
        return
    left, _, right = np.linalg.svd(known)
    basis = np.vstack([right[len(known) :], left @ right[: len(known)]])
    stiffness = (basis * squares) @ basis.T
    first = 5 + np.arange(channels)
    tips = 5 + channels + np.arange(tipped.sum())

    mode_squares, axes = np.linalg.eigh(stiffness[:5, :5])
    mode_hz = np.sqrt(mode_squares)
    couplings = axes.T @ stiffness[:5, first] / mode_hz[:, None]
    strengths = np.linalg.norm(couplings, axis=0)
    design_masses = np.array([t.mass_kg for t in design.transducers])
    shown = np.abs(couplings).max(axis=1) > 1e-6 * strengths.max()
    if not shown.all():  # a hidden sphere mode takes an unknown part of each coupling with it
        squares_hz2 = design_masses / sphere.mass_kg * stiffness[first, first]
        strengths = abs(sphere.alpha) * _HARMONIC_NORM * np.sqrt(squares_hz2)
    tuning_hz = np.sqrt(stiffness[first, first] - strengths**2)
    masses = sphere.mass_kg * (strengths / (tuning_hz * sphere.alpha * _HARMONIC_NORM)) ** 2
    tip_strengths = stiffness[tips, first[tipped]] / tuning_hz[tipped]
    tip_hz = np.sqrt(stiffness[tips, tips] - tip_strengths**2)
    tip_masses = masses[tipped] * (tip_strengths / tip_hz) ** 2
    gains = modes.levels * lengths * np.sqrt(masses) * tuning_hz
    gains[tipped] *= np.sqrt(tip_masses / masses[tipped]) * tip_hz / tuning_hz[tipped]
    if not (np.isfinite(gains).all() and gains.min() > 0):
        return
    gains /= np.exp(np.mean(np.log([abs(t.metres_per_count) for t in design.transducers] * gains)))

    transducers = [
        replace(
            t, mass_kg=float(mass), frequency_hz=float(tuning), metres_per_count=float(1 / gain)
        )
        for t, mass, tuning, gain in zip(design.transducers, masses, tuning_hz, gains, strict=True)
    ]
    for j, mass, tuning in zip(np.flatnonzero(tipped), tip_masses, tip_hz, strict=True):
        transducers[j] = replace(
            transducers[j], tip_mass_kg=float(mass), tip_frequency_hz=float(tuning)
        )
    mass_errors = np.log(masses / design_masses)
    misfit = math.hypot(misfit, 0.3 * mass_errors.std(), 0.03 * mass_errors.mean())

    wanted = harmonics(design.places).T / _HARMONIC_NORM
    for signs, rotation, error in _orientations(couplings / strengths, wanted, shown):
        phase = modes.phase + np.where(signs < 0, np.pi, 0)
        phase += 2 * np.pi * modes.centre_hz * modes.delay_s
        antenna = Instrument(
            replace(
                sphere,
                mode_frequencies_hz=tuple(mode_hz.tolist()),
                mode_shapes=tuple(map(tuple, rotation.tolist())),
            ),
            tuple(transducers),
            replace(
                design.readout,
                phase_deg=tuple((np.degrees(phase) % 360).tolist()),
                delay_s=tuple(modes.delay_s.tolist()),
            ),
        )
        yield Start(antenna, math.hypot(misfit, error))


def _orientations(found: Reals, wanted: Reals, shown: Mask) -> Iterator[tuple[Reals, Reals, float]]:
    """Signs s and a rotation R with found × s ≈ R wanted, and the rms error.

    Both have shape (5, channels), and only the rows `shown` of `found` count. The best comes with
    any close rivals.
    """
    channels = found.shape[1]
    if channels <= _MOST_SIGNED_CHANNELS:
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=channels - 1)])
    else:
        agreement = (found.T @ found) * (wanted.T @ wanted)
        likeliest = np.copysign(1, np.linalg.eigh(agreement)[1][:, -1])
        signs = likeliest * (1 - 2 * np.eye(channels + 1, channels, k=-1))
    signed = found * signs[:, None, :]
    left, _, right = np.linalg.svd(signed @ wanted.T)
    misses = (signed - left @ right @ wanted)[:, shown]
    errors = np.sqrt((misses**2).sum(axis=(1, 2)) / channels)
    for index in np.flatnonzero(errors < 1.5 * errors.min() + 0.05):
        yield signs[index], left[index] @ right[index], float(errors[index])
