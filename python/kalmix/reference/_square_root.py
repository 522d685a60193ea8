"""The square-root form (Kaminski, Bryson and Schmidt 1971), with a start that may be diffuse.

The state is

    x + L e + A u + D w,

where e, of length n, is unit noise. With a finite prior there is only x + L e, and P = L L'.

A diffuse start is handled by the augmented filter (de Jong 1991; Durbin and Koopman, section 5.7),
whose vector delta is here split in two: u, of length q, has been observed, and w, of length f, has
not. x and L are those of the conditional filter, for which u and w are given. `information` holds
what the data say about u. An entry passes from w to u when an observation first depends on it, and
u is collapsed into x and L once that costs no precision.

Every operation changes e by an orthogonal matrix. For a backward pass it records, in `link`, how
the old (e, u, w) follows from the new.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference import _tolerances as tol
from kalmix.reference._algebra import (
    clean_product,
    ct,
    hermitian,
    is_ill_conditioned,
    triangularize,
)
from kalmix.reference._backward_link import UNCHANGED, BackwardLink
from kalmix.reference._diffuse_information import DiffuseInformation
from kalmix.reference._diffuse_part import DiffusePart
from kalmix.reference._observations import Observations
from kalmix.reference._tracked import choose_pivot, rounded_transition
from kalmix.reference._transition import Transition
from kalmix.reference._update import Form, MeasurementUpdate, ScalarUpdate


class ConditionalUpdate(NamedTuple):
    """A scalar update of the conditional filter. Given u, the innovation is less by hA u."""

    update: ScalarUpdate
    hA: Array


class SquareRoot(Form):
    code = _types.SQRT
    resolution = tol.ROOT_RESOLUTION
    link: BackwardLink | None = None
    keeps_apart = False  # Whether u is never collapsed, however well it is known.
    singular = False  # Whether some innovation of the conditional filter has had no variance.
    collapsed = False  # Whether the last update collapsed u.
    conditional: tuple[ConditionalUpdate, ...] = ()  # One for each observation of the last update.

    def __init__(self, x: Array, L: Array, diffuse: Array | None) -> None:
        self.x, self.L = x, L
        part = DiffusePart.empty(x) if diffuse is None else DiffusePart.unpack(diffuse)
        self.A, self.information, self.unobserved = part
        self.since_new_direction = 0  # Observations since an entry last passed from w to u.
        # The largest |h|^2 / s of the last update, by state: about the diagonal of H' inv(R) H.
        self.information_diagonal = np.zeros(len(x))
        self.driving_noise = self.variance_floor = self.largest_mean = np.zeros(len(x))

    # The square-root filter.

    def predict(self, transition: Transition) -> None:
        n, q, f = self._sizes()
        F = transition.F
        # x <- F x + offset
        self.x = F @ self.x + transition.offset
        # [F L, root of G Q G'] T = [new L, 0]
        self.L, T = triangularize(np.hstack([F @ self.L, transition.noise_root]))
        # A <- F A
        self.A = clean_product(F, self.A, tol.COLUMN_ROUNDING)
        self.driving_noise = transition.driving_noise
        if self.link is not None:
            self._record(slice(n), np.zeros(n), T[:n, :n] @ np.eye(n, n + q + f), T[:n, n:])
        if f:
            # D <- F D. The term for correlated noise adds only a multiple of H D, which is zero.
            tracked_F = rounded_transition(transition.original_F)
            self.unobserved, w_matrix, lost = self.unobserved.transformed(tracked_F)
            self._record_w(np.zeros((f, 0)), w_matrix, lost)

    def _update_conditional(
        self, h: Array, r: float, z: complex, hA: Array, hD: Array | float = 0.0
    ) -> ScalarUpdate:
        """The scalar update for given u and w, which is all of it if nothing is diffuse:

            [ sqrt(r)  h L ]       [  sqrt(s)     0   ]
            [    0      L  ] T  =  [ k sqrt(s)  new L ]     for an orthogonal T.

        The innovation is v - hA u - hD w, in which hD is zero but for rounding.
        """
        n, _, f = self._sizes()
        before = self.conditional_variances()
        # v = z - h x
        v = z - h @ self.x
        # [sqrt(r), h L] T = [sqrt(s), 0]
        (sqrt_s,), T = triangularize(np.append(np.sqrt(r), h @ self.L)[None])
        s = abs(sqrt_s[0]) ** 2
        if r == 0 and s <= self._before_exact(h, before):
            self.singular = True
            return self._remember(ScalarUpdate(v, 0.0, np.zeros_like(self.x)), hA)
        # k = L T[1:, 0] / sqrt(s)
        gain_on_e = T[1:, 0] / sqrt_s[0]
        k = self.L @ gain_on_e
        # x <- x + k v
        x = self.x + k * v
        # L <- L T[1:, 1:]
        L = self.L @ T[1:, 1:]
        # A <- A - k h A
        A = self.A - np.outer(k, hA)
        if s > tol.STRONG_UPDATE * r:
            # h (new x) = z - (r / s) v
            x = _refine(x[:, None], h, k, z - r / s * v)[:, 0]
            # h (new L) = -sqrt(r) T[0, 1:]
            most = tol.MOST_REFINEMENT * tol.EPSILON * np.sqrt(s)
            L = _refine(L, h, k, -np.sqrt(r) * T[0, 1:], most)
            # h (new A) = (r / s) h A
            A = _refine(A, h, k, r / s * hA)
        self.x, self.L = x, L
        self.A = np.where(np.abs(A) < tol.COLUMN_ROUNDING * np.abs(self.A), 0, A)
        if self.link is not None:
            # old e = T[1:, 1:] (new e) + gain_on_e (v - hA u - hD w)
            matrix = np.hstack([T[1:, 1:], -np.outer(gain_on_e, np.append(hA, hD + np.zeros(f)))])
            self._record(slice(n), gain_on_e * v, matrix, np.zeros((n, 0)))
        if r == 0:
            keeps = self._after_exact(h, s, before, self.conditional_variances())
            self.L = self.L * keeps[:, None]
        self.information_diagonal = np.maximum(self.information_diagonal, np.abs(h) ** 2 / s)
        return self._remember(ScalarUpdate(v, s, k), hA)

    # The diffuse start.

    def update(self, observations: Observations) -> MeasurementUpdate:
        self.conditional, self.collapsed = (), False
        self.information_diagonal = np.zeros(len(self.x))
        result = super().update(observations)
        if self._can_collapse():
            self.collapse()
        return result

    def update_scalar(self, h: Array, r: float, z: complex, original_h: Array) -> ScalarUpdate:
        n, q, f = self._sizes()
        if not self.is_diffuse:
            return self._update_conditional(h, r, z, np.zeros(0, self.A.dtype))
        # The observations that decorrelation mixed into h came earlier, so they no longer depend on
        # w. Hence h D is original_h D, which has less rounding.
        hD = self.unobserved.measured_by(original_h[None])
        pivot = choose_pivot(hD[:, 0])
        if pivot is not None:
            sqrt_s = np.sqrt(r + np.linalg.norm(h @ self.L) ** 2)
            if abs(hD[0, 0, pivot]) >= tol.LEAST_OBSERVABLE * min(1, sqrt_s):
                return self._observe_direction(h, r, z, hD, pivot)
        hA, terms = h @ self.A, np.abs(h) @ np.abs(self.A)
        v, s, k, _ = self._update_conditional(h, r, z, hA, hD[0, 0])
        # h A u = v + noise of variance s, which is an observation of u
        self.information, v, s, gain_on_u = self.information.update_scalar(hA, terms, v, s)
        # k <- k + A (gain on u)
        k = k + self.A @ gain_on_u
        self.since_new_direction += 1
        if f:
            self.unobserved = self.unobserved.apply_gain(k, hD)
            # old u = new u - (gain on u) h D w
            matrix = np.hstack([np.eye(q, n + q, n), -np.outer(gain_on_u, hD[0, 0])])
            self._record(slice(n, n + q), np.zeros(q), matrix, np.zeros((q, 0)))
        return ScalarUpdate(v, s, k)

    def _observe_direction(
        self, h: Array, r: float, z: complex, hD: Array, pivot: int
    ) -> ScalarUpdate:
        """The update where h D is not zero. One direction passes from w to u, and as its prior is
        flat, the observation determines that and says nothing about the rest."""
        direction, lead = self.unobserved.observe_direction(hD, pivot), hD[0, 0, pivot]
        hA, column = h @ self.A, self.unobserved.D @ direction.along
        # A <- [A, column], where h column = lead
        self.A, self.unobserved = np.column_stack([self.A, column]), direction.remaining
        self.since_new_direction = 0
        self._record_w(direction.along[:, None], direction.across, UNCHANGED)
        # An exact observation of a new direction repeats nothing, so it does not count as singular.
        singular = self.singular
        v, s, *_ = self._update_conditional(h, r, z, np.append(hA, lead))
        self.singular = singular
        # h A u + lead (new entry of u) = v + noise of variance s
        self.information = self.information.extended(hA / lead, v / lead, s / abs(lead) ** 2)
        return ScalarUpdate(0, 1.0, column / lead, direction.log_variance)

    def _can_collapse(self) -> bool:
        """Whether u adds so little to the variances that later updates will not cancel it."""
        n, q, f = self._sizes()
        more_to_observe = f > 0 and self.since_new_direction <= n
        if not q or self.keeps_apart or more_to_observe or not self.information_diagonal.any():
            return False
        added = np.linalg.norm(self.A @ self.information.root(), axis=1) ** 2
        most = tol.MOST_COLLAPSED_VARIANCE * self.driving_noise
        if (added > most)[most > 0].any():
            return False
        variance_ratio = self.information_diagonal @ added
        return bool(variance_ratio <= tol.EASY_VARIANCE_RATIO) and not is_ill_conditioned(
            self.moments()[1], self.driving_noise
        )

    def collapse(self) -> None:
        """Makes u part of x and L."""
        n, q, f = self._sizes()
        mean, root = self.information.mean(), self.information.root()
        # x <- x + A (mean of u)
        self.x = self.x + self.A @ mean
        # [L, A (root of u)] T = [new L, 0]
        self.L, T = triangularize(np.hstack([self.L, self.A @ root]))
        self.A, self.information = self.A[:, :0], DiffuseInformation.empty(self.x)
        self.collapsed = True
        old = np.vstack([T[:n], root @ T[n:]])
        self._record(slice(n + q), np.pad(mean, (n, 0)), old[:, :n] @ np.eye(n, n + f), old[:, n:])

    def augment(self, column: Array) -> None:
        """Adds column times unit noise to the state, as a new entry of u."""
        self.information = self.information.extended(np.zeros(self.A.shape[1]), 0, 1)
        self.A = np.column_stack([self.A, column])

    def augment_with_prior(self) -> None:
        """Moves columns of L to A for as long as u and w have at most n entries together."""
        n, q, f = self._sizes()
        columns = np.flatnonzero(self.L.any(axis=0))[: n - q - f]
        for j in columns:
            self.augment(self.L[:, j])
        self.L = self.L * ~np.isin(np.arange(n), columns)

    # The state's distribution.

    @property
    def is_diffuse(self) -> bool:
        return bool(self.A.size or self.unobserved.D.size)

    def packed_diffuse(self) -> Array:
        return DiffusePart(self.A, self.information, self.unobserved).pack()

    def conditional_variances(self) -> Array:
        """The diagonal of L L'."""
        return np.asarray(np.linalg.norm(self.L, axis=1) ** 2)

    def root(self) -> Array:
        """A root of the finite part of the covariance."""
        return np.hstack([self.L, self.A @ self.information.root()]) if self.A.size else self.L

    def loadings(self) -> Array:
        """[L A D], which takes (e, u, w) to the state less x."""
        return np.hstack([self.L, self.A, self.unobserved.D])

    def moments(self) -> tuple[Array, Array]:
        root = self.root()
        return self.x + self.A @ self.information.mean(), hermitian(root @ ct(root))

    def measured_cov(self, H: Array) -> Array:
        root = H @ self.root()
        return np.asarray(root @ ct(root))

    def infinite_directions(self, H: Array | None = None) -> Array:
        D = self.unobserved.D
        return self.unobserved.infinite_directions(H) if D.size else D

    def _sizes(self) -> tuple[int, int, int]:
        """n, q and f: the lengths of e, u and w."""
        return len(self.x), self.A.shape[1], self.unobserved.D.shape[1]

    # Records for the backward passes.

    def begin_link(self) -> None:
        """From here on, `link` gives the present (e, u, w) from the latest."""
        n, q, f = self._sizes()
        self.link = BackwardLink.identity(n + q + f, f)

    def _remember(self, update: ScalarUpdate, hA: Array) -> ScalarUpdate:
        self.conditional += (ConditionalUpdate(update, hA),)
        return update

    def _record(self, rows: slice, offset: Array, matrix: Array, noise: Array) -> None:
        """These rows of the old (e, u) are offset + matrix (new e, u, w) + noise (unit noise)."""
        if self.link is not None:
            old = self.link.matrix.shape[1]
            place, f = np.eye(old)[:, rows], self._sizes()[2]
            whole = np.eye(old, matrix.shape[1], dtype=self.x.dtype)
            whole[old - f :] = np.eye(f, matrix.shape[1], matrix.shape[1] - f)
            whole[rows] = matrix
            change = BackwardLink(place @ offset, whole, place @ noise, UNCHANGED, UNCHANGED)
            self.link = self.link.then(change)

    def _record_w(self, from_u: Array, w_matrix: Array, lost: Array) -> None:
        """The old w is from_u (the entry that has just joined u, if any) + w_matrix (new w)."""
        if self.link is not None:
            same = self.link.matrix.shape[1] - len(from_u)
            lower = np.hstack([np.zeros((len(from_u), same)), from_u, w_matrix[0]])
            matrix = np.vstack([np.eye(same, lower.shape[1]), lower])
            offset, noise = np.zeros(len(matrix)), np.zeros((len(matrix), 0))
            self.link = self.link.then(BackwardLink(offset, matrix, noise, w_matrix, lost))


def _refine(
    columns: Array, h: Array, k: Array, target: Array | complex, most: float = np.inf
) -> Array:
    """Iterative refinement of h columns = target, after an update in which h k is nearly 1.

    Such an update cancels nearly all of h columns, and what is left is mostly rounding. `target`
    is the same quantity by a formula that does not cancel, and adding a multiple of k restores it.
    A column whose residual is above `most` is left as it is.
    """
    for _ in range(tol.REFINEMENT_PASSES):
        residual = target - h @ columns
        wrong = np.abs(residual) > tol.REFINED * (np.abs(h) @ np.abs(columns))
        wrong &= np.abs(residual) <= most
        if not wrong.any():
            break
        columns = columns + np.outer(k, residual * wrong)
    return columns
