"""Simulated antennas to calibrate, and how far a result is from the truth."""

import numpy as np

from pipeline.calibration.result import instrument_of
from pipeline.config.schema import config_text
from pipeline.formats.frames import Frame, encode_frame
from pipeline.physics.quadrupole import angle_between_axes, mode_rotation
from pipeline.presets import preset
from pipeline.simulate import as_built, with_imperfect_readout

SEED = 1
LOCK_IN = {"sample_rate_hz": 1024, "heterodyne_hz": 3207}
"""Such samples cost a tenth as much to simulate."""

DESIGN = preset("tiga", input=LOCK_IN)


def build(design, spread=1):
    return with_imperfect_readout(as_built(design, SEED, spread), SEED, spread)


BUILT = build(DESIGN, spread=2)


def frames_of(simulator, seconds):
    length = round(simulator.config.input.sample_rate_hz / 16)
    dtype = "<c8" if simulator.config.input.heterodyne_hz else "<f4"
    count = round(16 * seconds)
    return [Frame(simulator.gps_ns, simulator.read(length).astype(dtype)) for _ in range(count)]


def write_recording(folder, frames, design):
    """The paths of the configuration and of the recording."""
    (folder / "design.toml").write_text(config_text(design, folder))
    header = (design.input.sample_rate_hz, design.input.channels)
    messages = (
        encode_frame("S1", seq, frame.gps_ns, *header, frame.samples)
        for seq, frame in enumerate(frames)
    )
    (folder / "recording.msgpack").write_bytes(b"".join(messages))
    return [folder / "design.toml", folder / "recording.msgpack"]


def compare(found, built):
    """The size of one antenna's response over the other's, and the share that differs besides.

    The frames are aligned first: `frame_error_deg` measures them.
    """
    frequency_hz = np.linspace(*built.search.band_hz, 400) - 2j
    true = instrument_of(built).wave_response(frequency_hz)
    ours = instrument_of(found).wave_response(frequency_hz) @ mode_rotation(_turn(found, built))
    factor = np.vdot(true, ours) / np.vdot(true, true)
    return abs(factor), np.linalg.norm(ours / factor - true) / np.linalg.norm(true)


def frame_error_deg(found, built):
    """By how much the frame moves an axis, in each of two components."""
    angles = angle_between_axes(_turn(found, built), np.eye(3))
    return np.degrees(np.sqrt(np.mean(angles**2) / 2))


def _turn(found, built):
    left, _, right = np.linalg.svd(instrument_of(found).places.T @ instrument_of(built).places)
    return left @ right
