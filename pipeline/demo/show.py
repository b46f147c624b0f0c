"""Runs the demo from start to finish."""

import itertools
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import click
import msgspec

from pipeline.demo.local import Child, free_ports
from pipeline.demo.programme import EVERY_S, earlier_disturbances, programme
from pipeline.demo.scorecard import Scorecard, describe_background, describe_calibration
from pipeline.demo.station import NOISE_S, Station
from pipeline.events.coincidence import Coincidence
from pipeline.simulate import Injection
from pipeline.simulate.broadcast import Pace

# Beyond the events' own time. With the default number of them, even a failure ends within a minute.
_SPARE_S = 35.0
_PAIRING_S = 10.0
_SEARCH = {"warmup_s": 10}
_BACKGROUND_S = 27.0  # of disturbances, between the warm-up and the events that are shown
_LEIDEN = {"name": "M1", "latitude_deg": 52.17, "longitude_deg": 4.46, "elevation_m": 0.0}
_ONE = """A simulated sphere, S1, with six noisy transducers. Like a real one, it differs
from its design, and its electronics have unknown phases, delays and cross-talk.
"""
_TWO = """S1 is in São Paulo. A second sphere, M1 in Leiden, is already calibrated. The
delay between them tells a source from its antipode.
"""
_LEGEND = """
± is the radius that should hold the truth nine times in ten. A sphere hears
opposite directions alike, so the end nearer the truth is shown. The last
column is the time from the event to this consumer. The waves are marked as
test signals, so they stay out of the background: the earlier events against
which each is ranked. A rate beyond so short a background is an extrapolation."""


class _StoppedError(Exception):
    """By the user."""


class _FailedError(Exception):
    pass


def run_demo(events: int | None, network: bool, seed: int, stop: threading.Event) -> int:
    """Returns the exit status. With no number of `events`, it goes on until `stop` is set."""
    card = Scorecard()
    try:
        with (
            tempfile.TemporaryDirectory(prefix="spherewatch-demo-") as folder,
            ExitStack() as resources,
        ):
            _Show(Path(folder), network, stop, resources).run(events, seed, card)
    except _StoppedError:
        click.echo("\nStopped.")
    except _FailedError as error:
        click.echo(f"\nspherewatch: the demo failed: {error}", err=True)
        return 1
    if card.events:
        click.echo("\n" + card.summary())
    if events and not card.failures and not stop.is_set():
        click.echo("\nTo look at the control room at leisure:  spherewatch demo --keep-running")
        click.echo("To do this with an antenna of your own:  see docs/tutorial.md")
    return 1 if card.failures else 0


class _Show:
    def __init__(
        self, folder: Path, network: bool, stop: threading.Event, resources: ExitStack
    ) -> None:
        self._stop = stop
        self._deadline = time.monotonic() + _SPARE_S
        ports = free_ports(8)
        self._stations = [Station(folder / "first", ports[:4], resources, search=_SEARCH)]
        if network:
            self._stations.append(
                Station(folder / "second", ports[4:], resources, search=_SEARCH, antenna=_LEIDEN)
            )
        self._children = [station.service for station in self._stations]
        if network:
            out = folder / "coincidences.jsonl"
            out.touch()
            pairing = Child(
                folder / "coincide.log", "coincide", *(s.path for s in self._stations), "--out", out
            )
            self._children.append(resources.enter_context(closing(pairing)))
            self._coincidences = resources.enter_context(out.open("rb"))
            self._unread = b""
            self._records: deque[Coincidence] = deque(maxlen=100)

    def run(self, events: int | None, seed: int, card: Scorecard) -> None:
        stations = self._stations
        click.echo(_ONE + _TWO if len(stations) > 1 else _ONE)
        self._wait(
            lambda: all(s.feeding.done() and s.status for s in stations), "the service to start"
        )
        for station in stations:
            address = click.style(f"http://{station.config.output.http}/", bold=True)
            click.echo(f"Control room of {station.name}: {address}")
        self._calibrate(seed)
        self._learn_and_go_live(events, seed)
        click.echo("\nObserving live." + ("" if events else " Ctrl-C ends the demo."))
        click.echo(_LEGEND)
        for _ in range(events) if events else itertools.count():
            self._deadline = self._deadline + EVERY_S if events else time.monotonic() + _SPARE_S
            self._next_event(card)

    def _calibrate(self, seed: int) -> None:
        first = self._stations[0]
        click.echo(f"\nCalibrating {first.name} from {NOISE_S} s of its own noise...")
        fit = first.build_and_calibrate(seed)
        self._wait(fit.done, "the calibration")
        click.echo(describe_calibration(fit.result()))
        name = first.take_up(fit.result())
        self._wait(
            lambda: first.status and first.status.calibration == name,
            "the service to take up the calibration",
        )

    def _learn_and_go_live(self, events: int | None, seed: int) -> None:
        """Starts the streams, and returns when the part that is hurried has been searched."""
        first, *others = self._stations
        search = first.config.search
        disturbed_s = search.warmup_s + 2
        hurry_s = disturbed_s + _BACKGROUND_S
        pace = Pace(1, hurry_s)

        def shown() -> Iterator[Injection]:
            return itertools.islice(programme(hurry_s + 2, search.band_hz, seed), events)

        earlier = list(earlier_disturbances(disturbed_s, hurry_s).injections(search.band_hz, seed))
        first.play(itertools.chain(earlier, shown()), 2 * seed, pace)
        for station in others:
            waves = (injection for injection in shown() if injection.cause == "wave")
            station.play(waves, 2 * seed + 1, pace)

        click.echo(f"Hurrying through {hurry_s:g} s of data, to learn its noise and its habits...")
        found = []
        for _ in earlier:
            self._wait(lambda: first.settled, "the warm-up")
            _, heard, _ = first.take()
            if heard:
                found.append(heard.candidate)
        click.echo(describe_background(found))
        self._wait(
            lambda: all(s.status and s.status.state == "observing" for s in self._stations),
            "the warm-up",
        )

    def _next_event(self, card: Scorecard) -> None:
        first = self._stations[0]
        self._wait(lambda: first.settled, "a candidate")
        hearing = self._stations if first.truths[0].cause == "wave" else [first]
        self._wait(lambda: all(station.settled for station in hearing), "a candidate")
        results = {station.name: station.take() for station in hearing}
        for name, (_, _, strays) in results.items():
            for heard in strays:
                card.stray(name, heard)
        truth = results[first.name][0]
        card.injected(truth)
        for name, (local_truth, match, _) in results.items():
            card.found(name, local_truth, match)
        ids = {match.candidate.id for _, match, _ in results.values() if match}
        if len(ids) > 1:
            card.coincidence(truth, self._coincidence(ids))

    def _coincidence(self, ids: set[str]) -> Coincidence | None:
        found: list[Coincidence] = []
        give_up = time.monotonic() + _PAIRING_S

        def arrived() -> bool:
            *lines, self._unread = (self._unread + self._coincidences.read()).split(b"\n")
            self._records.extend(msgspec.json.decode(line, type=Coincidence) for line in lines)
            found.extend(record for record in self._records if set(record.ids) == ids)
            return bool(found) or time.monotonic() > give_up

        self._wait(arrived, "a coincidence")
        return found[0] if found else None

    def _wait(self, done: Callable[[], object], what: str) -> None:
        while not done():
            if self._stop.is_set():
                raise _StoppedError
            for child in self._children:
                if (status := child.process.poll()) is not None:
                    raise _FailedError(
                        f"`{child.name}` ended with status {status}\n{child.last_words()}"
                    )
            if time.monotonic() > self._deadline:
                raise _FailedError(f"waited too long for {what}\n{self._children[0].last_words()}")
            for station in self._stations:
                if station.feeding.done():
                    station.feeding.result()  # raises what the simulator raised
                station.listen(0.005)
