from pathlib import Path

import click


@click.command()
@click.argument("name", type=click.Path(path_type=Path))
def command(name: Path) -> None:
    """Make a CURVE key pair for encrypted connections.

    Writes NAME.key, to give to the other side, and NAME.key_secret, which only its owner can read.
    """
    from pipeline.transport.keys import create_pair

    public, secret = create_pair(name)
    click.echo(f"public key: {public}\nsecret key: {secret}")
