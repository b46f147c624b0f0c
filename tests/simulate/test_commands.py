"""`init`, `check` and `simulate`, as the installed command."""

import csv
import json
import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from running import COMMAND, free_ports, refusal, run
from zmq.utils.monitor import recv_monitor_message

from pipeline.config.schema import config_text, load_config
from pipeline.errors import InputError
from pipeline.physics.quadrupole import unit_vector
from pipeline.presets import preset
from pipeline.simulate.scenario import load_scenario
from pipeline.transport.keys import create_pair, load_pair, load_public


@pytest.fixture
def config(tmp_path):
    tables = {
        "input": {"endpoint": f"tcp://127.0.0.1:{free_ports(1)[0]}"},
        "search": {"warmup_s": 1},
    }
    (tmp_path / "a.toml").write_text(config_text(preset("tiga", tmp_path, **tables), tmp_path))
    return tmp_path / "a.toml"


@contextmanager
def subscriber(config, **options):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for name, value in {"linger": 0, "rcvtimeo": 60_000, **options}.items():
            setattr(socket, name, value)
        socket.subscribe(b"frame.S1")
        socket.connect(load_config(config).input.endpoint)
        yield socket


@contextmanager
def simulating(*arguments):
    with subprocess.Popen(
        [COMMAND, "simulate", *map(str, arguments)], stderr=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_init_writes_what_check_accepts_and_keeps_what_is_there(tmp_path):
    run("init", "--preset", "schenberg", cwd=tmp_path)
    written = (tmp_path / "antenna.toml").read_text()
    assert "APPROXIMATE" in written
    assert "--force" in refusal("init", cwd=tmp_path)
    assert (tmp_path / "antenna.toml").read_text() == written
    resonances = re.search(r"resonances (.*) Hz", run("check", tmp_path / "antenna.toml").stdout)[1]
    assert len(resonances.split()) == 5 + 2 * 6


def test_check_exports_a_response_that_stands_in_for_the_model(config, tmp_path):
    run("check", config, "--export-response", tmp_path / "t.csv")
    config.write_text(
        config.read_text()
        .split("[sphere]")[0]
        .replace("[input]", '[input]\nresponse_table = "t.csv"')
    )
    assert "measured at 1501 frequencies" in run("check", config).stdout
    (tmp_path / "t.csv").unlink()
    assert "input.response_table" in refusal("check", config)


def test_check_reads_the_keys(config):
    config.write_text(
        config.read_text() + '[security]\nsecret_key = "a.toml"\nallowed_clients = "."\n'
    )
    assert "security.secret_key" in refusal("check", config)


def test_a_recording_comes_with_its_truth_and_its_blows(config, tmp_path):
    outputs = [
        "--out",
        "r.msgpack",
        "--truth",
        "t.jsonl",
        "--blows",
        "b.csv",
        "--built",
        "built.toml",
    ]
    injections = [
        "--every",
        0.5,
        "--cause",
        "blow",
        "--cause",
        "wave",
        "--snr",
        1e4,
        "--as-built",
        1,
    ]
    run(
        "simulate",
        config,
        "--seconds",
        6,
        "--start-gps",
        1234567890.1,
        *outputs,
        *injections,
        cwd=tmp_path,
    )
    with (tmp_path / "r.msgpack").open("rb") as file:
        frames = list(msgpack.Unpacker(file))
    samples = np.hstack(
        [np.frombuffer(frame["data"], frame["dtype"]).reshape(6, -1) for frame in frames]
    )
    truths = [json.loads(line) for line in (tmp_path / "t.jsonl").read_text().splitlines()]
    assert frames[0]["gps_ns"] == 1234567890_100000000 and samples.shape == (6, 6 * 16384)
    assert [truth["kind"] for truth in truths] == ["impulse", "wave"] * 2
    loud_s = np.argmax(np.abs(samples).max(axis=0) > 6 * samples[:, :16384].std()) / 16384
    assert loud_s == pytest.approx((truths[0]["gps_ns"] - frames[0]["gps_ns"]) / 1e9, abs=0.002)
    for blow, truth in zip(
        csv.DictReader((tmp_path / "b.csv").read_text().splitlines()), truths[::2], strict=True
    ):
        place = unit_vector(*np.radians([float(blow["theta_deg"]), float(blow["phi_deg"])]))
        assert place == pytest.approx(truth["axis"], abs=1e-6)
        assert int(blow["gps_s"].replace(".", "")) == truth["gps_ns"]
    assert load_config(tmp_path / "built.toml").sphere.mode_shapes


def test_options_mark_the_waves_and_spoil_the_readout_and_the_stamps(config, tmp_path):
    options = "--mark-injections --imperfect-readout 1 --stamp-error 1e-3 --crystal-ppm 50"
    outputs = "--seconds 5 --dtype <u2 --out r --built built.toml"
    run("simulate", config, *options.split(), *outputs.split(), cwd=tmp_path)
    with (tmp_path / "r").open("rb") as file:
        frames = list(msgpack.Unpacker(file))
    assert [frame["seq"] for frame in frames if frame.get("injection")] == [15, 16]
    assert 3e-4 < np.diff([frame["gps_ns"] for frame in frames]).std() / 1e9 < 3e-3
    assert sum(len(frame["data"]) for frame in frames) == 12 * round(5 * 16384 * 1.00005)
    assert len(load_config(tmp_path / "built.toml").readout.crosstalk) == 6


def test_the_manuals_scenario_runs(config, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    (tmp_path / "s.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    run(
        "simulate",
        config,
        "--scenario",
        "s.toml",
        "--out",
        "r",
        "--truth",
        "t",
        "--seconds",
        70,
        cwd=tmp_path,
    )
    causes = {json.loads(line)["cause"] for line in (tmp_path / "t").read_text().splitlines()}
    assert causes == {"wave", "blow", "spike", "junk"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[conditions]]\ntype = "lines"', r'conditions\[0\].type: expected .*"line"'),
        ('[[conditions]]\ntype = "line"\nfrequency = 1', "unknown key; did you mean frequency_hz"),
        ('[[conditions]]\ntype = "stream_fault"\nfault = "gaps"', r'\.fault: expected .*"gap"'),
        ('[[conditions]]\ntype = "stream_fault"\nfault = "clock_jump"', "jump_s go together"),
        ("[[populations]]\nstart_s = 5\nend_s = 2", r"populations\[0\]: end_s"),
        ("[[populations]]\nsnr = [5, -1]", r"populations\[0\].snr\[1\]: expected a number > 0"),
        ("[as_built]\nseed = 1.5", "as_built.seed: expected a whole number"),
    ],
)
def test_a_mistake_in_a_scenario_names_its_key(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_scenario(tmp_path / "s.toml")


def test_a_scenario_takes_a_waveform_from_a_table(tmp_path):
    (tmp_path / "s.toml").write_text('[[injections]]\ntime_s = 1\nwaveform = "w.csv"')
    (tmp_path / "w.csv").write_text("t;HP;HX\n0;0,5;1\n1;-2;3\n")
    scenario, sources = load_scenario(tmp_path / "s.toml")
    assert (
        np.array_equal(scenario.injections[0].waveform, [[0.5, -2], [1, 3]])
        and sources[1].name == "w.csv"
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--out", "r"], "needs --seconds"),
        (["--out", "a.toml", "--seconds", 1], "is also an input"),
        (
            ["--out", "r", "--seconds", 1, "--scenario", "s.toml"],
            "s.toml: populations[0]: channel 'SEIS'",
        ),
        (["--endpoint", "tcp://0.0.0.0:5550"], "--allow-unencrypted-network"),
        (["--speed", "nan"], "--speed"),
    ],
)
def test_a_mistaken_call_is_refused_and_leaves_nothing(config, tmp_path, arguments, words):
    (tmp_path / "s.toml").write_text('[[populations]]\nstart_s = 9000\nwitness = "SEIS"')
    assert words in refusal("simulate", config, *arguments, cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.toml", "s.toml"]


def test_a_slow_subscriber_gets_the_same_bytes_as_a_recording(config, tmp_path):
    same = [config, "--seconds", 10, "--frame-samples", 32, "--start-gps", 10**9, "--dtype", "<f8"]
    run("simulate", *same, "--out", tmp_path / "r")
    with (
        simulating(*same, "--speed", "inf", "--wait") as process,
        subscriber(config, rcvhwm=1, rcvbuf=4096) as socket,
    ):
        topics, messages = zip(*(socket.recv_multipart() for _ in range(5120)), strict=True)
        assert process.wait(60) == 0
    assert set(topics) == {b"frame.S1"} and b"".join(messages) == (tmp_path / "r").read_bytes()


def test_only_an_allowed_key_hears_an_encrypted_stream_and_sigterm_ends_it(config, tmp_path):
    own, friend, stranger = (
        create_pair(tmp_path / name) for name in ("daq", "allowed/friend", "stranger")
    )

    def keys(pair):
        public, secret = load_pair(pair[1])
        return {
            "curve_serverkey": load_public(own[0]),
            "curve_publickey": public,
            "curve_secretkey": secret,
        }

    with simulating(
        config, "--hurry", "--secret-key", own[1], "--allowed-clients", tmp_path / "allowed"
    ) as process:
        outcomes = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
        with (
            subscriber(config, **keys(stranger)) as socket,
            socket.get_monitor_socket(outcomes) as monitor,
        ):
            assert recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
            socket.disable_monitor()
        with subscriber(config, **keys(friend)) as socket:
            assert msgpack.unpackb(socket.recv_multipart()[1])["seq"] == 0
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
