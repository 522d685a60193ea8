"""The bank of tracks and the extended filter."""

import numpy as np
import pytest

import kalmix as km
from helpers import assert_moments, close, random_cov, random_model


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (6, 3), (8, 4), (18, 2)])
def test_bank_equals_separate_filters(n, m, backend, rng):
    model = random_model(rng, n, m, features="controls offsets G")
    bank, filters = km.FilterBank(model), {}
    for frame in range(5):
        means, own = rng.standard_normal((2, n)), {}
        if frame in (1, 3):
            own = {"Q": random_cov(rng, len(model.Q), (2,)), "R": random_cov(rng, m, (2,))}
        for i, track in enumerate(bank.add(means, **own)):
            filters[track] = km.KalmanFilter(
                model.replace(x0=means[i], **{name: a[i] for name, a in own.items()})
            )
        if frame == 2:
            bank.remove([1, 2])
            del filters[1], filters[2]
        u = rng.standard_normal((len(bank), 2))
        bank.predict(u)
        detections = rng.standard_normal((3, m))
        distances = bank.distances(detections)
        for row, kf in enumerate(filters.values()):
            kf.predict(u[row])
            v = detections - model.H @ kf.mean - model.d
            close(
                distances[row] ** 2,
                (v @ np.linalg.inv(model.H @ kf.cov @ model.H.T + kf.model.R) * v).sum(axis=1),
            )
        close(bank.distances(detections, squared=True), distances**2)
        chosen = rng.permutation(bank.ids)[:2]
        detections[0, 0] = np.nan
        used = bank.update(chosen, detections[:2], gate=2.0)
        assert used.tolist() == [
            filters[track].update(z, gate=2.0) for track, z in zip(chosen, detections, strict=False)
        ]
        assert bank.ids.tolist() == list(filters)
        assert_moments(
            bank, [kf.mean for kf in filters.values()], [kf.cov for kf in filters.values()]
        )


def test_bank_with_a_wide_new_track(backend):
    bank = km.FilterBank(km.Model(1, 1, 0, 1e-3))
    bank.update(bank.add([0.0], 1e15), [2.0])
    close([bank.mean[0, 0], bank.cov[0, 0, 0] / 1e-3], [2, 1])


@pytest.mark.parametrize("P0", [1e4, 1e8, 1e12, 1e18])
@pytest.mark.parametrize("n", [1, 2, 12])
def test_distances_from_a_wide_track_with_two_like_sensors(P0, n, backend):
    """Their difference has the variance 2 R, and their mean P0 + R / 2."""
    bank = km.FilterBank(km.Model(np.eye(n), np.eye(1, n)[[0, 0]], 1, 1e-4, P0=P0))
    bank.add(np.zeros((3, n)))
    squared = 0.03**2 / 2e-4 + 5.015**2 / (P0 + 5e-5)
    close(bank.distances([[5, 5.03]], squared=True), squared, 1e-7)


def test_empty_bank(backend):
    bank = km.FilterBank(km.models.constant_velocity(2))
    bank.predict()
    assert (bank.distances([[1, 2]]).shape, bank.update([], []).shape, len(bank)) == (
        (0, 1),
        (0,),
        0,
    )
    bank.add(np.zeros(4), 1)
    assert bank.distances([]).shape == (1, 0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda bank: bank.update([7], [[1.0]]), "no track with id 7"),
        (lambda bank: bank.update([0, 0], [[1.0], [2.0]]), "twice"),
        (lambda bank: bank.update([0, 1], [[1.0], [np.inf]]), "infinite at track 1"),
        (lambda bank: bank.update([0, 1], [[1.0]]), "1 rows for 2 ids"),
        (lambda bank: bank.remove([0, 5]), "id 5"),
        (lambda bank: bank.add([1.0]), "finite covariance"),
        (lambda bank: bank.add([1.0], 1, R=-1), "R is not positive"),
        (lambda bank: bank.distances([[np.nan]]), "finite"),
    ],
)
def test_a_bank_call_that_raises_changes_nothing(call, words, backend):
    bank = km.FilterBank(km.Model(1, 1, 1, 1))
    bank.add([[3.0], [4.0]], 2)
    with pytest.raises(km.ModelError, match=words):
        call(bank)
    assert (bank.ids.tolist(), bank.mean.tolist()) == ([0, 1], [[3], [4]])


def range_and_bearing(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def its_jacobian(x):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


def wrapped(a, b):
    return np.array([a[0] - b[0], (a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi])


@pytest.mark.parametrize("jacobians", [True, False])
def test_extended_filter_against_filterpy(jacobians, backend, rng):
    peer = pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(4, 2)
    motion = km.models.constant_velocity(2, q=0.01).replace(
        x0=[-50, 12, 0.2, -1], P0=[4, 9, 0.1, 0.2]
    )
    R = np.diag([0.5, 1e-3])
    given = {"F": lambda x: motion.F, "H": its_jacobian} if jacobians else {}
    ekf = km.ExtendedKalmanFilter(
        lambda x: motion.F @ x,
        range_and_bearing,
        motion.Q,
        R,
        x0=motion.x0,
        P0=motion.P0,
        residual=wrapped,
        **given,
    )
    peer.x, peer.P, peer.F, peer.Q, peer.R = motion.x0, motion.P0, motion.F, motion.Q, R
    measurements = [
        wrapped(range_and_bearing(x) + rng.multivariate_normal([0, 0], R), [0, 0])
        for x in motion.simulate(40, rng=rng)[0]
    ]
    assert np.ptp(np.array(measurements)[:, 1]) > 6  # The bearing wraps.
    for z in measurements:
        assert ekf.update(z)
        peer.update(z, its_jacobian, range_and_bearing, residual=wrapped)
        close(ekf.innovation, peer.y, 1e-6)
        ekf.predict()
        peer.predict()
        assert_moments(ekf, peer.x, peer.P, 1e-10 if jacobians else 1e-6)


def test_extended_filter_with_a_control_and_a_second_sensor(backend):
    ekf = km.ExtendedKalmanFilter(lambda x, u: x**2 + u, lambda x: x, 0, 1, x0=[3.0], P0=1)
    ekf.predict(1.0)
    close([ekf.mean[0], ekf.cov[0, 0]], [10, 36], 1e-8)
    ekf.update([np.nan, 24.0], h=lambda x: [x[0], 2 * x[0]], R=144)
    close([ekf.mean[0], ekf.cov[0, 0]], [11, 18], 1e-8)
    with pytest.raises(km.ModelError, match=r"f\(x\)\[0\] is nan"):
        ekf.predict(np.nan)
    close(ekf.mean, 11, 1e-8)
