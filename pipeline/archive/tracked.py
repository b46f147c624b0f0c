"""Reading back the calibrations that a service's journal, or a replay's summary, has kept."""

import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import msgspec
from msgspec.structs import replace

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.files.text import read_text
from pipeline.formats.lists import MAX_LINE_BYTES, decode_line
from pipeline.formats.segments import companions
from pipeline.journal import database
from pipeline.journal.calibrations import FACT_PREFIX, LATEST_FACT


class _Summary(msgspec.Struct):
    calibration: str = ""
    configuration: Config | None = None


def stored_calibration(config: Config, name: str | None, replay: Path | None) -> Config:
    """The one of this name, or else the latest. Raises InputError if it has not been kept."""
    if replay is None:
        return _from_journal(config, name)
    path = companions(replay)[1]
    line = read_text(path, 16 * MAX_LINE_BYTES).encode()
    summary = decode_line(msgspec.json.Decoder(_Summary), line, path, 1)
    if summary.configuration is None:
        raise InputError(f"{path}: holds no calibration; replay the data with this version")
    if name not in (None, summary.calibration):
        raise InputError(f"{path}: holds only the replay's last calibration, {summary.calibration}")
    return summary.configuration


def _from_journal(config: Config, name: str | None) -> Config:
    folder = Path(config.output.state_dir)
    connection = database.open_for_reading(folder, config.antenna.name)
    if connection is None:
        raise InputError(f"{folder}: holds no journal; for a replay, give --replay")
    fact = LATEST_FACT if name is None else FACT_PREFIX + name
    with closing(connection):
        try:
            rows = connection.execute("SELECT value FROM facts WHERE name = ?", [fact]).fetchall()
        except sqlite3.Error as error:
            raise database.damaged(folder, error) from None
    if not rows:
        which = "no calibration yet" if name is None else f"no calibration {name!r:.40}"
        raise InputError(f"{folder / database.FILE_NAME}: holds {which}")
    return msgspec.convert(tomllib.loads(rows[0][0].decode()), Config)


def with_description(config: Config, described: Config) -> Config:
    """`config`, with the antenna as `described` has it."""
    if described.input.channels != config.input.channels:
        channels = ", ".join(described.input.channels)
        raise InputError(f"input.channels: that calibration is of other channels: {channels}")
    return replace(
        config,
        antenna=described.antenna,
        input=replace(config.input, response_table=described.input.response_table),
        sphere=described.sphere,
        transducers=described.transducers,
        readout=described.readout,
        calibration=described.calibration,
    )
