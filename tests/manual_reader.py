"""A reader of the manual, who types each of its examples into one folder.

Three things differ from a person at a shell. The default ports are exchanged for free ones, in the
commands and in the configurations that they write. Files in /backups/ and /archive/ go into the
folder. And `spherewatch` and Python examples are forked from a process that has imported the heavy
libraries, which would otherwise be most of the cost.
"""

import multiprocessing
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from running import free_ports

from pipeline.commands.main import main

ROOT = Path(__file__).parents[1]
_DEFAULT_PORTS = ("5550", "5560", "5561", "9464")
_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A here-document, or else one line.
_COMMAND = re.compile(r"^[^\n]*<<END\n.*?^END$|^[^\n]+", re.MULTILINE | re.DOTALL)
_PATIENCE_S = 120

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["pipeline.analysis.plots", "pipeline.service.service", "pipeline.skymap.fits"]
)


class Example(NamedTuple):
    language: str
    text: str
    """One shell command without its comment, or a whole Python program."""

    @property
    def arguments(self):
        """Those of `spherewatch`, or None for any other example."""
        if self.language == "sh" and self.text.startswith("spherewatch "):
            return shlex.split(self.text.removesuffix("&"))[1:]
        return None

    @property
    def in_background(self):
        """The service is left running even where a page would have it in another terminal."""
        return self.text.endswith("&") or self.text.startswith("spherewatch run ")


def examples(page):
    for language, block in _BLOCK.findall((ROOT / page).read_text()):
        if language == "python":
            yield Example(language, block)
            continue
        for command in _COMMAND.findall(re.sub(r" *\\\n *", " ", block)):
            yield Example(language, re.sub(r" +# .*$", "", command))


class Reader:
    def __init__(self, folder):
        self.folder = folder
        self._ports = dict(zip(_DEFAULT_PORTS, map(str, free_ports(4)), strict=True))
        self._running = []
        self._count = 0

    def __enter__(self):
        return self

    def __exit__(self, failure, *details):
        try:
            if not failure:
                self.stop_background()
        finally:
            for process, _ in self._running:
                process.kill()
                process.join()

    def type(self, example, until=None):
        """Returns what it printed. An endless one is interrupted when `until` matches that."""
        text = self._on_free_ports(example.text)
        example = example._replace(text=re.sub(r" /(backups|archive)/", " ", text))
        self._count += 1
        log = self.folder / f".{self._count}.log"
        log.write_text("")
        process = _FORKS.Process(target=_carry_out, args=(example, self.folder, log))
        process.start()
        self._running.append((process, log))
        if until:
            deadline = time.monotonic() + _PATIENCE_S
            while not re.search(until, log.read_text()):
                assert process.is_alive() and time.monotonic() < deadline, log.read_text()
                process.join(0.05)
        if not example.in_background:
            self._end_latest(interrupt=bool(until))
        for path in self.folder.glob("*.toml"):
            if (text := self._on_free_ports(path.read_text())) != path.read_text():
                path.write_text(text)
        return log.read_text()

    def shell(self, command, until=None):
        return self.type(Example("sh", command), until)

    def stop_background(self):
        while self._running:
            self._end_latest(interrupt=True)

    def _end_latest(self, interrupt):
        process, log = self._running[-1]
        if interrupt:
            process.terminate()
        process.join(_PATIENCE_S)
        assert process.exitcode == 0, log.read_text()
        self._running.pop()

    def _on_free_ports(self, text):
        return re.sub(
            r"(?<=127\.0\.0\.1:)\d+", lambda port: self._ports.get(port[0], port[0]), text
        )


def _carry_out(example, folder, log):
    os.chdir(folder)
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
            stream.reconfigure(line_buffering=True)
    if example.language == "python":
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        exec(example.text, {"__name__": "__main__"})
    elif example.arguments is None:
        strict = 'curl() { command curl --fail --silent --show-error --noproxy "*" "$@"; }\n'
        subprocess.run(["bash", "-c", strict + example.text], check=True)
    else:
        sys.argv[1:] = [name for argument in example.arguments for name in _expanded(argument)]
        main()


def _expanded(argument):
    return sorted(map(str, Path().glob(argument))) if "*" in argument else [argument]
