"""Diffuse starts under real structure: long gaps, tiny regressors, states that are never seen."""

import numpy as np
import pytest
import scipy.linalg

import kalmix as km
from helpers import assert_moments, close
from oracles import high_precision, high_precision_slope

M, nan = km.models, np.nan


def streamed(model, z):
    kf = km.KalmanFilter(model)
    for t, row in enumerate(z):
        if t:
            kf.predict()
        kf.update(row)
    return kf


def by_least_squares(model, z):
    """The diffuse log-likelihood, and the first state's mean and deviation, from the covariance of
    the whole series."""
    steps, powers = len(z), [np.eye(model.n_states)]
    for _ in range(steps - 1):
        powers.append(model.F @ powers[-1])
    H = np.broadcast_to(model.H, (steps, 1, model.n_states))[:, 0]
    X, V, P = np.einsum("ti,tij->tj", H, powers), model.R * np.eye(steps), 0 * model.F
    for t in range(1, steps):
        P = model.F @ P @ model.F.T + model.Q
        V[t:, t] += np.einsum("ti,ti->t", H[t:], np.array(powers[: steps - t]) @ (P @ H[t]))
    L = scipy.linalg.cholesky(V, lower=True)
    R = np.linalg.qr(scipy.linalg.solve_triangular(L, np.c_[X, z], lower=True), mode="r")
    logs = np.log(L.diagonal()).sum() + np.log(np.abs(R.diagonal()[:-1])).sum()
    root = scipy.linalg.solve_triangular(R[:-1, :-1], np.eye(model.n_states))
    loglik = -logs - (R[-1, -1] ** 2 + steps * np.log(2 * np.pi)) / 2
    return loglik, root @ R[:-1, -1], np.linalg.norm(root, axis=1)


@pytest.mark.parametrize(("period", "harmonics"), [(365.25, 6), (365.25, 10), (168, 20)])
@pytest.mark.parametrize("as_regressors", [False, True])
def test_many_slow_harmonics(period, harmonics, as_regressors, backend, rng):
    """The first measurements are collinear to the last digit, and the whole series is not."""
    angles = np.outer(np.arange(400), 2 * np.pi / period * np.arange(1, harmonics + 1))
    X = np.c_[np.cos(angles), np.sin(angles)] * 10.0 ** rng.integers(-3, 4, 2 * harmonics)
    season = M.regression(X, noise=0) if as_regressors else M.harmonic(period, harmonics, 1e-5)
    model = M.random_walk(0.1) + season
    z = model.simulate(400, rng=rng)[1]
    loglik, mean, std = by_least_squares(model, z)
    for form in ("auto", "sqrt"):
        result = model.smooth(z, form=form)
        close(result.loglik, loglik), close(result.std[0] / std, 1, 1e-7)
        close((result.mean[0] - mean) / std, 0, 1e-7)
    assert np.isinf(model.filter(z).std[: 2 * harmonics]).all()
    if not as_regressors:
        close(streamed(model, z).loglik, loglik)


@pytest.mark.parametrize(("period", "harmonics"), [(365.25, 6), (365.25, 10), (52.18, 10)])
@pytest.mark.parametrize("trend", [M.random_walk(0.01), M.local_linear_trend(0.01, 1e-6)])
def test_a_redundant_term_beside_slow_harmonics(period, harmonics, trend, backend, rng):
    """The level and the constant are never told apart, however blurred the first steps are."""
    lean = trend + M.harmonic(period, harmonics, 1e-5)
    z = lean.replace(P0=1).simulate(500, rng=rng)[1]
    want = lean.smooth(z)
    for keep in (("mean", "cov"), "all"):
        got = (lean + M.constant(noise=0)).smooth(z, keep=keep)
        assert (got.cov[:, [0, 0, -1], [0, -1, -1]] == [np.inf, -np.inf, np.inf]).all()
        close(got.std[:, 1:-1] / want.std[:, 1:], 1, 1e-7)
        close((got.mean[:, 1:-1] - want.mean[:, 1:]) / want.std[:, 1:], 0, 1e-7)
        close(got.mean[:, 0] + got.mean[:, -1], want.mean[:, 0], 1e-7)
    assert np.isinf(got.lag_cov[:, 0, 0]).all()


@pytest.mark.parametrize(("period", "harmonics"), [(168, 1), (365.25, 4), (365.25, 10)])
def test_a_late_step_beside_a_slope_and_slow_regressors(period, harmonics, backend, rng):
    """Until its step, the last regressor says the same as the level, and both stay unknown."""
    angles = 2 * np.pi / period * np.outer(np.arange(500), np.arange(1, harmonics + 1))
    rest = M.local_linear_trend(0.01, 1e-6) + M.regression(np.c_[np.cos(angles), np.sin(angles)])
    step = 1e-3 * (np.arange(500) >= 450)
    plain = rest + M.regression(step)
    z = plain.replace(P0=1).simulate(500, rng=rng)[1]
    got = (rest + M.regression(1 + step)).filter(z)
    assert np.isinf(got.std[:450, [0, -1]]).all()
    want = plain.filter(z)
    close(got.std[450:, 1:] / want.std[450:, 1:], 1, 1e-6)
    close(got.loglik, want.loglik)


@pytest.mark.parametrize("decay", [0.8, 0.97])
@pytest.mark.parametrize("seed", [0, 2, 3, 6])
def test_coefficients_stay_known_beside_twin_decays(decay, seed, backend):
    """Rounding leaves 1e-17 of a coefficient in the direction that is never seen."""
    rng, t = np.random.default_rng(seed), np.arange(120)
    x, z = rng.standard_normal((2, 120))
    F = np.diag([1, 1, 1, 1, decay, decay, 1]) + np.diag([1, 0, 0, 0, 0, 0], 1)
    H = np.tile([1, 0, 0, 0, 1, 0.3, 1], (120, 1, 1))
    H[:, 0, 2], H[:, 0, 3] = x, np.where(t < 50, x, x[::-1])
    Q = [0.01, 0.01, 0.1, 0.1, 0, 0, 0]
    model, lean = km.Model(F, H, Q, 1), km.Model(F[:5, :5], H[..., :5], Q[:5], 1)
    close(model.filter(z).std[50:, 1:4], lean.filter(z).std[50:, 1:4])
    close(model.smooth(z).std[:, 1:4], lean.smooth(z).std[:, 1:4])


@pytest.mark.parametrize(
    ("F", "gap"),
    [
        ([[1.1, 1], [-0.18, 0]], 20),
        ([[0.11, 1], [-1e-5, 0]], 100),
        ([[1, 1], [0, 0.8]], 200),
        ([[1e-3]], 120),
        ([[4.0]], 60),
        ([[0.9, 0.2, 0.1], [-0.3, 0.4, 0.2], [0.1, 0.1, -0.05]], 60),
    ],
)
def test_leading_gaps_change_nothing_after_them(F, gap, backend, rng):
    n = len(F)
    model, z = km.Model(F, np.eye(n)[0], 1, 1), rng.standard_normal(30)
    late = np.r_[[nan] * gap, z]
    loglik = model.loglik(z) - gap * np.linalg.slogdet(F)[1]
    for job, first in ((model.filter, n - 1), (model.smooth, 0)):
        want, got = job(z), job(late)
        close(got.mean[gap + first :], want.mean[first:])
        close(got.cov[gap + first :], want.cov[first:])
        close(got.loglik, loglik)
        assert not np.isnan(got.cov).any()
    close(streamed(model, late).loglik, loglik)
    want, got = (model.loglik_gradient(each, wrt=("F", "Q", "R"))[1] for each in (z, late))
    close(got["F"], want["F"] - gap * np.linalg.inv(F).T, 1e-7)
    close(got["Q"], want["Q"])
    close(got["R"], want["R"])


def test_smoothing_back_through_a_leading_gap(backend, rng):
    model = km.Model([[1.1, 1], [-0.18, 0]], [1, 0], 1, 1)
    z = np.r_[[nan] * 20, rng.standard_normal(10)]
    assert_moments(model.smooth(z), *high_precision(model, z).smoothed)


def test_a_second_sensor_after_a_long_gap(backend, rng):
    model, z = km.Model([[1, 0.3], [0, 0.5]], np.eye(2), 1, 1), rng.standard_normal((12, 2))
    z[:6, 0] = nan
    want, got = model.smooth(z), model.smooth(np.r_[np.full((200, 2), nan), z])
    close(got.mean[200:], want.mean)


STEPS = np.arange(300)
TINY_STARTS = {
    "ramp": 1 / (1 + np.exp(40 - STEPS / 5)),
    "rounding in place of 0": np.r_[0.1 + 0.2 - 0.3, np.zeros(5), np.cos(STEPS[6:])],
    "late jump": np.r_[1e-40, np.zeros(199), np.cos(STEPS[200:])],
    "narrow pulse": np.exp(-((STEPS - 70.0) ** 2) / 8),
}


@pytest.mark.parametrize(
    ("order", "backend"), [(1, "native"), (-1, "native"), (-1, "reference")], indirect=["backend"]
)
@pytest.mark.parametrize("kind", TINY_STARTS)
def test_a_regressor_may_start_tiny(kind, order, backend, rng):
    X = np.c_[np.ones(300), rng.standard_normal(300), TINY_STARTS[kind]][:, ::order]
    z = X.sum(1) + rng.standard_normal(300)
    (mean, (squares,), *_), cov = np.linalg.lstsq(X, z, rcond=None), np.linalg.inv(X.T @ X)
    loglik = (np.linalg.slogdet(cov)[1] - squares - 300 * np.log(2 * np.pi)) / 2
    model = M.regression(X)
    assert_moments(model.smooth(z), np.tile(mean, (300, 1)), np.tile(cov, (300, 1, 1)), 1e-7)
    kf = km.KalmanFilter(km.Model(np.eye(3), X[0], 0, 1))
    for row, value in zip(X, z, strict=True):
        kf.update(value, H=row)
    assert_moments(kf, mean, cov, 1e-7)
    close([kf.loglik, model.loglik(z)], loglik)
    close(model.loglik_gradient(z, wrt="R")[1]["R"], (squares - 297) / 2, 1e-6)
    draws = model.sample_posterior(z, size=2, rng=0)
    close(draws[:, 0], draws[:, -1], 1e-7)


def test_a_line_in_unix_seconds_at_a_kilohertz(backend, rng):
    t = STEPS / 1024
    z = 10 * t + rng.standard_normal(300)
    got = M.regression(np.c_[np.ones(300), 1.7e9 + t]).filter(z)
    deviation = 1 / np.sqrt(300 * t.var())
    assert abs(got.mean[-1, 1] - np.polyfit(t, z, 1)[0]) < 1e-4 * deviation
    assert got.std[-1, 1] == pytest.approx(deviation, rel=1e-4)
    assert np.isfinite(got.std[1:]).all()


@pytest.mark.parametrize("gap", [slice(0), slice(80), slice(1, 200)])
@pytest.mark.parametrize(
    "F",
    [
        [[0.75, 0.25], [0.25, 0.75]],
        [[0.7, 0.4], [0.3, 0.6]],
        scipy.linalg.expm(np.array([[-0.3, 0.1, 0.7], [0.2, -0.5, 0.2], [0.1, 0.4, -0.9]])),
    ],
)
def test_rounding_pins_no_unobservable_state(F, gap, backend, rng):
    n, z = len(F), rng.standard_normal(250).cumsum()
    z[gap] = nan
    got, total = km.Model(F, np.ones(n), 1, 1).smooth(z), km.Model(1, 1, n, 1).smooth(z)
    close(got.mean.sum(1), total.mean[:, 0], 1e-7)
    close(got.loglik, total.loglik - np.log(n) / 2)
    assert np.isinf(got.std).all()


@pytest.mark.parametrize("season", [M.seasonal(12, 1e-8), M.harmonic(12, 6, 1e-8)])
@pytest.mark.parametrize("seed", range(4))
def test_a_season_that_is_never_measured(season, seed, backend):
    model, rng = M.local_linear_trend(1e-5, 1, 1e-2) + season, np.random.default_rng(seed)
    z = model.simulate(3000 if backend == "native" else 96, rng=rng)[1][:, 0]
    z[(np.arange(len(z)) % 12 == 3 * seed) | (rng.random(len(z)) < 0.1)] = nan
    for std in (model.filter(z).std[40:], model.smooth(z).std):
        assert np.isinf(std[:, 0]).all()
        assert np.isfinite(std[:, 1]).all()


def test_a_known_slope_is_not_reported_as_infinite(backend, rng):
    model, z = M.local_linear_trend(1e-5, 1, 1e-2) + M.seasonal(6, 1e-8), rng.standard_normal(18)
    z[[3, 5, 8]] = nan
    truth = high_precision(model, z)
    assert_moments(model.filter(z), *truth.filtered)
    assert_moments(model.smooth(z), *truth.smoothed)


def test_aliased_harmonics_leave_the_level_known(backend, rng):
    angles = 2 * np.pi / 8 * np.array([1, 2, 3, 5, 6, 4])
    turns = [[[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in angles]
    aliased = km.Model(scipy.linalg.block_diag(1, *turns), [1] + [1, 0] * 6, 1, 1)
    kept = [*range(7), 11]
    merged = km.Model(
        aliased.F[np.ix_(kept, kept)], aliased.H[:, kept], [1, 1, 1, 2, 2, 2, 2, 1], 1
    )
    z = rng.standard_normal(200)
    got, want = aliased.smooth(z), merged.smooth(z)
    close(got.mean[:, 0], want.mean[:, 0])
    close(got.std[:, 0], want.std[:, 0])
    assert np.isinf(got.std).all(axis=0).tolist() == [False] * 3 + [True] * 8 + [False, True]


def test_directions_that_a_singular_move_loses(backend, rng):
    model = km.Model([[0.5, 1, 0], [0.2, 0, 1], [0, 0, 0]], [1, 0, 0], 1, 1, x0=[1, 2, 3])
    z = np.r_[nan, nan, rng.standard_normal(8)]
    truth, smoothed = high_precision(model, z), model.smooth(z)
    assert_moments(model.filter(z), *truth.filtered)
    assert_moments(smoothed, *truth.smoothed)
    close(smoothed.mean, truth.smoothed[0])
    close(smoothed.loglik, truth.loglik)
    with pytest.raises(km.ModelError, match="not pinned"):
        model.sample_posterior(z)


def test_correlated_sensors_of_one_sum_do_not_split_it(backend, rng):
    model = km.Model(np.eye(2), [[0.3, 1.7], [0.3, 1.7]], 1, [[1, 0.99999], [0.99999, 1.00001]])
    assert np.isinf(model.smooth(rng.standard_normal((20, 2))).std).all()


@pytest.mark.parametrize("width", [1e6, 1e12, 1e18])
@pytest.mark.parametrize("shape", ["wide", "mixed", "correlated", "partly diffuse"])
def test_the_gradient_in_a_wide_prior(shape, width, backend, rng):
    P0 = {
        "wide": np.diag([width] * 3),
        "mixed": np.diag([width, 1e-9, np.sqrt(width)]),
        "correlated": width * np.array([[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 1]]),
        "partly diffuse": np.diag([np.inf, width, 1]),
    }[shape]
    model = M.constant_acceleration(dt=0.5, q=1e-2, noise=1e-3).replace(P0=P0, x0=[1, 0, -1])
    z = model.replace(P0=0).simulate(12, rng=rng)[1]
    z[[1, 5]] = nan
    gradient = model.loglik_gradient(z, wrt=("P0", "Q", "R", "F", "H"))[1]
    for name, got in gradient.items():
        value = getattr(model, name)
        change = np.where(np.isinf(value), 0, value) * rng.uniform(0.5, 1, value.shape)
        change = (change + change.T) / 2 if name in ("P0", "Q") else change
        close((got * change).sum(), high_precision_slope(model, z, name, change), 1e-6)


@pytest.mark.parametrize("gap", [*range(72, 84), 100])
def test_a_mode_that_underflows_takes_no_other_with_it(gap, backend):
    model, z = km.Model([[1e-4, 0], [1, 0.9]], [0, 1], 1, 1), [2.0, 0, 3, 1, 2]
    want, got = (model.filter(np.r_[1, [nan] * steps, z]) for steps in (20, gap))
    assert np.isinf(got.std[1 : gap + 1, 1]).all()
    close(got.mean[-5:], want.mean[-5:])
    close(got.loglik, want.loglik - (gap - 20) * np.log(0.9))


@pytest.mark.parametrize("gap", [20, 60, 100])
def test_the_likelihood_after_a_gap_that_an_unseen_mode_outlasts(gap, backend):
    model, z = km.Model([[0.5, 0.3, 0.7], [0, 1, 0], [0, 0, 1]], [1, 0, 0], 1, 1), [1, 2, 0, 3, 1]
    close(model.loglik(np.r_[[nan] * gap, z]), model.loglik(z) - gap * np.log(0.5))


@pytest.mark.parametrize("unit", [1e-18, 1e14, 1e18])
def test_units_where_the_prior_cancels(unit, backend):
    F, z = np.array([[-1, 0, 0.9], [0, 1, 0], [0, 0, 1]]), [[nan, nan], [1, nan], [2, nan], [3, 4]]
    H = np.zeros((4, 2, 3))
    H[1, 0, 1], H[2, 0, 0], H[3] = -0.2, 0.5, [[-1.5, -1.4, 0], [0.2, 0, 0.8]]
    x = np.array([unit, 1, 1])
    scaled = km.Model(F * x[:, None] / x, H / x, x**2 * [1, 0, 1], 1)
    close(scaled.smooth(z).mean / x, km.Model(F, H, [1, 0, 1], 1).smooth(z).mean)
