"""A stand-in for the antenna and its acquisition system.

simulator = Simulator(preset("tiga"), seed=1, conditions=[NoiseChange(start_s=60, factor=2)])
truth = simulator.inject(Injection(time_s=40, snr=20))
samples = simulator.read(16384)  # or: for message in simulator.frames(seconds=90, length=512)
"""

from pipeline.simulate.channel_faults import BadChannel, Dropouts, ExchangedCables, GainChange, Slip
from pipeline.simulate.conditions import (
    Detuning,
    Line,
    Mains,
    NoiseChange,
    NoiseSwing,
    NoiseWander,
    SpuriousResonance,
)
from pipeline.simulate.faults import HostClock, StreamFault
from pipeline.simulate.imperfections import as_built, detuned, uneven_noise, with_imperfect_readout
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.noise import Noise
from pipeline.simulate.population import Population
from pipeline.simulate.simulator import Simulator

__all__ = [
    "BadChannel",
    "Detuning",
    "Dropouts",
    "ExchangedCables",
    "GainChange",
    "HostClock",
    "Injection",
    "Line",
    "Mains",
    "Noise",
    "NoiseChange",
    "NoiseSwing",
    "NoiseWander",
    "Population",
    "Simulator",
    "Slip",
    "SpuriousResonance",
    "StreamFault",
    "Truth",
    "as_built",
    "detuned",
    "uneven_noise",
    "with_imperfect_readout",
]
