"""The sender, heard by a plain ZeroMQ subscriber."""

import re
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from running import free_ports

from pipeline.config.schema import config_text
from pipeline.errors import InputError
from pipeline.formats.frames import FrameDecoder
from pipeline.physics.gpstime import gps_ns_from_unix
from pipeline.presets import preset
from pipeline.transport.keys import create_pair, load_pair, load_public
from pipeline.transport.sender import Sender

START_NS = 1_400_000_000 * 10**9
BLOCK = np.arange(6 * 333).reshape(6, -1)


def configured(**keys):
    return preset("tiga", input={"endpoint": f"tcp://127.0.0.1:{free_ports(1)[0]}"} | keys)


@contextmanager
def listening(config, **options):
    """Yields a function that gives the next frame."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for name, value in {"linger": 0, "rcvtimeo": 60_000, **options}.items():
            setattr(socket, name, value)
        socket.subscribe(b"frame.S1")
        socket.connect(config.input.endpoint)
        yield lambda: FrameDecoder(config)(socket.recv_multipart()[1])


def test_the_manuals_example_sends_exactly_stamped_frames(tmp_path, monkeypatch):
    config = configured(layout="interleaved")
    (tmp_path / "antenna.toml").write_text(config_text(config, tmp_path))
    monkeypatch.chdir(tmp_path)
    manual = (Path(__file__).parents[2] / "docs" / "acquisition.md").read_text()
    example = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    with listening(config) as receive:
        exec(example, {"digitizer": lambda: [BLOCK] * 50, "first_sample_gps_ns": START_NS})
        frames = [receive() for _ in range(50)]
    assert all(np.array_equal(frame.samples, BLOCK) for frame in frames)
    for k, frame in enumerate(frames):
        assert frame.seq == k and abs(frame.gps_ns - START_NS - k * 333e9 / 16384) <= 0.5


def test_losses_marks_and_long_blocks_reach_the_service_encrypted(tmp_path):
    config = configured()
    own = create_pair(tmp_path / "daq")
    public, secret = load_pair(create_pair(tmp_path / "allowed" / "service")[1])
    curve = {
        "curve_serverkey": load_public(own[0]),
        "curve_publickey": public,
        "curve_secretkey": secret,
    }
    with (
        Sender(config, secret_key=own[1], allowed_clients=tmp_path / "allowed") as sender,
        listening(config, **curve) as receive,
    ):
        assert sender.wait_for_service(60)
        sender.send(np.zeros((6, 16384), "u2"), START_NS, injection=True)
        sender.skip(16384)
        sender.send(np.zeros((6, 400_000)), valid=False)
        first, second, third = receive(), receive(), receive()
    assert first.injection and first.valid and first.samples.dtype == "u2"
    assert (second.seq, second.gps_ns, second.valid) == (2, START_NS + 2 * 10**9, False)
    assert second.samples.shape[1] + third.samples.shape[1] == 400_000


def test_the_hosts_clock_stamps_the_start_of_the_block(monkeypatch):
    config = configured(stamp_error_s=1e-3)
    monkeypatch.setattr(time, "time_ns", lambda: 1_790_000_000 * 10**9)
    with Sender(config) as sender, listening(config) as receive:
        assert sender.wait_for_service(60)
        sender.send(np.zeros((6, 4096)))
        assert receive().gps_ns == gps_ns_from_unix(time.time_ns()) - 250_000_000


def test_mistakes_are_named():
    with Sender(configured()) as sender:
        for arguments, words in [
            ((BLOCK,), "input.stamp_error_s: missing"),
            ((BLOCK.T, START_NS), r"give samples\.T"),
            ((BLOCK * 1j, START_NS), "input.heterodyne_hz"),
            ((BLOCK, 1.4e18), "whole nanoseconds"),
        ]:
            with pytest.raises(InputError, match=words):
                sender.send(*arguments)
    with pytest.raises(InputError, match="go together"):
        Sender(configured(), secret_key="daq.key_secret")
