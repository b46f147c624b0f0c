from pathlib import Path

import click

from pipeline.errors import InputError


@click.command()
@click.argument("events", type=click.Path(path_type=Path))
@click.argument("event_id", metavar="[ID]", required=False)
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The FITS file to write."
)
def command(events: Path, event_id: str | None, out: Path) -> None:
    """Write an event's sky map, as multi-order HEALPix FITS.

    EVENTS is a list (.jsonl) of candidates or coincidences. Without an ID, the map is of its wave
    with the lowest false-alarm rate.
    """
    import gzip

    from pipeline.files.replacing import refuse_overwriting, replacing
    from pipeline.formats.lists import read_records
    from pipeline.skymap.fits import skymap_fits

    refuse_overwriting([out], [events])
    chosen = None
    best = (float("inf"), 0.0)
    for number, record in read_records(events):
        far_hz = record.get("far_hz")
        snr = record.get("snr")
        # A later line with the same id is a revision.
        if record.get("id") == (event_id or (chosen and chosen[1].get("id"))):
            chosen = number, record
        if event_id or record.get("kind", "wave") != "wave":
            continue
        if (
            isinstance(far_hz, int | float)
            and isinstance(snr, int | float)
            and (far_hz, -snr) < best
        ):
            chosen = (number, record)
            best = (far_hz, -snr)
    if chosen is None:
        raise InputError(
            f"{events}: holds no " + (f"event with the id {event_id!r}" if event_id else "wave")
        )
    try:
        content = skymap_fits(chosen[1])
    except InputError as error:
        raise InputError(f"{events}: line {chosen[0]}: {error}") from None
    with replacing(out) as file:
        file.write(gzip.compress(content) if out.suffix == ".gz" else content)
    click.echo(f"{out}: sky map of {chosen[1].get('id')!r}")
