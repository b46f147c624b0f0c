"""Services on free loopback ports, as child processes that cannot outlive their parent."""

import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pipeline.config.schema import Config, config_text
from pipeline.presets import preset

_STOPPING_S = 4


def free_ports(count: int) -> list[int]:
    with ExitStack() as probes:
        return [
            probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for _ in range(count)
        ]


def write_local_config(
    folder: Path, name: str = "tiga", ports: list[int] | None = None, **tables: Any
) -> tuple[Path, Config]:
    """Writes `folder`/antenna.toml, on four ports. Keywords change tables, as in `preset`."""
    frames, output, recovery, web = (f"127.0.0.1:{port}" for port in ports or free_ports(4))
    addresses = {
        "input": {"endpoint": f"tcp://{frames}"},
        "output": {
            "endpoint": f"tcp://{output}",
            "recovery_endpoint": f"tcp://{recovery}",
            "http": web,
        },
    }
    tables |= {key: table | tables.get(key, {}) for key, table in addresses.items()}
    folder.mkdir(parents=True, exist_ok=True)
    config = preset(name, folder, **tables)
    path = folder / "antenna.toml"
    path.write_text(config_text(config, folder), encoding="utf-8")
    return path, config


class Child:
    """A `spherewatch` command, with its output appended to `log`."""

    def __init__(self, log: Path, *arguments: object) -> None:
        self.name = f"spherewatch {arguments[0]}"
        self._log = log
        # Without -P, a folder called "pipeline" where the user stands would hide this package.
        command = [sys.executable, "-P", "-m", "pipeline.commands._tethered", *map(str, arguments)]
        with log.open("ab") as file:
            # In its own session, so that Ctrl-C reaches only the parent, which stops all in order.
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=file, stderr=file, start_new_session=True
            )

    def last_words(self) -> str:
        return "\n".join(self._log.read_text(errors="replace").splitlines()[-5:])

    def close(self) -> None:
        try:
            self.process.communicate(timeout=_STOPPING_S)  # closes its input
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
