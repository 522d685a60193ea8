"""Ordinary input is accepted, and the habits of other libraries get a helpful message."""

import collections
import copy
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kalmix as km
from helpers import assert_same, close, noise, random_data, random_model, twice_stored

M = km.models


@pytest.mark.parametrize("wrap", [tuple, collections.deque, lambda rows: [list(rows)]])
def test_masks_count_in_any_container(wrap):
    rows = np.ma.masked_equal([[1.0], [-9999.0], [1.0]], -9999)
    close(km.Model(1, 1, 1, 1).filter(wrap(rows)).mean, 1)


def test_none_is_a_missing_row():
    model = M.random_walk(size=2)
    close(model.loglik([[1, 2], None, [3, 4]]), model.loglik([[1, 2], [np.nan] * 2, [3, 4]]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: km.Model(np.eye(2), noise(9, 2), 1, 1).filter(noise(9)), r"H\[:, None, :\]"),
        (lambda: km.Model(1, 1, 1, np.ones(9)), r"\[:, None, None\]"),
        (lambda: km.Model(np.eye(2), [1, 0], 1, 1, x0=np.ones((2, 1))), "ravel"),
        (lambda: M.random_walk(size=2).filter(noise(9, 2, 1)), "column vectors"),
        (lambda: km.KalmanFilter(M.random_walk(size=2)).update(np.ones((2, 1))), "ravel"),
        (lambda: M.random_walk().filter([noise(3), noise(4)]), "Panel"),
        (lambda: M.random_walk().filter(pd.Series(noise(3)).groupby([0, 0, 1])), "Panel"),
        (lambda: M.arma(2, 1), r"arima\(\(2, 0, 1\)\)"),
        (lambda: M.ar(3), r"arima\(\(3, 0, 0\)\)"),
        (lambda: M.arima((1, 1)), r"\(p, d, q\)"),
    ],
)
def test_a_refusal_has_the_remedy(call, words):
    with pytest.raises(km.ModelError, match=words):
        call()


def test_orders_that_are_valid_coefficients_still_run():
    with pytest.warns(km.DataWarning, match="not orders"):
        close(M.arma(0, 2).Q, [[1, 2], [2, 4]])


@pytest.mark.parametrize(("name", "word"), [("x", "mean"), ("P", "cov"), ("R", "R=")])
def test_filterpys_attributes(name, word):
    model = km.Model(1, 1, 1, 1)
    for kf in (km.KalmanFilter(model), km.ExtendedKalmanFilter(abs, abs, 1, 1, x0=1, P0=1)):
        with pytest.raises(AttributeError, match=word):
            getattr(kf, name)
        assert name not in dir(kf)
        with pytest.warns(km.DataWarning, match=word):
            setattr(kf, name, 5)
        assert getattr(kf, name) == 5
    mine = type("Mine", (km.KalmanFilter,), {})(model)
    setattr(mine, name, 5)
    assert getattr(mine, name) == 5


def test_a_change_in_place_says_how_to_make_it(backend):
    kf = km.KalmanFilter(M.local_linear_trend().replace(P0=1))
    with pytest.raises(ValueError, match="assign it whole"):
        kf.cov *= 2
    with pytest.raises(ValueError, match="assign it whole"):
        kf.cov[1:, 1:] *= 2
    with pytest.raises(ValueError, match="assign it whole"):
        kf.mean[0] = 2
    for plain in (2 * kf.cov, kf.cov.copy(), kf.cov @ kf.mean, twice_stored(kf.cov)[1]):
        assert type(plain) is np.ndarray
    assert type(kf.cov.sum()) is type(kf.mean @ kf.mean) is np.float64
    copy.deepcopy(kf.mean)[0] = 1
    kf.cov = 2 * kf.cov
    close(kf.cov, 2 * np.eye(2))


@pytest.mark.parametrize("features", ["", "S controls", "complex"])
@pytest.mark.parametrize("steps", [0, 1, 9])
def test_a_stream_goes_on_from_a_result(features, steps, rng, backend):
    model = random_model(rng, 3, 1, features=features, P0="diffuse")
    z, u = random_data(rng, model, 14)[0], np.ones(2) if "controls" in features else None
    kf = km.KalmanFilter(model, after=model.smooth(z[:steps], u))
    for t in range(steps, 14):
        if t:
            kf.predict(u)
        kf.update(z[t])
    whole = model.filter(z, u)
    close(kf.mean, whole.mean[-1])
    close(kf.cov, whole.cov[-1])


@pytest.mark.parametrize("unit", "MY")
def test_a_duration_of_no_fixed_length(unit, backend):
    with pytest.raises(km.ModelError, match="months or years, which have no fixed length"):
        km.KalmanFilter(M.continuous_velocity()).predict(dt=np.timedelta64(1, unit))
    times = np.array([0, 1, 3], f"timedelta64[{unit}]")
    with pytest.raises(km.ModelError, match="times is in months or years"):
        M.continuous_velocity().filter([1, 2, 3], times=times, time_unit="D")


def test_a_duration_as_dt(backend):
    model = M.continuous_velocity().replace(P0=1)
    for dt in (pd.Timedelta("90s"), datetime.timedelta(seconds=90), np.timedelta64(90_000, "ms")):
        close(model.discretize(dt).F, model.discretize(90).F)
        close(M.constant_velocity(dt=dt).F, model.discretize(90).F)
        for kf in twice_stored(km.KalmanFilter(model, time_unit="m")):
            kf.predict(dt=dt)
            close(kf.cov[0, 1], 1.5 + 1.5**2 / 2)
    close(
        model.discretize(pd.to_timedelta([1, 2], "h"), time_unit="h").F, model.discretize([1, 2]).F
    )


HOURS = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris")


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        list(HOURS),
        HOURS.tz_convert(None).to_period("h"),
        [t.isoformat() for t in HOURS],
        pl.Series(HOURS),
        pd.Series(HOURS - HOURS[0]),
    ],
)
def test_times_in_any_form(times):
    close(
        M.continuous_velocity().filter(np.arange(5.0), times=times, time_unit="h").mean[-1], [4, 1]
    )


def test_times_keep_their_digits_and_a_unit_is_not_ignored():
    times, model = np.uint64(17 * 10**17) + 100 * np.arange(5, dtype="u8"), M.continuous_velocity()
    close(model.filter(np.arange(5.0), times=times).mean[-1], [4, 0.01])
    with pytest.warns(km.DataWarning, match="time_unit"):
        model.filter([0, 1], times=[0, 1], time_unit="h")
    with pytest.raises(km.ModelError, match="needs times"):
        model.filter(pd.Series([0.0, 1.0]))


def test_a_log_with_its_own_dates_and_accuracies(rng, backend):
    t, R = (np.abs(noise(33)) + 0.01).cumsum().round(3), (1 + noise(30, 1, 1) ** 2) * np.eye(2)
    dates = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta((1000 * t).round(), "ms")
    z, rows, model = noise(30, 2), rng.permutation(30), M.continuous_velocity(dims=2)
    discrete = model.discretize(np.diff(t[:30])).replace(R=R)
    log = pd.DataFrame(z, dates[:30]).iloc[rows]
    whole = model.filter(np.r_[z, np.full((3, 2), np.nan)], times=t)
    for result in twice_stored(model.replace(R=R[rows]).smooth(log, time_unit="s")):
        close(result.mean, discrete.smooth(z).mean[rows])
        close(result.measurement_std, discrete.smooth(z).std[rows, :2])
        ahead = result.forecast(times=dates[30:])
        close(ahead.measurement_cov, ahead.cov[:, :2, :2] + R.mean(axis=0))
        assert ahead.table().index.equals(dates[30:])
    ahead = model.filter(z, times=t[:30]).forecast(times=t[30:])
    close(ahead.cov, whole.cov[30:])
    close(ahead.to_pandas().index, t[30:])
    with pytest.raises(km.ModelError, match="before the last time"):
        result.forecast(times=dates[:2])


def test_a_continuous_model_is_fitted():
    times = np.abs(noise(300)).cumsum()
    truth = km.ContinuousModel(-0.4, 1, 2, 0.3, P0="stationary")
    z = truth.discretize(np.diff(times)).simulate(300, rng=1)[1]
    fit = truth.replace(A=-1, Q=1, R=1).fit(z, times=times, free=("A", "Q", "R"))

    def build(p):
        return truth.replace(A=p[0], Q=np.exp(p[1]), R=np.exp(p[2])).discretize(np.diff(times))

    plain = km.fit(build, [-1, 0, 0], z)
    assert fit.converged
    close(
        [fit.loglik, fit.model.A.item(), fit.stderr["A"].item()],
        [plain.loglik, plain.params[0], plain.stderr[0]],
        2e-3,
    )
    assert_same(fit.model.filter(z, times=times), build(plain.params).filter(z), 1e-2)


def test_the_habits_of_the_other_live_filters(backend):
    imm = km.IMM([km.Model(1, 1, 1, 1, P0=1)], [[1]])
    ukf = km.UnscentedKalmanFilter(abs, abs, 1, 1, x0=1, P0=1)
    for live, name, word in ((imm, "mu", "probabilities"), (ukf, "hx", r"update\(h=")):
        with pytest.warns(km.DataWarning, match=word):
            setattr(live, name, abs)
    with pytest.raises(km.ModelError, match="mixture"):
        imm.cov *= 2
    with pytest.raises(TypeError, match=r"^KalmanFilter.update\(\)"):
        km.KalmanFilter(km.Model(1, 1, 1, 1)).update(1.0, 5)
