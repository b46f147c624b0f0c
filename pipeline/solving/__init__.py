"""The tables that `spherewatch solve` reads and writes."""
