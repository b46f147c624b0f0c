"""The consumers against real services."""

import signal
import subprocess

import numpy as np
import pytest
from antenna_service import AntennaService
from running import COMMAND, run
from sites import direction_of, read_list

from pipeline.network.client import Client
from pipeline.network.source import parse_source
from pipeline.transport.keys import create_pair, load_pair, load_public


@pytest.mark.system
def test_two_services_one_encrypted_and_killed_feed_a_client_coincide_and_export(tmp_path):
    (server, server_secret) = create_pair(tmp_path / "service")
    (_, own) = create_pair(tmp_path / "allowed" / "consumer")
    security = {"secret_key": str(server_secret), "allowed_clients": str(tmp_path / "allowed")}
    north = {"name": "M1", "latitude_deg": 52.2, "longitude_deg": 4.5}
    sources = [{"ra_deg": ra_deg, "dec_deg": 60.0} for ra_deg in (20.0, 140.0, 260.0)]
    out = tmp_path / "both.jsonl"
    received = []
    with (
        AntennaService(
            tmp_path / "a", security=security, consumer_keys=(load_public(server), load_pair(own))
        ) as a,
        AntennaService(tmp_path / "b", seed=2, antenna=north) as b,
        subprocess.Popen(
            [COMMAND, "coincide", a.path, b.path, "--out", out, "--key", own],
            stdout=subprocess.PIPE,
        ) as live,
    ):
        try:
            for number, source in enumerate(sources):
                if number == 2:
                    a.stop(signal.SIGKILL)
                    a.start()
                if number != 1:
                    for service in (a, b):
                        service.play(9)
                heard = [service.hear(snr=40.0, **source)[1]["id"] for service in (a, b)]
                assert " + ".join(heard).encode() in live.stdout.readline()
                a.catch_up(), b.catch_up()
                if number != 1:  # this consumer is away for the second wave and the crash
                    with Client(parse_source(str(a.path), own), tmp_path / "cursor") as client:
                        for kind, body in client:
                            if kind == "status":
                                break
                            received.append(body)
        finally:
            live.terminate()
        assert received == a.recover()
        run("export", a.path, "--key", own, "--out", tmp_path / "a.jsonl")
    assert read_list(tmp_path / "a.jsonl") == received and live.returncode == 0
    for coincidence, source in zip(read_list(out), sources, strict=True):
        assert (
            coincidence["simulated"]
            and not coincidence["replayed"]
            and coincidence["background_s"] > 0
        )
        assert direction_of(coincidence) @ direction_of(source) > np.cos(np.radians(5))
