"""The batched eigenvector solution against LAPACK on the same matrices, and against a numerical
fit.
"""

import time
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from pipeline import response_matrix, solve
from pipeline.physics.likelihood import patterns
from pipeline.validation.numerical import fit_many, fit_one

EVENTS = 200_000


def cpu_seconds(work: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeat))


def main() -> None:
    rng = np.random.default_rng(1)
    axes = rng.standard_normal((EVENTS, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    noise = rng.standard_normal((EVENTS, 5))
    waves = 10 * patterns(axes)[..., 0] + noise
    nearly_blows = patterns(axes, "impulse")[..., 0] + noise * 10 ** rng.uniform(
        -16, -4, (EVENTS, 1)
    )
    for name, g in (("waves at SNR 10", waves), ("nearly degenerate", nearly_blows)):
        matrices = response_matrix(g)
        solution = solve(g)
        ours = cpu_seconds(partial(solve, g))
        lapack = cpu_seconds(partial(np.linalg.eigh, matrices))
        size = np.linalg.norm(g, axis=1, keepdims=True)
        values = np.abs(solution.eigenvalues - np.linalg.eigvalsh(matrices)) / size
        left = (
            np.einsum("nij,nj->ni", matrices, solution.axis)
            - solution.eigenvalues[:, 1:2] * solution.axis
        )
        print(
            f"{name}: solve {ours / EVENTS * 1e9:.0f} ns an event, {lapack / ours:.1f} times as"
            f" fast as eigh; worst eigenvalue difference {values.max():.0e}, worst |A n - lambda n|"
            f" {np.abs(left / size).max():.0e}"
        )
    ours = cpu_seconds(partial(solve, waves)) / EVENTS
    for name, seconds in (
        (
            "a grid and SciPy's BFGS for each event",
            cpu_seconds(lambda: [fit_one(g) for g in waves[:200]], 2) / 200,
        ),
        (
            "a numerical search vectorized over events",
            cpu_seconds(partial(fit_many, waves[:2000]), 2) / 2000,
        ),
    ):
        print(
            f"{name}: {seconds * 1e6:.0f} us an event; solve is {seconds / ours:,.0f} times as fast"
        )
    alone = cpu_seconds(lambda: [solve(g) for g in waves[:1000]]) / 1000
    print(f"solve on one event at a time: {alone * 1e6:.0f} us")


if __name__ == "__main__":
    main()
