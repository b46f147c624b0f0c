"""The size that holds a share of some weighted samples, as an error's radius does."""

import numpy as np

from pipeline.kernels import kernel
from pipeline.physics.arrays import Reals


@kernel
def weighted_quantile(values: Reals, weights: Reals, probability: float) -> float:
    """Each value stands at the middle of its weight, and the quantile is interpolated.

    Raises ValueError unless there are values, and they and the weights are finite. Compiled, it
    selects the two values about the quantile without sorting the rest.
    """
    total = weights.sum()
    if not (len(values) and np.isfinite(total + values.sum())):
        raise ValueError("weighted_quantile: expected finite values and weights")
    order = np.argsort(values)
    within = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(probability * total, within, values[order]))
