"""Matrices that carry samples of their own rounding error, to tell a small entry from a zero.

A tracked matrix is an array (1 + SAMPLES, rows, columns): the values, and then the samples. Each
operation adds a simulated rounding error to each sample and carries the earlier ones to first
order, as in stochastic arithmetic (Vignes 1993). A bound on absolute values would instead grow
exponentially under a rotation or a seasonal sum.
"""

from __future__ import annotations

import numpy as np

from kalmix._engine.diffuse import SAMPLES
from kalmix._types import Array
from kalmix.reference import _tolerances as tol


def _simulated_errors(terms: Array) -> Array:
    """Samples of the rounding error of sums whose terms have this size. They come from a hash of
    each size and its index, so that every run gives the same result."""
    bits = np.ascontiguousarray(terms).view(np.uint64) + np.arange(
        terms.size, dtype=np.uint64
    ).reshape(terms.shape)
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0x9E3779B97F4A7C15):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(odd)
    shares = np.moveaxis(bits[..., None].view(np.int16), -1, 0)[:SAMPLES] / 2.0**15
    return np.asarray(tol.EPSILON * terms * shares)


def exact(A: Array) -> Array:
    """A as a tracked matrix without error."""
    return np.concatenate([A[None], np.zeros((SAMPLES, *A.shape))])


def rounded(A: Array, scale: Array | float = 0) -> Array:
    """A user's matrix as a tracked one. Entries other than 0, 1 and -1 count as rounded once,
    relative to their own size or to `scale`, whichever is larger."""
    inexact = (A != 0) & (np.abs(A) != 1)
    return np.concatenate([A[None], _simulated_errors(inexact * np.maximum(np.abs(A), scale))])


def rounded_transition(F: Array) -> Array:
    """The same for a square F. In a block [[a, b], [-b, a]], which is a rotation, the errors are
    relative to |a| + |b|: cos(pi / 2) comes out as 6e-17, and stands for 0."""
    diagonal = F.diagonal()[:, None]
    radius = (np.abs(diagonal) + np.abs(F)) * ((F != 0) & (F == -F.T) & (diagonal == diagonal.T))
    return rounded(F, radius + np.diag(radius.max(axis=1)))


def product(A: Array, B: Array, start: Array | None = None) -> Array:
    """start + A B, all tracked. A value that has cancelled entirely becomes exactly 0."""
    result = A[0] @ B
    result[1:] += A[1:] @ B[0]
    terms = np.abs(A[0]) @ np.abs(B[0])
    if start is not None:
        result, terms = result + start, terms + np.abs(start[0]) * (terms > 0)
    result[1:] += _simulated_errors(terms)
    zero = np.abs(result[0]) <= np.maximum(tol.CANCELLED * terms, tol.TINY)
    return np.asarray(result - result[0] * zero)


def quotient(A: Array, divisor: Array) -> Array:
    """A over one tracked number."""
    result = A / divisor[0]
    result[1:] += _simulated_errors(np.abs(result[0])) - result[0] * (
        divisor[1:, None, None] / divisor[0]
    )
    return np.asarray(result)


def significance(A: Array) -> Array:
    """Each entry's size over its error."""
    size = np.abs(A[0])
    error = np.maximum(np.abs(A[1:]).max(axis=0), tol.EPSILON * size)
    return np.asarray(
        np.where(error > 0, size, (size > 0) / tol.EPSILON) / np.where(error > 0, error, 1)
    )


def cleaned(A: Array, least: float = tol.SIGNIFICANT) -> Array:
    """The values, with 0 for each that may be rounding."""
    return np.where(significance(A) > least, A[0], 0)


def specks(basis: Array) -> Array:
    """Which entries are only rounding, and small enough to vanish from a sum over their column."""
    return np.asarray((np.abs(basis[0]) < tol.SPECK) & (significance(basis) <= tol.SIGNIFICANT))


def without_specks(basis: Array) -> Array:
    return np.concatenate([basis[:1] * ~specks(basis), basis[1:]])


def choose_pivot(
    entries: Array, allowed: Array | bool = True, least: float = tol.SIGNIFICANT
) -> int | None:
    """The index of the largest entry among those whose significance is not far below the best, or
    None if all may be rounding."""
    ratio = significance(entries) * allowed
    if not ratio.max(initial=0) > least:
        return None
    candidates = ratio > max(least, tol.PIVOT_SURENESS * ratio.max())
    return int(np.argmax(np.abs(entries[0]) * candidates))
