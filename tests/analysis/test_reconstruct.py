import msgpack
import numpy as np
import pytest
from analysing import NS, at, record
from click.testing import CliRunner
from msgspec.structs import replace

from pipeline.analysis import read_waveform, reconstruct, reconstruct_stored, write_reconstruction
from pipeline.analysis.inputs import Recordings
from pipeline.analysis.reconstruction import polarization_axes
from pipeline.commands.reconstruct import command
from pipeline.config.schema import load_config
from pipeline.errors import InputError
from pipeline.events.candidate import Candidate
from pipeline.formats.recording import read_recording
from pipeline.journal.journal import Journal
from pipeline.journal.raw_samples import Evidence, evidence_path
from pipeline.physics.sky import lab_to_earth
from pipeline.presets import preset
from pipeline.search.replay import Replay
from pipeline.search.setup import search_setup
from pipeline.simulate import Injection, with_imperfect_readout

LOCK_IN = {"heterodyne_hz": 3190.3, "sample_rate_hz": 2000, "layout": "interleaved"}
RATE_HZ = 16384
SOURCE = {"ra_deg": 120.0, "dec_deg": -30.0}


def two_chirps(t):
    """No template has this: h+ and h× rise through the band at different times."""
    plus = np.exp(-((t / 0.006) ** 2)) * np.cos(2 * np.pi * (3170 * t + 4000 * t**2))
    return np.array([plus, 0.6 * np.exp(-(((t - 0.008) / 0.005) ** 2)) * np.sin(2e4 * t)])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """With what the service would have stored."""
    folder = tmp_path_factory.mktemp("reconstruct")
    config = with_imperfect_readout(
        preset("tiga", folder, search={"warmup_s": 8}, input=LOCK_IN), 1
    )
    config = replace(config, readout=replace(config.readout, common_delay_s=0.0123))
    waveform = two_chirps(np.arange(-600, 601) / RATE_HZ)
    injection = Injection(10, 30, waveform=waveform, waveform_rate_hz=RATE_HZ, **SOURCE)
    config_path, path, [truth] = record(folder, config, 12, [injection])
    config = load_config(config_path)
    (folder / "state").mkdir()
    journal = Journal(folder / "state", "S1")
    replay = Replay(search_setup(config))
    found = []
    for each in replay.search(Recordings(path, config, None).frames()):
        if isinstance(each, Candidate):
            journal.add(each)
            Evidence(config).keep(each.seq, each.id, replay.fitter.latest.inquiry.trigger, each)
            found.append(each)
    journal.commit()
    journal.close()
    return (
        config_path,
        path,
        truth,
        max(found, key=lambda each: each.snr),
        replay.stage.generator.model,
    )


def tensors(axes, strain):
    x, y = axes
    basis = np.array([np.outer(x, x) - np.outer(y, y), np.outer(x, y) + np.outer(y, x)])
    return np.tensordot(strain.T, basis, 1)


def true_strain(wave, truth):
    waveform = two_chirps(np.arange(-600, 601) / RATE_HZ)
    size = np.linalg.norm(waveform, axis=0)
    time_s = wave.time_s + (wave.subject.gps_ns - truth.gps_ns) / NS
    strain = two_chirps(time_s + (size.argmax() - 600) / RATE_HZ) * truth.strain / size.max()
    return tensors([truth.plus_axis, np.cross(truth.axis, truth.plus_axis)], strain)


@pytest.mark.parametrize("source", ["recording", "stored"])
def test_the_strain_tensor_matches_the_truth_in_size_and_phase(files, source):
    config_path, path, truth, candidate, _ = files
    if source == "recording":
        wave = reconstruct(str(config_path), str(path), truth.gps_ns)
    else:
        wave = reconstruct_stored(evidence_path(files[0].parent / "state", candidate.seq))
    true = true_strain(wave, truth)
    found = tensors(wave.axes, np.array([wave.h_plus, wave.h_cross]))
    model = files[4]
    frequency_hz = np.fft.rfftfreq(len(true), 1 / wave.rate_hz)
    noise = np.interp(frequency_hz, model.band.frequency_hz, model.sensitivity(1), np.inf, np.inf)
    a, b = (np.fft.rfft(each, axis=0) / noise[:, None, None] for each in (true, found))
    # Noise leaves a match near 0.97, which scatters by 0.01; and the size scatters by 1 / SNR.
    assert np.vdot(a, b).real / (np.linalg.norm(a) * np.linalg.norm(b)) > 0.9
    assert np.linalg.norm(b) == pytest.approx(np.linalg.norm(a), rel=4 / 30)
    plus = np.einsum("tij,ij->t", true, tensors(wave.axes, np.array([[0.5], [0]]))[0])
    loud = np.linalg.norm(true, axis=(1, 2)) > 0.1 * np.linalg.norm(true, axis=(1, 2)).max()
    # In units of the stated error, the misfit has an rms near 0.8, which scatters by a fifth.
    assert 0.2 < np.std(((wave.h_plus - plus) / wave.error[:, 0])[loud]) < 1.6


def test_the_frame_is_the_one_that_lalsuite_uses(files):
    import lal

    subject = reconstruct_stored(evidence_path(files[0].parent / "state", files[3].seq)).subject
    site = load_config(files[0]).antenna.site
    detector = np.diag([0.5, -0.1, -0.4]) + 0.2 * np.eye(3)[::-1]
    on_earth = (lab_to_earth(site) @ detector @ lab_to_earth(site).T).astype(np.float32)
    sidereal = lal.GreenwichMeanSiderealTime(subject.gps_ns / NS)
    place = np.radians([subject.ra_deg, subject.dec_deg])
    theirs = lal.ComputeDetAMResponse(on_earth, *place, 0.0, sidereal)
    ours = np.einsum("pij,ij->p", tensors(polarization_axes(subject), np.eye(2)), detector)
    assert ours == pytest.approx(theirs, abs=0.02)  # LALSuite leaves out 0.4° of precession


def test_the_command_writes_a_stored_candidate_as_gwpy_reads_it(files, tmp_path):
    from gwpy.timeseries import TimeSeriesDict

    config_path, _, _, candidate, _ = files
    arguments = [config_path, "--candidate", candidate.id, "--out", tmp_path / "x.h5"]
    CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)
    wave = reconstruct_stored(evidence_path(files[0].parent / "state", candidate.seq))
    series = TimeSeriesDict.read(tmp_path / "x.h5")
    assert (series["h_cross"].value == wave.h_cross).all()
    assert (series["h_plus_error"].value == wave.error[:, 0]).all()
    assert series["h_plus"].t0.value == pytest.approx(wave.start_gps_ns / NS, abs=1e-6, rel=0)
    assert series["h_plus"].sample_rate.value == pytest.approx(wave.rate_hz)
    assert (tmp_path / "x.png").exists()

    write_reconstruction(tmp_path / "x.csv", wave)  # which can be injected in its turn
    table = read_waveform(tmp_path / "x.csv")
    assert np.corrcoef(table.strain[:, 1], wave.h_cross)[0, 1] > 0.9999


def test_what_is_stored_is_still_a_recording_and_an_older_file_is_named(files, tmp_path):
    config = load_config(files[0])
    path = evidence_path(files[0].parent / "state", files[3].seq)
    [frame] = read_recording(path, config)
    whole = np.hstack([each.samples for each in read_recording(files[1], config)])
    first = int(np.flatnonzero(whole[0] == frame.samples[0, 0])[0])
    assert (frame.samples == whole[:, first : first + frame.samples.shape[1]]).all()

    older = msgpack.unpackb(path.read_bytes())
    damaged = older | {"whitened": older.pop("whitened")[:-9]}
    for content, why in ((older, "no noise model"), (damaged, "not what the service stores")):
        (tmp_path / "x").write_bytes(msgpack.packb(content))
        with pytest.raises(InputError, match=why):
            reconstruct_stored(tmp_path / "x")


@pytest.mark.parametrize("seconds, why", [(9, "no candidate at"), (0.5, "nothing was searched")])
def test_a_time_with_no_event_is_refused(files, seconds, why):
    with pytest.raises(InputError, match=why):
        reconstruct(*files[:2], at(seconds))
