"""The identities of the steady state, in time and in frequency."""

import numpy as np
import pytest
import scipy.signal

import kalmix as km
from helpers import adjoint, close, random_cov, random_data, random_model

FREQUENCIES = np.linspace(0.1, 3, 7)


@pytest.mark.parametrize("features", ["", "G", "G S", "complex S"])
def test_the_iteration_converges_to_it(features, backend, rng):
    model = random_model(rng, 4, 2, features=features)
    steady, iteration = model.steady_state(), model.covariances(300)
    for name in ("predicted_cov", "cov", "gain", "innovation_cov"):
        close(getattr(iteration, name)[-1], getattr(steady, name))
    close(
        steady.innovation_spectrum(FREQUENCIES), np.broadcast_to(steady.innovation_cov, (7, 2, 2))
    )
    D = steady.return_difference(FREQUENCIES)
    close(D @ steady.innovation_cov @ adjoint(D), steady.measurement_spectrum(FREQUENCIES))


def test_discrete_identities(backend, rng):
    model = random_model(rng, 4, 2, features="G")
    F, H, G, Q, R, steady = model.F, model.H, model.G, model.Q, model.R, model.steady_state()
    P, K = steady.predicted_cov, steady.gain
    close(steady.predictor_gain, F @ K)
    close(km.dlyap(F - F @ K @ H, G @ Q @ G.T + F @ K @ R @ K.T @ F.T), P)
    close(np.poly(steady.poles), np.poly(F - K @ H @ F))
    resolvent = H @ np.linalg.inv(np.exp(1j * FREQUENCIES)[:, None, None] * np.eye(4) - F)
    D, W = np.eye(2) + resolvent @ F @ K, resolvent @ G
    close(D @ (R + H @ P @ H.T) @ adjoint(D), R + W @ Q @ adjoint(W))
    close(steady.return_difference(FREQUENCIES), D)
    close(steady.measurement_spectrum(FREQUENCIES), R + W @ Q @ adjoint(W))


def test_continuous_identities(backend, rng):
    A, H, G, Q, R = (
        *(rng.standard_normal(shape) for shape in ((4, 4), (2, 4), (4, 3))),
        random_cov(rng, 3),
        random_cov(rng, 2),
    )
    steady = km.ContinuousModel(A, H, Q, R_density=R, G=G).steady_state()
    K = steady.gain
    close(km.lyap(A - K @ H, G @ Q @ G.T + K @ R @ K.T), steady.cov)
    resolvent = H @ np.linalg.inv(1j * FREQUENCIES[:, None, None] * np.eye(4) - A)
    D, W = np.eye(2) + resolvent @ K, resolvent @ G
    close(D @ R @ adjoint(D), R + W @ Q @ adjoint(W))
    close(steady.return_difference(FREQUENCIES), D)
    close(steady.measurement_spectrum(FREQUENCIES), R + W @ Q @ adjoint(W))
    close(steady.innovation_spectrum(FREQUENCIES), np.broadcast_to(R, (7, 2, 2)))
    close(np.poly(steady.to_scipy().A), np.poly(steady.poles))


def test_wiener_filter():
    system = km.Model(0.8, 1, 0.36, 1).steady_state().to_scipy().to_tf()
    close(system.num, [0.375, 0])
    close(system.den, [1, -0.5])


@pytest.mark.parametrize("features", ["", "S", "controls offsets predict_first"])
def test_constant_gain_filter(features, backend, rng):
    model = random_model(rng, 3, 2, features=features)
    z, u = random_data(rng, model, 30, (2,), 0, 0)
    steady = model.steady_state()
    result = steady.filter(z, u, keep="all")
    close(result.gain, np.broadcast_to(steady.gain, (2, 30, 3, 2)))
    if model.predict_first:
        close(result.mean, model.replace(P0=steady.cov).filter(z, u).mean)
    else:
        close(result.mean[1], scipy.signal.dlsim(steady.to_scipy(), z[1], x0=model.x0)[1])


def test_root_locus_runs_from_poles_to_zeros(backend):
    # (z - 4) / ((z - 2) (z - 0.2)), and the same in s.
    F, G, H, _ = scipy.signal.tf2ss([1, -4], np.poly([2, 0.2]))
    ratios = np.geomspace(1e-10, 1e10, 21)
    locus = km.Model(F, H, 1, 1, G=G).root_locus(ratios)
    close(np.sort(locus[0].real), [0.2, 0.5], 1e-6)
    close(np.sort(locus[-1].real), [0, 0.25], 1e-6)
    locus = km.ContinuousModel(F, H, 1, R_density=1, G=G).root_locus(ratios)
    close(np.sort(locus[0].real), [-2, -0.2], 1e-6)
    close(np.sort(locus[-1].real), [-1e5, -4], 1e-6)


def test_a_frequency_at_a_pole():
    steady = km.models.random_walk().steady_state()
    close(steady.innovation_spectrum(0.0), steady.innovation_cov)
    with pytest.raises(km.NumericalError, match="pole of the plant"):
        steady.measurement_spectrum([0.0, 1.0])
