"""Reconstructions of candidates: for `reconstruct`, for `report`, and for the service's page."""

import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import click
import msgspec

from pipeline.analysis import Reconstruction, reconstruct, reconstruct_stored
from pipeline.analysis.inputs import Recordings
from pipeline.analysis.strain_files import drawing_of, encoded
from pipeline.config.schema import Config
from pipeline.errors import InputError, MissingExtraError
from pipeline.events.candidate import Candidate
from pipeline.formats.file_options import FileOptions
from pipeline.formats.segments import parse_seconds
from pipeline.journal.database import open_for_reading
from pipeline.journal.raw_samples import evidence_path
from pipeline.page.waveforms import Waveform
from pipeline.physics.gpstime import NS


def time_in_id(name: str, config: Config) -> int:
    """GPS nanoseconds, to the nearest millisecond."""
    prefix = f"{config.antenna.name}-"
    try:
        if name.startswith(prefix):
            return parse_seconds(name.removeprefix(prefix).partition("-")[0])
    except InputError:
        pass
    raise InputError(f"expected a candidate's id, such as {prefix}1400000000.123, got {name!r:.80}")


def from_the_store(
    name: str, config: Config, direction: tuple[float, float] | None = None
) -> Reconstruction:
    """Of the candidate with this id, from the service's state folder. It may be running."""
    gps_ns = time_in_id(name, config)
    folder = Path(config.output.state_dir)
    journal = open_for_reading(folder, config.antenna.name)
    if journal is None:
        raise InputError(f"{folder}: holds no journal; give a recording to reconstruct from")
    with closing(journal):
        row = journal.execute(
            "SELECT seq FROM candidates WHERE gps_ns BETWEEN ? AND ? AND id = ?",
            (gps_ns - NS, gps_ns + NS, name),
        ).fetchone()
    if row is None:
        raise InputError(f"{folder}: its journal has no candidate {name}")
    path = evidence_path(folder, row[0])
    wave = reconstruct_stored(path, direction) if path.exists() else None
    if wave is None or wave.subject.id != name:
        raise InputError(
            f"{folder}: the data of {name} are no longer kept (see output.evidence_mb); give a"
            " recording instead"
        )
    return wave


def for_the_page(wave: Reconstruction) -> Waveform:
    """With a file in HDF5, or a plain table where that cannot be written."""
    try:
        return Waveform(drawing_of(wave) | {"suffix": "h5"}, encoded(wave, "hdf5"))
    except MissingExtraError:
        return Waveform(drawing_of(wave) | {"suffix": "csv"}, encoded(wave, "csv"))


class ReportWaveforms:
    """From the recordings if there are any, or else from what the service has stored."""

    def __init__(self, config: Config | None, paths: Sequence[Path], files: FileOptions) -> None:
        self._config = config
        self._paths = paths
        self._files = files
        if config and paths:
            Recordings(paths, config, files)  # refuses at once those that do not fit

    def __call__(self, candidate: Candidate) -> Waveform | None:
        if self._config is None:
            return None
        try:
            if not self._paths:
                return for_the_page(from_the_store(candidate.id, self._config))
            known = candidate.ra_deg is not None and candidate.dec_deg is not None
            direction = (candidate.ra_deg, candidate.dec_deg) if known else None
            wave = reconstruct(
                self._config, self._paths, candidate.gps_ns, direction=direction, files=self._files
            )
        except InputError as error:
            if self._paths:
                click.echo(f"spherewatch: no reconstruction of {candidate.id!r}: {error}", err=True)
            return None
        return for_the_page(wave)


def main() -> None:
    """The page's child process: from a stored file to a `Waveform` in msgpack, or why not."""
    path = sys.argv[1]
    try:
        waveform = for_the_page(reconstruct_stored(path))
    except (InputError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        sys.stdout.buffer.write(str(cause).removeprefix(f"{path}: ").encode())
        sys.exit(2)
    sys.stdout.buffer.write(msgspec.msgpack.encode(waveform))
