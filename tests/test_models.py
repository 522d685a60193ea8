"""The ready models, and the diagnostics."""

import numpy as np
import pytest
import scipy.stats

import kalmix as km
from helpers import close, random_data, random_model


def test_seasons_repeat(rng):
    pattern = rng.standard_normal(6)
    pattern -= pattern.mean()
    for model in (km.models.seasonal(6, 0, 1), km.models.harmonic(6, 3, 0, 1)):
        assert model.n_states == 5
        close(model.filter(np.tile(pattern, 2)).forecast(6).measurement_mean.ravel(), pattern)


def test_sums(rng):
    X = rng.standard_normal((20, 2))
    model = (
        km.models.random_walk(2, 3)
        + km.models.ar([0.5], 3)
        + km.models.ar([0.1])
        + km.models.regression(X, noise=0.5)
    )
    assert model.state_names == ("level", "arma", "arma_2", "b0", "b1")
    assert list(model.parameters) == [
        "level",
        "ar",
        "ma",
        "variance",
        "ar_2",
        "ma_2",
        "variance_2",
        "drift",
        "noise",
    ]
    close(model.P0.diagonal(), [np.inf, 4, 1 / 0.99, np.inf, np.inf])
    close(model.H[7, 0], [1, 1, 1, *X[7]])
    close(model.R, 3.5)
    close(model.with_parameters(ar_2=[0.3]).F.diagonal(), [1, 0.5, 0.3, 1, 1])
    assert type(model.replace(R=1)) is km.Model


def test_a_sum_with_coefficients_is_fitted(rng):
    X = rng.standard_normal(1500)
    truth = (
        km.models.random_walk(0.05, 0) + km.models.ar([0.6], 1) + km.models.regression(X, 0.02, 0)
    )
    fit = truth.with_parameters(level=1, ar=[0], drift=1).fit(truth.simulate(1500, rng=rng)[1])
    assert list(fit.params) == ["level", "ar", "variance", "drift"]
    for name, value in fit.params.items():
        assert np.abs(value - truth.parameters[name]) < 4 * fit.stderr[name]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: km.models.ar([1.0]), "not stationary"),
        (lambda: km.models.random_walk(-1), "level is a variance"),
        (lambda: km.models.harmonic(4, 3), "room for 2"),
        (lambda: km.models.constant_velocity(dt=np.ones(3)), "continuous_velocity"),
        (lambda: km.models.seasonal(2.5), "whole number"),
        (
            lambda: km.models.constant_velocity(2) + km.models.constant(),
            "same number of measurements",
        ),
        (lambda: km.models.constant().with_parameters(q=1), "no parameter 'q'"),
        (lambda: km.models.random_walk().fit([1.0, 2], method="em"), "name matrices"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(km.ModelError, match=words):
        make()


def test_standardized_innovations(backend, rng):
    model = random_model(rng, 2, 3)
    z, _ = random_data(rng, model, 40)
    full, tests = model.filter(z, keep="all"), model.smooth(z).diagnostics()
    for t, present in enumerate(~np.isnan(z)):
        factor = np.linalg.cholesky(full.innovation_cov[t][present][:, present])
        close(factor @ tests.standardized[t, present], full.innovation[t, present])
        close(tests.nis.upper[t], scipy.stats.chi2.ppf(0.975, present.sum()))
    close(tests.nis.values, full.nis)
    column = tests.standardized[:, 1]
    close(
        tests.jarque_bera.statistic[1], scipy.stats.jarque_bera(column[~np.isnan(column)]).statistic
    )


@pytest.mark.parametrize("features", ["", "complex"])
def test_false_alarms_come_at_their_rate(features, rng):
    model = random_model(rng, 3, 2, features=features)
    states, z = model.simulate(150, size=400, rng=rng)
    z[rng.random(z.shape) < 0.2] = np.nan
    result = model.filter(z)
    tests, errors = result.diagnostics(), result.nees(states)
    assert 0.025 < (tests.ljung_box.pvalue < 0.05).mean() < 0.08
    for squares in (tests.nis, errors):
        outside = (squares.values < squares.lower) | (squares.values > squares.upper)
        assert outside[~np.isnan(squares.values)].mean() == pytest.approx(0.05, abs=0.005)
        assert squares.mean == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("Q", "R", "words"),
    [
        (1, 1, "is consistent"),
        (0.05, 1, "Q looks too small"),
        (20, 1, "Q looks too large"),
        (1, 0.05, "R looks too small"),
        (1, 20, "R looks too large"),
        (0.25, 0.25, "together look too small"),
    ],
)
def test_summary_says_what_is_off(Q, R, words, rng):
    z = km.models.random_walk().simulate(2000, rng=rng)[1]
    assert words in km.Model(1, 1, Q, R).filter(z).summary()


def test_too_little_to_test():
    with pytest.raises(km.ModelError, match="at least"):
        km.Model(1, 1, 1, 1).filter([1.0, 2.0]).summary()
