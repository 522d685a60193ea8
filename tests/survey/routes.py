"""The ways through the interface. Each takes a case and its yardstick, and returns its error."""

import pickle
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import kalmix as km

from .drawing import AHEAD
from .yardstick import EVERY, diagonal, finite_part, part, worst

LAG = 6
NOISES = ("Q", "R", "P0")


def model(case, steps=EVERY):
    return km.Model(**{k: a[steps] if a.ndim == 3 else a for k, a in case.items() if k != "z"})


def joined(parts):
    return SimpleNamespace(
        mean=np.concatenate([p.mean for p in parts]), cov=np.concatenate([p.cov for p in parts])
    )


def through_pickle(thing):
    return pickle.loads(pickle.dumps(thing))


def filtered(case, error):
    result = model(case).filter(case["z"])
    return error.filtered(result, result.loglik)


def smoothed(case, error, **options):
    result = model(case).smooth(case["z"], **options)
    return error.smoothed(result, result.loglik)


def loglik(case, error):
    return error.loglik(model(case).loglik(case["z"]))


def stationary(case, error):
    """With the prior left to the Lyapunov solver."""
    result = model(case).replace(P0="stationary").smooth(case["z"])
    return error.smoothed(result, result.loglik)


def stream(case, error, backend=None, pickled=False):
    """Step by step. The pickles are taken early, in a diffuse start, and midway."""
    kf, steps = km.KalmanFilter(model(case, 0), backend=backend), []
    for t, row in enumerate(case["z"]):
        kf.update(row, **{name: case[name][t] for name in "HR" if case[name].ndim == 3})
        if pickled and t in (1, len(case["z"]) // 2):
            kf = through_pickle(kf)
        steps.append(SimpleNamespace(mean=kf.mean[None], cov=kf.cov[None]))
        kf.predict(**{name: case[name][t] for name in "FQ" if case[name].ndim == 3})
        if pickled and t in (2, len(case["z"]) // 3):
            kf = through_pickle(kf)
    return error.filtered(joined(steps), kf.loglik)


def pieces(case, error, backend=None, pickled=False):
    """In seven runs, each `after` the one before."""
    T, results, last = len(case["z"]), [], None
    for first, end in pairwise([0, 1, 2, 3, T // 3, T // 2, 3 * T // 4, T]):
        steps = slice(first, end)
        results.append(model(case, steps).filter(case["z"][steps], after=last, backend=backend))
        last = through_pickle(results[-1]) if pickled else results[-1]
    return error.filtered(joined(results), sum(result.loglik for result in results))


def batch(case, error):
    """Among series that have the same gaps, and so share their covariances."""
    result = model(case).smooth(np.stack([case["z"]] * 6), errors="nan")
    return error.smoothed(part(result, 3), result.loglik[3])


def batch_with_gaps(case, error):
    """Among series that have other gaps."""
    z = np.stack([case["z"]] * 6)
    z[0, len(case["z"]) // 2] = z[2, 0] = np.nan
    result = model(case).filter(z, errors="nan")
    return error.filtered(part(result, 3), result.loglik[3])


def bank(case, error):
    """As one of five tracks, of which another misses every second measurement."""
    tracks, steps = km.FilterBank(model(case)), []
    ids = tracks.add(np.zeros((5, len(case["P0"]))))
    for t, row in enumerate(case["z"]):
        measured = ids[t % 2 :]
        tracks.update(measured, np.tile(row, (len(measured), 1)))
        steps.append(part(tracks, [3]))
        tracks.predict()
    return error.filtered(joined(steps))


def fixed_lag(case, error):
    smoother = km.FixedLagSmoother(model(case), LAG)
    for row in case["z"]:
        smoother.update(row)
    last = slice(-LAG, None)
    return error.smoothed(part(smoother.window(), last), steps=last)


def ahead(case):
    return model(case).filter(case["z"][:-AHEAD]).forecast(AHEAD)


def forecast(case, error):
    return error.filtered(ahead(case), steps=slice(-AHEAD, None))


def forecast_variance(case, error):
    return error.innovation_variance(diagonal(ahead(case).measurement_cov), slice(-AHEAD, None))


def innovation_cov(case, error):
    result = model(case).filter(case["z"], keep="innovation_cov")
    return error.innovation_variance(diagonal(result.innovation_cov))


def scale_derivative(case, error):
    value, gradients = model(case).loglik_gradient(case["z"], wrt=NOISES)
    return worst(error.scale_derivative(gradients), error.loglik(value))


def gradient(case, error, name):
    return error.gradient(name, model(case).loglik_gradient(case["z"], wrt=name)[1][name])


def always(case):
    return True


def is_constant(case):
    return all(a.ndim == 2 for a in case.values())


def has_no_S(case):
    return "S" not in case


def suits_a_bank(case):
    return is_constant(case) and has_no_S(case) and np.isfinite(case["P0"]).all()


def starts_stationary(case):
    F, Q, P0 = case["F"], case["Q"], case["P0"]
    if not is_constant(case) or np.isinf(P0).any() or abs(np.linalg.eigvals(F)).max() > 1 - 1e-6:
        return False
    return (abs(F @ P0 @ F.T + Q - P0) <= 1e-13 * (abs(F) @ abs(P0) @ abs(F).T + abs(Q))).all()


def can_scale(case, name):
    return has_no_S(case) and finite_part(case[name]).any()


class Route(NamedTuple):
    run: Callable
    applies: Callable = always
    gradient_in: str | None = None  # The matrix whose gradient it judges entry by entry.


ROUTES = {
    "filter": Route(filtered),
    "smooth": Route(smoothed),
    "sqrt": Route(partial(smoothed, form="sqrt")),
    "loglik": Route(loglik),
    "stationary": Route(stationary, starts_stationary),
    "stream": Route(stream),
    "stream-pickled": Route(partial(stream, pickled=True)),
    "pieces": Route(pieces),
    "pieces-pickled": Route(partial(pieces, pickled=True)),
    "batch": Route(batch),
    "batch-gaps": Route(batch_with_gaps),
    "bank": Route(bank, suits_a_bank),
    "fixed-lag": Route(fixed_lag, is_constant),
    "forecast": Route(forecast, is_constant),
    "forecast-variance": Route(forecast_variance, is_constant),
    "innovation_cov": Route(innovation_cov),
    "gradient": Route(scale_derivative, has_no_S),
    **{
        f"gradient-{name}": Route(partial(gradient, name=name), partial(can_scale, name=name), name)
        for name in NOISES
    },
    "reference": Route(partial(smoothed, backend="reference")),
    "reference-stream": Route(partial(stream, backend="reference")),
    "reference-pieces": Route(partial(pieces, backend="reference")),
}
