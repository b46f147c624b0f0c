"""Compiled kernels beside their Python references."""

import copy
import os

import numpy as np
import pytest

from pipeline.kernels import KERNELS

# Of a result's greatest value. Whitening cancels up to 300 times the noise that it leaves, and the
# fit's matrices have condition numbers of up to 10⁹.
SINGLE_TOLERANCE = 3e-4
DOUBLE_TOLERANCE = 1e-6


def twins_of(function):
    """The kernel that a module offers under this function. Only CI is sure to have a compiler."""
    [found] = [each for each in KERNELS.values() if function in each]
    if found.compiled is None and not os.environ.get("CI"):
        pytest.skip("the kernels are not compiled; see deploy/compile_kernels.py")
    return found


def both_give(function, *arguments):
    """The compiled kernel's results, once they and what it changed are known to agree."""
    reference, compiled = twins_of(function)
    copies = copy.deepcopy(arguments)
    with np.errstate(all="ignore"):
        expected = reference(*copies)
    results = compiled(*arguments)
    wanted = [*_each(expected), *copies]
    given = [*_each(results), *arguments]
    single = any(np.asarray(each).dtype in (np.float32, np.complex64) for each in wanted)
    for number, (ours, theirs) in enumerate(zip(given, wanted, strict=True)):
        where = f"{reference.__name__}, value {number}"
        _assert_alike(ours, theirs, SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE, where)
    return results


def _each(results):
    if results is None:
        return ()
    return results if isinstance(results, tuple) else (results,)


def _assert_alike(given, wanted, tolerance, where):
    given = np.asarray(given)
    wanted = np.asarray(wanted)
    assert (given.dtype, given.shape) == (wanted.dtype, wanted.shape), where
    if wanted.dtype.kind not in "fc":
        np.testing.assert_array_equal(given, wanted, err_msg=where)
        return
    finite = np.isfinite(wanted)
    np.testing.assert_array_equal(np.isfinite(given), finite, err_msg=where)
    allowed = tolerance * np.abs(wanted[finite]).max(initial=0)
    assert np.abs(given[finite] - wanted[finite]).max(initial=0) <= allowed, where
