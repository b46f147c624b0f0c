"""Events made up for the ranking, without data or a fit."""

from msgspec.structs import replace
from searching import START_NS, antenna

from pipeline.events.candidate import Candidate
from pipeline.search.localize.event import Event
from pipeline.search.localize.profile import typical_wave
from pipeline.search.setup import search_setup

SETUP = search_setup(antenna())
SPREAD_HZ = 60.0
DAY_S = 86400.0


def event(live_s, snr, kind="wave", witnessed=False, simulated=False, injection=False, **ratios):
    """An elliptical burst, unless `ratios` give it the log evidence of other families."""
    gps_ns = START_NS + round(live_s * 1e9)
    profile = typical_wave(snr)
    profile = replace(profile, log_ratios=profile.log_ratios | ratios, witnessed=witnessed)
    place = {"ra_deg": 0, "dec_deg": 0, "error90_deg": 10}
    candidate = Candidate(antenna="S1", id="", gps_ns=gps_ns, kind=kind, snr=snr, far_hz=0, **place)
    return Event(gps_ns, live_s, kind, snr, SPREAD_HZ, candidate, profile, simulated, injection)


def probe(ranker, live_s, snr, **options):
    """The candidate that such an event would be. The ranker learns nothing from it."""
    return ranker.rank(event(live_s, snr, injection=True, **options))
