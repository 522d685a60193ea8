"""Families of ill-conditioned problems, and diffuse starts, against 300 digits."""

import numpy as np
import pytest

import kalmix as km
from helpers import FORMS, assert_moments, assert_same, close, random_data, random_model
from oracles import high_precision


def check(model, z, u=None, tolerance=1e-6, form="auto", stream=True):
    truth = high_precision(model, z, u)
    filtered, smoothed = model.filter(z, u, form=form), model.smooth(z, u, form=form)
    assert_moments(filtered, *truth.filtered, tolerance)
    assert_moments(smoothed, *truth.smoothed, tolerance)
    for result in (filtered, smoothed):
        close(result.loglik, truth.loglik, tolerance)
        np.testing.assert_array_equal(result.cov, result.cov.swapaxes(1, 2))
        assert (result.cov.diagonal(0, 1, 2) >= 0).all()
    if stream:
        kf = km.KalmanFilter(model, form)
        for t, row in enumerate(z):
            if t or model.predict_first:
                kf.predict(None if u is None else u[t - 1 + model.predict_first])
            kf.update(row)
            assert_moments(kf, truth.filtered[0][t], truth.filtered[1][t], tolerance)
        close(kf.loglik, truth.loglik, tolerance)
    return filtered, smoothed


def drawn(model, steps, rng):
    """Data of an ordinary size, whatever the prior's."""
    return model.replace(P0=np.minimum(model.P0.diagonal(), 1)).simulate(steps, rng=rng)[1]


@pytest.mark.parametrize("ratio", [1, 1e2, 1e4, 1e5, 1e6, 1e8, 1e12, 1e16])
@pytest.mark.parametrize("kind", ["acceleration", "season", "dense", "late"])
def test_wide_prior(kind, ratio, backend, rng):
    model = {
        "acceleration": lambda: km.models.constant_acceleration(dt=0.1, q=1e-4, noise=1e-3),
        "season": lambda: (
            km.models.local_linear_trend(1e-4, 1e-6, 1e-3) + km.models.seasonal(4, 1e-5)
        ),
        "dense": lambda: random_model(rng, 4, 2, Q=1e-3, R=[1e-3, 2e-3]),
        "late": lambda: km.Model([[1, 0.1], [0, 1]], [1, 0], [0, 1e-6], 1e-3, predict_first=True),
    }[kind]().replace(P0=ratio * 1e-3, x0=0.3)
    if kind == "late":
        model = model.replace(P0=[1e-3, ratio * 1e-3])
    z = drawn(model, 24, rng)
    z[[2, 9, 10]] = np.nan
    check(model, z)


@pytest.mark.parametrize("steps", [2, 3, 20])
@pytest.mark.parametrize("prior", [1e8, 1e12, 1e16])
def test_wide_prior_with_an_exact_sensor(prior, steps, backend, rng):
    model = km.Model([[1, 1], [0, 1]], [1, 0], [0.3, 0.1], 0, P0=prior)
    check(model, drawn(model, steps, rng))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("P0", [2.0, "diffuse"])
def test_nearly_dependent_sensors(gap, P0, backend, rng):
    H = np.array([[1, 0.7, 1.3], [1, 0.7, 1.3 + gap], [1 + gap, 0.7, 1.3]])[: 2 + (P0 == "diffuse")]
    model = km.Model(np.eye(3), H, 0, gap**2, P0=P0)
    check(model, drawn(model, 8, rng), tolerance=1e-5)


@pytest.mark.parametrize("P0", ["own", "diffuse"])
@pytest.mark.parametrize("form", FORMS)
def test_units_change_no_answer(form, P0, backend, rng):
    model = random_model(rng, 3, 2)
    model = model if P0 == "own" else model.replace(P0=P0)
    z, _ = random_data(rng, model, 60, rows=0.05, components=0.05)
    x, y = np.array([1e-9, 1, 1e9]), np.array([1e7, 1e-11])
    scaled = model.replace(
        F=model.F * x[:, None] / x,
        H=model.H * y[:, None] / x,
        Q=model.Q * np.outer(x, x),
        R=model.R * np.outer(y, y),
        x0=model.x0 * x,
        P0=model.P0 * np.outer(x, x),
    )
    for job in ("filter", "smooth"):
        plain, other = getattr(model, job)(z, form=form), getattr(scaled, job)(z * y, form=form)
        assert_moments(other, plain.mean * x, plain.cov * np.outer(x, x))
        assert other.form == plain.form
        close(other.loglik + (~np.isnan(z) * np.log(y)).sum(), plain.loglik)


@pytest.mark.parametrize("unit", [1e-140, 1e140])
def test_extreme_units(unit, backend, rng):
    model = random_model(rng, 3, 2)
    z, _ = random_data(rng, model, 80, (5,), components=0)
    scaled = model.replace(
        Q=model.Q * unit**2, R=model.R * unit**2, P0=model.P0 * unit**2, x0=model.x0 * unit
    )
    for job in ("filter", "smooth"):
        plain, other = getattr(model, job)(z), getattr(scaled, job)(z * unit)
        close(other.mean / unit, plain.mean)
        close(other.cov / unit**2, plain.cov)


def test_long_gap_without_noise(backend, rng):
    model = km.Model([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], [1, 0, 0], 0, 1, P0=[1, 1, 1e-3])
    z = drawn(model, 700, rng)
    z[8:690] = np.nan
    check(model, z)


def test_ordinary_problems_keep_the_fast_form(rng):
    arma = km.models.arma([0.5, -0.3], [0.4, 0.2])
    lags = km.Model([[0.5, -0.3], [1, 0]], [1, 0], [1, 0], 0, P0="stationary")
    smooth_trend = km.Model([[1, 1], [0, 1]], [1, 0], [0, 1], 0, P0=5)
    tracker = km.models.constant_velocity(2, 0.1).replace(P0=10)
    for model in (
        arma,
        lags,
        smooth_trend,
        tracker,
        random_model(rng, 6, 3),
        km.models.local_linear_trend(1, 0.1),
    ):
        z = drawn(model, 100, rng)
        z[[20, 50, 51]] = np.nan
        assert (model.filter(z).form, model.smooth(z).form) == ("covariance", "covariance")
        close(model.smooth(z).mean, model.smooth(z, form="sqrt").mean)
        close(model.smooth(z).cov, model.smooth(z, form="sqrt").cov)
        kf = km.KalmanFilter(model)
        for row in z:
            kf.update(row)
            kf.predict()
        assert kf.form == "covariance"


def test_auto_says_when_it_took_care_and_returns_to_speed(rng):
    model = km.models.constant_velocity().replace(P0=1e12)
    z = drawn(model, 300, rng)
    assert model.filter(z).form == "sqrt"
    assert_same(model.smooth(z), model.smooth(z, form="sqrt"))
    kf, forms = km.KalmanFilter(model), []
    for row in z:
        kf.update(row)
        kf.predict()
        forms.append(kf.form)
    assert (forms[0], forms[-1]) == ("sqrt", "covariance")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("P0", ["diffuse", [np.inf, 2, np.inf, 0.5]])
@pytest.mark.parametrize("features", ["", "controls offsets predict_first", "varying G"])
def test_diffuse_start(features, P0, form, backend, rng):
    model = random_model(rng, 4, 2, 12, features, P0=P0)
    z, u = random_data(rng, model, 12)
    z[0, 1] = np.nan
    filtered, _ = check(model, z, u, 1e-9, form, stream="varying" not in features)
    assert np.isinf(filtered.std[0]).any()


def test_diffuse_limit_of_every_output(backend, rng):
    model = random_model(rng, 3, 1, features="S complex", P0="diffuse")
    z, _ = random_data(rng, model, 7, rows=0, components=0)
    exact, wide = (m.smooth(z, keep="all", form="sqrt") for m in (model, model.replace(P0=1e12)))
    for name in ("mean", "cov", "lag_cov", "gain", "predicted_mean", "innovation", "nis"):
        close(getattr(exact, name), getattr(wide, name), 1e-6)
    close(exact.loglik, wide.loglik + 3 * np.log(1e12), 1e-6)
    assert np.isinf(exact.innovation_cov.real.ravel()).tolist() == [True] * 3 + [False] * 4


@pytest.mark.parametrize("steps", [3, 150])
def test_states_that_the_data_never_separate(steps, backend, rng):
    F = [[1, 0, 1], [0, 1, 0], [0, 0, 1]]
    model = km.Model(F, [0.3, 1.7, 0], [0.2, 0.1, 0.01], 1, x0=[1, 2, 3])
    _, smoothed = check(model, drawn(model, steps, rng), tolerance=1e-8)
    assert np.isinf(smoothed.std).all(axis=0).tolist() == [True, True, False]


def test_regressor_that_starts_late(backend, rng):
    X = np.column_stack([np.ones(60), rng.standard_normal(60), np.arange(60) >= 40])
    z = X @ [1, 2, 3] + rng.standard_normal(60)
    filtered, _ = check(km.models.regression(X), z, tolerance=1e-9, stream=False)
    assert np.isinf(filtered.std[39:41, 2]).tolist() == [True, False]
    close(filtered.mean[-1], np.linalg.lstsq(X, z, rcond=None)[0])


def test_exact_sensors_with_a_diffuse_start(backend, rng):
    model = km.Model([[1, 1], [0, 1]], [1, 0], [0.3, 0.1], 0)
    check(model, drawn(model, 10, rng), tolerance=1e-9)
    line = km.Model([[1, 1], [0, 1]], [1, 0], 0, 0)
    close(line.smooth([1, 3, 5, 7]).mean[0], [1, 2])
    with pytest.raises(km.NumericalError, match="step 3, component 0"):
        line.filter([1, 3, 5, 8])


def test_daily_data_with_yearly_harmonics(backend, rng):
    model = km.models.local_linear_trend(0.02, 1e-7, 0.1) + km.models.harmonic(365.25, 2, 1e-5)
    z = drawn(model, 260, rng)
    truth = high_precision(model, z)
    assert_moments(model.smooth(z), *truth.smoothed, 1e-7)
    close(model.loglik(z), truth.loglik)


def test_stationary_prior(backend, rng):
    model = random_model(rng, 3, 1, features="G", P0="stationary")
    close(model.P0, model.F @ model.P0 @ model.F.T + model.G @ model.Q @ model.G.T, 1e-12)
    close(km.Model(0.5, 1, 3, 1, P0="stationary").replace(Q=6).P0, 8)
    close(km.Model([[[[0.5]]], [[[0.0]]]], 1, 3, 1, P0="stationary").P0.ravel(), [4, 3])
    with pytest.raises(km.ModelError, match=r"stable F: the mode at 1\.01 "):
        km.Model(1.01, 1, 1, 1, P0="stationary")
    with pytest.raises(km.ModelError, match="stable F"):
        km.Model([[0.6, 0.8], [-0.8, 0.6]], [1, 0], 1, 1, P0="stationary")


@pytest.mark.parametrize(
    ("parts", "prior", "steps"),
    [
        (km.models.local_linear_trend(0.1, 1e-4, 1) + km.models.seasonal(12, 0, 0), 1e10, 40),
        (km.models.local_linear_trend(0, 0, 1) + km.models.constant(0), 1e6, 400),
    ],
)
def test_going_on_from_a_smoothed_wide_prior(parts, prior, steps, backend, rng):
    """The smoother keeps the prior apart, here up to the last step."""
    model, z = parts.replace(P0=prior), 5 + rng.standard_normal((steps + 5, 1))
    truth = high_precision(model, z, None)
    first = model.smooth(z[:steps])
    rest = model.filter(z[steps:], after=first)
    assert_moments(rest, truth.filtered[0][steps:], truth.filtered[1][steps:], 1e-6)
    close(first.loglik + rest.loglik, truth.loglik, 1e-6)
    close(first.forecast(1).measurement_std, model.filter(z[:steps]).forecast(1).measurement_std)


@pytest.mark.parametrize(
    ("model", "first"),
    [
        (km.models.continuous_velocity(q=0.5, noise=4), [0.3, 0.1 + 0.2]),
        (km.models.continuous_acceleration(q=0.5, noise=4), [0, 1e-9, 2e-9]),
    ],
)
def test_first_times_that_nearly_coincide(model, first, backend, rng):
    """The velocity's mean is then huge, and must not round away the position."""
    dt, z = np.diff([*first, *range(1, 12)]), 2 * rng.standard_normal(11 + len(first))
    filtered, _ = check(model.discretize(dt), z, stream=False)
    kf = km.KalmanFilter(model)
    for t, step in enumerate([0, *dt]):
        kf.predict(dt=step), kf.update(z[t])
        assert_moments(kf, filtered.mean[t], filtered.cov[t], 1e-6)


@pytest.mark.parametrize(("q", "first"), [(0, [0, 1e-15]), (0.5, [0, 1e-15, 1e-15])])
def test_such_times_with_no_noise_to_judge_by(q, first, backend, rng):
    model = km.models.continuous_velocity(q=q, noise=4).discretize(np.diff([*first, *range(1, 12)]))
    z = 2 * rng.standard_normal(11 + len(first))
    assert_moments(model.filter(z), *high_precision(model, z).filtered, 1e-6)
