"""What the families share: random scales, priors, data and gaps."""

import numpy as np

import kalmix as km

GAPS = ("none", "scattered", "long", "late")
AHEAD = 3  # Each case ends in this many empty rows, which the forecast must fill.


def decades(rng, low, high, count=None):
    """Numbers from 10^low to 10^high, even in the logarithm."""
    return 10 ** rng.uniform(low, high, count)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def diffuse(n):
    return np.diag(np.full(n, np.inf))


def prior(rng, n, widest=12):
    """Diffuse, wide, mixed in scale, or diffuse in part."""
    part = np.where(rng.random(n) < 0.5, np.inf, decades(rng, -1, 3, n))
    wide = np.full(n, decades(rng, 0, widest))
    return np.diag(pick(rng, np.full(n, np.inf), wide, decades(rng, -1, widest, n), part))


def symmetric(A):
    return (A + A.swapaxes(-1, -2)) / 2


def correlated(std, correlation):
    """A covariance in which every pair has the same correlation."""
    return np.outer(std, std) * np.where(np.eye(len(std)), 1, correlation)


def matrices(model):
    """A model's part of a case, with G folded into Q."""
    Q = model.Q if model.G is None else model.G @ model.Q @ model.G.swapaxes(-1, -2)
    return {"F": model.F, "H": model.H, "Q": symmetric(Q), "R": model.R, "P0": model.P0}


def drawn(rng, T, start=1.0, gaps=None, **case):
    """The case with T rows of data, from a state of about the size `start`.

    `gaps` is one of GAPS, and by default is drawn too.
    """
    case = {name: np.atleast_2d(np.array(a, float)) for name, a in case.items()}
    x0 = start * rng.normal(size=len(case["P0"]))
    z = km.Model(**case | {"P0": 0}, x0=x0).simulate(T, rng=rng)[1].copy()
    kind, first = gaps or pick(rng, *GAPS, "none"), rng.integers(1, T // 2)
    if kind == "scattered":
        z[rng.random(z.shape) < 0.2] = np.nan
    elif kind == "long":
        z[first : first + rng.integers(1, T // 3)] = np.nan
    elif kind == "late":
        z[: first // 2 + 1] = np.nan
    z[-AHEAD:] = np.nan
    return case | {"z": z}


def seen_between(case, first, end=np.inf):
    """The case, with each sensor silent before its step `first` and from its step `end` on."""
    t = np.arange(len(case["z"]))[:, None]
    return case | {"z": np.where((first <= t) & (t < end), case["z"], np.nan)}
