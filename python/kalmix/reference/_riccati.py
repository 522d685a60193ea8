"""The algebraic Riccati equations, by doubling on the equation of a guess's error."""

from __future__ import annotations

import numpy as np

from kalmix._types import Array
from kalmix.reference._algebra import ct, hermitian, inverse, ldl, variances


def redouble(F: Array, W: Array, Y: Array) -> tuple[Array, Array, Array]:
    """The map P -> W + F inv(inv(P) + Y) F', followed by itself."""
    M = np.linalg.inv(np.eye(len(F)) + W @ Y)
    return F @ M @ F, hermitian(W + F @ M @ W @ ct(F)), hermitian(Y + ct(F) @ Y @ M @ F)


def balanced_units(F: Array, W: Array, Y: Array) -> Array:
    """A power of two for each state that evens out what flows into it and out of it."""
    units, coupling = np.ones(len(F)), np.abs(F - np.diag(F.diagonal()))
    for _ in range(30):
        for i in range(len(F)):
            inward = units[i] * (coupling[i] @ (1 / units) + np.sqrt(abs(W[i, i])))
            outward = (coupling[:, i] @ units + np.sqrt(abs(Y[i, i]))) / units[i]
            inward, outward = (
                inward or min(outward, abs(F[i, i])),
                outward or min(inward, abs(F[i, i])),
            )
            if 1e-150 < inward < 1e150 and 1e-150 < outward < 1e150:
                units[i] *= 2.0 ** int((np.log2(outward) - np.log2(inward)) / 2)
    return units


def _error_equation(
    continuous: bool, P: Array, F: Array, H: Array, Q: Array, R: Array, S: Array
) -> tuple[Array, Array, Array, float]:
    """The closed loop, the residual and the information at P, and the residual's relative size."""
    cross, weight = (
        (P @ ct(H) + S, inverse(R))
        if continuous
        else (F @ P @ ct(H) + S, inverse(H @ P @ ct(H) + R))
    )
    K = cross @ weight
    loop, noise = F - K @ H, Q - K @ ct(S) - S @ ct(K) + K @ R @ ct(K)
    terms = (loop @ P, P @ ct(loop), noise) if continuous else (loop @ P @ ct(loop), -P, noise)
    residual = hermitian(terms[0] + terms[1] + terms[2])
    scale = max(
        np.abs(Q).max(),
        (np.abs(F) @ np.abs(P)).max() if continuous else 0,
        *(np.abs(term).max() for term in terms),
    )
    return loop, residual, ct(H) @ weight @ H, np.abs(residual).max() / scale if scale else 0.0


def _cayley(A: Array, W: Array, Y: Array) -> tuple[Array, Array, Array]:
    """The discrete equation that has the continuous one's solution."""
    eye = np.eye(len(A))
    shift = 1.25 * np.linalg.norm(A) + np.sqrt(np.abs(W).max()) * np.sqrt(np.abs(Y).max())
    left = np.linalg.inv(ct(A) - shift * eye)
    right = 2 * shift * np.linalg.inv(A - shift * eye + W @ left @ Y)
    return eye + right, hermitian(right @ W @ left), hermitian(left @ Y @ right)


def _from_guess(continuous: bool, P: Array, *model: Array) -> tuple[Array, int]:
    best = (np.inf, P, P)
    F, W, Y, _ = _error_equation(continuous, P, *model)
    for _ in range(5):
        F, W, Y = _cayley(F, W, Y) if continuous else (F, W, Y)
        for _ in range(64):
            if not np.linalg.norm(F) > 3e-9:
                break
            F, W, Y = redouble(F, W, Y)
        if not np.linalg.norm(F) <= 3e-9:
            break
        P = P + W
        F, W, Y, error = _error_equation(continuous, P, *model)
        if error <= max(best[0], 1e-16):
            best = (error, P, F)
    error, P, loop = best
    if error <= 1e-8:
        loop = _cayley(loop, 0 * loop, 0 * loop)[0] if continuous else loop
        for squarings in range(53):
            if np.linalg.norm(loop) < 0.7:
                return P, squarings
            loop = loop @ loop
    return P, -1


def solve_riccati(
    continuous: bool, F: Array, H: Array, Q: Array, R: Array, S: Array | None
) -> tuple[Array, int]:
    exact = not ldl(R).pivots.all()
    P, squarings = np.zeros_like(F), -1
    if continuous and exact:
        return P, squarings
    with np.errstate(all="ignore"):
        Y = ct(H) @ inverse(R if continuous else R + H * variances(Q) @ ct(H)) @ H
        units = balanced_units(F, Q, Y)
        rows, both = units[:, None], np.outer(units, units)
        model = (
            F * rows / units,
            H / units,
            Q * both,
            R,
            np.zeros_like(ct(H)) if S is None else S * rows,
        )
        size = max(np.abs(Q * both).max(), 1 / (np.abs(Y / both).max() or np.inf)) or 1.0
        # From 0 an unstable mode that no noise drives stays at 0, and a singular R has no inverse.
        for guess in [0.0] * (not exact) + [size] * bool(len(H)):
            try:
                P, squarings = _from_guess(
                    continuous, guess * np.eye(len(F), dtype=F.dtype), *model
                )
            except np.linalg.LinAlgError:
                continue
            if squarings >= 0:
                break
        keeps = variances(P) > 0
        P = P * np.outer(keeps, keeps) / both
        return P, squarings if np.isfinite(P).all() else -1


def solve_plain_riccati(continuous: bool, F: object, H: object, Q: object, R: object) -> None:
    """The reference takes no short cut past the checks of the input."""
