"""Times kalmix and its peers over sizes and kinds of model, and draws docs/sweep.png."""

import itertools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import threadpoolctl

import peers
from workloads import best_time, data, random_model

STATES = [*range(1, 19), 20, 21, 24, 25, 32, 33, 47, 48, 49, 64, 65, 96, 128]


def race(model, z, rivals=None):
    """Nanoseconds a step, for kalmix and for the fastest peer."""
    rivals = peers.statsmodels(model, z) if rivals is None else rivals
    ours, theirs = [], []
    for threads in (1, None):
        ours.append(best_time(lambda: model.filter(z), 0.04))
        with threadpoolctl.threadpool_limits(threads):
            theirs += [best_time(call, 0.02, 2) for call in rivals.values()]
    return 1e9 * np.array([min(ours), min(theirs)]) / np.prod(z.shape[:-1])


def series(n, m, steps=None, **changes):
    model = random_model(n, m, **changes)
    return race(model, data(model, steps or 60 + 30_000_000 // (n + m + 15) ** 3, gaps=0.1))


def batch(count, own_models=False):
    model = random_model(4, 2)
    z = data(model, 200, count, 0.1)
    rivals = peers.simdkalman(model, z) if count > 1 else peers.statsmodels(model, z[0])
    return race(
        model.replace(R=np.tile(model.R, (count, 1, 1, 1))) if own_models else model, z, rivals
    )


def varying(n):
    model = random_model(n, 2)
    model = model.replace(**{name: np.tile(getattr(model, name), (2000, 1, 1)) for name in "FHQR"})
    return race(model, data(model, 2000, gaps=0.1))


def main():
    warnings.simplefilter("ignore")
    sweeps = {
        "states n, with m = n/4 + 1": (STATES, lambda n: series(n, n // 4 + 1)),
        "measurements m, with n = 4": (
            [1, 2, 3, 4, 8, 16, 31, 32, 64, 128],
            lambda m: series(4, m),
        ),
        "steps T, with n = 4": (
            [1, 3, 10, 100, 1000, 10_000, 100_000],
            lambda steps: series(4, 2, steps),
        ),
        "series of 200 steps": ([1, 3, 4, 10, 100, 1000], batch),
        "states n, all matrices varying": ([1, 2, 4, 8, 16, 32], varying),
        "states n, diffuse start, T = 1,000": (
            [1, 2, 4, 8, 16, 32, 64],
            lambda n: series(n, n // 4 + 1, 1000, P0="diffuse"),
        ),
    }
    figure, panels = plt.subplots(2, 3, figsize=(11, 6.2), layout="constrained")
    for ax, (name, (sizes, run)) in zip(panels.flat, sweeps.items(), strict=True):
        ours, theirs = np.transpose([run(size) for size in sizes])
        ax.loglog(sizes, theirs, ".-", color="0.5", label="fastest peer")
        ax.loglog(sizes, ours, ".-", label="kalmix")
        ax.set(xlabel=name, ylabel="ns a step")
        ratios = theirs / ours
        print(
            f"{name}: {ratios.min():.1f}x at {sizes[ratios.argmin()]} to {ratios.max():.1f}x",
            np.round(ours).astype(int).tolist(),
        )
        if sizes is STATES:
            jumps = [
                (b / a, n)
                for (k, a), (n, b) in itertools.pairwise(zip(sizes, ours, strict=True))
                if n == k + 1
            ]
            print(
                "  largest jump between neighbours: {:.2f}x, on reaching n = {}".format(*max(jumps))
            )
    print(
        "1,000 series with a model each: {:.0f} ns a step, against {:.0f}".format(
            *batch(1000, own_models=True)
        )
    )
    panels[0, 0].legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "sweep.png", dpi=80)


if __name__ == "__main__":
    main()
