"""What a configuration must satisfy across its keys."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pipeline.config.addresses import endpoint_is_local, host_is_local, split_address
from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics, Sphere, Transducer, pattern_matrix

if TYPE_CHECKING:
    from pipeline.config.schema import Config

MIN_BANDWIDTH_HZ = 10.0
MAX_BANDWIDTH_HZ = 10_000.0
MAX_BANK_CYCLES = 200.0  # band width times longest duration: about a thousand templates
# Real cross-talk is a few per cent. Undoing a matrix worse than this would only amplify errors.
MAX_CROSSTALK_CONDITION = 100.0


def check_rules(config: Config) -> None:
    """Raises InputError as "key: cause"."""
    if config.antenna.name != config.antenna.name.strip():
        raise InputError(f"antenna.name: {config.antenna.name!r} begins or ends with a space")
    for index, name in enumerate(config.rows):
        if name in config.rows[:index]:
            key = "input.channels" if index < len(config.input.channels) else "auxiliary.channel"
            raise InputError(f"{key}: {name!r} is named twice")
    _check_band(config)
    if config.input.kind == "modes":
        _check_modes(config)
    elif config.input.response_table is None or config.sphere or config.transducers:
        _check_mechanics(config)
    if config.search.theory == "scalar_tensor" and (
        config.input.kind != "modes" or len(config.input.channels) != 6
    ):
        raise InputError(
            'search.theory: "scalar_tensor" needs input.kind = "modes" with g0 as a sixth channel'
        )
    _check_readout(config)
    if 0 < config.output.recording_mb < 1:
        raise InputError("output.recording_mb: expected 0, or at least 1")
    _check_access(config)


def _check_band(config: Config) -> None:
    low, high = config.search.band_hz
    nyquist = config.input.sample_rate_hz / 2
    if not 0 < low < high:
        raise InputError(f"search.band_hz: expected 0 < low < high, got [{low:g}, {high:g}]")
    reference_hz = config.input.heterodyne_hz
    if reference_hz is not None:
        if not reference_hz - nyquist < low < high < reference_hz + nyquist:
            raise InputError(
                f"search.band_hz: [{low:g}, {high:g}] is not within half of input.sample_rate_hz"
                f" of input.heterodyne_hz ({reference_hz - nyquist:g} to"
                f" {reference_hz + nyquist:g} Hz); give the true frequencies"
            )
    elif high >= nyquist:
        raise InputError(
            f"search.band_hz: {high:g} Hz is not below half of input.sample_rate_hz"
            f" ({nyquist:g} Hz); for complex samples, set input.heterodyne_hz"
        )
    if not MIN_BANDWIDTH_HZ <= high - low <= MAX_BANDWIDTH_HZ:
        raise InputError(
            f"search.band_hz: the band must be {MIN_BANDWIDTH_HZ:g} to {MAX_BANDWIDTH_HZ:g} Hz"
            f" wide, got {high - low:g}"
        )
    if config.search.bank and (high - low) * config.search.max_duration_s > MAX_BANK_CYCLES:
        raise InputError(
            f"search.max_duration_s: at most {MAX_BANK_CYCLES / (high - low):.3g} s in a band this"
            f" wide, got {config.search.max_duration_s:g}"
        )


def _check_modes(config: Config) -> None:
    if len(config.input.channels) > 6:
        raise InputError(
            "input.channels: mode channels are g1..g5 and optionally g0, got"
            f" {len(config.input.channels)}"
        )
    if config.sphere or config.transducers or config.input.response_table:
        raise InputError(
            'input.kind: "modes" takes no [sphere], [[transducers]] or input.response_table'
        )


def _check_mechanics(config: Config) -> None:
    sphere = config.sphere
    transducers = config.transducers
    if sphere is None:
        raise InputError(
            'sphere: missing; input.kind = "transducers" needs it, or input.response_table'
        )
    if len(transducers) != len(config.input.channels):
        raise InputError(
            f"transducers: expected one for each of the {len(config.input.channels)}"
            f" input.channels, got {len(transducers)}"
        )
    if sphere.alpha == 0:
        raise InputError("sphere.alpha: must not be zero")
    if sphere.mode_shapes is not None:
        if [len(row) for row in sphere.mode_shapes] != [5] * 5:
            raise InputError("sphere.mode_shapes: expected 5 rows of 5 numbers")
        shapes = np.array(sphere.mode_shapes)
        if np.abs(shapes @ shapes.T - np.eye(5)).max() > 0.02:
            raise InputError("sphere.mode_shapes: the rows must be orthogonal unit vectors")
    for index, transducer in enumerate(transducers):
        if transducer.metres_per_count == 0:
            raise InputError(f"transducers[{index}].metres_per_count: must not be zero")
        tip = {
            "tip_mass_kg": transducer.tip_mass_kg,
            "tip_frequency_hz": transducer.tip_frequency_hz,
        }
        for key, value in tip.items():
            if value is None and (transducer.tip_q or any(tip.values())):
                raise InputError(
                    f"transducers[{index}].{key}: missing; a two-mode transducer needs it"
                )
    strengths = np.linalg.svd(
        pattern_matrix([(t.theta_deg, t.phi_deg) for t in transducers]), compute_uv=False
    )
    if strengths[4] < 1e-3 * strengths[0]:
        raise InputError(
            "transducers: at these positions they do not sense all five quadrupole modes"
        )
    low, high = config.search.band_hz
    width = high - low
    if not any(low - width < frequency < high + width for frequency in sphere.mode_frequencies_hz):
        raise InputError(
            f"search.band_hz: [{low:g}, {high:g}] is far from all of sphere.mode_frequencies_hz"
        )
    _check_solvable(sphere, transducers)


def _check_solvable(sphere: Sphere, transducers: tuple[Transducer, ...]) -> None:
    """Catches wrong units, and numbers that would turn the response into NaN later."""
    centre_hz = float(np.median(sphere.mode_frequencies_hz))
    for index, transducer in enumerate(transducers):
        for key in ("mass_kg", "tip_mass_kg"):
            if not 1e-12 <= (getattr(transducer, key) or sphere.mass_kg) / sphere.mass_kg <= 1:
                raise InputError(
                    f"transducers[{index}].{key}: expected 1e-12 to 1 times sphere.mass_kg"
                )
        for key in ("frequency_hz", "tip_frequency_hz"):
            if not 0.01 <= (getattr(transducer, key) or centre_hz) / centre_hz <= 100:
                raise InputError(
                    f"transducers[{index}].{key}: over 100 times away from"
                    " sphere.mode_frequencies_hz"
                )
    try:
        with np.errstate(all="raise"):
            response = Mechanics(sphere, transducers).wave_response(np.array([centre_hz]))
            np.linalg.inv(response[0].conj().T @ response[0])
    except (np.linalg.LinAlgError, FloatingPointError):
        raise InputError(
            "sphere: its response with these transducers cannot be computed; check the units"
        ) from None


def _check_readout(config: Config) -> None:
    readout = config.readout
    count = len(config.input.channels)
    for key in ("phase_deg", "delay_s"):
        given = len(getattr(readout, key))
        if given not in (0, count):
            raise InputError(
                f"readout.{key}: expected one for each of the {count} input.channels, got {given}"
            )
    if readout.crosstalk:
        if [len(row) for row in readout.crosstalk] != [count] * count:
            raise InputError(f"readout.crosstalk: expected {count} rows of {count} numbers")
        mixing = np.array(readout.crosstalk)
        if np.abs(mixing.diagonal() - 1).max() > 1e-6:
            raise InputError(
                "readout.crosstalk: the diagonal must be 1; gains belong in metres_per_count"
            )
        if np.abs(mixing - np.eye(count)).max() > 1:
            raise InputError("readout.crosstalk: expected fractions from -1 to 1, not per cent")
        if not np.linalg.cond(mixing) <= MAX_CROSSTALK_CONDITION:
            raise InputError("readout.crosstalk: mixes the channels too much to be undone")
    if config.input.response_table:
        for key in ("phase_deg", "delay_s", "crosstalk"):
            if getattr(readout, key):
                raise InputError(
                    f"readout.{key}: input.response_table already includes the readout; only"
                    " readout.common_delay_s goes with it"
                )


def _check_access(config: Config) -> None:
    output = config.output
    security = config.security
    for key in ("allowed_clients", "input_server_key"):
        if getattr(security, key) and not security.secret_key:
            raise InputError(f"security.secret_key: missing; security.{key} needs it")
    if security.secret_key and not (security.allowed_clients or security.input_server_key):
        raise InputError(
            "security.secret_key: encrypts nothing without allowed_clients or input_server_key"
        )
    endpoint_is_local(config.input.endpoint, "input.endpoint")
    if config.input.endpoint.startswith("tcp://*"):
        raise InputError(
            "input.endpoint: the service connects to it, so it needs the sender's address, not *"
        )
    exposed = {
        f"output.{key}": (
            not endpoint_is_local(getattr(output, key), f"output.{key}")
            and not security.allowed_clients
        )
        for key in ("endpoint", "recovery_endpoint")
    }
    exposed["output.http"] = not host_is_local(split_address(output.http, "output.http")[0])
    for key, is_exposed in exposed.items():
        if is_exposed and not security.allow_unencrypted_network:
            keys = "" if key == "output.http" else "security.allowed_clients, or "
            raise InputError(
                f"{key}: listens beyond loopback without encryption; "
                f"set {keys}security.allow_unencrypted_network = true"
            )
    taken = [
        config.input.endpoint,
        output.endpoint,
        output.recovery_endpoint,
        f"tcp://{output.http}",
    ]
    taken = [endpoint.replace("//localhost:", "//127.0.0.1:") for endpoint in taken]
    for index, key in enumerate(("endpoint", "recovery_endpoint", "http"), start=1):
        if taken[index] in taken[:index]:
            raise InputError(f"output.{key}: {getattr(output, key)} is used twice")
