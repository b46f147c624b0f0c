"""`spherewatch record`: saves the live stream for `replay`."""

import math
from pathlib import Path

import click

from pipeline.commands._options import config_argument
from pipeline.commands._signals import endings
from pipeline.errors import InputError


@click.command("record")
@config_argument
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    help="The recording, which must be new.",
)
@click.option(
    "--seconds", type=click.FloatRange(0, min_open=True), help="Stop after this much data."
)
def command(config_path: Path, out: Path, seconds: float | None) -> None:
    """Save the live frames to a file, for `replay`.

    It subscribes to input.endpoint beside the service, until Ctrl-C or SIGTERM. Frames that do not
    fit the configuration are saved too, so that a corrected one can replay them.
    """
    ending = endings()

    from pipeline import logs
    from pipeline.config.schema import load_config
    from pipeline.service.recorder import record

    if seconds is not None and math.isnan(seconds):
        raise InputError("--seconds: expected a positive number, got nan")
    logs.configure()
    record(load_config(config_path), out, seconds or math.inf, lambda: not ending.empty())
