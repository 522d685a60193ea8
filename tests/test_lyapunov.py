"""Stationary covariances of systems whose powers swell before they shrink, against 60 digits."""

import mpmath
import numpy as np
import pytest
import scipy.signal

import kalmix as km
from helpers import close

POLYNOMIALS = [
    *(scipy.signal.butter(*design)[1] for design in [(4, 0.01), (6, 0.05), (8, 0.1), (10, 0.05)]),
    *(np.poly([root] * count) for root, count in [(0.99, 4), (0.9999, 2), (-0.9, 6)]),
]


@mpmath.workdps(60)
def summed(F, Q):
    F, P = mpmath.matrix(F.tolist()), mpmath.matrix(Q.tolist())
    for _ in range(24):
        F, P = F * F, P + F * P * F.T
    return np.array(P.tolist(), float)


def assert_covariance(P, truth, tolerance):
    std = np.sqrt(truth.diagonal())
    assert (np.abs(P - truth) <= tolerance * np.outer(std, std)).all()


@pytest.mark.parametrize("polynomial", POLYNOMIALS)
def test_smooth_autoregressions(polynomial, backend):
    model = km.models.ar(-polynomial[1:])
    assert_covariance(model.P0, summed(model.F, model.Q), 3e-6)


def test_units_and_undriven_states(backend):
    model = km.models.ar(-POLYNOMIALS[1][1:]) + km.models.ar([0.5], 0)
    x = 10.0 ** np.array([9, -9, 0, 4, -20, 1, 3])
    P = km.dlyap(model.F * x[:, None] / x, model.Q * np.outer(x, x))
    assert_covariance(P / np.outer(x, x), summed(model.F, model.Q), 1e-8)


@pytest.mark.parametrize(("order", "cutoff"), [(4, 1e-3), (8, 0.05), (10, 300)])
def test_analog_low_passes(order, cutoff, backend):
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff, analog=True))
    bandwidth = cutoff / (2 * order * np.sin(np.pi / (2 * order)))
    close((C @ km.lyap(A, B @ B.T) @ C.T).item() / bandwidth, 1, 1e-8)
