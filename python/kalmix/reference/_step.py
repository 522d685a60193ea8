"""One step's measurement as independent scalars, and its move with independent noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference._algebra import EPSILON, clean_product, ct, ldl, root, unmix, variances


class StepError(Exception):
    def __init__(self, status: int, component: int = -1) -> None:
        self.status, self.component, self.step = status, component, -1


class Slots(NamedTuple):
    """z = H x + noise of variances r, made of the components that are present by `mix`."""

    z: Array
    H: Array
    r: Array
    mix: Array  # (slots, m)
    components: Array
    sizes: Array  # Of the terms in each z.
    own: Array  # The rows of H before mixing, which has its rounding.


def read_slots(z: Array, H: Array, R: Array, d: Array | None) -> Slots:
    z = z if d is None else z - d
    present = np.flatnonzero(~np.isnan(z))
    if np.isinf(z[present]).any():
        raise StepError(_types.INVALID_INPUT)
    factor = ldl(R[np.ix_(present, present)])
    mix = unmix(factor, np.eye(len(z))[present])
    z = np.where(np.isnan(z), 0, z)
    # A sensor that repeats others, noise and all, must come out as a row of zeros.
    rows = np.where(factor.pivots[:, None] > 0, mix @ H, clean_product(mix, H, 256 * EPSILON))
    components = present[factor.order]
    sizes = np.abs(mix) @ np.abs(z)
    return Slots(mix @ z, rows, factor.pivots, mix, components, sizes, H[components])


class Move(NamedTuple):
    """x <- F x + offset + root (unit noise)"""

    F: Array
    offset: Array
    root: Array
    plain_F: Array  # Before the share of a correlated measurement was taken out.
    reach: Array  # The variance of the first noise that reaches each state.


def read_move(
    F: Array,
    Q: Array,
    G: Array | None,
    B: Array | None,
    u: Array | None,
    c: Array | None,
    S: Array | None = None,
    slots: Slots | None = None,
) -> Move:
    """`slots` is the measurement whose noise S ties to this move's."""
    G, plain_F = np.eye(len(F)) if G is None else G, F
    offset = np.zeros(len(F)) + (0 if c is None else c) + (0 if u is None or B is None else B @ u)
    if S is not None and slots is not None:
        noisy = slots.r > 0
        cross = S @ ct(slots.mix[noisy])
        J = cross / slots.r[noisy]
        F, offset, left = (
            F - G @ J @ slots.H[noisy],
            offset + G @ J @ slots.z[noisy],
            Q - J @ ct(cross),
        )
        keeps = variances(left) > 16 * len(noisy) * EPSILON * variances(Q)
        Q = left * np.outer(keeps, keeps)
    noise = G @ root(Q)
    reach = np.linalg.norm(noise, axis=1) ** 2
    while not reach.all() and (further := np.abs(F) ** 2 @ reach * (reach == 0)).any():
        reach = reach + further
    noise = ct(np.linalg.qr(ct(noise))[1]) if noise.shape[1] > len(F) else noise
    return Move(F, offset, noise, plain_F, reach)
