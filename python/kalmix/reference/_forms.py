"""The forms that carry P or its inverse, and the update that takes one scalar at a time.

No form changes an array in place, so a shallow copy of one is a snapshot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference._algebra import EPSILON, ct, hermitian, inverse, ldl, variances
from kalmix.reference._step import Move, Slots, StepError

# The factor by which a fast form may cancel before `auto` leaves it.
MOST_CANCELLATION = 1e6


class Seen(NamedTuple):
    """One scalar against its prediction. A variance of 0 means that it told nothing."""

    innovation: complex
    variance: float
    gain: Array
    log_scale: float = 0.0  # What the likelihood counts beside the logarithm of the variance.


class Updated(NamedTuple):
    loglik: float
    nis: float
    gain: Array  # (n, m)


def log_density(log_det: float, nis: float, count: int, circular: bool) -> float:
    if circular:
        return float(-(count * np.log(np.pi) + log_det + nis))
    return float(-(count * np.log(2 * np.pi) + log_det + nis) / 2)


class Form:
    code: int
    x: Array
    # What exact measurements have left in each state: a variance below `floor` may be left over
    # from a larger one, and `extent` is the largest that the mean has been.
    floor: Array
    extent: Array
    resolution = 512 * EPSILON  # Below this share of its former size, a variance is rounding.
    guarded = False  # Whether to raise where the form would cancel.

    def predict(self, move: Move) -> None:
        raise NotImplementedError

    def observe(self, h: Array, r: float, z: complex, own: Array) -> Seen:
        raise NotImplementedError

    def moments(self) -> tuple[Array, Array]:
        """The mean, and the finite part of the covariance."""
        raise NotImplementedError

    def measured_cov(self, H: Array) -> Array:
        """The finite part of the covariance of H times the state."""
        return np.asarray(H @ self.moments()[1] @ ct(H))

    def directions(self, H: Array | None = None) -> Array:
        """Columns along which the state, or H times it, has infinite variance."""
        return np.zeros((len(self.x if H is None else H), 0))

    def update(self, slots: Slots) -> Updated:
        log_det, nis, count = 0.0, 0.0, 0
        K = np.zeros((len(self.x), slots.mix.shape[1]), self.x.dtype)
        for z, h, r, mix, component, size, own in zip(*slots, strict=True):
            innovation, variance, gain, log_scale = self.observe(h, r, z, own)
            K = K + np.outer(gain, mix - h @ K)
            if variance > 0:
                log_det, nis, count = (
                    log_det + np.log(variance) + log_scale,
                    nis + abs(innovation / np.sqrt(variance)) ** 2,
                    count + 1,
                )
            if not np.isfinite(nis + variance):
                raise StepError(_types.OVERFLOW, component)
            if variance <= 0 and r > 0:
                raise StepError(_types.IMPRECISE, component)
            if variance == 0:
                self.extent = np.maximum(self.extent, np.abs(self.moments()[0]))
                if abs(innovation) > 1e-9 * (size + np.abs(h) @ self.extent):
                    raise StepError(_types.CONTRADICTION, component)
        self.check()
        return Updated(log_density(log_det, nis, count, np.iscomplexobj(self.x)), nis, K)

    def rounding(self) -> Array | None:
        both = np.stack([self.floor, self.extent]).astype(self.x.dtype)
        return both if both.any() else None

    def _least_variance(self, h: Array, before: Array) -> float:
        """Before an exact measurement: the variance below which it only repeats what is known."""
        self.floor = np.maximum(self.floor, self.resolution * before)
        self.extent = np.maximum(self.extent, np.abs(self.x))
        return float(np.abs(h) ** 2 @ self.floor)

    def _undetermined(self, h: Array, variance: float, before: Array, after: Array) -> Array:
        """After an exact measurement: which states keep a variance."""
        measured = (h != 0) & (np.count_nonzero(h) == 1)
        shares = np.abs(h) ** 2 * after
        # A variance that balances those which are clearly left is real, however large it once was.
        left = shares @ ((after > self.floor) & ~measured)
        real = (MOST_CANCELLATION * shares > left) & (left > 0)
        # Its floor may not hide a measurement like this one, once a tiny regressor has grown.
        collapsed = after <= MOST_CANCELLATION * self.resolution * before
        visible = np.where(collapsed, after, variance / np.abs(h) ** 2)
        lowered = np.minimum(self.floor, visible / MOST_CANCELLATION)
        self.floor = np.where(real, lowered, self.floor * ~measured)
        return np.asarray(real | ((after > self.resolution * before) & ~measured))

    def check(self) -> None:
        if not all(np.isfinite(part).all() for part in self.moments()):
            raise StepError(_types.OVERFLOW)


class Covariance(Form):
    code = _types.COVARIANCE

    def __init__(self, x: Array, P: Array) -> None:
        self.x, self.P = x, P
        self.floor = self.extent = np.zeros(len(x))

    def predict(self, move: Move) -> None:
        self.x = move.F @ self.x + move.offset
        self.P = hermitian(move.F @ self.P @ ct(move.F) + move.root @ ct(move.root))
        self._guard()

    def _guard(self) -> None:
        """One cautious test stands for all the core's: no state may be nearly fixed by others."""
        if self.guarded and np.isfinite(self.P).all() and (live := variances(self.P) != 0).any():
            std = np.sqrt(np.abs(variances(self.P)))
            correlation = self.P[np.ix_(live, live)] / std[live] / std[live, None]
            if MOST_CANCELLATION * np.linalg.eigvalsh(correlation)[0] < 1:
                raise StepError(_types.IMPRECISE)

    def shrunk(self, h: Array, r: float, k: Array) -> Array:
        return np.asarray(self.P - np.outer(k, h @ self.P))

    def observe(self, h: Array, r: float, z: complex, own: Array) -> Seen:
        before, innovation = variances(self.P), z - h @ self.x
        variance = (h @ self.P @ h.conj()).real + r
        least = self._least_variance(h, before) if r == 0 else 0
        scale = least / self.resolution if r == 0 else np.abs(h) ** 2 @ before
        if self.guarded and scale > MOST_CANCELLATION * (r or variance):
            raise StepError(_types.IMPRECISE)
        if r == 0 and variance <= least:
            return Seen(innovation, 0.0, np.zeros_like(self.x))
        k = self.P @ h.conj() / variance
        self.x, self.P = self.x + k * innovation, hermitian(self.shrunk(h, r, k))
        after = variances(self.P)
        keeps = self._undetermined(h, variance, before, after) if r == 0 else ~(after <= 0)
        measured = (h != 0) & (r == 0) & (np.count_nonzero(h) == 1)
        if self.guarded and (MOST_CANCELLATION * after < before)[~measured].any():
            raise StepError(_types.IMPRECISE)
        self.P = self.P * np.outer(keeps, keeps)
        return Seen(innovation, variance, k)

    def moments(self) -> tuple[Array, Array]:
        return self.x, self.P


class Joseph(Covariance):
    code = _types.JOSEPH

    def shrunk(self, h: Array, r: float, k: Array) -> Array:
        rest = np.eye(len(k)) - np.outer(k, h)
        return np.asarray(rest @ self.P @ ct(rest) + r * np.outer(k, k.conj()))


class Information(Covariance):
    """Y = inv(P) gains H' inv(R) H, and y = Y x, measured from the prediction, H' inv(R) z."""

    code = _types.INFORMATION

    def __init__(self, x: Array, P: Array) -> None:
        super().__init__(x, P)
        self.Y, self.log_det = self._invert(P)

    def predict(self, move: Move) -> None:
        super().predict(move)
        self.check()
        self.Y, self.log_det = self._invert(self.P)

    def update(self, slots: Slots) -> Updated:
        if (slots.r == 0).any():
            raise StepError(_types.SINGULAR, slots.components[np.argmin(slots.r)])
        weighted, prior = ct(slots.H) / slots.r, self.Y
        self.Y = hermitian(prior + weighted @ slots.H)
        self.P, log_det_Y = self._invert(self.Y)
        step = self.P @ weighted @ (slots.z - slots.H @ self.x)
        self.x = self.x + step
        nis = (step.conj() @ prior @ step).real + np.abs(slots.z - slots.H @ self.x) ** 2 @ (
            1 / slots.r
        )
        log_det, self.log_det = np.log(slots.r).sum() + self.log_det + log_det_Y, -log_det_Y
        if not np.isfinite(nis):
            raise StepError(_types.OVERFLOW)
        loglik = log_density(log_det, nis, len(slots.z), np.iscomplexobj(self.x))
        return Updated(loglik, nis, self.P @ weighted @ slots.mix)

    @staticmethod
    def _invert(A: Array) -> tuple[Array, float]:
        pivots = ldl(A).pivots
        if not pivots.all():
            raise StepError(_types.SINGULAR if np.isfinite(A).all() else _types.OVERFLOW)
        return inverse(A), float(np.log(pivots).sum())


PLAIN_FORMS = {form.code: form for form in (Covariance, Joseph, Information)}
