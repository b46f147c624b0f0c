"""The options that say what a file of samples does not, for every command that reads such files."""

import functools
from typing import Any

import click

from pipeline.commands._options import Command, stacked
from pipeline.errors import InputError

_OPTIONS = stacked(
    click.option(
        "--start",
        metavar="TIME",
        help="When the data begin, for files that do not say: GPS seconds, a time such as"
        " 2026-05-17T16:53:02Z, or 'name' to take it from each file's name.",
    ),
    click.option(
        "--channels",
        metavar="A,B,...",
        help="Names for a file's channels, in its order; - skips one.  [default: the file's own, or"
        " else the configuration's]",
    ),
    click.option(
        "--dataset", metavar="NAME", help="Which array or group to read, if there are several."
    ),
    click.option(
        "--quadratures", is_flag=True, help="The file's channels are pairs: a lock-in's X, then Y."
    ),
    click.option(
        "--dtype", metavar="TYPE", help="Read raw binary samples, such as int16 or '>f4'."
    ),
    click.option(
        "--layout",
        type=click.Choice(["interleaved", "planar"]),
        help="The order of raw samples: planar is one channel after another."
        "  [default: interleaved]",
    ),
    click.option(
        "--block-samples",
        type=click.IntRange(1),
        metavar="N",
        help="Raw samples are planar in blocks: N of each channel in turn.",
    ),
    click.option(
        "--header-bytes",
        type=click.IntRange(0),
        metavar="N",
        help="Skip this many bytes before raw samples.",
    ),
)
_NAMES = (
    "start",
    "channels",
    "dataset",
    "quadratures",
    "dtype",
    "layout",
    "block_samples",
    "header_bytes",
)


def file_options(command: Command) -> Command:
    """Adds the options to a command's function, which gets them as `files`, a FileOptions."""

    @functools.wraps(command)
    def with_files(**given: Any) -> None:
        files = _parsed(**{name: given.pop(name) for name in _NAMES})
        command(files=files, **given)

    return _OPTIONS(with_files)


def _parsed(start: str | None, channels: str | None, **others: Any) -> object:
    from pipeline.formats.file_options import FileOptions, parse_time

    given = {name: value for name, value in others.items() if value is not None}
    for name in ("layout", "block_samples", "header_bytes"):
        if name in given and "dtype" not in given:
            raise InputError(f"--{name.replace('_', '-')}: is for raw samples, which need --dtype")
    if "block_samples" in given and given.setdefault("layout", "planar") != "planar":
        raise InputError("--block-samples: is for planar samples, not interleaved ones")
    if channels is not None:
        given["channels"] = tuple(name.strip() for name in channels.split(","))
    if start == "name":
        given["start_from_name"] = True
    elif start is not None:
        try:
            given["start_gps_ns"] = parse_time(start)
        except InputError as error:
            raise InputError(f"--start: {error}") from None
    return FileOptions(**given)
