"""Keeps the service's resident memory at what it is using."""

import ctypes

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 192 << 10  # above anything that a real-time pass or a trigger allocates


def keep_large_arrays_apart() -> None:
    """glibc would move them onto its heap, where the holes that each noise fit leaves add up to
    megabytes.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 8 * _LARGE_BYTES)  # fixing the one stops the other from adapting


def give_back_holes() -> None:
    """glibc returns only the top of a heap by itself. A fit's small arrays leave holes below it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
