"""Many tracks, one after the other."""

from __future__ import annotations

import numpy as np

from kalmix import _types
from kalmix._problem import Problem
from kalmix._types import Array
from kalmix.reference import _filter
from kalmix.reference._algebra import ldl, unmix
from kalmix.reference._forms import Joseph
from kalmix.reference._inputs import Series
from kalmix.reference._step import StepError


def predict_bank(tracks: Problem, mean: Array, cov: Array) -> tuple[int, int, int]:
    for k in range(tracks.series):
        track = Series(tracks, k)
        form = Joseph(track.x0, track.P0)
        with np.errstate(all="ignore"):
            form.predict(track.move(-1))
        mean[k], cov[k] = form.x, form.P
        if not (np.isfinite(form.x).all() and np.isfinite(form.P).all()):
            return _types.OVERFLOW, k, -1
    return _types.OK, -1, -1


def update_bank(
    measured: Problem, rows: Array, mean: Array, cov: Array, unused: Array
) -> tuple[int, int, int]:
    for k, row in enumerate(rows):
        try:
            with np.errstate(all="ignore"):
                slots = Series(measured, k).slots(0)
                form, _, rejected = _filter.gated_update(
                    Joseph(mean[row], cov[row]), slots, measured.gate
                )
        except StepError as error:
            return error.status, k, error.component
        mean[row], cov[row] = form.moments()
        unused[k] = rejected or not len(slots.z)
    return _types.OK, -1, -1


def bank_distances(tracks: Problem, detections: Array, squared: bool) -> Array:
    squares = np.empty((tracks.series, len(detections)))
    for k in range(tracks.series):
        track = Series(tracks, k)
        innovations, cov = _filter.prediction(
            Joseph(track.x0, track.P0), detections, *track.measurement(0)[1:]
        )
        factor = ldl(cov)
        white, noisy = unmix(factor, innovations.T), factor.pivots > 0
        impossible = np.abs(white) > 1e-9 * np.abs(detections.T[factor.order])
        squares[k] = np.where(
            impossible[~noisy].any(axis=0), np.inf, (1 / factor.pivots[noisy]) @ white[noisy] ** 2
        )
    return squares if squared else np.sqrt(squares)
