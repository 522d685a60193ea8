"""Linear algebra for semidefinite matrices, with every tolerance relative to the entry's scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array

EPSILON = float(np.finfo(float).eps)
# Rounding P leaves under eight digits of what the others do not fix of a variance, if that is this
# many times smaller than the whole.
_MOST_FIXED = 1e8
# A variance below this many times the noise of one step is too young to be fragile.
_FRESH_VARIANCE = 1e4
# A root of a computed P may leave over this share of its entries' scale.
_LEFT_OVER = 1e-11


def ct(A: Array) -> Array:
    """The conjugate transpose."""
    return A.conj().T


def hermitian(A: Array) -> Array:
    return (A / 2) + ct(A / 2)


def variances(P: Array) -> Array:
    return P.diagonal().real


def clean_product(A: Array, B: Array, tolerance: float) -> Array:
    """A B, in which an entry that cancels to `tolerance` of its terms is exactly zero."""
    product = A @ B
    return np.where(np.abs(product) < tolerance * (np.abs(A) @ np.abs(B)), 0, product)


class Ldl(NamedTuple):
    """A = L diag(pivots) L' + rest, where L[order] is unit lower triangular."""

    L: Array
    pivots: Array
    order: list[int]
    rest: Array


def ldl(A: Array, by_size: bool = False) -> Ldl:
    """The row that keeps the largest share of its variance goes next, or the largest variance."""
    size = len(A)
    scale = np.where(variances(A) > 0, variances(A), np.inf)
    L, pivots, rest = np.zeros_like(A), np.zeros(size), A.copy()
    order: list[int] = []
    for k in range(size):
        shares = variances(rest) / scale
        shares[order] = -np.inf
        real = shares > 4 * size * EPSILON
        order.append(
            i := int(np.argmax(variances(rest) * real if by_size and real.any() else shares))
        )
        if real[i]:
            pivots[k] = rest[i, i].real
            L[:, k] = rest[:, i] / (
                np.maximum(np.abs(rest[:, i]), pivots[k]) if by_size else pivots[k]
            )
            rest -= np.outer(L[:, k], pivots[k] * L[:, k].conj())
            rest[i, :] = rest[:, i] = 0
        L[i, k] = 1
    return Ldl(L, pivots, order, rest)


def is_fragile(P: Array, reach: Array) -> bool:
    """Whether the others fix some state to eight digits of its variance, so that rounding P would
    blur what is left. A state that is mostly the fresh noise `reach` has nothing to lose."""
    old = variances(P) > _FRESH_VARIANCE * reach
    if not old.any():
        return False
    _, pivots, order, _ = ldl(P)
    return bool((old[order] & (_MOST_FIXED * pivots < variances(P)[order])).any())


def root(P: Array) -> Array:
    """A square C with C C' = P. If a variance that is only rounding has spoilt the other rows as a
    pivot, the largest go first."""
    L, pivots, _, rest = ldl(P)
    std = np.sqrt(np.abs(variances(P)))
    if (np.abs(rest) > _LEFT_OVER * std * std[:, None]).any():
        L, pivots, *_ = ldl(P, by_size=True)
    return np.asarray(L * np.sqrt(pivots))


def unmix(factor: Ldl, values: Array) -> Array:
    """inv(L) values, by substitution."""
    result = values[factor.order].astype(np.result_type(factor.L, values))
    for k in range(len(result)):
        result[k] -= factor.L[factor.order[k], :k] @ result[:k]
    return result


def inverse(P: Array) -> Array:
    """The inverse of a covariance, or a generalised one if it is singular."""
    factor = ldl(P)
    rows = unmix(factor, np.eye(len(P)))[factor.pivots > 0]
    return hermitian(ct(rows) / factor.pivots[factor.pivots > 0] @ rows)


def compress(wide: Array) -> tuple[Array, Array]:
    """A square L and an orthogonal T with wide T = [L 0]. Large columns go first."""
    rows = np.linalg.norm(wide, axis=1, keepdims=True)
    order = np.argsort(-np.abs(wide / np.where(rows > 0, rows, 1)).max(axis=0), kind="stable")
    turn, upper = np.linalg.qr(ct(wide[:, order]), mode="complete")
    return ct(upper[: len(wide)]), turn[np.argsort(order)]
