"""The earlier import path of `skymap_fits`, which programs may still use."""

from pipeline.skymap.fits import skymap_fits

__all__ = ["skymap_fits"]
