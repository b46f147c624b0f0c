"""Fitting the antenna as built to a recording: of its own noise, or of blows at known places.

`procedure.calibrate` does either, and `report` and `plots` present what it finds.
"""
