"""A diffuse start in covariance form, against the square-root phase and high precision."""

import numpy as np
import pytest

import kalmix as km
from helpers import (
    assert_moments,
    assert_same,
    close,
    errors_in_std,
    noise,
    random_data,
    random_model,
)
from oracles import high_precision

M = km.models
FEATURES = ["", "offsets controls", "predict_first G", "S", "varying", "diagonal varying offsets"]


def half_diffuse(n):
    return np.where(np.arange(n) % 2, 2, np.inf)


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (4, 1), (5, 2), (9, 7), (18, 21)])
@pytest.mark.parametrize("partly", [False, True])
def test_dense_models(features, n, m, partly, rng):
    model = random_model(rng, n, m, 40, features, P0=half_diffuse(n) if partly else "diffuse")
    z, u = random_data(rng, model, 40)
    plain = model.smooth(z, u, form="sqrt")
    assert_same(model.smooth(z, u), plain, 1e-8)
    close(model.loglik(z, u), plain.loglik)


@pytest.mark.parametrize("features", [each for each in FEATURES if each != "S"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (6, 1), (9, 4)])
def test_the_gradient(features, n, m, rng):
    model = random_model(rng, n, m, 40, features, P0=half_diffuse(n))
    z, u = random_data(rng, model, 40)
    # The derivative in the prior is the square-root phase's alone.
    plain = model.loglik_gradient(z, u, wrt=("F", "H", "Q", "R", "x0"))[1]
    for name, value in model.loglik_gradient(z, u, wrt=("F", "H", "Q", "R"))[1].items():
        close(value, plain[name], 1e-7)


@pytest.mark.parametrize(
    "model",
    [
        M.local_linear_trend(0.1, 0.01) + M.seasonal(52, 0.05),
        M.local_linear_trend(0.0, 0.0) + M.seasonal(12, 0.0),
        M.random_walk(1e-6) + M.seasonal(7, 1e3) + M.ar([0.9]),
        M.arima((1, 1, 1), seasonal=(0, 1, 1, 4)).with_parameters(noise=0.1),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("level", [0, 1e6])
def test_seasons(model, gaps, level, rng):
    z = level + random_data(rng, model, 250, rows=gaps, components=0)[0]
    plain = model.smooth(z, form="sqrt")
    assert_same(model.smooth(z), plain, 1e-7)
    close(model.loglik(z), plain.loglik)


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_likelihood_with_an_exact_sensor(gaps, rng):
    model = M.arima((1, 1, 1), seasonal=(0, 1, 1, 4))
    model = model.with_parameters(ar=[0.5], ma=[-0.3], seasonal_ma=[-0.6])
    z = random_data(rng, model, 60, rows=gaps, components=0)[0]
    close(model.loglik(z), high_precision(model, z).loglik)


@pytest.mark.parametrize("apart", [1, 1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("unit", [1, 1e-5, 1e9])
def test_on_both_sides_of_the_limit(apart, unit):
    X = noise(30, 1) + apart * noise(30, 3, seed=1)
    model, z = M.regression(X * [1, unit, 1], noise=1), noise(30, seed=2)
    truth = high_precision(model, z)
    # With predictions kept, no start is easy. The fast smoother that follows both may lose 1e-8.
    plain = model.smooth(z, keep="all")
    shared = max(errors_in_std(plain.mean, plain.cov, *truth.smoothed))
    assert shared < 1e-14 / apart + 1e-8
    assert_moments(model.smooth(z), *truth.smoothed, 1e-14 / apart + 1e-9 + shared)
    close(model.loglik(z), truth.loglik, 1e-14 / apart + 1e-9)


@pytest.mark.parametrize("first", [150, 299, 300])
@pytest.mark.parametrize("drift", [0, 1e-3])
def test_the_gradient_with_a_late_regressor(first, drift, rng):
    dummy = M.regression(np.arange(300)[:, None] >= first, drift=drift)
    model, z = (M.local_linear_trend(0.1, 1e-3) + M.seasonal(4) + dummy).replace(), noise(300)
    plain = model.loglik_gradient(z, wrt=("Q", "R", "x0"))[1]
    for name, value in model.loglik_gradient(z, wrt=("Q", "R"))[1].items():
        close(value, plain[name], 1e-7)


@pytest.mark.parametrize("speed", [1e2, 1e5, 1e7])
def test_a_wide_known_speed_beside_a_diffuse_position(speed):
    model = M.constant_velocity(1, 0.1, 1e-4, 0.01).replace(P0=[np.inf, speed])
    z = noise(40)
    assert_moments(model.smooth(z), *high_precision(model, z).smoothed, 1e-7)


def test_rounding_does_not_pin_a_state():
    """The second state of half a turn is read through sin(pi), which is 1e-16."""
    cos, sin = np.cos(np.pi), np.sin(np.pi)
    model, z = km.Model([[cos, sin], [-sin, cos]], [1, 0], 1, 1), noise(50)
    assert np.isinf(model.smooth(z).std[:, 1]).all()
    close(model.loglik(z), km.Model(-1, 1, 1, 1).loglik(z))


def test_a_batch_with_one_series_that_overflows_on_the_way():
    model, z = M.local_linear_trend(0.1, 0.01), noise(8, 40, 1)
    z[5] = 1e160
    z[5, :, 0] += np.arange(40) * 1e150
    batch = model.smooth(z, keep=("mean",), errors="nan")
    for k in range(8):
        alone = model.smooth(z[k], keep=("mean",), errors="nan")
        close(batch.mean[k], alone.mean)
