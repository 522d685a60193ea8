"""A ready model's likelihood and climb in the core, against the Python layer's and closed forms."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acovf

import kalmix as km
from helpers import close, random_data
from kalmix._input.data import read_data
from kalmix._input.system import system_of
from kalmix._structural.likelihood import StructuralParameters

M = km.models


def parametrise(model, free, z):
    system = system_of(model)
    own = StructuralParameters(model._structure, system, free, model.with_parameters)
    return own, read_data(system, z, None)


@pytest.mark.parametrize(
    ("model", "free"),
    [
        (M.local_linear_trend() + M.seasonal(4), None),
        (M.random_walk(size=2), None),
        (M.arma([0.5, -0.2, 0.1], [0.3, 0.1, 0.2]), ["ar", "ma", "variance"]),
        (M.arma([0.5], [0.3, 0.1]) + M.random_walk(), ["ar", "level"]),
        (M.arma([0.5], [0.3]) + M.ar([0.2, 0.1]), ["ma", "variance_2", "noise"]),
        (M.regression(np.cos(np.arange(60.0)), drift=0.1) + M.arma([0.5], [0.2]), None),
        (
            M.arima((1, 1, 1), (1, 1, 1, 4), mean=0.5),
            ["ar", "ma", "seasonal_ar", "seasonal_ma", "mean"],
        ),
        (M.arima((0, 2, 1), (0, 0, 1, 3)).with_parameters(ma=0.4, seasonal_ma=-0.3), ["variance"]),
        (M.arima((0, 1, 1), (0, 1, 1, 4)), ["ma", "seasonal_ma", "variance"]),
        (M.arima((1, 1, 0), mean=2) + M.arima((0, 0, 1), mean=3), ["ar", "mean_2", "noise"]),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_compiled_likelihood(model, free, gaps, rng):
    z = random_data(rng, model, 60, rows=gaps, components=gaps)[0]
    z[:2] = z[-1] = np.nan
    own, data = parametrise(model, free or list(model.parameters), z)
    compiled = own.compiled(data)
    for _ in range(3):
        values = own.start + 0.2 * rng.standard_normal(len(own.start))
        loglik, gradient = compiled.evaluate(values, True)
        close(
            [loglik, compiled.evaluate(values, False)[0]], own.model(own.report(values)).loglik(z)
        )
        close(gradient, own.evaluate(values, data)[1], 1e-8)
    assert compiled.evaluate(values * 1e200, True) is None


@pytest.mark.parametrize("ar", [[], [0.0] * 6])
def test_the_prior_of_a_moving_average(ar):
    model = M.arma(ar, [0.5, -2.0, 0.3], variance=3)
    close(model.P0, model.replace(P0="stationary").P0)


@pytest.mark.parametrize("model", [M.local_linear_trend(0.5, 0.1), M.arma([0.6, -0.3], [0.4])])
def test_the_compiled_climb_ends_where_scipys_does(model, monkeypatch):
    z = model.replace(P0=1).simulate(300, rng=4)[1]
    fit = model.fit(z)
    monkeypatch.setattr(StructuralParameters, "compiled", lambda *_: None)
    plain = model.fit(z)
    assert abs(fit.loglik - plain.loglik) < 1e-6
    for name, value in plain.params.items():
        close(fit.params[name], value, 1e-3)
        close(fit.stderr[name], plain.stderr[name], 1e-2)


def in_lags(coefficients, period):
    return np.r_[1, np.kron(coefficients, np.eye(period)[-1])]


@pytest.mark.parametrize("steps", [1, 3, 400])
@pytest.mark.parametrize(
    ("p", "q", "P", "Q"),
    [(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (2, 1, 0, 0), (1, 3, 0, 0), (7, 0, 0, 0),
     (4, 4, 0, 0), (0, 1, 0, 1), (1, 0, 2, 0), (2, 1, 1, 2)],
)  # fmt: skip
def test_an_arma_process_without_gaps(p, q, P, Q, steps, rng):
    model = M.arima((p, 0, q), (P, 0, Q, 5), mean=3)
    z = 3 + rng.standard_normal(steps)
    own, data = parametrise(model, model._structure.free_by_default(), z)
    for spread in (0, 0.4):
        values = own.start + spread * rng.standard_normal(len(own.start))
        loglik, gradient = own.compiled(data).evaluate(values, True)
        at = own.model(own.report(values)).parameters
        ar = np.convolve(in_lags(-at["ar"], 1), in_lags(-at["seasonal_ar"], 5))
        ma = np.convolve(in_lags(at["ma"], 1), in_lags(at["seasonal_ma"], 5))
        cov = toeplitz(arma_acovf(ar, ma, steps + len(ar), at["variance"])[:steps])
        close(loglik, multivariate_normal.logpdf(z - at["mean"], cov=cov), 1e-11)
        close(gradient, own.evaluate(values, data)[1], 1e-6)


@pytest.mark.parametrize(
    ("ar", "ma", "unit"),
    [
        ([0.5], [0.3], 1e-120),
        ([0.5], [0.3], 1e120),
        ([0.5], [2.0], 1),
        ([0.5], [-1.0], 1),
        *(([1 - 10.0**-k], [0.3], 1) for k in (3, 5, 9)),
        *((-np.poly([root] * 3)[1:], [], 1) for root in (0.85, 0.9, 0.97)),
        *(([], np.poly([root] * 3)[1:], 1) for root in (0.8, 0.9, 0.98)),
    ],
)
def test_an_arma_process_at_the_edges(ar, ma, unit, rng):
    """On both sides of the limit to what Chandrasekhar's recursion may cancel."""
    model = M.arma(ar, ma, variance=unit**2)
    z = model.simulate(500, rng=rng)[1]
    own, data = parametrise(model, ["variance"], z)
    loglik, gradient = own.compiled(data).evaluate(own.start, True)
    plain, slope = own.evaluate(own.start, data)
    close(loglik, plain, 1e-10)
    close(gradient * unit, slope * unit, 1e-7)


def test_an_autoregression_far_beyond_the_recursion(rng):
    """Its variance is 6e10 times its noise, so no gradient has the digits to judge another by."""
    model = M.ar(-np.poly([0.995] * 3)[1:], variance=1)
    z = model.simulate(500, rng=rng)[1]
    own, data = parametrise(model, ["variance"], z)
    close(own.compiled(data).evaluate(own.start, True)[0], own.evaluate(own.start, data)[0], 1e-10)
