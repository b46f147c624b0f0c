"""Prints what was injected above what was found, and judges whether the two agree."""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence

import click
import numpy as np

from pipeline.calibration.result import Calibration, instrument_of
from pipeline.demo.station import Heard
from pipeline.events.candidate import Candidate
from pipeline.events.coincidence import Coincidence
from pipeline.physics.arrays import Reals
from pipeline.physics.quadrupole import angles_of, axis_from_angles
from pipeline.physics.sky import ra_dec_deg, sky_vector
from pipeline.simulate import Truth

_FAR_OFF = 3  # times the 90% radius: an honest error is this large once in 10⁹
_SURE = 0.999
# An event stands out if the whole background should hold fewer than this many as good. The least
# that a candidate can claim is ten times fewer.
_STANDING_OUT = 0.01
_NAMES = {
    "burst": "short burst",
    "sine_gaussian": "sine-Gaussian",
    "ringdown": "ring-down",
    "blow": "blow to sphere",
    "spike": "readout spike",
    "kick": "kick",
    "creak": "creak",
}
_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


def describe_calibration(calibration: Calibration) -> str:
    designed_hz = instrument_of(calibration.design).mechanics.resonances_hz
    built_hz = instrument_of(calibration.built).mechanics.resonances_hz
    shift_hz = np.abs(built_hz - designed_hz).max()
    error_deg = calibration.built.calibration.direction_error_deg
    return _paragraph(
        f"Its resonances are up to {shift_hz:.0f} Hz from their design. The service now knows it as"
        f" built, well enough to add only {error_deg:.1f}° to each direction's error."
    )


def describe_background(candidates: Sequence[Candidate]) -> str:
    kinds = Counter(candidate.kind for candidate in candidates)
    words = (
        f"It met {len(candidates)} disturbances, and named {kinds['glitch']} as glitches and"
        f" {kinds['impulse']} as blows."
    )
    passed = [candidate for candidate in candidates if candidate.kind == "wave"]
    if passed:
        words += (
            f" The other {len(passed)} passed as waves, as a creak in the sphere can. But it has"
            f" learnt to expect one like the last every {_interval(passed[-1].far_hz)}."
        )
    return _paragraph(words)


def _paragraph(words: str) -> str:
    return textwrap.fill(words, width=80, initial_indent="  ", subsequent_indent="  ")


class Scorecard:
    def __init__(self) -> None:
        self.events = 0
        self.failures = 0
        self._inside: list[bool] = []

    def injected(self, truth: Truth) -> None:
        self.events += 1
        what = _NAMES[truth.shape or truth.cause]
        true = _true_direction(truth)
        place = _where(truth.cause, truth.channel) if true is None else _place(truth.kind, true)
        row = _row("injected", what, truth.snr, place)
        click.secho(f"\n{self.events:>2} {row}", bold=True)

    def found(self, antenna: str, truth: Truth, heard: Heard | None) -> None:
        if heard is None:
            self._verdict(f"{antenna} found nothing", False)
            return
        candidate = heard.candidate
        true = _true_direction(truth)
        kind = candidate.kind
        right = kind == truth.kind
        place = candidate.cause or ""
        if candidate.channel:
            place += f" {_where(place, candidate.channel)}"
        if true is not None and right:
            axis = _found_direction(candidate)
            nearer_end = axis * math.copysign(1, axis @ true)
            place, right = self._compare(kind, nearer_end, true, candidate.error90_deg)
        if truth.cause == "creak" and not right:
            # Its pattern can be a wave's or a blow's, so it is judged by its rank alone.
            place = f"its pattern fits a {candidate.cause}"
            right = True
        delay = f"{heard.delay_s * 1000:4.0f} ms"
        self._verdict(f"{_row(f'{antenna} found', kind, candidate.snr, place):<69} {delay}", right)
        if kind == "wave":
            self._rank(truth, candidate)

    def _rank(self, truth: Truth, candidate: Candidate) -> None:
        """A wave must stand out of the background, and a disturbance must not."""
        stands_out = candidate.far_hz * (candidate.background_s or math.inf) < _STANDING_OUT
        words = f"a false alarm as convincing comes every {_interval(candidate.far_hz)}"
        if stands_out:
            words = f"It stands out: {words}"
        self._verdict(" " * 9 + words, stands_out == (truth.cause == "wave"))

    def coincidence(self, truth: Truth, record: Coincidence | None) -> None:
        true = _true_direction(truth)
        if record is None or true is None:
            self._verdict("together: no coincidence", False)
            return
        source = sky_vector(record.ra_deg, record.dec_deg)
        either = (record.side_probability or 0.5) < _SURE
        end = source * math.copysign(1, source @ true) if either else source
        place, right = self._compare("wave", end, true, record.error90_deg or 90.0)
        self._verdict(
            _row("together", "either end" if either else "this end only", record.snr, place),
            right,
        )

    def stray(self, antenna: str, heard: Heard) -> None:
        kind = heard.candidate.kind
        snr = heard.candidate.snr
        click.secho(
            "\n   " + _row(f"{antenna} found", kind, snr, "nothing was injected: noise"), dim=True
        )

    def summary(self) -> str:
        if self.failures:
            lines = [f"Events: {self.events}. {self.failures} of the results are wrong."]
        else:
            lines = [f"Events: {self.events}. Each was found, and none is wrong."]
        if self._inside:
            lines.append(
                f"{sum(self._inside)} of {len(self._inside)} directions lie within their radius;"
                " nine in ten should."
            )
        return "\n".join(lines)

    def _compare(self, kind: str, found: Reals, true: Reals, radius_deg: float) -> tuple[str, bool]:
        off_deg = math.degrees(math.atan2(np.linalg.norm(np.cross(found, true)), found @ true))
        self._inside.append(off_deg <= radius_deg)
        return (
            f"{_place(kind, found)} {f'±{radius_deg:.1f}°':>6} {off_deg:4.1f}° off",
            off_deg < _FAR_OFF * radius_deg,
        )

    def _verdict(self, line: str, right: bool) -> None:
        if not right:
            self.failures += 1
        click.echo(f"   {line}" if right else click.style(f"   {line}  WRONG", fg="red"))


def _row(who: str, what: str, snr: float, place: str) -> str:
    return f"{who:<9}{what:<14} SNR {snr:2.0f} {place}"


def _where(cause: str, channel: str | None) -> str:
    return f"{'to' if cause == 'kick' else 'in'} {channel or 'the sphere'}"


def _interval(far_hz: float) -> str:
    """The mean time between false alarms, in words."""
    interval_s = 1 / far_hz
    for unit_s, name in _TIME_UNITS:
        if interval_s >= 2 * unit_s:
            return f"{interval_s / unit_s:.0f} {name}"
    return f"{interval_s:.0f} seconds"


def _true_direction(truth: Truth) -> Reals | None:
    """On the sky for a wave, and in the lab for a blow."""
    if truth.kind == "wave" and truth.ra_deg is not None and truth.dec_deg is not None:
        return sky_vector(truth.ra_deg, truth.dec_deg)
    return None if truth.axis is None else np.array(truth.axis)


def _found_direction(candidate: Candidate) -> Reals:
    if candidate.kind == "wave" or candidate.beta_deg is None or candidate.gamma_deg is None:
        return sky_vector(candidate.ra_deg, candidate.dec_deg)
    return axis_from_angles(math.radians(candidate.beta_deg), math.radians(candidate.gamma_deg))


def _place(kind: str, direction: Reals) -> str:
    if kind == "wave":
        return "RA {:5.1f}° Dec {:+5.1f}°".format(*ra_dec_deg(direction))
    beta_deg, gamma_deg = np.degrees(angles_of(direction))
    return f" θ {beta_deg:5.1f}°   φ {(180 - gamma_deg) % 360:5.1f}°"
