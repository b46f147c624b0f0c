"""The probability on the sky of a candidate or a coincidence, and its FITS file."""
