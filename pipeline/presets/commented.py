"""A preset as a configuration file for people to edit."""

import json
from pathlib import Path
from typing import Any

import msgspec

from pipeline.presets import PRESETS, preset

# For each key, what it means; and for a key that may be absent, an example to show commented out.
_KEYS: dict[str, dict[str, str | tuple[str, object]]] = {
    "antenna": {
        "name": "In the frames, in topics and in candidates' ids",
        "latitude_deg": "WGS84, north positive",
        "longitude_deg": "East positive",
        "elevation_m": "Above the ellipsoid",
        "x_azimuth_deg": "Where the lab's +x points, from north through east; +z is up",
    },
    "input": {
        "endpoint": "The acquisition system's PUB socket",
        "kind": '"transducers", or "modes" for g1..g5 (and g0) in strain',
        "sample_rate_hz": "Frames at another rate are refused",
        "channels": "Names of the frames' rows",
        "response_table": (
            "A measured response, in place of [sphere] and [[transducers]]",
            "response.csv",
        ),
        "clip_level": ("Counts at which the readout saturates", 32767),
        "silence_s": "Silence after which the input socket is rebuilt",
        "simulated": "Marks every candidate as a test",
        "heterodyne_hz": ("For complex samples: the lock-in amplifiers' reference", 3200.0),
        "layout": '"interleaved" if a frame holds one sample of every channel, then the next',
        "stamp_error_s": ("Scatter of the time stamps, if a host's clock makes them", 0.0003),
        "injection_times": ("A file of the GPS times of test signals", "injections.txt"),
    },
    "search": {
        "band_hz": "The band searched, below half the sample rate",
        "snr_threshold": "Weaker triggers are not published",
        "warmup_s": "Data needed to learn the noise when no model is saved",
        "theory": '"scalar_tensor" needs mode channels with g0',
        "bank": "Search for sine-Gaussians and ring-downs as well as short bursts",
        "max_duration_s": "The bank's longest decay time",
        "stale_shift_hz": "A resonance that moves further makes the calibration stale",
    },
    "output": {
        "endpoint": "Candidates and status (PUB)",
        "recovery_endpoint": "Candidates that a consumer missed (REP)",
        "http": "Control-room page, metrics and health checks",
        "state_dir": "Candidate journal, noise model and evidence",
        "evidence_mb": "Disk kept for raw samples around candidates",
        "recording_mb": "Disk kept for the whole input, in rotating files; 0 keeps none",
        "recording_dir": ("Where those files go", "state/recordings"),
    },
    "security": {
        "secret_key": (
            "The service's key pair, from `spherewatch keys`",
            "keys/service.key_secret",
        ),
        "allowed_clients": (
            "Folder of consumers' public keys; encrypts the output",
            "keys/clients",
        ),
        "input_server_key": (
            "The acquisition system's public key; encrypts the input",
            "keys/daq.key",
        ),
        "allow_unencrypted_network": "Needed to listen beyond loopback without keys",
    },
    "sphere": {
        "mass_kg": "",
        "radius_m": "",
        "alpha": "Radial motion of the surface for a unit mode amplitude",
        "chi": "Effective length as a fraction of the radius",
        "q": "Quality factor of the five modes",
        "mode_frequencies_hz": "Without the transducers",
        "mode_shapes": (
            "Row k is mode k in g1..g5",
            [[int(row == column) for column in range(5)] for row in range(5)],
        ),
    },
    "transducers": {
        "theta_deg": "From the lab's +z",
        "phi_deg": "From +x towards +y",
        "mass_kg": "",
        "frequency_hz": "On a rigid base, without any tip",
        "q": "",
        "metres_per_count": "Negative if the readout inverts",
        "tip_mass_kg": ("A two-mode transducer's second resonator", 1e-5),
        "tip_frequency_hz": ("", 3206.0),
        "tip_q": ("By default q", 1e6),
    },
    "readout": {
        "phase_deg": ("Of each channel; `spherewatch calibrate` fits these three", []),
        "delay_s": ("Of each channel", []),
        "crosstalk": ("Row i: how much of each channel appears in channel i", []),
        "common_delay_s": "From the sphere's motion to the time stamps",
    },
    "calibration": {
        "direction_error_deg": "What the calibration adds to every direction's error",
        "track": "Follow slow changes in resonances, gains and phases",
    },
    "auxiliary": {
        "channel": ("A row of the frames, such as a seismometer", "SEIS"),
        "threshold_sigma": ("A larger excursion flags candidates", 8.0),
        "window_s": ("How near in time they must be", 0.1),
    },
}


def commented_preset(name: str) -> str:
    """The TOML text. It loads as `preset(name)`."""
    config = preset(name, Path("/"))
    lines = [
        f"# {PRESETS[name]}",
        "# Set the site and the orientation: every sky position depends on them.",
    ]
    if config.sphere:
        lines.append(
            "# These are design values. Directions are wrong until `spherewatch calibrate` has"
            " fitted them."
        )
    lines.append(
        "# Relative paths start at this file's folder. Check your changes with `spherewatch check`."
    )
    tables = ("antenna", "input", "search", "output", "security", "readout", "calibration")
    for table in (*tables, "sphere"):
        if (values := getattr(config, table)) is not None:
            entries = msgspec.structs.asdict(values) | (
                {"state_dir": "state"} if table == "output" else {}
            )
            lines += ["", f"[{table}]", *_entries(table, entries, explained=True)]
    for index, transducer in enumerate(config.transducers):
        lines += ["", f"[[transducers]]  # {config.input.channels[index]}"]
        lines += _entries("transducers", msgspec.structs.asdict(transducer), explained=index == 0)
    lines += ["", "# [[auxiliary]]", *_entries("auxiliary", {}, explained=True)]
    return "\n".join(lines) + "\n"


def _entries(table: str, values: dict[str, Any], explained: bool) -> list[str]:
    lines = []
    for key, about in _KEYS[table].items():
        meaning, example = (about, None) if isinstance(about, str) else about
        value = values.get(key)
        if value == ():
            value = None
        if value is not None or explained:
            # For these values, JSON is TOML.
            line = (
                f"# {key} = {json.dumps(example)}"
                if value is None
                else f"{key} = {json.dumps(value)}"
            )
            lines.append(f"{line:42}  # {meaning}" if explained and meaning else line)
    return lines
