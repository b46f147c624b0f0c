"""A calibration in words, and as the text of a configuration."""

import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pipeline.calibration.locate import Location
from pipeline.calibration.result import Calibration, instrument_of, quantities
from pipeline.config.schema import config_text
from pipeline.physics.arrays import Reals
from pipeline.physics.gpstime import utc_text

_MECHANICAL = ("theta_deg", "phi_deg", "frequency_hz", "mass_kg", "tip_frequency_hz", "tip_mass_kg")
_ELECTRONIC = ("gain/design", "phase_deg", "delay_us", "crosstalk_%")
_MOST_STRANGERS = 12
_NOTABLE_DRIFT_HZ = 0.1


def calibrated_text(calibration: Calibration, folder: Path) -> str:
    """The TOML of the antenna as built, for a file in `folder`."""
    source = "blows" if calibration.blows else "noise"
    first = utc_text(calibration.start_gps_ns)[:19]
    lines = [f"Written by spherewatch calibrate, from {source} that began at {first}Z."]
    for sentence in summary(calibration):
        lines += textwrap.wrap(sentence, 98, subsequent_indent="  ")
    # Channels' names are the user's own text, and a comment may hold no control character.
    printable = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    comments = "".join(f"# {line}\n" for line in printable)
    return comments + "\n" + config_text(calibration.built, folder)


def summary(calibration: Calibration) -> list[str]:
    """Sentences on what was used, how well it fits, and what it cannot show."""
    lines = [*_blow_sentences(calibration), *_noise_sentences(calibration)]
    error_deg = calibration.built.calibration.direction_error_deg
    lines.append(
        f"The response is uncertain by {calibration.response_error:.1%}, and directions by"
        f" {error_deg:.2f} deg each way."
    )
    gains = quantities(instrument_of(calibration.built), instrument_of(calibration.design))
    for channel in np.flatnonzero(gains["gain/design"] < 0):
        name = calibration.design.input.channels[channel]
        lines.append(f"The polarity of {name} is reversed; this configuration allows for it.")
    lines.append(f"The gains' common factor is {calibration.gain_scale}.")
    if not calibration.blows:
        lines += [
            "Noise cannot show the lab frame: it comes from the transducers' design places, whose"
            " scatter is in the direction error.",
            "Noise cannot show the order of the cables: if two are exchanged, every direction is"
            " wrong. Blows at known places check that.",
            "Noise cannot show the scale of strain, or a delay common to all channels.",
        ]
    elif calibration.wiring_checked:
        lines.append("The blows confirm the order of the cables.")
    else:
        lines.append("The blows do not exclude another order of the cables; more places would.")
    return lines


def report_lines(calibration: Calibration) -> Iterator[str]:
    """Each blow, the fitted values with one standard deviation, and the summary."""
    yield from _blow_lines(calibration)
    design = instrument_of(calibration.design)
    built = instrument_of(calibration.built)
    values = quantities(built, design)
    errors = calibration.errors | {
        "gain/design": calibration.errors["gain/design"] * np.abs(values["gain/design"])
    }
    cells = {key: list(map(_with_error, values[key], errors[key])) for key in values}
    cells["q"] = [f"{t.q:.3g}" for t in built.transducers]
    designed_hz = [f"{hz:.2f}" for hz in sorted(design.sphere.mode_frequencies_hz)]
    yield from _aligned(
        [
            ["modes, Hz, design", *designed_hz, f"Q {design.sphere.q:.3g}"],
            ["modes, Hz, built", *cells["modes_hz"], f"Q {built.sphere.q:.3g}"],
        ]
    )
    for group in ((*_MECHANICAL, "q"), _ELECTRONIC):
        keys = [key for key in group if key in cells]
        rows = [
            [name, *(cells[key][index] for key in keys)]
            for index, name in enumerate(calibration.design.input.channels)
        ]
        yield ""
        yield from _aligned([["channel", *keys], *rows])
    yield ""
    yield from summary(calibration)


def _blow_lines(calibration: Calibration) -> Iterator[str]:
    if not calibration.blows:
        return
    yield "blow  theta_deg  phi_deg       snr  error_deg  noise90_deg  design_error_deg"
    for blow in calibration.blows:
        place = f"{blow.number:4}{blow.theta_deg:11.1f}{blow.phi_deg:9.1f}"
        if found := calibration.held_out.get(blow):
            by_design_deg = calibration.by_design[blow].error_deg
            errors = f"{found.error_deg:11.2f}{found.error90_deg:13.2f}{by_design_deg:18.1f}"
            yield f"{place}{calibration.snr[blow]:10.0f}{errors}"
        else:
            yield f"{place}  not used: {blow.rejected}"
    yield ""


def _blow_sentences(calibration: Calibration) -> list[str]:
    if not calibration.blows:
        return []
    held_out = calibration.held_out.values()
    misfit = np.median([location.misfit for location in held_out])
    return [
        f"Used {len(held_out)} of {len(calibration.blows)} blows.",
        f"With their places left out of the fit, they are located to {_errors(held_out)}.",
        f"With the design values they are located to {_errors(calibration.by_design.values())}.",
        f"The fit leaves {misfit:.2%} of a typical blow's energy unexplained.",
    ]


def _noise_sentences(calibration: Calibration) -> list[str]:
    noise = calibration.noise
    if noise is None:
        return [f"The noise between the blows was not used: {calibration.noise_refusal}."]
    seen = noise.fit.seen
    lines = [
        f"Used {noise.segments.seconds:.0f} s of noise, in which {seen.sum()} of the {len(seen)}"
        f" modes show. The fit meets them to {noise.fit.model_error:.2%}."
    ]
    if abs(noise.drift_hz) > _NOTABLE_DRIFT_HZ:
        lines.append(f"The resonances moved by {noise.drift_hz:.2f} Hz meanwhile.")
    if not seen.all():
        hidden = _frequencies(np.sort(noise.fit.frequency_hz.real[~seen]))
        lines.append(f"Hidden in the readout's noise, and inferred from the rest: {hidden}.")
    if len(noise.strangers_hz):
        strangers = _frequencies(noise.strangers_hz)
        lines.append(f"Lines or spurious resonances, which were passed over: {strangers}.")
    return lines


def _frequencies(frequency_hz: Reals) -> str:
    listed = ", ".join(f"{hz:.1f}" for hz in frequency_hz[:_MOST_STRANGERS])
    more = len(frequency_hz) - _MOST_STRANGERS
    return f"{listed} Hz" + (f" and {more} more" if more > 0 else "")


def _with_error(value: float, error: float) -> str:
    """Both to the second figure of the error."""
    if np.isnan(value):
        return "-"
    decimals = int(np.clip(1 - np.floor(np.log10(max(error, 1e-12))), 0, 12))
    return f"{value:.{decimals}f} +- {error:.{decimals}f}"


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])


def _errors(locations: Iterable[Location]) -> str:
    errors = [location.error_deg for location in locations]
    return f"{np.median(errors):.2f} deg (median), {max(errors):.2f} at worst"
