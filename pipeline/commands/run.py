"""`spherewatch run`: the service."""

import os
from contextlib import ExitStack
from pathlib import Path

import click

from pipeline.commands._options import config_argument
from pipeline.commands._signals import endings, hangups


@click.command("run")
@config_argument
def command(config_path: Path) -> int:
    """Search the live stream, and publish candidates.

    The frames come from input.endpoint, and the control-room page is at output.http. Ctrl-C or
    SIGTERM stops it. SIGHUP makes it read CONFIG again and take up a new calibration, with no loss
    of data.
    """
    ending = endings()  # before the imports, so that an early signal is no crash
    reloads = hangups()

    import structlog

    from pipeline import logs
    from pipeline.service.service import Service
    from pipeline.service.watchdog import notifying

    logs.configure()
    with ExitStack() as resources:
        service = Service(config_path, resources, reloads)
        resources.enter_context(notifying(lambda: service.routes["/healthz"]({}).status == 200))
        try:
            return service.run(ending)
        except TimeoutError as error:  # closing what a stuck thread holds would hang too
            structlog.get_logger().error("stopping by force", detail=str(error))
            os._exit(1)
