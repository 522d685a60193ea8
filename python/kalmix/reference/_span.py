"""A subspace that is multiplied by one matrix after another.

Its basis is returned to echelon form each time, so that the columns neither underflow nor all turn
towards the dominant mode. The basis is a tracked matrix; see `_tracked`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference import _tolerances as tol
from kalmix.reference._tracked import choose_pivot, cleaned, exact, product, quotient


def doubt(columns: Array) -> float:
    """The largest error in tracked columns that have a pivot of 1, as a share of its column."""
    sizes = np.abs(columns).max(axis=1, initial=0)
    return float((sizes[1:] / np.maximum(sizes[0], 1)).max(initial=0))


class Span(NamedTuple):
    """A tracked basis, in which row `pivots[j]` is 1 in column j and 0 in the others."""

    basis: Array
    pivots: Array

    @staticmethod
    def whole(size: int) -> Span:
        return Span(exact(np.eye(size)), np.arange(size))

    def replaced_by(self, image: Array) -> Echelon:
        """The span of the tracked columns `image`.

        If that is this span to within rounding, the basis stays as it is. Otherwise the rounding
        errors in an unobservable mode could grow faster than the mode, and make it observable.
        """
        alike = image.shape == self.basis.shape
        invariant = alike and self._may_stay(image) and self._contains(image)
        rows = np.isin(np.arange(image.shape[1]), self.pivots) | (not invariant)
        echelon = _echelon(image, rows, self.least_significance())
        if invariant and not echelon.lost.size:
            # The elimination's rounding would fill in the zeros of its inverse.
            return echelon._replace(span=self, inverse=image[0, self.pivots])
        return echelon

    def least_significance(self) -> float:
        """What an entry of the basis, or of its image, needs in order to count.

        After nearly collinear measurements the errors can be as large as the entries. They then
        lie along what has been observed, and leave the rank as it is.
        """
        return tol.SIGNIFICANT * tol.MOST_DOUBT / max(doubt(self.basis), tol.MOST_DOUBT)

    def _may_stay(self, image: Array) -> bool:
        """Corrections by the gain are stable only together with F, so they can amplify the errors
        of a basis that stays. It must then move again, but as late as possible if it may decay."""
        decays = (np.abs(image[0, self.pivots].diagonal()) < 1).any()
        return doubt(self.basis) <= (tol.MOST_DOUBT if decays else tol.CLEAR_CHANGE)

    def _contains(self, image: Array) -> bool:
        outside = product(self.basis, -image[:, self.pivots], image)
        small = np.abs(outside[0]) <= tol.CLEAR_CHANGE * np.abs(image[0]).max(axis=0, initial=0)
        return bool(small.all() and not cleaned(outside).any())

    def nonzero_rows(self, M: Array | None = None) -> Array:
        """Which rows of the basis, or of a tracked M times the basis, are more than rounding."""
        if M is not None:
            return np.asarray(cleaned(product(M, self.basis)).any(axis=1))
        return np.asarray(
            cleaned(self.basis, self.least_significance()).any(axis=1)
            | np.isin(np.arange(self.basis.shape[1]), self.pivots)
        )


class Echelon(NamedTuple):
    """The image times `kept` is the new basis, and the image times `lost` is zero."""

    span: Span
    kept: Array
    lost: Array
    inverse: Array  # Of [kept lost]. It gives the new coordinates from the old.


def _echelon(image: Array, rows: Array, least: float) -> Echelon:
    """Gauss-Jordan steps on the columns, with pivots from `rows`."""
    _, n, count = image.shape
    table = np.concatenate([image, exact(np.eye(count))], axis=1)
    inverse, pivots, rows = np.eye(count, dtype=table.dtype), np.full(count, n), rows.copy()
    for j in range(count):
        if (i := choose_pivot(table[:, :n, j], rows, least)) is None:
            continue
        pivots[j], rows[i] = i, False
        inverse[j] = table[0, i] @ inverse
        column = quotient(table[:, :, [j]], table[:, i, j])
        table = product(column, -table[:, [i]], table)
        table[:, :, [j]] = column
        table[:, i] = exact(np.eye(count)[j])
    order = np.argsort(pivots, kind="stable")
    kept, lost = np.split(order, [np.count_nonzero(pivots < n)])
    span = Span(table[:, :n, kept], pivots[kept])
    return Echelon(span, table[:, n:, kept], table[:, n:, lost], inverse[order])
