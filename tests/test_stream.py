"""The filter and the smoother that take one step at a time."""

import numpy as np
import pytest

import kalmix as km
from helpers import FORMS, assert_moments, close, random_cov, random_data, random_model


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("features", ["", "controls offsets G", "S controls offsets", "complex S"])
def test_stream_equals_series(features, diffuse, form, backend, rng):
    model = random_model(rng, 3, 2, features=features, **{"P0": "diffuse"} if diffuse else {})
    z, u = random_data(rng, model, 25)
    series, kf = model.filter(z, u, keep="all"), km.KalmanFilter(model, form)
    assert kf.gain is None
    for t, row in enumerate(z):
        assert kf.update(row) == (not np.isnan(row).all())
        assert_moments(kf, series.mean[t], series.cov[t])
        kf.predict(None if u is None else u[t])
        for name in ("innovation", "gain", "nis"):
            close(getattr(kf, name), getattr(series, name)[t])
        close(kf.innovation_cov.diagonal(), series.innovation_cov[t].diagonal())
    close(kf.loglik, series.loglik)
    assert form in ("auto", kf.form)


@pytest.mark.parametrize("n", [1, 2, 4, 7, 12, 16, 20])
def test_every_size(n, rng):
    model = random_model(rng, n, 2)
    z, _ = random_data(rng, model, 10)
    kf, series = km.KalmanFilter(model), model.smooth(z, backend="reference")
    for t, row in enumerate(z):
        if t:
            kf.predict()
        kf.update(row)
    assert_moments(kf, series.mean[-1], series.cov[-1])


def test_overrides_last_one_call(backend, rng):
    model = random_model(rng, 3, 2, features="offsets")
    kf, x, P = km.KalmanFilter(model), model.x0, model.P0
    F, Q, H, R = (
        rng.standard_normal((3, 3)),
        random_cov(rng, 3),
        rng.standard_normal((5, 3)),
        random_cov(rng, 5),
    )
    for moves, sensor in [
        ({"F": F}, {"H": H, "R": R}),
        ({}, {"R": R[:2, :2]}),
        ({"Q": Q}, {"H": H[:2]}),
        ({}, {}),
    ]:
        f, q = moves.get("F", model.F), moves.get("Q", model.Q)
        h, r = sensor.get("H", model.H), sensor.get("R", model.R)
        z = rng.standard_normal(len(h))
        x, P = f @ x + model.c, f @ P @ f.T + q
        K = P @ h.T @ np.linalg.inv(h @ P @ h.T + r)
        x, P = x + K @ (z - h @ x - (0 if "H" in sensor else model.d)), P - K @ h @ P
        kf.predict(**moves)
        kf.update(z, **sensor)
        assert_moments(kf, x, P)
        close(kf.gain, K)


@pytest.mark.parametrize(
    "z",
    [
        [1.0, 2.0],
        (1, 2),
        np.array([1, 2], np.float32),
        np.array([1.0, 9, 2])[::2],
        np.array([2.0, 1])[::-1],
        np.array([1, 2], ">f8"),
        [np.float64(1), 2.0],
    ],
)
def test_kinds_of_measurement(z, backend):
    kf = km.KalmanFilter(km.Model(np.eye(2), np.eye(2), 1, 1, P0=1))
    assert kf.update(z) is True
    close(kf.mean, [0.5, 1])


def test_kinds_of_gap_and_control(backend):
    kf = km.KalmanFilter(km.Model(np.eye(2), np.eye(2), 0, 1, P0=1, B=[1, 2]))
    assert (
        kf.update(None),
        kf.update([None, np.nan]),
        kf.update(np.ma.array([2.0, 5], mask=[0, 1])),
    ) == (False, False, True)
    for u in (1.0, 1, [1.0], np.ones(1)):
        kf.predict(u)
    kf.predict(u=1.0)
    kf.predict()
    close(kf.mean, [6, 10])


def test_gate(backend):
    kf = km.KalmanFilter(km.Model(1, 1, 1, 1, P0=1))
    assert not kf.update(10.0, gate=9.0)
    close([kf.nis, kf.mean[0], kf.loglik, kf.gain[0, 0], kf.innovation[0]], [50, 0, 0, 0, 10])
    assert kf.update(z=10.0, gate=51)


def test_assignment(backend):
    kf = km.KalmanFilter(km.Model(np.eye(2), [1, 0], 1, 1))
    kf.update(3.0)
    loglik, kf.mean = kf.loglik, [5, 6]
    close(kf.mean, [5, 6])
    close(kf.cov, [[1, 0], [0, np.inf]])
    kf.cov = [2, 3]
    close(kf.cov, np.diag([2, 3]))
    close([*kf.mean, kf.loglik], [5, 6, loglik])
    with pytest.raises(ValueError, match="read-only"):
        kf.mean[0] = 1
    with pytest.raises(km.ModelError, match="cov is not positive semidefinite"):
        kf.cov = [[1, 2], [2, 1]]


@pytest.mark.parametrize("form", ["auto", "covariance", "sqrt"])
@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda kf: kf.update([1.0, np.inf]), km.ModelError, "infinite"),
        (lambda kf: kf.update([1.0]), km.ModelError, r"shape \(1,\).*\(2,\)"),
        (lambda kf: kf.update("ab"), km.ModelError, "text"),
        (lambda kf: kf.update([1.0, 2.0], gate=-1.0), km.ModelError, "gate"),
        (lambda kf: kf.update([1.0], H=[1, 0]), km.ModelError, "pass R too"),
        (
            lambda kf: kf.update([1.0, 2.0], H=[[1, 0], [1, 0]], R=0),
            km.NumericalError,
            "component 1",
        ),
        (lambda kf: kf.update([1e200, 2.0]), km.NumericalError, "overflow"),
        (lambda kf: kf.predict(F=1e200 * np.eye(2)), km.NumericalError, "overflow"),
        (lambda kf: kf.predict(1.0), km.ModelError, "no B"),
        (lambda kf: kf.predict(Q=-1), km.ModelError, "Q is not positive"),
        (lambda kf: kf.predict(dt=1), km.ModelError, "ContinuousModel"),
        (lambda kf: kf.predict(G=1), TypeError, "G"),
    ],
)
def test_a_call_that_raises_changes_nothing(call, error, words, form, backend, rng):
    kf = km.KalmanFilter(random_model(rng, 2, 2), form)
    kf.update([0.3, 0.4])
    before = kf.mean, kf.cov, kf.loglik
    with pytest.raises(error, match=words):
        call(kf)
    for now, then in zip((kf.mean, kf.cov, kf.loglik), before, strict=True):
        np.testing.assert_array_equal(now, then)
    close(kf.innovation, [0.3, 0.4] - kf.model.H @ kf.model.x0)


def test_a_refused_complex_step_leaves_the_stream_real(backend):
    kf, twin = (km.KalmanFilter(km.Model(1, 1, 1, 1, P0=1)) for _ in range(2))
    for each in (kf, twin):
        each.update(1.0)
    with pytest.raises(km.ModelError):
        kf.update(complex(np.inf, 1))
    with pytest.raises(km.NumericalError):
        kf.predict(F=1e200j)
    assert kf.nis == twin.nis
    assert not kf.update(50j, gate=9.0)
    close(kf.innovation, 50j - 0.5)
    for each in (kf, twin):
        each.update(2.0)
    assert kf.mean.dtype == kf.innovation.dtype == float
    assert (kf.mean, kf.loglik) == (twin.mean, twin.loglik)


def test_complex_data_in_a_real_stream(backend, rng):
    model = random_model(rng, 2, 1)
    kf = km.KalmanFilter(model)
    kf.update(1.0)
    kf.predict()
    kf.update(2j)
    close(kf.mean, model.filter([1, 2j]).mean[1])


def test_a_subclass_keeps_its_methods(backend):
    class Counting(km.KalmanFilter):
        calls = 0

        def update(self, z):
            self.calls += 1
            return super().update(z)

    kf = Counting(km.Model(1, 1, 1, 1))
    assert (kf.update(2.0), kf.calls, kf.mean[0]) == (True, 1, 2)


def test_a_varying_model_is_refused():
    with pytest.raises(km.ModelError, match="R varies"):
        km.KalmanFilter(km.Model(1, 1, 1, np.ones((3, 1, 1))))


@pytest.mark.parametrize("lag", [0, 1, 4])
@pytest.mark.parametrize("features", ["", "controls S offsets", "controls predict_first"])
def test_fixed_lag(features, lag, backend, rng):
    model = random_model(rng, 3, 2, features=features, P0="diffuse")
    z, u = random_data(rng, model, 12)
    smoother = km.FixedLagSmoother(model, lag)
    for t, row in enumerate(z):
        estimate = smoother.update(row, None if u is None else u[t])
        whole = model.smooth(z[: t + 1], None if u is None else u[: t + 1])
        if t < lag:
            assert estimate is None
        else:
            close(estimate[0], whole.mean[t - lag])
            close(estimate[1].diagonal(), whole.cov[t - lag].diagonal())
    with pytest.raises(km.ModelError, match="infinite"):
        smoother.update([np.inf, 0])
    assert_moments(smoother.window(), whole.mean[-lag - 1 :], whole.cov[-lag - 1 :])
