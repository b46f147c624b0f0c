"""`spherewatch init`: a commented configuration to start from."""

import os
from pathlib import Path

import click

from pipeline.errors import InputError


@click.command()
@click.argument("path", type=click.Path(path_type=Path, allow_dash=True), default="antenna.toml")
@click.option(
    "--preset", "name", default="tiga", metavar="NAME", help="tiga, modes, schenberg or minigrail."
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def command(path: Path, name: str, force: bool) -> None:
    """Write a commented configuration, for you to edit.

    PATH is antenna.toml by default, or - for standard output. The presets are:

    \b
    tiga       a sphere near 3.2 kHz with six transducers
    modes      five mode channels in strain
    schenberg  approximately the Mario Schenberg antenna: two-mode transducers
    minigrail  approximately MiniGRAIL
    """
    from pipeline.files.replacing import replacing
    from pipeline.presets.commented import commented_preset

    text = commented_preset(name.lower())
    if str(path) == "-":
        click.echo(text, nl=False)
        return
    if os.path.lexists(path) and not force and not path.is_dir():
        raise InputError(f"{path}: exists; choose another name, or replace it with --force")
    with replacing(path) as file:
        file.write(text.encode())
    click.echo(f"Wrote {path}. Edit it, then run: spherewatch check {path}")
