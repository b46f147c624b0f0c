"""From a configuration to what the search needs of it."""

from pathlib import Path

from pipeline.config.schema import Config
from pipeline.errors import InputError
from pipeline.physics.antenna import Mechanics
from pipeline.search.condition.baseband import Baseband
from pipeline.search.filters.bank import Bank
from pipeline.search.filters.response import Response
from pipeline.search.setup import Setup


def search_setup(config: Config) -> Setup:
    baseband = Baseband(config.input.sample_rate_hz, config.search.band_hz)
    return Setup(
        name=config.antenna.name,
        site=config.antenna.site,
        channels=config.input.channels,
        auxiliary=config.auxiliary,
        settings=config.search,
        baseband=baseband,
        bank=Bank(baseband, config.search),
        response=_response(config, baseband),
        clip_level=config.input.clip_level,
        simulated=config.input.simulated,
    )


def _response(config: Config, baseband: Baseband) -> Response:
    if config.input.response_table is not None:
        from pipeline.formats.response_table import load_response_table

        response = Response.of_table(
            baseband, *load_response_table(Path(config.input.response_table), config)
        )
        if not response.senses_every_mode:
            raise InputError(
                f"{config.input.response_table}: this response does not tell the five modes apart"
            )
        return response
    if config.sphere is not None:
        return Response.of_mechanics(baseband, Mechanics(config.sphere, config.transducers))
    return Response.of_modes(baseband, 6 if config.search.theory == "scalar_tensor" else 5)
