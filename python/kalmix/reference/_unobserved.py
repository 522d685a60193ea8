"""The part of a diffuse start that no measurement has observed: the state holds D w, for any w.

In Durbin and Koopman's terms, D spans the range of P_inf. The coordinates w are changed at each
step so that D stays well conditioned, and the scale of P_inf is kept apart, in the prior on w.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference import _tolerances as tol
from kalmix.reference._algebra import clean_product
from kalmix.reference._flat_prior import FlatPrior, bounded
from kalmix.reference._span import Span
from kalmix.reference._tracked import (
    cleaned,
    exact,
    product,
    quotient,
    rounded,
    significance,
    specks,
)


class ObservedDirection(NamedTuple):
    """old w = along (the newly observed coordinate) + across (new w)"""

    remaining: Unobserved
    along: Array
    across: Array  # Tracked.
    log_variance: float  # Of the observation, over kappa: Durbin and Koopman's log F_inf.


class Unobserved(NamedTuple):
    span: Span
    prior: FlatPrior

    @property
    def D(self) -> Array:
        return np.asarray(self.span.basis[0])

    def transformed(self, F: Array) -> tuple[Unobserved, Array, Array]:
        """D <- F D for a tracked F, in new coordinates.

        Also returns the matrix that gives the old w from the new, and the directions of the old w
        that F takes to zero. Both are tracked.
        """
        span, kept, lost, new_from_old = self.span.replaced_by(product(F, self.span.basis))
        root = clean_product(new_from_old, self.prior.root, tol.PRIOR_ROUNDING)
        prior, regression = self.prior._replace(root=root).marginal(len(span.pivots))
        return Unobserved(span, prior), product(lost, exact(regression), kept), lost

    def measured_by(self, H: Array) -> Array:
        """H D, tracked."""
        return product(rounded(H), self.span.basis)

    def observe_direction(self, hD: Array, pivot: int) -> ObservedDirection:
        """Removes from w the coordinate hD w / hD[pivot], for the tracked row hD."""
        count = len(self.span.pivots)
        # Beside a doubtful pivot, an entry left out would be a change of h that later ones amplify.
        least = tol.SIGNIFICANT * min(1.0, float(significance(hD[:, 0, pivot])) / tol.SURE_PIVOT)
        ratios = quotient(hD * (cleaned(hD, least) != 0), hD[:, 0, pivot])
        others = np.arange(count) != pivot
        # That coordinate takes the place of w[pivot], and the prior is conditioned on it.
        root = self.prior.root.astype(np.result_type(self.prior.root, ratios))
        root[pivot] = clean_product(ratios[0, 0], root, tol.PRIOR_ROUNDING)
        regression, log_deviation, prior = self.prior._replace(root=root).condition_on(pivot)
        # D <- D across, where the columns of `across` span the null space of hD.
        across = exact(np.eye(count)[:, others]).astype(root.dtype)
        across[:, pivot] = -ratios[:, 0, others]
        basis = self.span.basis
        basis = product(basis[..., [pivot]], across[:, [pivot]], basis[..., others])
        span = Span(basis, self.span.pivots[others])
        return ObservedDirection(
            Unobserved(span, prior._replace(root=prior.root[others])),
            np.eye(count)[pivot] + across[0] @ bounded(regression[others]),
            across,
            2 * (log_deviation + np.log(abs(hD[0, 0, pivot]))),
        )

    def apply_gain(self, k: Array, hD: Array) -> Unobserved:
        """D <- D - k h D, where h D is only rounding. Left alone, that rounding could grow until
        it passed for an observation of w.

        A speck in D can vanish from h D, and then stays as it is. So must its error, or
        it would come to pass for real.
        """
        old, basis = self.span.basis, self.span.basis - k[:, None] * hD
        gains = significance(basis) > np.maximum(significance(old), 1)
        basis = np.where((hD[0] == 0) & specks(old) & gains, old, basis)
        return self._replace(span=self.span._replace(basis=basis))

    def infinite_directions(self, H: Array | None = None) -> Array:
        """Columns along which the state, or H times it, has infinite variance."""
        root = self.prior.scaled_root()
        if H is None:
            return normalized_rows(self.D @ root, self.span.nonzero_rows())
        return normalized_rows(H @ self.D @ root, self.span.nonzero_rows(rounded(H)))


def normalized_rows(columns: Array, nonzero: Array) -> Array:
    """Scales each row that is marked `nonzero` to a largest entry of 1, and clears the others."""
    size = np.abs(columns).max(axis=1, keepdims=True, initial=0)
    return np.asarray(
        np.where(size > 0, columns / np.where(size > 0, size, 1), 1) * nonzero[:, None]
    )
