"""Data and results in files: frames, recordings, other programs' files, lists and tables."""
