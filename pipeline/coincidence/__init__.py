"""Waves that several antennas heard together, and how often that happens by chance."""
