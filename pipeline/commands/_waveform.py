"""What the service's page runs for a reconstruction, in a process of its own.

It reads the stored file that is named, and writes a `Waveform` in msgpack, or else why there is
none, with status 2.
"""

import sys

import msgspec

from pipeline.analysis import Reconstruction, reconstruct_stored
from pipeline.analysis.strain_files import drawing_of, encoded
from pipeline.errors import InputError, MissingExtraError
from pipeline.page.waveforms import Waveform


def for_the_page(wave: Reconstruction) -> Waveform:
    """With a file in HDF5, or a plain table where that cannot be written."""
    try:
        return Waveform(drawing_of(wave), encoded(wave, "hdf5"), "h5")
    except MissingExtraError:
        return Waveform(drawing_of(wave), encoded(wave, "csv"), "csv")


def main() -> None:
    try:
        waveform = for_the_page(reconstruct_stored(sys.argv[1]))
    except (InputError, OSError) as error:
        sys.stdout.buffer.write(str(error).removeprefix(f"{sys.argv[1]}: ").encode())
        sys.exit(2)
    sys.stdout.buffer.write(msgspec.msgpack.encode(waveform))
