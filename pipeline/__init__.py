"""Online burst search and localization for a spherical gravitational-wave antenna.

`search_samples` is the whole search, and `solve` the paper's inverse problem. docs/api.md lists
everything that is public.
"""

import importlib
from typing import TYPE_CHECKING

from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.config.schema import Config, load_config
    from pipeline.events.candidate import Candidate
    from pipeline.events.coincidence import Coincidence
    from pipeline.events.status import Status
    from pipeline.physics.antenna import mode_channels
    from pipeline.physics.burst import burst_axis, solve_burst
    from pipeline.physics.inverse import noiseless_angles, solve
    from pipeline.physics.known_polarization import solve_known_polarization
    from pipeline.physics.quadrupole import response_matrix, rotation_matrix, spherical_amplitudes
    from pipeline.physics.theories import NewmanPenrose, classify, newman_penrose
    from pipeline.search.samples import SearchResult, search_samples
    from pipeline.transport.sender import Sender

__version__ = "0.1.0"

__all__ = [
    "Candidate",
    "Coincidence",
    "Config",
    "InputError",
    "NewmanPenrose",
    "SearchResult",
    "Sender",
    "Status",
    "burst_axis",
    "classify",
    "load_config",
    "mode_channels",
    "newman_penrose",
    "noiseless_angles",
    "response_matrix",
    "rotation_matrix",
    "search_samples",
    "solve",
    "solve_burst",
    "solve_known_polarization",
    "spherical_amplitudes",
]

_HOMES = {
    "config.schema": ("Config", "load_config"),
    "events.candidate": ("Candidate",),
    "events.coincidence": ("Coincidence",),
    "events.status": ("Status",),
    "physics.antenna": ("mode_channels",),
    "physics.burst": ("burst_axis", "solve_burst"),
    "physics.inverse": ("noiseless_angles", "solve"),
    "physics.known_polarization": ("solve_known_polarization",),
    "physics.quadrupole": ("response_matrix", "rotation_matrix", "spherical_amplitudes"),
    "physics.theories": ("NewmanPenrose", "classify", "newman_penrose"),
    "search.samples": ("SearchResult", "search_samples"),
    "transport.sender": ("Sender",),
}


def __getattr__(name: str) -> object:
    # Deferred, because the command has to limit BLAS threads before numpy is first imported.
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
