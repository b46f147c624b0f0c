"""What the paper leaves open: a whole burst, complex amplitudes, and unequal noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pipeline.errors import InputError
from pipeline.physics.amplitudes import checked_amplitudes, checked_sigma, finite_numbers
from pipeline.physics.arrays import Array, Reals
from pipeline.physics.likelihood import DirectionFit, SourceModel, fit_direction, patterns
from pipeline.physics.matrices import principal_axes
from pipeline.physics.polarization import Polarization, measure_polarization, polarization_ellipse
from pipeline.physics.quadrupole import above_horizon, angles_of, mode_amplitudes, response_matrix

__all__ = ["BurstSolution", "burst_axis", "polarization_ellipse", "solve_burst"]

_POLARIZATIONS = {"wave": 2, "scalar_tensor": 3, "impulse": 1}
_MAX_SNR = 1e7  # beyond it the likelihood's curvature is lost in rounding


@dataclass(frozen=True)
class BurstSolution:
    """The source of greatest likelihood. Angles are in radians."""

    axis: Reals
    """Unit vector with z >= 0. The source is there or at the antipode."""
    beta: float
    gamma: float
    error90: float
    """The radius about `axis` that holds the truth nine times in ten."""
    axis_covariance: Reals
    """Shape (3, 3), rank 2: the error ellipse about the best peak."""
    plane_normal: Reals | None
    """In the fixed-line case, the normal of the plane that holds the source; `axis` is then any
    direction in it.
    """
    amplitudes: Array
    """For each sample: h+ and hx, with the breathing amplitude for "scalar_tensor"; or a blow's
    strength.
    """
    polarization: Polarization | None
    """None for a blow."""
    snr: float
    chi2: float
    dof: int
    """A `chi2` far above `dof` says that this is not such a source, or that the noise is larger
    than stated.
    """


def burst_axis(samples: ArrayLike, source: SourceModel = "wave") -> Reals:
    """The unit axis, shape (3,) with z >= 0, from the eigenvectors of the sum of A(t)^2.

    `samples` has shape (modes,) or (n, modes), real or complex, in any unit. The sum is over the
    samples and both quadratures. For one real sample this is the paper's eigenvector.

    >>> from pipeline import spherical_amplitudes
    >>> phase = np.linspace(0, 6, 20)
    >>> samples = spherical_amplitudes(np.cos(phase), np.sin(phase), beta=0.7, gamma=1.2)
    >>> print(f"{np.arccos(burst_axis(samples)[2]):.3f}")
    0.700
    """
    return unchecked_burst_axis(np.atleast_2d(_checked_samples(samples, source)), source)


def unchecked_burst_axis(rows: Array, source: SourceModel) -> Reals:
    """`burst_axis` of an array of shape (n, modes) that is known to be sound."""
    rows = rows if source == "scalar_tensor" else rows[:, :5]
    return _strained_axes(rows / np.abs(rows).max())[:, 2 if source == "impulse" else 0]


def solve_burst(
    samples: ArrayLike,
    source: SourceModel = "wave",
    *,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> BurstSolution:
    """The one source of greatest likelihood for a whole burst, with its error region.

    `samples` has shape (modes,) or (n, modes), real or complex, in any unit that the noise shares.
    There are five modes, or six with g0 last. The result's angles are in radians.

    Give the noise, which must be independent from sample to sample, in one of two ways. `sigma` is
    the standard deviation of each real or imaginary part: one number, or one for each mode.
    `covariance` is E[n n^H], shape (modes, modes). Complex amplitudes a stand for Re[a exp(+i omega
    t)]; real samples must be in order of time.

    >>> from pipeline import spherical_amplitudes
    >>> found = solve_burst(spherical_amplitudes(2e-20, 0, beta=0.7, gamma=1.2), sigma=1e-21)
    >>> print(f"beta {found.beta:.2f}, SNR {found.snr:.0f}, within {found.error90:.1f} radians")
    beta 0.70, SNR 20, within 0.1 radians
    """
    g = _checked_samples(samples, source)
    unit = float(np.abs(g).max())
    information = _information(g, unit, sigma, covariance)
    g = g / unit
    components, kept_share = _components(g, information, _POLARIZATIONS[source])
    fit = fit_direction(
        components @ information.T, information, source, burst_axis(components, source)
    )
    pattern = patterns(fit.axis, source, g.shape[-1])
    amplitudes = np.linalg.solve(pattern.T @ information @ pattern, pattern.T @ information @ g.T).T
    fitted = amplitudes @ pattern.T
    normal = _fixed_line(components, information, fit) if source == "scalar_tensor" else None
    polarization = None
    if source != "impulse":
        polarization = measure_polarization(
            _dominant(amplitudes), fit.axis, information * kept_share, source
        )
    beta, gamma = angles_of(fit.axis)
    return BurstSolution(
        axis=fit.axis,
        beta=float(beta),
        gamma=float(gamma),
        error90=fit.error_radius(0.9) if normal is None else np.pi / 2,
        axis_covariance=fit.covariance,
        plane_normal=normal,
        amplitudes=amplitudes * unit,
        polarization=polarization,
        snr=float(np.sqrt(_chi2(fitted, information))),
        chi2=_chi2(g - fitted, information),
        dof=(2 if np.iscomplexobj(g) else 1) * (g.size - amplitudes.size) - 2,
    )


def _strained_axes(rows: Array) -> Reals:
    """As columns with z >= 0, from the least strained over the whole burst to the most."""
    stacked = response_matrix(rows).reshape(-1, 3)
    return principal_axes((stacked.conj().T @ stacked).real)[1].T


def _checked_samples(samples: ArrayLike, source: SourceModel) -> Array:
    g = checked_amplitudes(samples, source, "samples", allow_complex=True)
    if g.ndim > 2 or not g.size:
        raise InputError(
            f"samples: expected one burst, of shape (modes,) or (samples, modes), got {g.shape}"
        )
    if not (g if source == "scalar_tensor" else g[..., :5]).any():
        raise InputError("samples: g1..g5 are all zero, so there is no direction")
    return g


def _information(
    g: Array, unit: float, sigma: ArrayLike | None, covariance: ArrayLike | None
) -> Array:
    """The likelihood's J for amplitudes in multiples of `unit`."""
    modes = g.shape[-1]
    if sigma is not None and covariance is None:
        name = "sigma"
        correlation = np.eye(modes)
        spread = checked_sigma(sigma, (modes,))
    elif covariance is not None and sigma is None:
        name = "covariance"
        matrix = finite_numbers(covariance, "covariance", allow_complex=True)
        if matrix.shape != (modes, modes):
            raise InputError(f"covariance: expected shape ({modes}, {modes}), got {matrix.shape}")
        if np.iscomplexobj(matrix) and not np.iscomplexobj(g):
            raise InputError("covariance: is complex, but the samples are real")
        spread = np.sqrt(checked_sigma(matrix.diagonal().real, (modes,), "covariance's diagonal"))
        correlation = matrix / spread / spread[:, None]
        if (
            np.abs(correlation - correlation.conj().T).max() > 1e-6
            or np.linalg.eigvalsh(correlation)[0] < 1e-12
        ):
            raise InputError(
                "covariance: expected a symmetric (Hermitian), positive definite matrix"
            )
        spread = spread / np.sqrt(2 if np.iscomplexobj(g) else 1)
    else:
        raise InputError("give the noise as either sigma or covariance")
    if not 1 / _MAX_SNR < unit / spread.min() < _MAX_SNR:
        raise InputError(
            f"{name}: noise of {spread.min():.3g} beside amplitudes of {unit:.3g}; are they in the"
            " same units?"
        )
    return np.asarray(np.linalg.inv(correlation) / np.outer(spread / unit, spread / unit))


def _components(g: Array, information: Array, most: int) -> tuple[Array, float]:
    """The burst as at most `most` independent samples, and the share of their power that tells of
    the direction.

    Free amplitudes for every sample would fit the noise too, and sharpen the peak without moving it
    towards the truth. A source has only as many waveforms as polarizations, so the principal
    components in time hold all of it. Each is weighted by the information that is left after its
    waveform has been learnt from the same data.
    """
    rows = np.atleast_2d(g)
    parts = 2 if np.iscomplexobj(g) else 1
    waveforms, sizes, _ = np.linalg.svd(
        rows @ np.linalg.cholesky(information).conj(), full_matrices=False
    )
    # The Marchenko-Pastur edge.
    loudest_noise = parts * (np.sqrt(len(rows)) + np.sqrt(len(information))) ** 2
    power = sizes[: max(1, int((sizes[:most] ** 2 > loudest_noise).sum()))] ** 2
    weights = np.maximum(1 - parts * (len(rows) - 1) / power, 0.05)
    components = waveforms[:, : len(power)].conj().T @ rows
    kept_share = float(weights**2 @ power / power.sum())
    return weights[:, None] * components, kept_share


def _chi2(left: Array, information: Array) -> float:
    return float(np.vdot(left, left @ information.T).real)


def _dominant(amplitudes: Array) -> Array:
    """The amplitudes of one sample that holds all of the burst's main polarization, at its loudest
    sample's phase.
    """
    series = np.atleast_2d(amplitudes)
    if len(series) > 2 and not np.iscomplexobj(series):
        weights = 1 + np.sign(np.fft.fftfreq(len(series)))
        weights[0] = np.sqrt(2)  # a steady strain has no second quadrature to share its energy with
        series = np.fft.ifft(np.fft.fft(series, axis=0) * weights[:, None], axis=0) / np.sqrt(2)
    waveform = np.linalg.svd(series[:, :2], full_matrices=False)[0][:, 0]
    peak = waveform[np.abs(waveform).argmax()]
    return np.asarray((waveform / peak * abs(peak)).conj() @ series)


def _fixed_line(rows: Array, information: Array, fit: DirectionFit) -> Reals | None:
    """The line along which the sphere moves, if motion along it alone explains the samples within
    the noise.
    """
    from scipy.optimize import least_squares
    from scipy.special import chdtri

    whiten = np.linalg.cholesky(information).conj()
    white = rows @ whiten
    frame = _strained_axes(rows)

    def line(tilt: Reals) -> Reals:
        return np.asarray((frame[:, 2] + frame[:, :2] @ tilt) / np.sqrt(1 + tilt @ tilt))

    def left(tilt: Reals) -> Reals:
        pattern = mode_amplitudes(np.outer(line(tilt), line(tilt)), 6) @ whiten
        rest = white - np.outer(white @ pattern.conj(), pattern) / np.vdot(pattern, pattern)
        return np.asarray(rest.ravel().view(float))

    best = least_squares(left, np.zeros(2), method="lm")
    gained = 2 * best.cost - (_chi2(rows, information) - fit.power)
    freed = 2 * len(rows) * (2 if np.iscomplexobj(rows) else 1)
    return above_horizon(line(best.x)) if gained < chdtri(freed + 1, 1e-3) else None
