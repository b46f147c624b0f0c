"""Which cable is on which transducer.

Noise cannot tell: in the usual layout any order of the channels fits it equally well, with other
mode shapes. Blows at known places can, and so can an earlier calibration's mode shapes.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from pipeline.physics.antenna import Instrument
from pipeline.physics.arrays import Integers, Reals
from pipeline.physics.quadrupole import harmonics

_MOST_EXHAUSTIVE = 7  # channels; with more, orders are reached by exchanging two at a time
_CLEARLY_BETTER = 3.0  # in rms misfit
_GOOD_MISFIT = 0.25  # places that are 5 degrees off leave about this
_NO_MISFIT = 0.1  # two exchanged cables leave several times this


def order_by_blows(antenna: Instrument, patterns: Reals, axes: Reals) -> tuple[Integers, bool]:
    """For each channel the transducer that it is on, and whether the blows exclude other orders.

    `patterns` (blows, 5) are what the blows did to the modes of `antenna`, which was fitted to
    noise, and `axes` (blows, 3) are their places. How hard a blow pushes under each channel's
    transducer does not depend on the order that the fit assumed.
    """
    places = harmonics(antenna.places)
    found = _unit(patterns @ places.T)
    expected = _unit(harmonics(axes) @ places.T)

    def misfits(orders: Integers) -> Reals:
        # A blow's sign is unknown. The quantile passes over a few that are listed wrongly.
        overlaps = np.einsum("bj,boj->ob", found, expected[:, orders])
        squares = np.quantile(1 - overlaps**2, 0.75, axis=1, method="higher")
        return np.asarray(np.sqrt(np.abs(squares)))

    return _best_order(len(places), misfits)


def order_by_modes(earlier: Instrument, antenna: Instrument) -> Integers:
    """For each channel of `antenna`, the transducer of an `earlier` calibration that it is on."""
    found = _splitting(antenna)
    expected = _splitting(earlier)

    def misfits(orders: Integers) -> Reals:
        moved = expected[orders[:, :, None], orders[:, None, :]]
        return np.asarray(np.linalg.norm(moved - found, axis=(1, 2)) / np.linalg.norm(found))

    return _best_order(len(found), misfits)[0]


def exchange_in_words(order: Integers, names: Sequence[str]) -> str:
    """Empty if every channel is on its own transducer."""
    wrong = [channel for channel, transducer in enumerate(order) if channel != transducer]
    if not wrong:
        return ""
    listed = ", ".join(names[channel] for channel in np.argsort(order))
    remedy = f"mend them, or list input.channels as {listed}"
    if len(wrong) == 2:
        return f"the cables of {names[wrong[0]]} and {names[wrong[1]]} are exchanged: {remedy}"
    moves = ", ".join(f"{names[j]} is on {names[order[j]]}'s transducer" for j in wrong)
    return f"cables are exchanged ({moves}): {remedy}"


def _best_order(channels: int, misfits: Callable[[Integers], Reals]) -> tuple[Integers, bool]:
    """The configured order, unless another is good and far better; and whether it has no rival."""
    configured = np.arange(channels)
    if channels <= _MOST_EXHAUSTIVE:
        orders = np.array(list(itertools.permutations(configured)))
    else:
        orders = _with_exchanges(configured)
        while misfits(orders).argmin():
            orders = _with_exchanges(orders[misfits(orders).argmin()])
    values = misfits(orders)
    best, second = np.argsort(values, kind="stable")[:2]
    as_configured = misfits(configured[None])[0]
    improves = values[best] < min(_GOOD_MISFIT, as_configured / _CLEARLY_BETTER)
    if improves and as_configured > _NO_MISFIT:
        return orders[best], bool(values[second] > _CLEARLY_BETTER * values[best])
    rival = values[second if (orders[best] == configured).all() else best]
    return configured, bool(rival > _CLEARLY_BETTER * as_configured)


def _with_exchanges(order: Integers) -> Integers:
    """The order itself, then each that exchanges two of its channels."""
    pairs = list(itertools.combinations(range(len(order)), 2))
    orders = np.tile(order, (1 + len(pairs), 1))
    for row, (first, second) in zip(orders[1:], pairs, strict=True):
        row[[first, second]] = order[[second, first]]
    return orders


def _splitting(antenna: Instrument) -> Reals:
    """The modes' offsets from their mean, between each two transducers: no frame enters it."""
    frequency_hz = np.array(antenna.sphere.mode_frequencies_hz)
    under = harmonics(antenna.places) @ np.array(antenna.sphere.mode_shapes or np.eye(5)).T
    return np.asarray((under * (frequency_hz - frequency_hz.mean())) @ under.T)


def _unit(rows: Reals) -> Reals:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))
