"""The models and data that the benchmarks run, and their clock."""

import time

import numpy as np

import kalmix as km


def random_model(n, m, seed=0, **changes):
    """Dense and stable, with a dense R."""
    rng = np.random.default_rng(seed)

    def cov(size):
        root = rng.standard_normal((size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    F = rng.standard_normal((n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    arguments = {
        "F": F,
        "H": rng.standard_normal((m, n)),
        "Q": cov(n),
        "R": cov(m),
        "x0": rng.standard_normal(n),
        "P0": cov(n),
    }
    return km.Model(**arguments | changes)


def data(model, steps, series=None, gaps=0.0, holes=0.0):
    """Simulated, with that share of the steps, and of the single components, missing."""
    rng = np.random.default_rng(1)
    z = np.ascontiguousarray(model.simulate(steps, size=series, rng=rng)[1])
    z[rng.random(z.shape[:-1]) < gaps] = np.nan
    z[rng.random(z.shape) < holes] = np.nan
    return z


def best_time(call, seconds=0.3, least=3):
    """The shortest of at least `least` calls that together take about `seconds`."""
    times, end = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)
