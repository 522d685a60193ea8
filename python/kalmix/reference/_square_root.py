"""The square-root form, with a start that may be diffuse.

The state is x + L e + A u, for unit noise e and the unknown start u. Every operation changes e by
an orthogonal matrix, and says in a Link how the old (e, u) follows from the new.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference._algebra import EPSILON, clean_product, compress, ct, hermitian
from kalmix.reference._evidence import NEGLIGIBLE, ROUNDING, Evidence
from kalmix.reference._forms import Form, Seen, Updated, log_density
from kalmix.reference._step import Move, Slots

_RESOLUTION = (256 * EPSILON) ** 2


class Link(NamedTuple):
    """old = offset + matrix new + noise (unit noise that nothing later sees)"""

    offset: Array
    matrix: Array
    noise: Array

    def then(self, later: Link) -> Link:
        noise = np.hstack([self.noise, self.matrix @ later.noise])
        return Link(self.offset + self.matrix @ later.offset, self.matrix @ later.matrix, noise)


class SquareRoot(Form):
    code = _types.SQRT
    link: Link | None = None

    def __init__(self, x: Array, L: Array, unknown: Array | None) -> None:
        n = len(x)
        self.x, self.L, self.peak, self.extent = x, L, np.zeros(n), {}
        self.A, self.evidence, self.idle = np.zeros((n, 0), x.dtype), Evidence.none(0, x), 0
        if unknown is not None and (q := np.count_nonzero(unknown[n : 2 * n].diagonal())):
            self.A = unknown[:n, :q]
            self.evidence = Evidence(unknown[n : n + q, :q], unknown[-2, :q], unknown[-1, :q].real)

    def packed_unknown(self) -> Array:
        n, q = self.A.shape
        unknown = np.zeros((2 * n + 2, n), self.x.dtype)
        unknown[:n, :q] = self.A
        unknown[n : n + q, :q], unknown[-2, :q], unknown[-1, :q] = self.evidence
        return unknown

    def begin_link(self) -> None:
        """From here on, `link` follows what happens to (e, u)."""
        size = sum(self.A.shape)
        self.link = Link(np.zeros(size), np.eye(size), np.zeros((size, 0)))

    def _follow(self, offset: Array, from_e: Array, from_u: Array, noise: Array) -> None:
        """Records a change of e alone."""
        if self.link is not None:
            n, size = len(self.x), sum(self.A.shape)
            rows, matrix = np.eye(size, n), np.eye(size, dtype=self.x.dtype)
            matrix[:n] = np.hstack([from_e, from_u])
            self.link = self.link.then(Link(rows @ offset, matrix, rows @ noise))

    def predict(self, move: Move) -> None:
        n = len(self.x)
        self.x, self.A = move.F @ self.x + move.offset, clean_product(move.F, self.A, ROUNDING)
        self.L, turn = compress(np.hstack([move.F @ self.L, move.root]))
        self._follow(np.zeros(n), turn[:n, :n], np.zeros(self.A.shape), turn[:n, n:])

    def observe(self, h: Array, r: float, z: complex) -> Seen:
        if not self.A.size:
            return self._observe_given(h, r, z, self.A[0])
        # The gain is where a measurement of 1 moves a mean of 0.
        probe = copy.copy(self)
        probe.x, probe.evidence = 0 * self.x, self.evidence._replace(b=0 * self.evidence.b)
        probe._observe_unknown(h, r, 1)
        return Seen(*self._observe_unknown(h, r, z), probe.moments()[0])

    def _observe_unknown(self, h: Array, r: float, z: complex) -> tuple[complex, float]:
        row = np.where(self.evidence.touched(), h @ self.A, clean_product(h, self.A, NEGLIGIBLE))
        terms, rank = np.abs(h) @ np.abs(self.A), np.isfinite(self.evidence.d).sum()
        innovation, variance, gain = self._observe_given(h, r, z, row)
        A = self.A - np.outer(gain, row)
        self.A = np.where(np.abs(A) < ROUNDING * np.abs(self.A), 0, A)
        self.evidence, innovation, variance = self.evidence.take(row, terms, innovation, variance)
        self.idle = 0 if np.isfinite(self.evidence.d).sum() > rank else self.idle + 1
        return innovation, variance

    def _observe_given(self, h: Array, r: float, z: complex, row: Array) -> Seen:
        """The update as if u were given, whose innovation is z - h x - row u."""
        before, innovation = np.linalg.norm(self.L, axis=1) ** 2, z - h @ self.x
        (deviation,), turn = compress(np.append(np.sqrt(r), h @ self.L)[None])
        variance = abs(deviation[0]) ** 2
        if r == 0:
            self.peak = np.maximum(self.peak, before)
            if variance <= _RESOLUTION * (np.abs(h) ** 2 @ self.peak):
                return Seen(innovation, 0.0, np.zeros_like(self.x))
        shift = turn[1:, 0] / deviation[0]
        gain = self.L @ shift
        self.x, self.L = self.x + gain * innovation, self.L @ turn[1:, 1:]
        self._follow(
            shift * innovation, turn[1:, 1:], -np.outer(shift, row), np.zeros((len(shift), 0))
        )
        if r == 0:
            self.L = self.L * (np.linalg.norm(self.L, axis=1) ** 2 > _RESOLUTION * before)[:, None]
            self.peak = np.where((h != 0) & (np.count_nonzero(h) == 1), 0, self.peak)
        return Seen(innovation, variance, gain)

    def update(self, slots: Slots) -> Updated:
        if not self.A.size:
            return super().update(slots)
        volume = self.evidence.estimate().log_volume
        loglik, nis, gain = super().update(slots)
        u = self.evidence.estimate()
        if u.root.size and (not u.free.size or self.idle > len(self.x)) and len(slots.z):
            # Folding is safe once u adds little to the variances, beside those of the innovations.
            added = np.abs(slots.H) ** 2 @ np.linalg.norm(self.A @ u.root, axis=1) ** 2
            if (added <= 100 * (slots.r + np.linalg.norm(slots.H @ self.L, axis=1) ** 2)).all():
                self._fold()
        return Updated(
            loglik + log_density(u.log_volume - volume, 0, 0, np.iscomplexobj(self.x)), nis, gain
        )

    def _fold(self) -> None:
        """Takes what is known of u into the noise; only its free directions stay unknown."""
        n, u = len(self.x), self.evidence.estimate()
        self.x = self.x + self.A @ u.mean
        self.L, turn = compress(np.hstack([self.L, self.A @ u.root]))
        self.A, self.evidence = (
            clean_product(self.A, u.free, NEGLIGIBLE),
            Evidence.none(u.free.shape[1], self.x),
        )
        if self.link is not None:
            old = np.vstack([turn[:n], u.root @ turn[n:]])
            matrix = np.hstack([old[:, :n], np.pad(u.free, ((n, 0), (0, 0)))])
            self.link = self.link.then(Link(np.pad(u.mean, (n, 0)), matrix, old[:, n:]))

    def moments(self) -> tuple[Array, Array, Array]:
        if not self.A.size:
            return self.x, hermitian(self.L @ ct(self.L)), self.A
        u = self.evidence.estimate()
        spread = np.hstack([self.L, self.A @ u.root])
        return (
            self.x + self.A @ u.mean,
            hermitian(spread @ ct(spread)),
            clean_product(self.A, u.free, NEGLIGIBLE),
        )
