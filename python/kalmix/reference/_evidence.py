"""What the data have said about the unknown part u of a diffuse start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference._algebra import EPSILON, clean_product, ct

# An entry this small beside its terms pins nothing down; one below ROUNDING is zero.
NEGLIGIBLE = 1e-11
ROUNDING = 64 * EPSILON


class Estimate(NamedTuple):
    """u = mean + root (unit noise) + free (anything), as the limit of a prior variance k I."""

    mean: Array
    root: Array
    free: Array
    log_volume: float  # What the diffuse likelihood adds to the log-variances for `free`.


class Evidence(NamedTuple):
    """U u = b + noise of variances d, with U unit upper triangular. An empty row has d = inf."""

    U: Array
    b: Array
    d: Array

    @staticmethod
    def none(size: int, like: Array) -> Evidence:
        return Evidence(
            np.eye(size, dtype=like.dtype), np.zeros(size, like.dtype), np.full(size, np.inf)
        )

    def touched(self) -> Array:
        return np.asarray(np.isfinite(self.d) | np.triu(self.U, 1).any(axis=0))

    def take(
        self, row: Array, terms: Array, value: complex, variance: float
    ) -> tuple[Evidence, complex, float]:
        """Rotates in row u = value + noise. Returns the innovation and variance that are left."""
        table, d = np.column_stack([self.U, self.b]), self.d.copy()
        row, terms = np.append(row, value), np.append(terms, 0)
        for j in range(len(d)):
            lead = row[j]
            if abs(lead) <= (NEGLIGIBLE * terms[j] if np.isinf(d[j]) or variance == 0 else 0):
                row[j] = 0
            elif np.isinf(d[j]):
                table[j], d[j] = row / lead, variance / abs(lead) ** 2
                table[j, j] = 1
                return Evidence(table[:, :-1], table[:, -1], d), 0, abs(lead) ** 2
            else:
                total, known = variance + abs(lead) ** 2 * d[j], lead * table[j]
                if total > 0:
                    table[j] = variance / total * table[j] + lead.conjugate() * (d[j] / total) * row
                    table[j, j], d[j] = 1, d[j] * (variance / total)
                row, variance = row - known, total
                terms[:-1] += np.abs(known[:-1])
                row[np.abs(row) <= ROUNDING * terms] = 0
        return Evidence(table[:, :-1], table[:, -1], d), row[-1], variance

    def estimate(self) -> Estimate:
        pinned = np.isfinite(self.d)
        Z = np.eye(len(self.d), dtype=self.U.dtype)  # Becomes inv(U).
        for i in reversed(range(len(Z) - 1)):
            row, below = self.U[i, i + 1 :], Z[i + 1 :]
            Z[i] -= np.where(pinned, row @ below, clean_product(row, below, NEGLIGIBLE))
        free, log_volume = Z[:, :0], 0.0
        for column in Z[:, ~pinned].T:
            column = _without(free, column)
            free = np.column_stack([free, column / np.linalg.norm(column)])
            log_volume += 2 * np.log(np.linalg.norm(column))
        Z = _without(free, Z[:, pinned])
        return Estimate(Z @ self.b[pinned], Z * np.sqrt(self.d[pinned]), free, log_volume)


def _without(basis: Array, vectors: Array) -> Array:
    for _ in range(2):
        vectors = vectors - basis @ (ct(basis) @ vectors)
    return vectors
