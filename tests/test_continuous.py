"""Discretisation, irregular samples and the Kalman-Bucy filter."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import kalmix as km
from helpers import adjoint, assert_moments, close, normal, random_cov
from oracles import Joint


def random_continuous(rng, complex_=False, **changes):
    arguments = {
        "A": normal(rng, (3, 3), complex_) - np.eye(3),
        "H": normal(rng, (2, 3), complex_),
        "Q": random_cov(rng, 2),
        "R": random_cov(rng, 2),
        "R_density": random_cov(rng, 2),
        "G": normal(rng, (3, 2), complex_),
        "B": rng.standard_normal((3, 1)),
        "x0": rng.standard_normal(3),
        "P0": random_cov(rng, 3),
    }
    return km.ContinuousModel(**arguments | changes)


@pytest.mark.parametrize("dt", [0, 1e-9, 0.3, 7, 1e9])
def test_filling_tank(dt, backend):
    model = km.ContinuousModel([[0, 1], [0, 0]], [1, 0], [0, 0.7], 1, B=[0, 1]).discretize(dt)
    np.testing.assert_allclose(model.F, [[1, dt], [0, 1]], rtol=1e-14)
    np.testing.assert_allclose(
        model.Q, 0.7 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), rtol=1e-14
    )
    np.testing.assert_allclose(model.B, [[dt**2 / 2], [dt]], rtol=1e-14)


@pytest.mark.parametrize("complex_", [False, True])
def test_against_quadrature(complex_, backend, rng):
    continuous = random_continuous(rng, complex_)
    A, G, model = continuous.A, continuous.G, continuous.discretize([0.2, 1.7])

    def noise(t):
        spread = scipy.linalg.expm(A * t) @ G
        return spread @ continuous.Q @ adjoint(spread)

    close(model.F[1], scipy.linalg.expm(A * 1.7), 1e-12)
    close(model.Q[1], scipy.integrate.quad_vec(noise, 0, 1.7)[0], 1e-10)
    close(model.B[1], np.linalg.solve(A, (model.F[1] - np.eye(3)) @ continuous.B), 1e-12)


def test_stiff_model_over_a_long_gap(backend):
    rates = np.array([1e9, 1, 1e-6])
    model = km.ContinuousModel(-np.diag(rates), [1, 1, 1], np.ones((3, 3)), 1).discretize(50.0)
    both = rates + rates[:, None]
    np.testing.assert_allclose(model.F, np.diag(np.exp(-50 * rates)), rtol=1e-12)
    np.testing.assert_allclose(model.Q, -np.expm1(-50 * both) / both, rtol=1e-12)
    with pytest.raises(km.NumericalError, match=r"time step 1000\.0, at index 1"):
        km.ContinuousModel(1, 1, 1, 1).discretize([1, 1000])


def test_ready_models_agree(backend):
    for name in ("velocity", "acceleration"):
        sampled = getattr(km.models, f"continuous_{name}")(3, q=0.4).discretize(0.7)
        direct = getattr(km.models, f"constant_{name}")(3, 0.7, q=0.4)
        assert sampled.state_names == direct.state_names
        for matrix in "FHQR":
            close(getattr(sampled, matrix), getattr(direct, matrix), 1e-14)


def test_irregular_times(backend, rng):
    continuous, times = random_continuous(rng), np.array([3, 3.1, 3.1, 4, 6.5, 6.6])
    z, u = rng.standard_normal((6, 2)), rng.standard_normal((6, 1))
    joint = Joint(continuous.discretize(np.diff(times)), z, u)
    filtered = continuous.filter(z, u, times=times)
    smoothed = continuous.smooth(z, u, times=times)
    assert_moments(filtered, *joint.filtered())
    assert_moments(smoothed, *joint.smoothed())
    close(smoothed.mean[1], smoothed.mean[2])
    close(continuous.loglik(z, u, times=times), joint.loglik())
    close(continuous.filter([z, z], u, times=[2 * times, times]).mean[1], filtered.mean)
    first = continuous.filter(z[:4], u[:4], times=times[:4])
    close(continuous.filter(z[4:], u[4:], times=times[4:], after=first).mean, filtered.mean[4:])
    kf = km.KalmanFilter(continuous)
    for t in range(6):
        if t:
            kf.predict(u[t - 1], dt=times[t] - times[t - 1])
        kf.update(z[t])
    close(kf.mean, filtered.mean[-1])
    with pytest.raises(km.ModelError, match="needs the time step"):
        kf.predict()
    with pytest.raises(km.ModelError, match=r"times\[3\] is before times\[2\]"):
        continuous.filter(z, times=[0, 1, 2, 1.5, 3, 4])


def test_kalman_bucy_against_its_differential_equations(backend, rng):
    model, times = random_continuous(rng), np.array([0, 0.01, 0.5, 0.5, 3, 3.2])
    z, u = rng.standard_normal((6, 2)), rng.standard_normal(6)
    z[1, 0], z[4] = np.nan, np.nan
    result, A, W = model.kalman_bucy(z, u, times=times), model.A, model.G @ model.Q @ model.G.T
    state = np.append(model.x0, model.P0)
    for k, present in enumerate(~np.isnan(z)):
        H, weight = model.H[present], np.linalg.inv(model.R_density[present][:, present])
        close(np.append(result.mean[k], result.cov[k]), state, 1e-8)
        close(result.gain[k][:, present], result.cov[k] @ H.T @ weight)

        def rates(_, state, k=k, H=H, weight=weight, present=present):
            x, P = state[:3], state[3:].reshape(3, 3)
            K = P @ H.T @ weight
            return np.append(
                A @ x + model.B[:, 0] * u[k] + K @ (z[k, present] - H @ x),
                A @ P + P @ A.T + W - K @ H @ P,
            )

        if k < 5 and times[k + 1] > times[k]:
            state = scipy.integrate.solve_ivp(
                rates, times[k : k + 2], state, "DOP853", rtol=1e-11, atol=1e-12
            ).y[:, -1]


def test_kalman_bucy_from_a_diffuse_start_to_its_steady_state(backend, rng):
    constant = km.ContinuousModel(0, 1, 0, R_density=2).kalman_bucy([3.0, 5, 0], times=[0, 1, 4])
    close(constant.cov.ravel(), [np.inf, 2, 0.5])
    close(constant.mean.ravel()[1:], [3, 4.5])
    model = random_continuous(rng, P0="diffuse")
    result, steady = model.kalman_bucy(np.ones((4, 2, 2)), times=[0, 1e6]), model.steady_state()
    close(result.cov[3, 1], steady.cov)
    close(result.gain[3, 1], steady.gain)


def test_the_discrete_filter_tends_to_kalman_bucy(rng):
    model, errors = random_continuous(rng, R=None), []
    for steps in (200, 2000):
        times = np.linspace(0, 2, steps + 1)
        z = np.column_stack([np.sin(3 * times), np.cos(times)])
        discrete, exact = model.discretize(2 / steps).filter(z), model.kalman_bucy(z, times=times)
        errors.append(
            max(
                np.abs(discrete.mean - exact.mean)[-1].max(),
                np.abs(discrete.cov - exact.cov)[-1].max(),
            )
        )
    assert errors[1] < min(errors[0] / 8, 0.01)


def test_stationary_prior_and_missing_noise():
    close(km.ContinuousModel(-0.5, 1, 3, 1, P0="stationary").replace(Q=4).P0, 4)
    with pytest.raises(km.ModelError, match="needs R_density"):
        km.ContinuousModel(0, 1, 1, 1).steady_state()
    with pytest.raises(km.ModelError, match="samples need R"):
        km.ContinuousModel(0, 1, 1, R_density=1).filter([1.0], times=[0])
