"""What the commands that follow a service have in common."""

from pathlib import Path

import click

key_option = click.option(
    "--key",
    type=click.Path(path_type=Path),
    help="Your own .key_secret file, for an encrypted service.",
)
