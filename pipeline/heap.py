"""How the C library and the garbage collector treat a long run's memory."""

import ctypes
import gc

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 192 << 10  # above anything that a real-time pass or a trigger allocates
_LARGEST_THRESHOLD_BYTES = 32 << 20  # that glibc accepts


def keep_large_arrays_apart() -> None:
    """For the service. On the heap, the holes that each noise fit leaves add up to megabytes."""
    _set_thresholds(_LARGE_BYTES, 8 * _LARGE_BYTES)


def reuse_large_arrays() -> None:
    """For recorded data, whose search would spend up to a fifth of its time on fresh pages."""
    _set_thresholds(_LARGEST_THRESHOLD_BYTES, 2 * _LARGEST_THRESHOLD_BYTES)


def _set_thresholds(mapped_bytes: int, spare_bytes: int) -> None:
    """From what size glibc maps an array by itself, and how much it may keep for later ones."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, mapped_bytes)
        mallopt(_M_TRIM_THRESHOLD, spare_bytes)  # fixing the one stops the other from adapting


def give_back_holes() -> None:
    """glibc returns only the top of a heap by itself. A fit's small arrays leave holes below it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def exempt_from_collection() -> None:
    """All that exists by now. Looking through the modules would stop every thread for 15 ms."""
    gc.freeze()
