"""A diffuse start that is pinned late or never, against the square-root form and high precision."""

import numpy as np
import pytest

import kalmix as km
from helpers import assert_moments, assert_same, close, noise, normal, random_cov
from oracles import high_precision

M = km.models
STEPS = 400


def regressors(rng, *firsts, steps=STEPS):
    X = rng.standard_normal((steps, len(firsts)))
    return X * (np.arange(steps)[:, None] >= firsts)


def late_sensors(rng, complex_=False, **changes):
    """Two moving states, and two more that only the last two sensors read."""
    F, H = np.eye(4, dtype=complex if complex_ else float), normal(rng, (3, 4), complex_)
    F[:2, :2] = 0.4 * normal(rng, (2, 2), complex_)
    F[2:, :2] = normal(rng, (2, 2), complex_)
    H[0, 2:] = H[1, 3] = 0
    Q, R = random_cov(rng, 4, (), complex_), random_cov(rng, 3, (), complex_)
    z = normal(rng, (STEPS, 3), complex_)
    z[:150, 1] = z[:300, 2] = np.nan
    return km.Model(**{"F": F, "H": H, "Q": Q, "R": R, "P0": [1, 2, np.inf, np.inf]} | changes), z


def cases(rng):
    z = rng.standard_normal((STEPS, 1))
    dummy = np.arange(STEPS)[:, None] >= [100, 250, STEPS - 1]
    twins = regressors(rng, 0, 120)[:, [0, 1, 1]] * [1, 1, 3]
    return {
        "drifting": (M.regression(regressors(rng, 0, 300, 0), drift=1e-3, noise=1), z),
        "alone": (M.regression(regressors(rng, 200), drift=1e-3, noise=1), z),
        "never": (M.regression(regressors(rng, 0, STEPS), drift=1e-3, noise=1), z),
        "interventions": (M.local_linear_trend() + M.seasonal(12) + M.regression(dummy), z),
        "exact": (M.arima((1, 1, 1)) + M.regression(dummy), z),
        "same as the level": (M.random_walk() + M.regression(np.full((STEPS, 1), 0.3)), z),
        "twins": (M.regression(twins, drift=1e-2, noise=1), z),
        "the same season twice": (M.local_linear_trend() + M.seasonal(12) + M.harmonic(12, 2), z),
        "a season within another": (
            M.seasonal(12, noise=1) + M.seasonal(4) + M.regression(dummy),
            z,
        ),
        "two slopes": (M.local_linear_trend(1, 1e-3) + M.local_linear_trend(1, 1e-4), z),
        "a mode that decays": (
            km.Model([[1, 0, 0], [1, 0.9, 1], [0, 0, -0.5]], [1, 0, 0], 1, 1),
            z,
        ),
        "an axis": (M.constant_velocity(2), np.c_[z, np.where(dummy[:, 1:2], z, np.nan)]),
        "no axis": (M.constant_velocity(2).replace(predict_first=True), np.c_[z, np.nan * z]),
        "a late beginning": (
            M.local_linear_trend() + M.seasonal(4),
            np.where(dummy[:, :1], z, np.nan),
        ),
        "sensors": late_sensors(rng),
        "complex": late_sensors(rng, True),
        "predict first": late_sensors(rng, predict_first=True, c=[1, 2, 3, 4], d=[1, 2, 3]),
        "correlated": late_sensors(rng, S=0.02 * rng.standard_normal((4, 3))),
    }


def close_but_for_unrelated(actual, expected):
    """Where two diffuse states happen to be uncorrelated, rounding may still make that infinite."""
    alike = (actual == expected) | np.isfinite(np.abs(actual) + np.abs(expected))
    assert alike.mean() > 0.99
    close(actual[alike], expected[alike], 1e-8)


@pytest.mark.parametrize("name", cases(np.random.default_rng(0)))
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("keep", [("mean", "cov", "std"), ("mean", "cov", "predicted_cov", "gain")])
def test_beside_the_square_root_form(name, gaps, keep, rng):
    model, z = cases(rng)[name]
    z = np.where(rng.random((STEPS, 1)) < gaps, np.nan, z)
    for job in (model.filter, model.smooth):
        fast, plain = job(z, keep=keep), job(z, keep=keep, form="sqrt")
        assert fast.form == "covariance"
        assert_same(fast, plain, 1e-8)
        for output in keep[2:]:
            close_but_for_unrelated(getattr(fast, output), getattr(plain, output))
    close_but_for_unrelated(model.filter(z).cov, model.filter(z, form="sqrt").cov)


@pytest.mark.parametrize("drift", [0, 1e-3, 1e9])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_beside_high_precision(drift, unit, rng):
    X = regressors(rng, 0, 50, 100, steps=110) * [1, unit, 1]
    model, z = M.regression(X, drift=drift / np.array([1, unit, 1]) ** 2, noise=1), noise(110)
    truth = high_precision(model, z)
    assert_moments(model.smooth(z), *truth.smoothed, 1e-8)
    close(model.loglik(z), truth.loglik)


@pytest.mark.parametrize("name", ["the same season twice", "two slopes", "a mode that decays"])
def test_what_is_never_observed_stays_as_diffuse_as_it_was(name, rng):
    model, z = cases(rng)[name]
    filtered, smoothed = model.filter(z).cov[60:-1], model.smooth(z).cov[60:-1]
    close(np.where(np.isinf(smoothed), smoothed, 0), np.where(np.isinf(filtered), filtered, 0))


def test_a_mode_that_grows_unseen():
    model, z = km.Model(np.diag([1, 1.5]), [1, 0], [1, 1e-200], 1), noise(1200)
    assert_same(model.smooth(z), model.smooth(z, form="sqrt"))
    close(model.loglik(z), km.Model(1, 1, 1, 1).loglik(z))


@pytest.mark.parametrize("form", ["auto", "sqrt"])
def test_a_mode_that_is_never_seen_outlasts_the_seen_one(form, backend):
    """The likelihood is that of the seen state alone."""
    F = np.array(
        [[0.1, 0, 0, 0], [0.7, 0.2, 0.3, -0.1], [1, -0.3, 0.6, 0.7], [0.4, 0.2, -0.8, 0.6]]
    )
    z = np.r_[np.full(50, np.nan), noise(30)]
    whole, seen = km.Model(F, [1, 0, 0, 0], 1, 1), km.Model(0.1, 1, 1, 1)
    close(whole.loglik(z, form=form), seen.loglik(z), 1e-6)


def test_a_late_axis_beside_high_precision():
    model, z = M.constant_acceleration(2, q=1e-3), noise(200, 2)
    z[:170, 1] = np.nan
    truth = high_precision(model, z)
    assert_moments(model.filter(z), *truth.filtered, 1e-8)
    close(model.loglik(z), truth.loglik)


def test_at_uneven_times(rng):
    """A sensor with an unknown bias starts late."""
    A, H = np.diag([1, 0], 1), [[1, 0, 0], [1, 0, 1]]
    model, times = km.ContinuousModel(A, H, [0, 1, 1e-3], 1), rng.uniform(0.1, 1, STEPS).cumsum()
    z = noise(STEPS, 2)
    z[:300, 1] = np.nan
    assert_same(model.smooth(z, times=times), model.smooth(z, times=times, form="sqrt"))


def test_a_missing_sensor_has_an_infinite_innovation_variance(rng):
    model, z = late_sensors(rng)
    S = model.filter(z, keep="all").innovation_cov
    assert np.isinf(S[:301, 2, 2]).all()
    close(S, model.filter(z, keep="all", form="sqrt").innovation_cov)


def test_a_waking_measurement_that_the_gate_turns_away(rng):
    model, z = late_sensors(rng)
    z[150, 0], z[151:200, 1] = 1e3, np.nan
    gated = model.smooth(z, gate=100)
    assert np.flatnonzero(gated.rejected).tolist() == [150]
    z[150] = np.nan
    assert_same(gated, model.smooth(z, form="sqrt"))


def test_a_state_that_starts_to_move_wakes(rng):
    model, z = late_sensors(rng)
    F = np.tile(model.F, (STEPS, 1, 1))
    F[80, 2, 2], F[220, 0, 3] = 0.5, 1
    model = model.replace(F=F)
    assert_same(model.smooth(z), model.smooth(z, form="sqrt"))


@pytest.mark.parametrize("cut", [100, 150, 151, 250])
def test_in_pieces(cut, rng):
    model, z = late_sensors(rng)
    whole, first = model.filter(z, form="sqrt"), model.filter(z[:cut])
    second = model.filter(z[cut:], after=first)
    assert_moments(second, whole.mean[cut:], whole.cov[cut:])
    close(first.loglik + second.loglik, whole.loglik)


@pytest.mark.parametrize("same_gaps", [True, False])
def test_in_a_batch(same_gaps, rng):
    model, z = late_sensors(rng, R=[1, 2, 3])
    batch = z + rng.standard_normal((9, STEPS, 3))
    for k in range(0 if same_gaps else 9):
        batch[k, : 50 * k, 1:] = np.nan
    for job in (model.filter, model.smooth):
        assert_same(job(batch), job(batch, form="sqrt"))
