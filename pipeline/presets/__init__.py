"""Antennas to start from.

`preset` gives each as a configuration, and `spherewatch init` writes it out.
"""

from pathlib import Path
from typing import Any

from pipeline.config.schema import Config, parse_config
from pipeline.errors import InputError
from pipeline.physics.antenna import TIGA_POSITIONS_DEG

PRESETS = {
    "tiga": (
        "A 1150 kg sphere near 3.2 kHz with six one-mode transducers in the truncated-icosahedron"
        " layout."
    ),
    "modes": (
        "Five mode channels in strain, from an acquisition system that has already combined its"
        " transducers."
    ),
    "schenberg": (
        "APPROXIMATE: like the Mario Schenberg antenna, a 65 cm sphere with six two-mode"
        " transducers."
    ),
    "minigrail": (
        "APPROXIMATE: like MiniGRAIL, a 68 cm sphere near 2.9 kHz, here with six one-mode"
        " transducers."
    ),
}

_SAO_PAULO = {
    "latitude_deg": -23.56,
    "longitude_deg": -46.73,
    "elevation_m": 750.0,
    "x_azimuth_deg": 90.0,
}
_LEIDEN = {"latitude_deg": 52.17, "longitude_deg": 4.46, "elevation_m": 0.0, "x_azimuth_deg": 90.0}
# alpha and chi are those of the lowest quadrupole modes of a copper-aluminium sphere.
_ALLOY = {"alpha": 2.886, "chi": 0.601, "q": 1e6}
_SPHERE_65_CM = {
    "mass_kg": 1150.0,
    "radius_m": 0.325,
    "mode_frequencies_hz": [3172.5, 3183.0, 3213.6, 3222.9, 3240.0],
}
_SPHERE_68_CM = {
    "mass_kg": 1400.0,
    "radius_m": 0.34,
    "mode_frequencies_hz": [2930.0, 2943.0, 2985.0, 3007.0, 3025.0],
}
_TWO_MODE = {
    "mass_kg": 0.054,
    "frequency_hz": 3206.0,
    "tip_mass_kg": 1e-5,
    "tip_frequency_hz": 3206.0,
}


def preset(name: str = "tiga", folder: Path | str | None = None, **tables: Any) -> Config:
    """The configuration of this name: "tiga", "modes", "schenberg" or "minigrail".

    Each keyword changes keys of one table, or replaces a list such as `auxiliary=[...]`. Relative
    paths start at `folder`, or else the working directory.

    >>> config = preset("minigrail", search={"warmup_s": 5})
    >>> config.sphere.mass_kg, config.search.warmup_s
    (1400.0, 5.0)
    """
    document = _document(name)
    for key, table in tables.items():
        document[key] = document.get(key, {}) | table if isinstance(table, dict) else table
    return parse_config(document, Path(folder or ".").absolute())


def _document(name: str) -> dict[str, Any]:
    if name not in PRESETS:
        raise InputError(f"no preset is called {name!r}; there are {', '.join(PRESETS)}")
    leiden = name == "minigrail"
    modes = name == "modes"
    channels = [f"G{m}" for m in range(1, 6)] if modes else [f"T{j}" for j in range(1, 7)]
    document: dict[str, Any] = {
        "antenna": {"name": "M1", **_LEIDEN} if leiden else {"name": "S1", **_SAO_PAULO},
        "input": {
            "kind": "modes" if modes else "transducers",
            "sample_rate_hz": 15625 if name == "schenberg" else 16384,
            "channels": channels,
        },
        "search": {"band_hz": [2730.0, 3230.0] if leiden else [2950.0, 3450.0]},
    }
    if not modes:
        resonator = (
            _TWO_MODE
            if name == "schenberg"
            else {"mass_kg": 0.2, "frequency_hz": 2978.0 if leiden else 3206.0}
        )
        document["sphere"] = _ALLOY | (_SPHERE_68_CM if leiden else _SPHERE_65_CM)
        document["transducers"] = [
            {"theta_deg": theta, "phi_deg": phi, "q": 1e6, "metres_per_count": 1e-18, **resonator}
            for theta, phi in TIGA_POSITIONS_DEG
        ]
    return document
