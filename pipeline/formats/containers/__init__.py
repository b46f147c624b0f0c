"""Files that hold each channel's samples as an array, rather than in frames.

To add a format, write a module with a `FORMAT` (see `contents.Format`), and list it here.
"""

from pipeline.formats.containers import gwf, hdf5, npy, raw, tdms, wav

FORMATS = (
    gwf.FORMAT,
    hdf5.FORMAT,
    npy.FORMAT,
    tdms.FORMAT,
    wav.FORMAT,
)
"""Those that a file's first bytes reveal."""
RAW = raw.FORMAT
"""For any other file, if the user gives its sample type."""
