"""The manual's examples work as they are written, and its links lead somewhere."""

import json
import re
import shutil

import click
import gwframe
import numpy as np
import pytest
from manual_reader import ROOT, Reader, examples
from running import free_ports
from scipy.io import wavfile
from sites import read_list

from pipeline import spherical_amplitudes
from pipeline.commands.main import cli
from pipeline.physics.sky import sky_vector
from pipeline.presets import preset
from pipeline.simulate import Simulator

PAGES = sorted(
    str(path.relative_to(ROOT)) for pattern in ("*.md", "docs/*.md") for path in ROOT.glob(pattern)
)
TUTORIAL = "docs/tutorial.md"
AFTER_THE_TUTORIAL = ["docs/calibration.md", "docs/analysis.md"]
IN_AN_EMPTY_FOLDER = ["README.md", "docs/api.md", "docs/configuration.md", "docs/simulator.md"]
AT_A_WORKING_SITE = [
    "docs/files.md",
    "docs/network.md",
    "docs/operation.md",
    "docs/page.md",
    "docs/ranking.md",
]
ON_TABLES = "docs/paper.md"

# Examples that go on until they are interrupted, and what each must have printed by then.
ENDLESS = {
    r"spherewatch run ": "started",
    r"spherewatch simulate .*--hurry": "publishing",
    r"spherewatch listen (?!.*--count)": "S1-",
    r"spherewatch coincide a.toml": "S1-.* M1-",
    r"from pipeline.network.client ": "S1-",
}
# Examples that are not run, and why. Their options are still checked.
LEFT_OUT = {
    r"make |pip |\S*python -m benchmarks": "It installs, tests or measures the project.",
    r"python3 -m venv|useradd|install |cp deploy|systemctl|docker ": "It needs root.",
    r"spherewatch .*HOST:": "It names another machine.",
    r"spherewatch record ": "It takes an hour. tests/service runs a shorter one.",
    r"spherewatch .*blows.csv": "Two dozen blows are slow to fit. tests/calibration fits fewer.",
    r"from gwpy": "It is slow to import. tests/analysis and tests/network read such files with it.",
    r"spherewatch replay .*--split": "Starting Dask is slow. tests/archive does it.",
    r"(?s).*digitizer\(\)": "It needs a digitizer. tests/formats/test_sender.py gives it one.",
}
if not shutil.which("curl"):
    LEFT_OUT["curl "] = "It is not installed here."


def matching(table, example):
    return next((value for start, value in table.items() if re.match(start, example.text)), None)


def to_run(page):
    return [example for example in examples(page) if not matching(LEFT_OUT, example)]


def follow(reader, page, done=()):
    """Types the page's examples in turn, but for those `done`. Returns all that they printed."""
    printed = ""
    for example in to_run(page):
        if example.text.startswith("spherewatch restore "):
            reader.stop_background()  # as its page says
        if example not in done:
            printed += reader.type(example, matching(ENDLESS, example))
    return printed


@pytest.mark.timeout(600)
@pytest.mark.system
def test_the_tutorial_gives_the_results_that_it_describes(tmp_path):
    with Reader(tmp_path) as reader:
        printed = follow(reader, TUTORIAL)
        for page in AFTER_THE_TUTORIAL:
            follow(reader, page, done=to_run(TUTORIAL))

    assert printed.count("calibration is stale") == 1
    assert "the resonances in the noise" in (tmp_path / "first.html").read_text()
    for candidate in read_list(tmp_path / "first.jsonl"):
        assert candidate["flags"] == ["calibration_stale"] and candidate["error90_deg"] > 80
    assert 0.3 < float(re.search(r"directions by (\S+) deg", printed)[1]) < 0.8

    candidates = read_list(tmp_path / "night.jsonl")
    assert all(candidate["simulated"] and not candidate["flags"] for candidate in candidates)
    assert {"spike", "blow"} <= {candidate["cause"] for candidate in candidates}
    waves = [candidate for candidate in candidates if candidate["kind"] == "wave"]
    wave, *creaks = sorted(waves, key=lambda candidate: candidate["far_hz"])
    assert wave["gps_ns"] / 1e9 == pytest.approx(1400000100, abs=0.05)
    assert creaks
    for creak in creaks:
        assert creak["snr"] > wave["snr"] and creak["far_hz"] > 10 * wave["far_hz"]
    cosine = abs(sky_vector(wave["ra_deg"], wave["dec_deg"]) @ sky_vector(120, -30))
    assert np.degrees(np.arccos(cosine)) < 2 * wave["error90_deg"]  # 4.3 standard deviations

    heard_live = re.findall(r"^#\d .*(S1-[\d.]+)", printed, re.MULTILINE)
    assert heard_live[:3] == [candidate["id"] for candidate in candidates[:3]]

    efficiency = json.loads((tmp_path / "efficiency.json").read_text())
    assert efficiency["hrss50"]["value"] == pytest.approx(1e-20, rel=0.5, abs=0)
    followup = json.loads((tmp_path / "followup.json").read_text())
    assert followup["p_value"] == 1 / (len(followup["background"]) + 1) < 0.015
    assert followup["loudest"]["snr"] == pytest.approx(20, abs=4)
    assert followup["upper_limit"]["hrss"]


@pytest.mark.parametrize("page", IN_AN_EMPTY_FOLDER)
@pytest.mark.system
def test_a_page_works_in_an_empty_folder(page, tmp_path):
    with Reader(tmp_path) as reader:
        assert follow(reader, page)


def test_the_papers_page_works_on_tables_of_amplitudes(tmp_path):
    noise = np.random.default_rng(1).normal(0, 5e-23, (8, 6))
    rows = np.append(spherical_amplitudes(3e-21, 4e-21, 0.7, 2.0), 0) + noise
    names = "g1,g2,g3,g4,g5,g0"
    for name, header, table in [
        ("modes.csv", f"{names},gps_s", np.column_stack([rows, 1.4e9 + np.arange(8)])),
        ("samples.csv", names, rows),
        ("noise.csv", names, 5e-23**2 * np.eye(6)),
    ]:
        np.savetxt(tmp_path / name, table, delimiter=",", header=header, comments="")
    with Reader(tmp_path) as reader:
        assert "beta_deg" in follow(reader, ON_TABLES)


TWO_WAVES = "--seconds 10 --every 1 --start-gps 1400000000"


def configure(reader):
    reader.shell("spherewatch init antenna.toml --force")
    reader.shell("sed -i 's/^warmup_s = 30/warmup_s = 5/' antenna.toml")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with a recording, its replay, and the state of a service that has heard it live."""
    folder = tmp_path_factory.mktemp("site")
    with Reader(folder) as reader:
        configure(reader)
        reader.shell(f"spherewatch simulate antenna.toml {TWO_WAVES} --out night.msgpack")
        reader.shell("spherewatch replay antenna.toml night.msgpack --out night.jsonl")
        reader.shell("spherewatch run antenna.toml &")
        reader.shell(f"spherewatch simulate antenna.toml {TWO_WAVES} --wait --speed inf")
        reader.shell("spherewatch listen antenna.toml --count 2")
    return folder


def add_files_of_samples(folder):
    config = preset("tiga")
    rate_hz = round(config.input.sample_rate_hz)
    counts = Simulator(config).read(2 * rate_hz).astype("<i2")
    (folder / "frames").mkdir()
    for second, part in enumerate(np.hsplit(counts, 2)):
        wavfile.write(folder / f"part{second + 1}.wav", rate_hz, part.T)
        part.T.tofile(folder / f"run_{1400000000 + second}.bin")
        frame = gwframe.Frame(1400000000 + second, 1.0, "S1")
        for name, row in zip(config.input.channels, part, strict=True):
            frame.add_channel(name, row.astype(float), rate_hz)
        frame.write(folder / "frames" / f"{second}.gwf")


def add_partners(reader):
    """A second sphere, M1, that has heard the same waves, and a bar that gives only times."""
    folder = reader.folder
    for name, antenna in (("a", "S1"), ("b", "M1")):
        listed = (folder / "night.jsonl").read_text()
        (folder / f"{name}.jsonl").write_text(listed.replace("S1", antenna))
        shutil.copy(folder / "night.segments", folder / f"{name}.segments")
    (folder / "bar.csv").write_text("gps_s\n1400000008.01\n1400000009.01\n")

    config = (folder / "antenna.toml").read_text()
    (folder / "a.toml").write_text(config)
    ports = iter(free_ports(4))
    config = re.sub(r"(?<=127.0.0.1:)\d+", lambda _: str(next(ports)), config)
    (folder / "b.toml").write_text(config.replace("S1", "M1").replace('"state"', '"second"'))
    reader.shell("spherewatch run b.toml &")
    reader.shell(f"spherewatch simulate b.toml {TWO_WAVES} --wait --speed inf")


@pytest.mark.parametrize("page", AT_A_WORKING_SITE)
@pytest.mark.system
def test_a_page_works_at_a_site_that_has_data(page, site, tmp_path):
    shutil.copytree(site, tmp_path, dirs_exist_ok=True)
    with Reader(tmp_path) as reader:
        configure(reader)
        if page == "docs/operation.md":  # it starts the service itself
            evidence = tmp_path / "state" / "evidence"
            shutil.copy(evidence / "0000000001.msgpack", evidence / "0000000042.msgpack")
        else:
            reader.shell("spherewatch run antenna.toml &", until="started")
        if page == "docs/files.md":
            add_files_of_samples(tmp_path)
        if page == "docs/network.md":
            add_partners(reader)
        assert follow(reader, page)


@pytest.mark.parametrize("page", PAGES)
def test_each_example_is_run_or_at_least_has_options_that_exist(page):
    followed = [TUTORIAL, *AFTER_THE_TUTORIAL, *IN_AN_EMPTY_FOLDER, *AT_A_WORKING_SITE, ON_TABLES]
    assert page in followed or not to_run(page)
    for example in examples(page):
        if example.arguments:
            name, *arguments = example.arguments
            command = cli.get_command(click.Context(cli), name)
            command.make_parser(click.Context(command)).parse_args(arguments)


def prose(path):
    return re.sub(r"^```.*?^```", "", path.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(path):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading_and_nothing_is_left_unlinked():
    broken = []
    linked = {ROOT / "README.md"}
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(ROOT / page)):
            name, _, anchor = link.partition("#")
            target = ((ROOT / page).parent / name).resolve() if name else ROOT / page
            linked.add(target)
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page}: {link}")
    assert not broken
    assert not {*(ROOT / page for page in PAGES), *ROOT.glob("docs/images/*")} - linked


def test_the_help_sums_up_each_command_whole_and_explains_each_option():
    context = click.Context(cli)
    summary = cli.get_help(context)
    assert "Others" not in summary and not re.search(r"\w\.\.\.$", summary, re.MULTILINE)
    for name in cli.list_commands(context):
        options = [p for p in cli.get_command(context, name).params if isinstance(p, click.Option)]
        assert not [(name, option.name) for option in options if not option.help]
