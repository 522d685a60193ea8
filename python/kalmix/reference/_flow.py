"""The solution of dP/dt = A P + P A' + W - P Y P over a time: a short step, doubled."""

from __future__ import annotations

import numpy as np

from kalmix._types import Array
from kalmix.reference._algebra import ct, hermitian
from kalmix.reference._riccati import balanced_units, redouble


def _over(A: Array, W: Array, Y: Array, time: float) -> tuple[Array, Array, Array]:
    n, eye = len(A), np.eye(len(A))
    rate = np.linalg.norm(A) + np.sqrt(np.linalg.norm(W)) * np.sqrt(np.linalg.norm(Y))
    doublings = max(int(np.frexp(2 * rate * time)[1]), 0)
    step = np.block([[-ct(A), Y], [W, A]]) * np.ldexp(time, -doublings)
    change = 0 * step  # The exponential of `step`, less the identity.
    for k in range(16 + min(2 * n, 40), 0, -1):
        change = (step + step @ change) / k
    F = ct(np.linalg.inv(eye + change[:n, :n]))
    W = hermitian(change[n:, :n] @ ct(F))
    if Y.any():
        Y = hermitian(ct(F) @ change[:n, n:])
        for _ in range(doublings):
            F, W, Y = redouble(F, W, Y)
        return F, W, Y
    # F = D + E, where D has a 1 for each diagonal entry still near 1: slow decay keeps its digits.
    D, E = eye, change[n:, n:]
    for _ in range(doublings):
        W = hermitian(W + (D + E) @ W @ ct(D + E))
        gone = D * (np.abs(D + E) < 0.5)
        D, E = D - gone, E + gone
        E = D @ E + E @ D + E @ E
    return D + E, W, Y


def flow(A: Array, W: Array, Y: Array | None, times: Array) -> tuple[Array, int]:
    maps = np.empty((2 if Y is None else 3, len(times), *A.shape), A.dtype)
    units = np.ones(len(A)) if Y is None else balanced_units(A, W, Y)
    scales = np.array(
        [np.outer(units, 1 / units), np.outer(units, units), np.outer(1 / units, 1 / units)]
    )
    rates = np.array([A, W, 0 * A if Y is None else Y]) * scales
    with np.errstate(all="ignore"):
        for k, time in enumerate(times):
            maps[:, k] = (np.array(_over(rates[0], rates[1], rates[2], time)) / scales)[: len(maps)]
            if not np.isfinite(maps[:, k]).all():
                return maps, k
    return maps, -1
