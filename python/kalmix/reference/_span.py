"""A subspace that is moved by one matrix after another, and neither fades nor drifts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference._tracked import choose_pivot, cleaned, exact, product, quotient

# However uncertain a basis is, it has moved if an entry has, by this share of its column.
_CLEAR_MOVE = 1e-9


class Span(NamedTuple):
    """A tracked basis, in which row `pivots[j]` is 1 in column j and 0 in the others."""

    basis: Array
    pivots: Array

    @staticmethod
    def whole(size: int) -> Span:
        return Span(exact(np.eye(size)), np.arange(size))

    def moved(self, image: Array) -> Moved:
        """The span of tracked columns. If that is this span to rounding, the basis stays as it is:
        a mode that no sensor sees would else be outgrown by its own rounding errors."""
        stays = image.shape == self.basis.shape and self._holds(image)
        rows = np.isin(np.arange(image.shape[1]), self.pivots) | (not stays)
        moved = _echelon(image, rows)
        return moved._replace(span=self) if stays and not moved.lost.size else moved

    def _holds(self, image: Array) -> bool:
        outside = product(self.basis, -image[:, self.pivots], image)
        small = np.abs(outside[0]) <= _CLEAR_MOVE * np.abs(image[0]).max(axis=0, initial=0)
        return bool(small.all() and not cleaned(outside).any())

    def touches(self, readout: Array | None = None) -> Array:
        """Which rows of the basis, or of a tracked matrix times the basis, are not zero."""
        if readout is not None:
            return np.asarray(cleaned(product(readout, self.basis)).any(axis=1))
        return np.asarray(
            cleaned(self.basis).any(axis=1) | np.isin(np.arange(self.basis.shape[1]), self.pivots)
        )


class Moved(NamedTuple):
    """The image times `kept` is the new basis, and the image times `lost` is zero."""

    span: Span
    kept: Array
    lost: Array
    # The inverse of [kept lost], which gives the new coordinates from the old.
    inverse: Array


def _echelon(image: Array, rows: Array) -> Moved:
    """Gauss-Jordan steps on the columns, with pivots from `rows`."""
    _, n, count = image.shape
    table = np.concatenate([image, exact(np.eye(count))], axis=1)
    inverse, pivots, rows = np.eye(count, dtype=table.dtype), np.full(count, n), rows.copy()
    for j in range(count):
        if (i := choose_pivot(table[:, :n, j], rows)) is None:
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
    return Moved(span, table[:, n:, kept], table[:, n:, lost], inverse[order])
