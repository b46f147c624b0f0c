"""Online burst search and localization for a spherical gravitational-wave antenna.

The inverse problem is also a library: see `solve`, `solve_burst` and docs/paper.md.
"""

import importlib
from typing import TYPE_CHECKING

from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.physics.antenna import mode_channels
    from pipeline.physics.burst import burst_axis, solve_burst
    from pipeline.physics.inverse import noiseless_angles, solve
    from pipeline.physics.known_polarization import solve_known_polarization
    from pipeline.physics.quadrupole import response_matrix, rotation_matrix, spherical_amplitudes
    from pipeline.physics.theories import NewmanPenrose, classify, newman_penrose

__all__ = [
    "InputError",
    "NewmanPenrose",
    "burst_axis",
    "classify",
    "mode_channels",
    "newman_penrose",
    "noiseless_angles",
    "response_matrix",
    "rotation_matrix",
    "solve",
    "solve_burst",
    "solve_known_polarization",
    "spherical_amplitudes",
]

_MODULES = ("quadrupole", "inverse", "burst", "theories", "known_polarization", "antenna")


def __getattr__(name: str) -> object:
    # Deferred, because the command has to limit BLAS threads before numpy is first imported.
    if name in __all__:
        for module in _MODULES:
            if value := getattr(
                importlib.import_module(f"{__name__}.physics.{module}"), name, None
            ):
                globals()[name] = value
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
