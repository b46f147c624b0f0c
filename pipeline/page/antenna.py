"""What the page says about the antenna itself, live or in a report."""

from typing import Any

from pipeline.config.schema import Config


def channel(name: str, health: str, noise_floor: float | None) -> dict[str, Any]:
    return {"name": name, "health": health, "noise_floor": noise_floor}


def layout(config: Config) -> dict[str, Any]:
    """The part of the status that only a configuration knows."""
    places = zip(config.input.channels, config.transducers, strict=False)
    return {
        "transducers": [
            {"name": name, "theta_deg": t.theta_deg, "phi_deg": t.phi_deg} for name, t in places
        ],
        "channel_unit": "strain" if config.input.kind == "modes" else "counts",
        "snr_threshold": config.search.snr_threshold,
    }
