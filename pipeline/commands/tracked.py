"""`spherewatch tracked`: the antenna as the search has tracked it, as a configuration."""

from pathlib import Path

import click

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("tracked")
@click.argument("config_path", metavar="CONFIG", type=_FILE)
@click.option("--out", required=True, type=_FILE, help="The configuration to write.")
@click.option(
    "--calibration",
    metavar="NAME",
    help="Write the calibration that a candidate names, not the latest.",
)
@click.option(
    "--replay",
    metavar="X.jsonl",
    type=_FILE,
    help="Take it from this replay, not from the service.",
)
def command(config_path: Path, out: Path, calibration: str | None, replay: Path | None) -> None:
    """Write out the antenna as the search has tracked it.

    The search follows slow changes in resonances, gains and phases. This writes CONFIG again with
    those changes in it. They come from the journal of CONFIG's service, running or not, or from the
    end of a replay.
    """
    from pipeline.archive.tracked import stored_calibration, with_description
    from pipeline.config.schema import config_text, load_config
    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.search.provenance import calibration_name

    refuse_overwriting([out], [config_path, *filter(None, [replay])])
    config = load_config(config_path)
    tracked = with_description(config, stored_calibration(config, calibration, replay))
    with replacing(out) as file:
        file.write(config_text(tracked, out.absolute().parent).encode())
    click.echo(f"wrote {out}: calibration {calibration_name(tracked)}")
