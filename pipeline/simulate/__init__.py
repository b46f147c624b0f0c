"""A stand-in for the antenna and its acquisition system.

simulator = Simulator(preset("tiga"), seed=1, conditions=[NoiseChange(start_s=60, factor=2)])
truth = simulator.inject(Injection(time_s=40, snr=20))
samples = simulator.read(16384)  # or: for message in simulator.frames(seconds=90, length=512)
"""

from pipeline.simulate.conditions import BadChannel, Detuning, Line, NoiseChange, NoiseWander
from pipeline.simulate.faults import StreamFault
from pipeline.simulate.imperfections import as_built, detuned, uneven_noise, with_imperfect_readout
from pipeline.simulate.injection import Injection, Truth
from pipeline.simulate.noise import Noise
from pipeline.simulate.population import Population
from pipeline.simulate.simulator import Simulator

__all__ = [
    "BadChannel",
    "Detuning",
    "Injection",
    "Line",
    "Noise",
    "NoiseChange",
    "NoiseWander",
    "Population",
    "Simulator",
    "StreamFault",
    "Truth",
    "as_built",
    "detuned",
    "uneven_noise",
    "with_imperfect_readout",
]
