import numpy as np
import pytest

from pipeline.errors import InputError
from pipeline.formats.response_table import load_response_table, write_response_table
from pipeline.physics.antenna import Mechanics
from pipeline.presets import preset

CONFIG = preset("tiga")
NAMES = CONFIG.input.channels
FREQUENCY_HZ = np.linspace(2900, 3500, 25)
RESPONSE = Mechanics(CONFIG.sphere, CONFIG.transducers).wave_response(FREQUENCY_HZ)


@pytest.fixture
def table(tmp_path):
    write_response_table(tmp_path / "response.csv", NAMES, FREQUENCY_HZ, RESPONSE)
    return tmp_path / "response.csv"


def assert_intact(path):
    frequency_hz, response = load_response_table(path, CONFIG)
    np.testing.assert_array_equal(frequency_hz, FREQUENCY_HZ)
    np.testing.assert_array_equal(response, RESPONSE)


@pytest.mark.parametrize("name", ["a.csv", "a.NPZ"])
def test_frequencies_and_channels_may_come_in_any_order(tmp_path, name):
    with_extra = np.concatenate([RESPONSE, RESPONSE[:, :1] * 2], axis=1)
    write_response_table(
        tmp_path / name, ("X", *NAMES[::-1]), FREQUENCY_HZ[::-1], with_extra[::-1, ::-1]
    )
    assert_intact(tmp_path / name)


def test_a_table_from_a_spreadsheet_reads_the_same(table):
    text = (
        table.read_text()
        .replace(",", ";")
        .replace(".", ",")
        .replace("frequency_hz", "Frequency (Hz)")
        .lower()
    )
    table.write_text("Réponse mesurée\n\n" + text, encoding="utf-16")
    assert_intact(table)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda rows: rows[:-30], "must cover search.band_hz"),
        (lambda rows: rows[:60] + rows[90:], "nothing between 3125 and 3275 Hz"),
        (lambda rows: rows[:7] + rows[8:], "no row for T2 at 2925 Hz"),
        (lambda rows: [row for row in rows if "T4" not in row], "channel 'T4'"),
        (lambda rows: [*rows, "2900,T1" + ",1" * 10], "line 2, frequency_hz: 2900 Hz comes again"),
        (
            lambda rows: [row.rsplit(",", 2)[0] + ",0,0" for row in rows],
            "does not sense all five modes",
        ),
        (lambda rows: [rows[0].rsplit(",", 1)[0] + ",nan", *rows[1:]], "line 2, g5_im"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(table, edit, words):
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header, *edit(rows)]))
    with pytest.raises(InputError, match=words):
        load_response_table(table, CONFIG)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"response": RESPONSE.swapaxes(1, 2)}, r"shape \(n, 6, 5\)"),
        ({"response": RESPONSE * np.nan}, "response: expected an array of finite"),
        ({"frequency_hz": np.maximum(FREQUENCY_HZ, 2925)}, "2925 Hz is there twice"),
        ({"channels": list("ABCDEF")}, "channel 'T1'"),
        ({"response": np.array([None])}, "plain arrays"),
    ],
)
def test_arrays_that_cannot_serve_are_refused(tmp_path, arrays, words):
    np.savez(tmp_path / "a.npz", **{"frequency_hz": FREQUENCY_HZ, "response": RESPONSE} | arrays)
    with pytest.raises(InputError, match=words):
        load_response_table(tmp_path / "a.npz", CONFIG)


def test_another_file_under_that_name_is_refused(table):
    with pytest.raises(InputError, match=r"not an \.npz"):
        load_response_table(table.rename(table.with_suffix(".npz")), CONFIG)


def test_a_name_that_a_spreadsheet_would_run_stays_text_and_reads_back(tmp_path):
    config = preset("tiga", input={"channels": ["=1+1", "@a", "-b", "T4", "T5", "T6"]})
    frequency_hz = np.linspace(2900, 3500, 31)
    response = Mechanics(config.sphere, config.transducers).wave_response(frequency_hz)
    write_response_table(tmp_path / "t.csv", config.input.channels, frequency_hz, response)
    assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith("2900.0,'=1+1,")
    assert np.array_equal(load_response_table(tmp_path / "t.csv", config)[1], response)
