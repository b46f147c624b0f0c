"""The `spherewatch` command.

It finds each subcommand in the module of its name, and reports mistakes on one line.
"""

import importlib
import os
import pkgutil
import sys

import click

from pipeline import commands
from pipeline.errors import InputError

_SECTIONS = {
    "Setting up": ("demo", "init", "check", "calibrate", "simulate"),
    "Recorded data": ("replay", "report", "efficiency", "followup", "reconstruct"),
    "The service": ("run", "record", "tracked", "reset", "backup", "restore", "prune", "keys"),
    "Candidates": ("listen", "export", "coincide", "skymap", "alerts"),
    "The paper": ("solve", "validate"),
}
"""How the help lists the commands."""


class _Commands(click.Group):
    """Imports only the subcommand that is asked for, so that start-up pays for nothing else."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules(commands.__path__))
        return sorted(name for name in names if name != "main" and not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{commands.__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        names = self.list_commands(ctx)
        width = max(map(len, names))
        listed = {name for section in _SECTIONS.values() for name in section}
        others = tuple(name for name in names if name not in listed)
        for title, section in (_SECTIONS | {"Others": others}).items():
            rows = [
                (name.ljust(width), command.get_short_help_str(limit=formatter.width))
                for name in section
                if (command := self.get_command(ctx, name))
            ]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="spherewatch")
def cli() -> None:
    """Online burst search and localization for a spherical gravitational-wave antenna.

    Start with `spherewatch demo`. `spherewatch COMMAND --help` describes each command. CONFIG is
    always an antenna's configuration file, which `init` writes.
    """


def main() -> None:
    # The matrices are small, so BLAS threads would only spin. It must be set before numpy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        status = cli.main(
            sys.argv[1:] or ["--help"], prog_name="spherewatch", standalone_mode=False
        )
    except click.ClickException as error:
        status = _refuse(error.format_message())
    except InputError as error:
        status = _refuse(str(error))
    except OSError as error:
        status = _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except click.Abort:
        status = 130
    sys.exit(status)


def _refuse(message: str) -> int:
    click.echo("spherewatch: " + " ".join(message.splitlines()), err=True)
    return 2
