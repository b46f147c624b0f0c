"""One run of the simulator, to a recording or to a socket."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from threading import Event
from typing import BinaryIO

import structlog
from msgspec.structs import replace
from tqdm import tqdm

from pipeline.config.addresses import endpoint_is_local
from pipeline.config.schema import Config, config_text, load_config
from pipeline.errors import InputError
from pipeline.files.replacing import refuse_overwriting, replacing
from pipeline.formats.frames import MAX_FRAME_BYTES
from pipeline.physics.gpstime import NS
from pipeline.simulate.broadcast import Broadcast, Pace, broadcasting
from pipeline.simulate.injection import Cause, Shape
from pipeline.simulate.population import MIN_INTERVAL_S, Population
from pipeline.simulate.scenario import AsBuilt, ImperfectReadout, Scenario, load_scenario
from pipeline.simulate.simulator import DEFAULT_START_GPS_NS, sample_type
from pipeline.simulate.truth_log import TruthLog
from pipeline.transport.keys import load_allowed, load_pair
from pipeline.transport.sockets import ServerKeys

# From the end of the warm-up to the first injection, which then falls between samples.
_SETTLING_S = 3.01
_HEADER_BYTES = 1 << 14


@dataclass(frozen=True)
class Job:
    """The options of `spherewatch simulate`."""

    path: Path
    scenario: Path | None
    out: Path | None
    seconds: float | None
    seed: int
    start_gps: float | None
    every: float | None
    snr: float
    cause: tuple[Cause, ...]
    shape: tuple[Shape, ...]
    as_built: int | None
    truth: Path | None
    blows: Path | None
    built: Path | None
    frame_samples: int | None
    dtype: str | None
    speed: float
    hurry: bool
    wait: bool
    endpoint: str | None
    secret_key: Path | None
    allowed_clients: Path | None
    allow_unencrypted_network: bool
    imperfect_readout: int | None = None
    mark_injections: bool = False
    stamp_error: float | None = None
    crystal_ppm: float | None = None


def run(job: Job, stop: Event) -> None:
    design = load_config(job.path)
    scenario, sources = load_scenario(job.scenario) if job.scenario else (Scenario(), [])
    scenario = _with_options(scenario, job, design)
    _check_call(job, [job.path, *sources, *filter(None, [job.secret_key])])
    try:  # a rehearsal, so that a mistake is refused before any file or socket is opened
        rehearsal = scenario.simulator(design, job.seed, DEFAULT_START_GPS_NS, lambda truth: None)
        next(rehearsal.frames(1, 1, job.dtype), None)
    except InputError as error:
        raise InputError(f"{job.scenario or job.path}: {error}") from None
    with ExitStack() as stack:
        sender = None if job.out else stack.enter_context(_sender(job, design, stop))
        recording = stack.enter_context(replacing(job.out)) if job.out else None
        blows = stack.enter_context(replacing(job.blows)) if job.blows else None
        if job.built:
            with replacing(job.built) as file:
                file.write(config_text(rehearsal.config, job.built.parent).encode())
        # Live, the truth is there to be read while the stream runs.
        lines = (
            stack.enter_context(job.truth.open("wb") if sender else replacing(job.truth))
            if job.truth
            else None
        )
        truths = TruthLog(lines, blows)
        log = structlog.get_logger()
        if sender:
            log.info(
                "publishing",
                endpoint=job.endpoint or design.input.endpoint,
                encrypted=bool(job.secret_key),
            )
            if job.wait or job.hurry:
                sender.wait_for_subscriber()
        hurry_s = design.search.warmup_s + _SETTLING_S / 2 if job.hurry else 0.0
        pace = Pace(job.speed, hurry_s)
        simulator = scenario.simulator(design, job.seed, _start_gps_ns(job, pace), truths.expect)
        timed = simulator.timed_frames(
            job.seconds or math.inf, _frame_samples(job, design), job.dtype
        )
        if sender:
            sent = sender.play(timed, pace)
        elif recording:
            sent = _record(timed, recording, job, stop)
        count = 0
        stream_s = 0.0
        for stream_s in sent:
            for truth in truths.reach(simulator.start_gps_ns + round(stream_s * NS)):
                count += 1
                if sender:
                    log.info(
                        "injected", cause=truth.cause, gps_ns=truth.gps_ns, snr=round(truth.snr, 1)
                    )
    log.info(
        "stopped" if stop.is_set() else "finished", seconds=round(stream_s, 3), injections=count
    )


def _with_options(scenario: Scenario, job: Job, design: Config) -> Scenario:
    scenario = _with_steady_injections(scenario, job, design)
    if job.as_built is not None:
        scenario = replace(
            scenario, as_built=replace(scenario.as_built or AsBuilt(), seed=job.as_built)
        )
    if job.imperfect_readout is not None:
        readout = replace(
            scenario.imperfect_readout or ImperfectReadout(), seed=job.imperfect_readout
        )
        scenario = replace(scenario, imperfect_readout=readout)
    if job.stamp_error is not None:
        scenario = replace(scenario, clock=replace(scenario.clock, stamp_error_s=job.stamp_error))
    if job.crystal_ppm is not None:
        scenario = replace(scenario, clock=replace(scenario.clock, crystal_ppm=job.crystal_ppm))
    if job.mark_injections:
        scenario = replace(
            scenario,
            injections=tuple(
                replace(injection, marked=True) if injection.cause == "wave" else injection
                for injection in scenario.injections
            ),
            populations=tuple(replace(many, marked=True) for many in scenario.populations),
        )
    return scenario


def _with_steady_injections(scenario: Scenario, job: Job, design: Config) -> Scenario:
    every_s = (0.0 if job.scenario else 5.0) if job.every is None else job.every
    if 0 < every_s < MIN_INTERVAL_S:
        raise InputError(f"--every: expected 0, or at least {MIN_INTERVAL_S:g} s")
    if not every_s:
        return scenario
    start_s = design.search.warmup_s + _SETTLING_S
    steady = Population(
        start_s=start_s, every_s=every_s, causes=job.cause, shapes=job.shape, snr=job.snr
    )
    return replace(scenario, populations=(*scenario.populations, steady))


def _check_call(job: Job, inputs: list[Path]) -> None:
    if job.out and job.seconds is None:
        raise InputError("--out: a recording needs --seconds")
    if job.out and (
        job.speed != 1
        or job.hurry
        or job.wait
        or job.endpoint
        or job.secret_key
        or job.allowed_clients
    ):
        raise InputError(
            "--out: publishes nothing, so it takes no --speed, --hurry, --wait, --endpoint or keys"
        )
    outputs = [path for path in (job.out, job.truth, job.blows, job.built) if path]
    refuse_overwriting(outputs, inputs)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("--out, --truth, --blows and --built must each have a file of their own")


def _scan_bytes(job: Job, config: Config) -> int:
    """Of one sample of every row."""
    return len(config.rows) * sample_type(config, job.dtype).itemsize


def _frame_samples(job: Job, config: Config) -> int:
    most = (MAX_FRAME_BYTES - _HEADER_BYTES) // _scan_bytes(job, config)
    if job.frame_samples and job.frame_samples > most:
        raise InputError(
            f"--frame-samples: at most {most} fit in a frame of {MAX_FRAME_BYTES >> 20} MiB"
        )
    return job.frame_samples or min(
        most, math.ceil(config.input.sample_rate_hz / (4 if job.out else 64))
    )


def _start_gps_ns(job: Job, pace: Pace) -> int:
    if job.start_gps is not None:
        return round(Decimal(repr(job.start_gps)) * NS)
    return DEFAULT_START_GPS_NS if job.out else pace.start_gps_ns


def _sender(job: Job, config: Config, stop: Event) -> AbstractContextManager[Broadcast]:
    endpoint, place = (
        (job.endpoint, "--endpoint") if job.endpoint else (config.input.endpoint, "input.endpoint")
    )
    keys = None
    if job.secret_key and job.allowed_clients:
        keys = ServerKeys(*load_pair(job.secret_key), load_allowed(job.allowed_clients))
    elif job.secret_key or job.allowed_clients:
        raise InputError("--secret-key and --allowed-clients go together")
    elif config.security.input_server_key and not job.endpoint:
        raise InputError(
            "security.input_server_key: the service expects encryption; give --secret-key and"
            " --allowed-clients"
        )
    if not (endpoint_is_local(endpoint, place) or keys or job.allow_unencrypted_network):
        raise InputError(
            f"{place}: {endpoint} is beyond loopback; give --secret-key and --allowed-clients, "
            "or --allow-unencrypted-network"
        )
    frame_bytes = _frame_samples(job, config) * _scan_bytes(job, config)
    return broadcasting(endpoint, place, config.antenna.name, stop, frame_bytes, keys)


def _record(
    timed: Iterator[tuple[float, list[bytes]]], file: BinaryIO, job: Job, stop: Event
) -> Iterator[float]:
    with tqdm(total=job.seconds, unit="s", unit_scale=True, disable=None, leave=False) as progress:
        for stream_s, messages in timed:
            if stop.is_set():
                return
            file.writelines(messages)
            progress.update(min(stream_s, progress.total) - progress.n)
            yield stream_s
