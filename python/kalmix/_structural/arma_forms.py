"""An ARMA process in terms of partial autocorrelations, and its lattice form.

The companion form of a smooth autoregression has nearly equal states, so its stationary covariance
is nearly singular and the likelihood's gradient cancels. The lattice form has the same likelihood,
but its states are the standardised errors of predicting backwards: their covariance is the identity
whatever the coefficients. Every function takes leading axes and complex numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kalmix._types import Array


def coefficients_of(partials: Array) -> Array:
    """AR coefficients from partial autocorrelations, by the Durbin-Levinson recursion."""
    if partials.shape[-1] < 2:
        return partials
    # For one process these are Python's own numbers, which are quicker than arrays so short.
    a: list[Any] = []
    for last in partials.tolist() if partials.ndim == 1 else partials.T:
        a = [x - last * y for x, y in zip(a, a[::-1], strict=True)] + [last]
    return np.array(a).T


def partials_of(coefficients: Array) -> list[float] | None:
    """The inverse, for one process; None if it is not stationary."""
    left, partials = coefficients.tolist(), []
    while left:
        if not abs(last := left.pop()) < 1:
            return None
        partials.append(last)
        left = [(a + last * b) / (1 - last**2) for a, b in zip(left, reversed(left), strict=True)]
    return partials[::-1]


def times_seasonal(a: Array, seasonal: Array, period: int) -> Array:
    """The AR coefficients of (1 - a[0] L - ...) (1 - seasonal[0] L^period - ...)."""
    if not seasonal.shape[-1]:
        return a
    p, leading = a.shape[-1], np.broadcast_shapes(a.shape[:-1], seasonal.shape[:-1])
    product = np.zeros((*leading, p + period * seasonal.shape[-1]), np.result_type(a, seasonal))
    product[..., :p] = a
    for k in range(seasonal.shape[-1]):
        lag = (k + 1) * period
        product[..., lag - 1] += seasonal[..., k]
        product[..., lag : lag + p] -= seasonal[..., k, None] * a
    return product


def joint_angles(angles: Array, seasonal: Array, period: int) -> Array:
    """The same product, with each polynomial as the angles of its partial autocorrelations."""
    if not seasonal.shape[-1]:
        return angles
    a = times_seasonal(coefficients_of(np.tanh(angles)), coefficients_of(np.tanh(seasonal)), period)
    for k in reversed(range(1, a.shape[-1])):
        last = a[..., k, None]
        a[..., :k] = (a[..., :k] + last * a[..., k - 1 :: -1]) / ((1 - last) * (1 + last))
    return np.asarray(np.arctanh(a))


def lattice(angles: Array, ma: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """F, the row of H, and Q, for n states.

    The n partial autocorrelations are tanh(angles), `ma` has fewer than n coefficients, and
    `deviation`, on a last axis of length 1, is that of the innovations.
    """
    n = angles.shape[-1]
    sines, cosines = np.tanh(angles)[..., None], 1 / np.cosh(angles)[..., None]
    # Each row gives an error at t + 1 in terms of the backward errors at t and the innovation.
    rows, eye = np.empty((*angles.shape[:-1], n + 1, n + 1), angles.dtype), np.eye(n + 1)
    forward = eye[n]
    for k in reversed(range(n)):
        sin, cos = sines[..., k, :], cosines[..., k, :]
        forward, rows[..., k + 1, :] = cos * forward + sin * eye[k], cos * eye[k] - sin * forward
    rows[..., 0, :] = forward
    F, loading = rows[..., :n, :n], rows[..., :n, n:]
    # The first state is the autoregression. Its value j steps ago is (F^j e_0)' x.
    H = lagged = np.broadcast_to(eye[0, :n], angles.shape)
    for j in range(ma.shape[-1]):
        lagged = (F @ lagged[..., None])[..., 0]
        H = H + ma[..., j, None] * lagged
    return F, H * deviation / loading[..., 0, :], loading * loading.swapaxes(-1, -2)
