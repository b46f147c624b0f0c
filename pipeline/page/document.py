"""The HTML document.

The service's page and a report are the same file, but a report carries its data with it.
"""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from string import Template

import msgspec

_SCRIPTS = (
    "format",
    "draw",
    "charts",
    "maps",
    "panels",
    "table",
    "detail",
    "waveform",
    "sources",
    "main",
)


def _static(name: str) -> str:
    return files("pipeline.page").joinpath("static", name).read_text("utf-8")


@cache
def _code() -> tuple[str, str]:
    """The style sheet and the script."""
    return _static("page.css"), '"use strict";\n' + "\n".join(
        _static(f"{name}.js") for name in _SCRIPTS
    )


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


@cache
def version() -> str:
    """Changes with the front end, so that a page left open across an upgrade can reload."""
    return _digest("".join(_code()) + _static("page.html"))[:12]


def security_policy(connect: bool) -> str:
    """Only this very script and style sheet may run, and no string can be made into markup."""
    style, script = map(_digest, _code())
    policy = (
        f"default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src"
        " data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    return f"{policy}; connect-src 'self'" if connect else policy


def document(report: object = None) -> bytes:
    style, script = _code()
    # In JSON a "<" occurs only inside strings, and without one nothing can end the element that
    # holds the data.
    data = (
        msgspec.json.encode({"version": version(), "report": report})
        .decode()
        .replace("<", "\\u003c")
    )
    page = Template(_static("page.html"))
    return page.substitute(
        policy=security_policy(report is None), style=style, script=script, data=data
    ).encode()
