"""The whole chain: simulated antennas, the real service, and a consumer that knows the truth."""
