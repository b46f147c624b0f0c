"""The `[search]` and `[[auxiliary]]` tables of the configuration."""

from typing import Annotated, Literal

import msgspec


class SearchSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    band_hz: tuple[float, float]
    snr_threshold: Annotated[float, msgspec.Meta(ge=4, le=1e6)] = 7.0
    warmup_s: Annotated[float, msgspec.Meta(gt=0, le=3600)] = 30.0
    theory: Literal["general_relativity", "scalar_tensor"] = "general_relativity"
    bank: bool = True
    max_duration_s: Annotated[float, msgspec.Meta(ge=0.001, le=0.2)] = 0.02
    stale_shift_hz: Annotated[float, msgspec.Meta(gt=0)] = 1.0


class Auxiliary(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A row of the frames that witnesses disturbances, such as a seismometer's."""

    channel: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    threshold_sigma: Annotated[float, msgspec.Meta(gt=0)] = 8.0
    window_s: Annotated[float, msgspec.Meta(gt=0, le=5)] = 0.1
