from contextlib import ExitStack, suppress
from pathlib import Path

import click

from pipeline.commands._options import key_option
from pipeline.commands._signals import stop_on_signals
from pipeline.errors import InputError, require


@click.command()
@click.argument("source")
@click.option(
    "--broker",
    required=True,
    metavar="HOST:PORT",
    help="The Kafka broker, or several with commas between.",
)
@click.option("--topic", required=True, help="The Kafka topic.")
@click.option(
    "--cursor",
    required=True,
    type=click.Path(path_type=Path),
    help="A file that remembers what has been sent.",
)
@click.option(
    "--far-hz", default=1e-5, type=float, help="Send waves whose false-alarm rate is at most this."
)
@click.option(
    "--kafka-config",
    type=click.Path(path_type=Path),
    help="librdkafka settings, as key=value lines.",
)
@click.option("--follow", is_flag=True, help="Go on watching a list for new lines.")
@click.option(
    "--backlog",
    default=0,
    type=click.IntRange(min=0),
    help="With a new cursor, start this many candidates back.",
)
@click.option("--http", metavar="HOST:PORT", help="Serve /metrics and /healthz here.")
@key_option
def command(
    source: str,
    broker: str,
    topic: str,
    cursor: Path,
    far_hz: float,
    kafka_config: Path | None,
    follow: bool,
    backlog: int,
    http: str | None,
    key: Path | None,
) -> None:
    """Publish significant waves to Kafka, with their sky maps.

    SOURCE is a list of candidates or coincidences, a service's configuration (.toml), or
    ENDPOINT,RECOVERY_ENDPOINT[,SERVER.key]. Simulated, replayed and injected events are marked as
    tests. If the broker cannot take alerts, the log says why within half a minute.
    """
    from pipeline.logs import configure
    from pipeline.network.alerts import Bridge
    from pipeline.network.bridge_health import BridgeHealth
    from pipeline.network.client import Client
    from pipeline.network.kafka import KafkaSender, StoppedError, read_properties
    from pipeline.network.source import is_service, parse_source

    configure()
    if not far_hz > 0:
        raise InputError(f"--far-hz: expected a positive rate, got {far_hz}")
    # Now, and not when the first wave is waiting.
    for module in ("astropy.io.fits", "astropy_healpix"):
        require(module, "alerts")
    service = parse_source(source, key) if is_service(source) else None
    if service and not service.recovery_endpoint:
        raise InputError(
            f"{source}: add ,RECOVERY_ENDPOINT; without it alerts would be lost in an outage"
        )
    stop = stop_on_signals()
    sender = KafkaSender(broker, topic, read_properties(kafka_config) if kafka_config else {}, stop)
    bridge = Bridge(sender, far_hz, cursor, stop)
    with suppress(StoppedError), ExitStack() as resources:
        client = resources.enter_context(Client(service, cursor, backlog)) if service else None

        def source_problem() -> str:
            if client:
                return "the service does not answer" if client.cut_off else ""
            return "" if Path(source).exists() else "the list does not exist"

        if http:
            resources.enter_context(BridgeHealth(sender, source_problem).served_at(http))
        resources.enter_context(sender)
        if client:
            bridge.from_service(client)
        else:
            bridge.from_list(Path(source), follow)
