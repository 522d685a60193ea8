"""For the smoother: the directions of w that no measurement of the whole series observes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference import _tolerances as tol
from kalmix.reference._backward_link import BackwardLink
from kalmix.reference._span import Span, doubt
from kalmix.reference._tracked import cleaned, exact, product, without_specks
from kalmix.reference._unobserved import Unobserved, normalized_rows


class NeverObserved(NamedTuple):
    span: Span
    # The same directions, scaled as in the flat prior. Column j belongs to the same noise at every
    # step, which gives the infinite covariances between steps their signs.
    columns: Array
    # Columns along which the smoothed state has infinite variance, and their rank.
    infinite: Array
    rank: int = 0

    @staticmethod
    def at_end(unobserved: Unobserved) -> NeverObserved:
        return NeverObserved(
            Span.whole(unobserved.D.shape[1]), unobserved.prior.scaled_root(), unobserved.D[:, :0]
        )

    def step_back(self, link: BackwardLink, out_of_range: Array) -> NeverObserved:
        """One step earlier. The directions that the transition took to zero join these, and so do
        the entries of w that are `out_of_range`."""
        too_large = exact(np.eye(len(out_of_range))[:, out_of_range])
        joining = np.concatenate([link.lost, too_large], axis=-1)
        image = np.concatenate([product(link.w_matrix, self.span.basis), joining], axis=-1)
        columns = np.hstack([link.w_matrix[0] @ self.columns, joining[0]])
        size = np.abs(columns).max(initial=0)
        return self._replace(span=self.span.replaced_by(image).span, columns=columns / (size or 1))

    def trimmed(self, w: Array) -> Array:
        """w, less its arbitrary part along these directions if that part would swamp the rest."""
        rest = w - self.span.basis[0] @ w[self.span.pivots]
        swamps = np.linalg.norm(w) > tol.MOST_LEVERAGE * np.linalg.norm(rest) > 0
        return rest if swamps else w

    def in_state(self, unobserved: Unobserved) -> NeverObserved:
        """With `infinite` for a step at which the filter had this `unobserved`.

        Among nearly collinear measurements rounding blurs the directions, or hides some. Yet none
        can end on the way back, so they then stay as they were at the last step that showed them.
        """
        filtered, rank = unobserved.span, len(self.span.pivots)
        if rank < max(self.rank, 1):
            return self
        all_of_w = rank == len(filtered.pivots)
        moved = filtered.basis if all_of_w else product(filtered.basis, self.span.basis)
        if rank == self.rank and doubt(moved) > tol.MOST_DOUBT:
            return self
        if all_of_w:
            nonzero = filtered.nonzero_rows()
        else:
            # The errors of the two factors can cancel, and would leave a speck looking real.
            sure = product(without_specks(filtered.basis), without_specks(self.span.basis))
            nonzero = np.asarray(cleaned(moved).any(axis=1) & cleaned(sure).any(axis=1))
        infinite = normalized_rows(unobserved.D @ self.columns, nonzero)
        return self._replace(infinite=infinite, rank=rank)
