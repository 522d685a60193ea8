"""Many tracks, one after the other, and each in square-root form.

`roots[k]` holds n + 3 rows for track k: the root L, `variance_floor`, `largest_mean`, and a row
that is nonzero if the others are in use. If they are not, the track starts from its covariance.
"""

from __future__ import annotations

import numpy as np

from kalmix import _types
from kalmix._engine.problem import Problem
from kalmix._types import Array
from kalmix.reference import _filter
from kalmix.reference import _tolerances as tol
from kalmix.reference._algebra import Ldl, ldl, root, solve_lower, triangularize
from kalmix.reference._inputs import Series
from kalmix.reference._square_root import SquareRoot
from kalmix.reference._status import StepError
from kalmix.reference._update import Form


def _load(mean: Array, cov: Array, roots: Array | None, k: int) -> Form:
    if roots is None or not roots[k, -1, 0]:
        return _filter.start(_types.SQRT, mean, cov, False, None, None)
    return _filter.start(_types.SQRT, mean, roots[k, :-3], True, None, roots[k, -3:-1])


def _save(form: Form, mean: Array, cov: Array, roots: Array, k: int) -> None:
    assert isinstance(form, SquareRoot)
    mean[k], cov[k] = form.moments()
    roots[k] = np.vstack([form.L, form.variance_floor, form.largest_mean, np.ones(len(form.x))])


def predict_bank(
    tracks: Problem, mean: Array, cov: Array, roots: Array | None
) -> tuple[int, int, int]:
    if roots is None:
        return _types.IMPRECISE, -1, -1
    for k in range(tracks.series):
        track = Series(tracks, k)
        with np.errstate(all="ignore"):
            form = _load(track.x0, track.P0, roots, k)
            form.predict(track.transition(-1))
            _save(form, mean, cov, roots, k)
        if not (np.isfinite(mean[k]).all() and np.isfinite(cov[k]).all()):
            return _types.OVERFLOW, k, -1
    return _types.OK, -1, -1


def update_bank(
    measured: Problem, rows: Array, mean: Array, cov: Array, roots: Array | None, unused: Array
) -> tuple[int, int, int]:
    if roots is None:
        return _types.IMPRECISE, -1, -1
    for k, row in enumerate(rows):
        try:
            with np.errstate(all="ignore"):
                observations = Series(measured, k).observations(0)
                form, _, rejected = _filter.gated_update(
                    _load(mean[row], cov[row], roots, row), observations, measured.gate
                )
        except StepError as error:
            return error.status, k, error.component
        unused[k] = rejected or not len(observations.z)
        if not unused[k]:
            _save(form, mean, cov, roots, row)
    return _types.OK, -1, -1


def bank_distances(tracks: Problem, roots: Array | None, detections: Array, squared: bool) -> Array:
    """The Mahalanobis distance of each detection from each track's predicted measurement."""
    squares = np.empty((tracks.series, len(detections)))
    for k in range(tracks.series):
        track = Series(tracks, k)
        form, (_, H, R, d) = _load(track.x0, track.P0, roots, k), track.measurement(0)
        assert isinstance(form, SquareRoot)
        innovations, cov = _filter.innovation(form, detections, H, R, d)
        # The covariance's root keeps the R that a wide track would round away.
        L = triangularize(np.hstack([H @ form.L, root(R)]))[0]
        if (L.diagonal() ** 2 > tol.ROOT_RESOLUTION * cov.diagonal()).all():
            factor = Ldl(L / L.diagonal(), L.diagonal() ** 2, list(range(len(L))), 0 * L)
        else:
            factor = ldl(cov)
        # A detection is infinitely far away if it differs in a direction that has no variance.
        v, noisy = solve_lower(factor, innovations.T), factor.pivots > 0
        impossible = np.abs(v) > tol.CONTRADICTION * np.abs(detections.T[factor.order])
        squares[k] = np.where(
            impossible[~noisy].any(axis=0), np.inf, (1 / factor.pivots[noisy]) @ v[noisy] ** 2
        )
    return squares if squared else np.sqrt(squares)
