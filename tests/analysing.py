"""Small recordings for the analyses."""

from pipeline.config.schema import config_text
from pipeline.presets import preset
from pipeline.simulate import Simulator
from pipeline.simulate.simulator import DEFAULT_START_GPS_NS as START_NS

NS = 10**9
MODES = preset(
    "modes", input={"sample_rate_hz": 2048}, search={"band_hz": [500, 750], "warmup_s": 6}
)


def at(seconds):
    return START_NS + round(seconds * NS)


def record(folder, config, seconds, injections=(), dtype=None, **options):
    """The paths of a configuration and of its recording, and the truth of each injection."""
    simulator = Simulator(config, 1, **options)
    truths = [simulator.inject(injection) for injection in injections]
    (folder / "a.toml").write_text(config_text(config, folder))
    (folder / "a.msgpack").write_bytes(b"".join(simulator.frames(seconds, 256, dtype)))
    return folder / "a.toml", folder / "a.msgpack", truths
