"""Scenario files: the noise, the antenna's imperfections, and everything that happens to it."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.files.table import read_table
from pipeline.files.toml_file import convert, load_toml, resolve
from pipeline.simulate.circumstances import Condition
from pipeline.simulate.faults import HostClock
from pipeline.simulate.imperfections import as_built, uneven_noise, with_imperfect_readout
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.noise import Noise, white_factor
from pipeline.simulate.population import Population
from pipeline.simulate.simulator import Simulator

_WAVEFORM_COLUMNS = {"h_plus": ["hp"], "h_cross": ["hx", "hc"], "breathing": ["hb"]}


class AsBuilt(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    spread: Annotated[float, msgspec.Meta(ge=0, le=10)] = 1.0
    noise_ratio: Annotated[float, msgspec.Meta(ge=1, le=1e6)] = 10.0
    """Of the worst channel's white noise to the best one's."""


class ImperfectReadout(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    spread: Annotated[float, msgspec.Meta(ge=0, le=10)] = 1.0


class Scenario(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    noise: Noise = Noise()
    as_built: AsBuilt | None = None
    injections: tuple[Injection, ...] = ()
    populations: tuple[Population, ...] = ()
    conditions: tuple[Condition, ...] = ()
    imperfect_readout: ImperfectReadout | None = None
    clock: HostClock = HostClock()

    def simulator(
        self, design: Config, seed: int, start_gps_ns: int, on_injection: Callable[[Truth], object]
    ) -> Simulator:
        """`on_injection` gets the truth of each injection before the stream reaches it."""
        config = design
        noise = self.noise
        white_factor(noise, design)  # checked as it was written, before it is made uneven
        if built := self.as_built:
            config = as_built(design, built.seed, built.spread) if design.sphere else design
            noise = uneven_noise(noise, len(design.input.channels), built.seed, built.noise_ratio)
        if readout := self.imperfect_readout:
            config = with_imperfect_readout(config, readout.seed, readout.spread)
        simulator = Simulator(config, seed, noise, start_gps_ns, self.conditions, self.clock)
        place = ""
        try:
            for index, injection in enumerate(self.injections):
                place = f"injections[{index}]"
                on_injection(simulator.inject(injection))
            for index, population in enumerate(self.populations):
                place = f"populations[{index}]"
                simulator.schedule(population, on_injection)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return simulator


def load_scenario(path: Path | str) -> tuple[Scenario, list[Path]]:
    """The scenario, and every file that it was read from."""
    sources = [Path(path)]

    def parse(document: dict[str, Any], folder: Path) -> Scenario:
        scenario = convert(document, Scenario)
        injections = list(scenario.injections)
        for index, injection in enumerate(injections):
            if isinstance(injection.waveform, str):
                sources.append(
                    Path(resolve(folder, injection.waveform, f"injections[{index}].waveform"))
                )
                rows = _read_waveform(sources[-1], injection.cause)
                injections[index] = replace(injection, waveform=rows)
        return replace(scenario, injections=tuple(injections))

    return load_toml(path, parse), sources


def _read_waveform(path: Path, cause: str) -> list[Any]:
    if cause == "glitch":
        return [read_table(path, ["value"], [], {}).floats("value")]
    table = read_table(path, ["h_plus", "h_cross"], ["breathing"], _WAVEFORM_COLUMNS)
    return [table.floats(name) for name in _WAVEFORM_COLUMNS if name in table]
