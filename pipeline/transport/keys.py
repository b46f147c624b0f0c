"""CURVE keys, in the certificate files that ZeroMQ's own tools write: NAME.key is public,
NAME.key_secret is not.
"""

import os
import re
from pathlib import Path

import zmq

from pipeline.errors import InputError
from pipeline.files.text import read_text

MAX_KEY_BYTES = 1 << 16
_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def create_pair(name: Path) -> tuple[Path, Path]:
    """Write a new pair and return the public and the secret file. Never replaces a key."""
    if not name.name or name.is_dir():
        raise InputError(f"{name}: is a folder; add a name for the key, such as {name / 'service'}")
    stem = name.name.removesuffix(".key").removesuffix(".key_secret")
    public_path = name.with_name(stem + ".key")
    secret_path = name.with_name(stem + ".key_secret")
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists, and keys are never replaced; choose another name")
    public, secret = zmq.curve_keypair()
    shared = b'curve\n    public-key = "%s"\n' % public
    files = (
        (
            secret_path,
            0o600,
            b'# CURVE key pair. Keep this file private.\n%s    secret-key = "%s"\n'
            % (shared, secret),
        ),
        (public_path, 0o644, b"# CURVE public key. Give this file to the other side.\n" + shared),
    )
    name.parent.mkdir(parents=True, exist_ok=True)
    written = []
    try:
        for path, mode, content in files:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                written.append(path)
                file.write(content)
    except OSError:
        for path in written:
            path.unlink()
        raise
    return public_path, secret_path


def load_public(path: Path) -> bytes:
    """The public key, in Z85, from either file of a pair or from a file that holds just its 40
    characters.
    """
    text = _read(path)
    return (
        _checked(text.strip(), path, "public")
        if len(text.split()) == 1
        else _field(text, path, "public")
    )


def load_pair(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key, in Z85."""
    text = _read(path)
    secret = _field(text, path, "secret")
    public = _field(text, path, "public")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{path}: the public key does not belong to the secret key")
    return public, secret


def load_allowed(folder: Path) -> set[bytes]:
    """The public keys of every *.key file in a folder."""
    if not folder.is_dir():
        raise InputError(f"{folder}: expected a folder of consumers' .key files")
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() == ".key" and path.name[0] != "."
    ]
    if not paths:
        raise InputError(f"{folder}: holds no .key file, so no consumer could connect")
    return {load_public(path) for path in paths}


def _read(path: Path) -> str:
    try:
        return read_text(path, MAX_KEY_BYTES, fallback="latin-1")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _field(text: str, path: Path, half: str) -> bytes:
    found = re.search(rf"""^\s*{half}-key\s*=\s*["']?([^"'\s]*)""", text, re.MULTILINE)
    if found is None:
        wanted = "the .key_secret file" if half == "secret" else "a .key file"
        raise InputError(
            f"{path}: holds no {half} key; expected {wanted} that `spherewatch keys` writes"
        )
    return _checked(found[1], path, half)


def _checked(key: str, path: Path, half: str) -> bytes:
    # Five characters stand for four bytes, so not every group of five is valid. The key itself is
    # never shown.
    if len(key) == 40 and set(key) <= set(_Z85):
        groups = (key[at : at + 5] for at in range(0, 40, 5))
        if all(
            sum(_Z85.index(c) * 85 ** (4 - k) for k, c in enumerate(group)) < 2**32
            for group in groups
        ):
            return key.encode()
    raise InputError(f"{path}: the {half} key is not 40 characters of Z85")
