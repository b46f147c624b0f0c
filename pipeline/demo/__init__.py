"""The whole chain on one machine: simulated antennas, the real service, and a consumer that knows
the truth.
"""
