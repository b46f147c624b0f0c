"""The page in headless Chromium, in front of the installed service."""

import io
import json
import re
import signal

import h5py
import pytest
from antenna_service import AntennaService, patched
from astropy.io import fits
from browsing import Tab, chromium
from playwright.sync_api import expect

from pipeline.simulate import BadChannel

MARKUP = "</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def shows(service, locator, text):
    """Frames flow, as they would on a shift, until the page says this by itself."""
    service.until(
        lambda: any(text in words for words in locator.all_text_contents()),
        repr(text),
        playing=True,
    )


@pytest.mark.system
def test_an_injected_burst_appears_and_is_opened(browser, tmp_path):
    with AntennaService(tmp_path, command=patched()) as service:
        tab = Tab(browser, service.url)
        expect(tab("#state")).to_have_text("No data")
        expect(tab("#reason")).to_have_text("no frame has come yet")
        shows(service, tab("#reason"), "learning the noise")
        service.warm_up()
        truth, candidate = service.hear(snr=30)
        shows(service, tab("#timeline .pick.wave"), f"No. {candidate['seq']}: wave")
        shows(service, tab("#state"), "Observing")

        row = tab(f"#rows tr[data-seq='{candidate['seq']}']")
        expect(row).to_contain_text(f"Wave{candidate['snr']:.1f}")
        expect(tab("#heard")).to_contain_text("Wave")
        expect(tab("#latency b")).to_have_text(re.compile(r"\d m?s"))
        expect(tab("#simulated")).to_be_visible()
        expect(tab("#clock")).to_contain_text("behind the service's clock")
        expect(tab("#sensitivity .curve")).to_be_visible()
        expect(tab("#channels tr")).to_have_text(
            [re.compile(f"T{j}✓ OK0\\.3") for j in range(1, 7)]
        )
        expect(tab("#sky .region")).to_have_count(2)

        row.get_by_role("button").press("Enter")
        expect(tab("#detail-title")).to_contain_text(candidate["id"])
        expect(tab("#series .curve")).to_be_visible()
        expect(tab("#modes .whisker")).to_have_count(10)
        expect(tab("#eigenvalues .solid")).to_have_count(3)
        expect(tab("#evidence .best th")).to_have_text("Wave")
        name, content = tab.download("#get-json")
        assert (name, json.loads(content)) == (f"{candidate['id']}.json", candidate)
        assert abs(json.loads(content)["gps_ns"] - truth.gps_ns) < 2_000_000
        name, content = tab.download("#get-skymap")
        assert (
            fits.getheader(io.BytesIO(content), 1)["OBJECT"]
            == candidate["id"]
            == name.removesuffix(".fits")
        )
        expect(tab("#envelope .band")).to_have_count(2, timeout=90_000)  # its process is niced
        expect(tab("#plane image")).to_be_visible()
        name, content = tab.download("#get-strain")
        with h5py.File(io.BytesIO(content)) as file:
            assert name == f"{file.attrs['id']}.h5" == f"{candidate['id']}.h5"
            assert file.attrs["snr"] == pytest.approx(candidate["snr"], rel=0.1)
        tab.page.keyboard.press("Escape")
        expect(tab("#detail")).to_be_hidden()
        expect(row.get_by_role("button")).to_be_focused()

        # An outage counts against the duty cycle, although the data's own clock has stopped.
        expect(tab("#state")).to_have_text("No data")
        expect(tab("#duty span")).to_have_text(re.compile(r"\d s dead"))
        expect(tab("#timeline .dead").last).to_be_visible()
        expect(tab("#channels tr").first).to_contain_text("no data")

        # Whatever the service last measured, no sensitivity is shown without an antenna.
        def without_antenna(route):
            changes = {"state": "no_antenna", "reason": "flat", "notice": "check the date"}
            changes |= {"calibration_stale": True, "calibration_reason": "cables exchanged"}
            route.fulfill(json=route.fetch().json() | changes)

        expect(tab("#sensitivity .curve")).to_be_visible()
        tab.page.route("**/api/status*", without_antenna)
        expect(tab("#state-tile.bad")).to_have_text("Antenna not seenflat")
        expect(tab("#notices li")).to_contain_text(["cables exchanged", "check the date"])
        expect(tab("#best b")).to_have_text("–")
        expect(tab("#sensitivity")).to_have_text("None: the antenna is not seen")
        tab.page.unroute_all(behavior="wait")

        service.stop(signal.SIGKILL)
        expect(tab("#state")).to_have_text("Service lost")
        expect(tab.page).to_have_title(re.compile("^Service lost"))
        service.start()
        expect(tab("#state")).to_have_text("No data")
        expect(row).to_be_visible()
    assert tab.errors == []
    assert all(address.removeprefix("blob:").startswith(service.url) for address in tab.requests)


def test_troubles_are_plain_and_their_names_stay_text(browser, tmp_path):
    channels = [MARKUP, *(f"T{j}" for j in range(2, 7))]
    code = """
import pipeline.search.localize.fitter as fitter, pipeline.journal.journal as journal
def fail(*_): raise OSError("no space <b>left</b>")
journal.Journal._write, fitter.MisfitMonitor.too_high = fail, True"""
    with AntennaService(
        tmp_path,
        command=patched(code),
        conditions=[BadChannel(fault="nan", channel=MARKUP)],
        antenna={"name": "<i>S1"},
        input={"channels": channels},
    ) as service:
        service.play(3)
        service.warm_up()
        _, candidate = service.hear(snr=30)
        tab = Tab(browser, f"{service.url}/#seq={candidate['seq']}")
        shows(service, tab("#channels tr"), f"{MARKUP}✕ not finite")
        expect(tab("#antenna")).to_have_text("<i>S1")
        expect(tab("#notices li")).to_contain_text(
            ["no space <b>left</b>", "Calibration stale", f"{MARKUP} left out"]
        )
        assert service.metric("calibration_stale") == 1
        assert service.metric("unstored_candidates") == len(service.candidates)
        expect(tab("#facts")).to_contain_text(f"without {MARKUP}")
        expect(tab("#rows .flagged").first).to_have_text("⚑")
        assert tab("img, i, #notices li b:nth-child(2)").count() == 0
    assert tab.errors == []
