"""From a trigger to a fitted event: its waveform, its cause and its direction."""
