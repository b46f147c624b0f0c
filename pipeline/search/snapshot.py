"""How the search stands at one moment, as a value that any thread may read."""

from dataclasses import dataclass

from pipeline.events.records import Record
from pipeline.search.filters.model import Model
from pipeline.search.noise.following import Antenna
from pipeline.search.noise.resonances import Spectra
from pipeline.search.provenance import Calibration
from pipeline.search.stage import TriggerStage
from pipeline.search.trigger.state import State

# Below this share of the SNR, a seventh of the volume is lost.
_SHORT_OF_THE_LIMIT = 0.95


@dataclass(frozen=True)
class Snapshot:
    state: State
    model: Model | None
    scale: float
    """The variance of the noise, whitened by that model."""
    snr_share: float | None
    spectra: Spectra | None
    antenna: Antenna
    calibration: Calibration
    active: list[int]
    faults: list[str]
    missing: list[str]
    end_ns: int | None
    live_s: float
    simulated: bool

    @classmethod
    def of(cls, stage: TriggerStage) -> "Snapshot":
        generator = stage.generator
        return cls(
            state=stage.state,
            model=generator.model,
            scale=generator.scale,
            snr_share=generator.fit.snr_share if generator.fit else None,
            spectra=generator.spectra,
            antenna=generator.antenna,
            calibration=stage.calibration,
            active=stage.active,
            faults=stage.faults,
            missing=stage.missing,
            end_ns=stage.timeline.end_ns,
            live_s=stage.live.searched_ns / 1e9,
            simulated=stage.simulated,
        )

    @property
    def _active_names(self) -> list[str]:
        return [self.antenna.setup.channels[channel] for channel in self.active]

    @property
    def noise_floor(self) -> dict[str, float]:
        """`Model.noise_floor`, by channel."""
        if self.model is None:
            return {}
        floors = self.model.noise_floor(self.scale).tolist()
        return dict(zip(self._active_names, floors, strict=True))

    @property
    def shortfall(self) -> str:
        """In words, if the search is short of what its own noise allows."""
        if self.model is None or self.snr_share is None or self.snr_share >= _SHORT_OF_THE_LIMIT:
            return ""
        seconds = self.model.whitening.samples / self.model.baseband.rate_hz
        cause = f"its noise model rests on {seconds:.0f} s of data"
        if self.model.unwhitened > 1:
            cause = "its noise model cannot whiten this noise"
        elif self.model.whitening.resonators:
            cause += ", and the sensitive band is narrow"
        return (
            f"the search gets about {self.snr_share:.0%} of the SNR that this noise allows: {cause}"
        )

    def sensitivity_record(self) -> Record:
        """Empty lists while there is no model, and so no sensitivity to claim."""
        if self.model is None:
            return {"frequency_hz": [], "strain": []}
        strain = self.model.sensitivity(self.scale)
        return {"frequency_hz": self.model.band.frequency_hz.tolist(), "strain": strain.tolist()}

    def spectra_record(self) -> Record:
        spectra = self.spectra
        if spectra is None:
            return {}
        return {
            "frequency_hz": spectra.frequency_hz.tolist(),
            "channels": dict(zip(self._active_names, spectra.density.T.tolist(), strict=True)),
            "resonances_hz": spectra.resonances_hz.tolist(),
        }
