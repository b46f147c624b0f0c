"""The questions that the data are taken for. docs/analysis.md is the guide.

`measure_efficiency`: what would we have seen? `follow_up`: did we hear that? `reconstruct`: what
did it look like? `pipeline.analysis.plots.plot` draws the result of any of them.
"""

from pipeline.analysis.efficiency import Efficiency, measure_efficiency
from pipeline.analysis.followup import Followup, follow_up
from pipeline.analysis.notices import Target, read_notice
from pipeline.analysis.reconstruction import Reconstruction, reconstruct, reconstruct_stored
from pipeline.analysis.region import SkyRegion
from pipeline.analysis.strain_files import write_reconstruction
from pipeline.analysis.waveform_table import WaveformTable, read_waveform
from pipeline.analysis.waves import Wave
from pipeline.archive.workers import Split

__all__ = [
    "Efficiency",
    "Followup",
    "Reconstruction",
    "SkyRegion",
    "Split",
    "Target",
    "Wave",
    "WaveformTable",
    "follow_up",
    "measure_efficiency",
    "read_notice",
    "read_waveform",
    "reconstruct",
    "reconstruct_stored",
    "write_reconstruction",
]
