"""A calibration in words, and as the text of a configuration."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pipeline.calibration.locate import Location
from pipeline.calibration.procedure import FOLDS, Calibration
from pipeline.config.schema import config_text
from pipeline.physics.antenna import Transducer
from pipeline.physics.gpstime import utc_text


def calibrated_text(calibration: Calibration, folder: Path) -> str:
    """The TOML of the antenna as built, for a file in `folder`."""
    first = utc_text(min(blow.gps_ns for blow in calibration.held_out))
    comments = [
        f"Written by spherewatch calibrate, from blows that began at {first[:19]}Z.",
        *summary(calibration),
    ]
    return (
        "".join(f"# {line}\n" for line in comments) + "\n" + config_text(calibration.built, folder)
    )


def summary(calibration: Calibration) -> list[str]:
    misfit = np.median([location.misfit for location in calibration.held_out.values()])
    return [
        f"Used {len(calibration.held_out)} of {len(calibration.blows)} blows.",
        (
            f"Left out of the fit, 1 in {FOLDS} at a time, they are located to"
            f" {_errors(calibration.held_out.values())}."
        ),
        f"With the design values they are located to {_errors(calibration.by_design.values())}.",
        f"The response is uncertain by {calibration.response_error:.1%}.",
        f"The fit leaves {misfit:.2%} of a typical blow's energy unexplained.",
        f"The gains' common factor is {calibration.gain_scale}.",
    ]


def report_lines(calibration: Calibration) -> Iterator[str]:
    yield "blow  theta_deg  phi_deg       snr  error_deg  noise90_deg  design_error_deg"
    for blow in calibration.blows:
        place = f"{blow.number:4}{blow.theta_deg:11.1f}{blow.phi_deg:9.1f}"
        if found := calibration.held_out.get(blow):
            by_design_deg = calibration.by_design[blow].error_deg
            errors = f"{found.error_deg:11.2f}{found.error90_deg:13.2f}{by_design_deg:18.1f}"
            yield f"{place}{calibration.snr[blow]:10.0f}{errors}"
        else:
            yield f"{place}  not used: {blow.rejected}"
    design = calibration.design
    built = calibration.built
    yield ""
    for name, config in (("design", design), ("built", built)):
        if sphere := config.sphere:
            modes = "".join(
                f"{frequency:10.2f}" for frequency in sorted(sphere.mode_frequencies_hz)
            )
            yield f"modes, Hz, {name:7}{modes}   Q {sphere.q:.3g}"
    width = max(7, *map(len, design.input.channels))
    tips = "  tip_frequency_hz" if any(t.tip_frequency_hz for t in built.transducers) else ""
    yield ""
    yield (
        f"{'channel':{width}}  theta_deg  phi_deg  frequency_hz    mass_kg         q "
        f" gain/design{tips}"
    )
    for name, before, after in zip(
        design.input.channels, design.transducers, built.transducers, strict=True
    ):
        yield f"{name:{width}}{_transducer(before, after)}"
    yield ""
    yield from summary(calibration)


def _transducer(design: Transducer, built: Transducer) -> str:
    gain = design.metres_per_count / built.metres_per_count
    tip = f"{built.tip_frequency_hz:18.2f}" if built.tip_frequency_hz else ""
    line = f"{built.theta_deg:11.2f}{built.phi_deg:9.2f}{built.frequency_hz:14.2f}"
    line += f"{built.mass_kg:11.4g}{built.q:10.3g}"
    return f"{line}{gain:13.4g}{tip}" + ("  polarity reversed" if gain < 0 else "")


def _errors(locations: Iterable[Location]) -> str:
    errors = [location.error_deg for location in locations]
    return f"{np.median(errors):.2f} deg (median), {max(errors):.2f} at worst"
