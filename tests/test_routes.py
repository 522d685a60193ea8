"""Every route to an answer keeps the digits that `filter` does, against 300 of them."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import kalmix as km
from helpers import close
from oracles import high_precision

nan = np.nan


def free_masses(width, damping=1):
    """Two masses on a spring, anywhere. Only the stretch moves the velocity that is measured."""
    K = np.array([[1, -1], [-1, 1]])
    F = np.eye(4) + np.block([[0 * K, np.eye(2)], [-K, -K / 2]]) / 16
    F[:2, :2] *= damping
    return km.Model(F, [0, 0, 1, 0], [0, 0, 1e-4, 1e-4], 1e-3, P0=[width, width, 1, 1])


def padded(model):
    """The same beside enough independent states for F to be multiplied as a sparse matrix."""
    F, Q, P0 = (scipy.linalg.block_diag(A, np.eye(5) / 2) for A in (model.F, model.Q, model.P0))
    return km.Model(F, np.pad(model.H, ((0, 0), (0, 5))), Q, model.R, P0=P0)


def differenced(width):
    """An autoregression that is summed at two lags, and measured exactly."""
    F = np.array([[1, 1, -1, 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0.5]])
    return km.Model(F, F[0], [0, 0, 0, 1e-4], 0, P0=[width, width, width, 1e-4])


MODELS = {
    "masses": free_masses(1e12),
    "moderate masses": free_masses(1e6),
    "fading masses": free_masses(1e10, 0.5),
    "masses among other states": padded(free_masses(1e10, 0.5)),
    "line": km.Model([[1, 1], [0, 1]], [1, 0], [0, 1e-6], 1e-4, P0=1e12),
    "differences": differenced(1e8),
    "differences across a filled P0": differenced(1e3),
}


@pytest.fixture(params=MODELS, scope="module")
def problem(request):
    model = MODELS[request.param]
    z = model.replace(P0=0).simulate(36, rng=0)[1]
    z[[1, 2, 20, -3, -2, -1]] = nan
    return model, z, high_precision(model, z)


def assert_near(result, moments, steps):
    """A variance of exactly 0 is judged on the scale of the noise."""
    mean, cov = (part[steps] for part in moments)
    std = np.sqrt(np.maximum(cov.diagonal(0, -2, -1), 1e-7))
    assert (np.abs(result.mean - mean) / std).max() < 1e-6
    assert (np.abs(result.cov - cov) / std[..., None] / std[..., None, :]).max() < 1e-6


def test_whole_series_and_batches(problem, backend):
    model, z, truth = problem
    assert_near(model.filter(z), truth.filtered, slice(None))
    assert_near(model.smooth(z), truth.smoothed, slice(None))
    batch = np.stack([z] * 5)
    batch[0, 7] = nan
    close(model.loglik(batch)[1:], truth.loglik, 1e-7)


def test_pieces_and_forecasts(problem, backend):
    model, z, truth = problem
    result = None
    for steps in map(slice, [0, 1, 3, 4, 20, 21], [1, 3, 4, 20, 21, 33]):
        result = model.filter(z[steps], after=result)
        assert_near(result, truth.filtered, steps)
    assert_near(result.forecast(3), truth.filtered, slice(33, None))


def test_streams(problem, backend):
    model, z, truth = problem
    kf, lagged = km.KalmanFilter(model), km.FixedLagSmoother(model, 3)
    for t, row in enumerate(z):
        kf.update(row)
        lagged.update(row)
        assert_near(kf, truth.filtered, t)
        kf = pickle.loads(pickle.dumps(kf))
        kf.predict()
    assert_near(lagged.window(), truth.smoothed, slice(-4, None))


def test_banks(problem, backend):
    model, z, truth = problem
    bank, n = km.FilterBank(model), model.n_states
    bank.add(np.zeros((2, n)), np.eye(n))
    track = bank.add(np.zeros(n))
    expected = model.filter(z, keep="nis").nis
    for t, row in enumerate(z):
        if not np.isnan(row).any():
            close(bank.distances(row, squared=True)[-1 if t < 6 else -2], expected[t], 1e-6)
        bank.update([track], [row])
        if t == 5:
            bank.remove(0)
            bank.add(np.ones(n), 1)
            bank = pickle.loads(pickle.dumps(bank))
        row = np.searchsorted(bank.ids, track)
        assert_near(SimpleNamespace(mean=bank.mean[row], cov=bank.cov[row]), truth.filtered, t)
        bank.predict()


def test_innovation_and_forecast_variances_of_a_line_in_unix_seconds(backend, rng):
    t = np.arange(65)
    X, z = np.c_[np.ones(65), 1.7e9 + t], rng.standard_normal(60)

    def variance(rows, at):
        return 1 + 1 / rows + (at - t[:rows].mean()) ** 2 / (rows * t[:rows].var())

    got = km.models.regression(X[:60]).filter(z, keep="all")
    close(got.innovation_cov[2:, 0, 0], [variance(k, k) for k in range(2, 60)], 1e-6)
    ahead = got.forecast(5, model=km.models.regression(X[60:]))
    close(ahead.measurement_cov.ravel(), variance(60, t[60:]), 1e-6)
    kf = km.KalmanFilter(km.Model(np.eye(2), X[0], 0, 1))
    for row, value in zip(X, z, strict=False):
        kf.update(value, H=row)
    close(kf.innovation_cov, variance(59, 59), 1e-6)


def test_the_variance_of_a_difference_that_is_not_measured(backend):
    model = km.Model(np.eye(2), [1, -1], 1e12 * np.ones((2, 2)), 1e-3, P0=1e-3)
    close(model.filter([nan] * 3, keep="innovation_cov").innovation_cov / 3e-3, 1, 1e-6)
