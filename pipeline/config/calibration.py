"""The `[calibration]` table: how well the antenna is known, and whether it is tracked."""

from typing import Annotated

import msgspec

MAX_DIRECTION_ERROR_DEG = 45


class CalibrationSettings(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True
):
    direction_error_deg: Annotated[float, msgspec.Meta(ge=0, le=MAX_DIRECTION_ERROR_DEG)] = 0.0
    """One standard deviation, in each of two components, that the calibration adds to an axis."""
    track: bool = True
    """Whether the search follows slow changes in resonances, gains and phases."""
