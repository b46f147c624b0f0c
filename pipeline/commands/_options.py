"""Arguments and options that several commands take in the same sense."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pipeline.errors import InputError

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

PATH = click.Path(path_type=Path)


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that acts as these would, written one above the other in this order."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


config_argument = click.argument("config_path", metavar="CONFIG", type=PATH)
recordings_argument = click.argument(
    "recordings", metavar="RECORDING...", nargs=-1, required=True, type=PATH
)
key_option = click.option(
    "--key", type=PATH, help="Your own .key_secret file, for an encrypted service."
)

_SPLIT_OPTIONS = stacked(
    click.option(
        "--split",
        is_flag=True,
        help="Cut the work by time among Dask workers. The next three imply it.",
    ),
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        help="Local processes.  [default: one for each core]",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Use an existing Dask cluster, whose workers see the same files.",
    ),
    click.option(
        "--piece-s",
        type=click.IntRange(min=20),
        help="Seconds of data in a piece.  [default: up to 3600]",
    ),
)


def split_options(command: Command) -> Command:
    """The command's function gets `split`: a Split, or None for the work to stay in one process."""

    @functools.wraps(command)
    def with_split(
        *,
        split: bool,
        workers: int | None,
        scheduler: str | None,
        piece_s: int | None,
        **others: Any,
    ) -> None:
        if workers and scheduler:
            raise InputError(
                "--workers: a cluster at --scheduler has its own; give one or the other"
            )
        if split or workers or scheduler or piece_s:
            from pipeline.archive.workers import Split

            command(split=Split(workers, scheduler, piece_s), **others)
        else:
            command(split=None, **others)

    return _SPLIT_OPTIONS(with_split)
