"""Which changes to its configuration a running service can take up."""

import msgspec

from pipeline.config.schema import Config
from pipeline.errors import InputError

_RELOADABLE = (
    "sphere",
    "transducers",
    "calibration",
    "readout.phase_deg",
    "readout.delay_s",
    "readout.crosstalk",
    "input.response_table",
    "antenna.latitude_deg",
    "antenna.longitude_deg",
    "antenna.elevation_m",
    "antenna.x_azimuth_deg",
    "search.stale_shift_hz",
)
"""The antenna's description.

All else shapes the sockets, the stream, its filters or the journal.
"""


def check_reloadable(running: Config, new: Config) -> None:
    """Raises InputError, naming the keys that only a restart can change."""
    refused = []
    for table in Config.__struct_fields__:
        old_table = getattr(running, table)
        new_table = getattr(new, table)
        if table in _RELOADABLE or old_table == new_table:
            continue
        if not isinstance(old_table, msgspec.Struct):
            refused.append(table)
            continue
        for key in old_table.__struct_fields__:
            changed = getattr(old_table, key) != getattr(new_table, key)
            if changed and f"{table}.{key}" not in _RELOADABLE:
                refused.append(f"{table}.{key}")
    if refused:
        raise InputError(f"{', '.join(refused)}: can be changed only by a restart")
