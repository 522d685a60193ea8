"""Whole jobs against the fastest peer, through the public calls with default options.

A live step is `predict`, `update` and reading `mean`, from a Python loop.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import job_peers
import kalmix as km
import peers
from workloads import constant_velocity, data, inertial_arguments, moments, random_model

DATA = Path(__file__).parents[1] / "examples" / "data"


def test_live_regression(race):
    rng = np.random.default_rng(0)
    model = km.Model(np.eye(2), [1, 0], 1e-4, 1, P0=10)
    rows = rng.standard_normal((3000, 1, 2))
    pairs = list(zip((rows[:, 0] @ [1, 2] + rng.standard_normal(3000)).tolist(), rows, strict=True))

    def ours():
        kf = km.KalmanFilter(model)
        for z, row in pairs:
            kf.predict()
            kf.update(z, H=row)
            mean = kf.mean
        return mean

    theirs = job_peers.live(model, [(z, {}, {"H": row}) for z, row in pairs])
    race("live-regression", 40, len(pairs), ours, theirs)


def test_live_dt(race):
    model, rng = constant_velocity(2, 0.5), np.random.default_rng(0)
    steps = rng.uniform(0.05, 0.2, 3000).tolist()
    rows = list(rng.standard_normal((3000, 2)))

    def ours():
        kf = km.KalmanFilter(model)
        for dt, z in zip(steps, rows, strict=True):
            kf.predict(dt=dt)
            kf.update(z)
            mean = kf.mean
        return mean

    race("live-dt", 30, len(rows), ours, job_peers.live_plane(model, 0.5, steps, rows))


def test_live_matrices(race):
    model, others = random_model(4, 2), [random_model(4, 2, seed) for seed in range(10)] * 300
    steps = [
        pickle.loads(pickle.dumps((z, other.F, other.Q, other.R)))
        for z, other in zip(data(model, 3000), others, strict=True)
    ]

    def ours():
        kf = km.KalmanFilter(model)
        for z, F, Q, R in steps:
            kf.predict(F=F, Q=Q)
            kf.update(z, R=R)
            mean = kf.mean
        return mean

    theirs = job_peers.live(model, [(z, {"F": F, "Q": Q}, {"R": R}) for z, F, Q, R in steps])
    race("live-matrices", 25, len(steps), ours, theirs)


def test_fixed_lag(race):
    model = random_model(4, 2, predict_first=True)
    rows = list(data(model, 1000))

    def ours():
        smoother = km.FixedLagSmoother(model, 10)
        for z in rows:
            smoother.update(z)
        return smoother.window().mean[-1]

    race("fixed-lag", 15, len(rows), ours, job_peers.fixed_lag(model, 10, rows))


@pytest.mark.parametrize(
    ("name", "job", "target"), [("gps", "filter", 10), ("gps-smooth", "smooth", 12)]
)
def test_gps(race, name, job, target):
    model, steps = constant_velocity(3, 0.5), np.random.default_rng(0).uniform(0.2, 2, 30_000)
    times, ready = np.r_[0, steps[:-1].cumsum()], model.discretize(steps)
    z = data(ready, len(times))
    ours = moments(lambda z: getattr(model, job)(z, times=times), z)
    race(name, target, len(z), ours, peers.statsmodels(ready, z, job))


def test_inertial(race):
    arguments = inertial_arguments(5000)
    model = km.Model(**arguments)
    z = data(model, 5000)
    z[np.arange(5000) % 10 != 0] = np.nan
    ours = moments(lambda z: km.Model(**arguments).smooth(z), z)
    race("inertial", 10, len(z), ours, peers.statsmodels(model, z, "smooth", rebuild=True))


def test_six_states(race):
    model = random_model(6, 3)
    z = data(model, 30_000, gaps=0.1)
    race("six-states", 14, len(z), moments(model.filter, z), peers.statsmodels(model, z))


def test_square_root(race):
    model = random_model(9, 3)
    z = data(model, 10_000, gaps=0.1)
    ours = moments(lambda z: model.smooth(z, form="sqrt"), z)
    race("square-root", 3, len(z), ours, peers.statsmodels(model, z, "smooth"))


def test_late_dummy(race):
    X = np.random.default_rng(0).standard_normal((5000, 10))
    X[:, -1] = np.arange(5000) >= 4500
    model = km.models.regression(X, drift=1e-4, noise=1)
    z = data(model.replace(P0=1), 5000)

    # statsmodels' smoothed covariances lose their digits while a start is diffuse.
    def means(call):
        return lambda: call()[0]

    theirs = {name: means(call) for name, call in peers.statsmodels(model, z, "smooth").items()}
    race("late-dummy", 5, len(z), means(moments(model.smooth, z)), theirs, 1e-4)


def test_weekly(race):
    model = km.models.local_linear_trend(0.1, 0.01) + km.models.seasonal(52, 0.05)
    z = data(model.replace(P0=1), 520)
    theirs = peers.statsmodels(model.replace(P0=1e6), z, "smooth")
    # A large prior is only near the diffuse one.
    race("weekly", 4, len(z), moments(model.smooth, z), theirs, 1e-2)


def test_weekly_filter(race):
    model = km.models.local_linear_trend(0.1, 0.01) + km.models.seasonal(52, 0.05)
    z = data(model.replace(P0=1), 156)

    # statsmodels gives the finite part of a covariance that is still infinite.
    def last(call):
        return lambda: tuple(moment[-1] for moment in call())

    theirs = {name: last(call) for name, call in peers.statsmodels(model, z).items()}
    race("weekly-filter", 1, len(z), last(moments(model.filter, z)), theirs)


def test_twin_seasons(race):
    parts = km.models.local_linear_trend(0.1, 0.01) + km.models.seasonal(12, 0.1)
    model = parts + km.models.harmonic(12, 2, 0.1)
    z = data(model.replace(P0=1), 2000)

    # The data determine only the sum of the two seasons.
    def signal(call):
        return lambda: call()[0] @ model.H[0]

    theirs = peers.statsmodels(model, z, "smooth")
    theirs = {name: signal(call) for name, call in theirs.items()}
    race("twin-seasons", 4, len(z), signal(moments(model.smooth, z)), theirs, 1e-4)


def test_fit_level(race):
    flow = np.genfromtxt(DATA / "nile.csv", delimiter=",", skip_header=1, usecols=1)

    def ours():
        return np.array(list(km.models.random_walk().fit(flow).params.values()))

    race("fit-level", 6, 1, ours, job_peers.level_fit(flow), 2e-2)


def test_fit_arma(race):
    from statsmodels.datasets import sunspots

    z = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    z = z - z.mean()

    def ours():
        params = km.models.arma([0, 0], [0]).fit(z).params
        return np.r_[params["ar"], params["ma"]]

    race("fit-arma", 5, 1, ours, job_peers.arima_fit(z, (2, 0, 1)), 1e-2)


def test_fit_ar(race):
    z = data(km.models.ar([0.6]), 200)[:, 0]

    def ours():
        return km.models.ar([0]).fit(z).params["ar"]

    race("fit-ar", 1, 1, ours, job_peers.arima_fit(z, (1, 0, 0)), 1e-2)


def test_fit_airline(race):
    z = np.log(np.genfromtxt(DATA / "airline.csv", delimiter=",", skip_header=1, usecols=1))

    def ours():
        params = km.models.arima((0, 1, 1), seasonal=(0, 1, 1, 12)).fit(z).params
        return np.r_[params["ma"], params["seasonal_ma"]]

    # statsforecast stays at its conditional estimate, 0.025 from the maximum.
    peers = job_peers.arima_fit(z, (0, 1, 1), (0, 1, 1, 12))
    race("fit-airline", 5, 1, ours, peers, 1e-2, inexact=["statsforecast, CSS-ML"])


def test_fit_each(race):
    truth = km.models.local_linear_trend(0.1, 0.001) + km.models.seasonal(7, 0.01)
    z, sample = truth.simulate(365, size=200, rng=0)[1], 8

    def ours():
        model = km.models.local_linear_trend() + km.models.seasonal(7)
        return model.fit(z, each=True).loglik[:sample]

    # A loop costs the same for each series, so the peer fits only the first few.
    theirs = job_peers.seasonal_fits(z[:sample, :, 0], 7)
    race("fit-each", 50, len(z), ours, theirs, 1e-3, peer_steps=sample)
