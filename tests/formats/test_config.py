import copy
import re
import tomllib
from pathlib import Path

import msgspec
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.config.schema import Config, config_text, load_config, parse_config
from pipeline.errors import InputError
from pipeline.presets import PRESETS, preset
from pipeline.presets.commented import commented_preset

TEXT = commented_preset("tiga")
DOCUMENT = tomllib.loads(TEXT)
ABSENT = object()


def changed(**changes):
    """Keys are written as table__key, or table__index__key."""
    document = copy.deepcopy(DOCUMENT)
    for place, value in changes.items():
        *steps, key = (int(step) if step.isdigit() else step for step in place.split("__"))
        table = document
        for step in steps:
            table = table[step]
        table.pop(key) if value is ABSENT else table.__setitem__(key, value)
    return document


def refused(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError) as refusal:
        load_config(path)
    assert str(refusal.value).startswith(f"{path}: ") and "\n" not in str(refusal.value)
    return str(refusal.value).removeprefix(f"{path}: ")


def every_key():
    for table in msgspec.inspect.type_info(Config).fields:
        kind = (
            getattr(table.type, "item_type", None) or getattr(table.type, "types", [table.type])[0]
        )
        yield from ((table.name, field.name) for field in kind.fields)


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        (
            {"search__snr_treshold": 7},
            "search.snr_treshold: unknown key; did you mean snr_threshold?",
        ),
        ({"Search": {}}, "Search: unknown key; did you mean search?"),
        ({"transducers__2__Q": 1}, "transducers[2].Q: unknown key; did you mean q?"),
        ({"antenna__name": ABSENT}, "antenna.name: missing"),
        ({"antenna__name": "S1 "}, "antenna.name: 'S1 ' begins or ends"),
        ({"antenna__latitude_deg": 91}, "antenna.latitude_deg: expected a number <= 90"),
        (
            {"antenna__latitude_deg": "north"},
            "antenna.latitude_deg: expected a number, got text ('north')",
        ),
        ({"input__kind": "bar"}, 'input.kind: expected "modes" or "transducers"'),
        ({"input__sample_rate_hz": float("nan")}, "input.sample_rate_hz: expected a finite number"),
        ({"input__sample_rate_hz": 5000}, "search.band_hz: 3450 Hz is not below half"),
        ({"input__channels": ["A", "B", "C", "D", "E", "A"]}, "input.channels: 'A' is named twice"),
        ({"input__channels": list("ABCDE")}, "transducers: expected one for each of the 5"),
        ({"input__endpoint": "127.0.0.1:5550"}, "input.endpoint: expected tcp://HOST:PORT"),
        ({"input__endpoint": "tcp://*:5550"}, "input.endpoint: the service connects"),
        ({"input__response_table": ""}, "input.response_table: must not be empty"),
        ({"input__kind": "modes"}, 'input.kind: "modes" takes no [sphere]'),
        ({"search__band_hz": [3450, 2950]}, "search.band_hz: expected 0 < low < high"),
        ({"search__band_hz": [3000]}, "search.band_hz: expected a list of length 2"),
        ({"search__band_hz": [100, 200]}, "search.band_hz: [100, 200] is far from"),
        ({"search__theory": "scalar_tensor"}, "search.theory: "),
        ({"search__bank": "yes"}, "search.bank: expected true or false"),
        ({"sphere": ABSENT}, "sphere: missing"),
        ({"sphere__mode_shapes": [[1] * 5] * 5}, "sphere.mode_shapes: the rows must be orthogonal"),
        ({"transducers__3__mass_kg": -1}, "transducers[3].mass_kg: expected a number > 0"),
        (
            {"transducers__3__frequency_hz": 3.206},
            "transducers[3].frequency_hz: over 100 times away",
        ),
        ({"transducers__1__tip_mass_kg": 1e-5}, "transducers[1].tip_frequency_hz: missing"),
        (
            {"transducers__0__metres_per_count": 0},
            "transducers[0].metres_per_count: must not be zero",
        ),
        ({"transducers": [DOCUMENT["transducers"][0]] * 6}, "transducers: at these positions"),
        ({"output__endpoint": "tcp://0.0.0.0:5560"}, "output.endpoint: listens beyond loopback"),
        ({"output__http": "0.0.0.0:80"}, "output.http: listens beyond loopback"),
        ({"output__http": "127.0.0.1:99999"}, "output.http: expected HOST:PORT"),
        (
            {"output__endpoint": "tcp://localhost:5550"},
            "output.endpoint: tcp://localhost:5550 is used twice",
        ),
        (
            {"output__state_dir": "C:\temp"},
            "output.state_dir: 'C:\\temp' holds a control character",
        ),
        ({"input__heterodyne_hz": 20000}, "search.band_hz: [2950, 3450] is not within half"),
        ({"input__layout": "rows"}, 'input.layout: expected "interleaved" or "planar"'),
        ({"input__stamp_error_s": 300}, "input.stamp_error_s: expected a number <= 0.1"),
        ({"readout__phase_deg": [0, 1]}, "readout.phase_deg: expected one for each of the 6"),
        ({"readout__delay_s": [10] * 6}, "readout.delay_s[0]: expected a number <= 0.001"),
        ({"readout__crosstalk": [[1, 0], [0, 1]]}, "readout.crosstalk: expected 6 rows"),
        ({"readout__crosstalk": [[0] * 6] * 6}, "readout.crosstalk: the diagonal must be 1"),
        ({"readout__crosstalk": [[1] * 6] * 6}, "readout.crosstalk: mixes the channels too much"),
        (
            {"readout__phase_deg": [5] * 6, "input__response_table": "t.csv"},
            "readout.phase_deg: input.response_table already includes",
        ),
        ({"security__allowed_clients": "keys"}, "security.secret_key: missing"),
        ({"auxiliary": [{"channel": "T1"}]}, "auxiliary.channel: 'T1' is named twice"),
    ],
)
def test_a_mistake_gets_one_line_with_its_key_and_cause(tmp_path, changes, start):
    assert refused(tmp_path / "a.toml", tomli_w.dumps(changed(**changes))).startswith(start)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("[antenna]\nlatitude_deg = 52,17\n", "line 2: .*latitude_deg.*use a decimal point"),
        ("[antenna]\nname = “S1”\n", "line 2: .*straight quotes"),
        ("[antenna]\nname = S1\n", "line 2: .*in quotes"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        ("a = " + "9" * 5000, "not valid TOML"),
        ("#" * (2 << 20), "larger than"),
        (TEXT.replace('"S1"', '"São Paulo"').encode("cp1252"), "line 7 is not UTF-8"),
    ],
    ids=range(9),
)
def test_a_file_that_is_not_toml_is_refused(tmp_path, content, words):
    assert re.search(words, refused(tmp_path / "a.toml", content))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_bytes(("# São Paulo, 23° S\n" + TEXT).replace("\n", "\r\n").encode(encoding))
    assert load_config(path) == preset("tiga", tmp_path)


@settings(max_examples=300)
@given(
    st.sampled_from([key for key in every_key() if key[0] != "auxiliary"]),
    st.floats()
    | st.integers()
    | st.text(max_size=9)
    | st.booleans()
    | st.lists(st.floats(0), max_size=5)
    | st.dates(),
)
def test_any_value_is_accepted_or_refused_on_one_line(key, value):
    place = "__".join(key).replace("transducers__", "transducers__0__")
    try:
        parse_config(changed(**{place: value}), Path("/"))
    except InputError as error:
        assert re.fullmatch(r"[a-z_.\[\]\d]+: .+", str(error))


def test_paths_start_at_the_files_folder(tmp_path):
    config = parse_config(
        changed(input__response_table="t.csv", output__state_dir="/var/lib/x"), tmp_path
    )
    assert (config.input.response_table, config.output.state_dir) == (
        str(tmp_path / "t.csv"),
        "/var/lib/x",
    )


@pytest.mark.parametrize("name", PRESETS)
def test_a_configuration_reads_back_as_it_was_written(tmp_path, name):
    path = tmp_path / "a.toml"
    config = preset(name, tmp_path)
    for text in (config_text(config, tmp_path), commented_preset(name)):
        path.write_text(text)
        assert load_config(str(path)) == config


def test_the_commented_keys_are_valid_when_switched_on(tmp_path):
    config = parse_config(tomllib.loads(re.sub(r"(?m)^# (?=\w+ = |\[)", "", TEXT)), tmp_path)
    assert config.auxiliary and config.security.secret_key and config.transducers[0].tip_mass_kg


def test_every_key_is_in_the_manual_and_in_the_commented_file():
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    for _, key in every_key():
        assert f"`{key}`" in manual
        assert f"{key} = " in TEXT
