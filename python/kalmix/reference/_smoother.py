"""The backward passes: Rauch, Tung and Striebel's, and the square-root form's own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference._algebra import clean_product, compress, ct, hermitian, inverse, variances
from kalmix.reference._evidence import NEGLIGIBLE
from kalmix.reference._filter import with_infinities
from kalmix.reference._forms import Form
from kalmix.reference._square_root import Link, SquareRoot
from kalmix.reference._step import Move, StepError


class Step(NamedTuple):
    form: Form  # After the step's update.
    move: Move | None  # Into the step.


class Smoothed(NamedTuple):
    mean: Array
    cov: Array
    lag_cov: Array | None  # With the next step.


def rts(steps: list[Step]) -> Iterator[Smoothed]:
    """From the last step to the first."""
    x, P, _ = steps[-1].form.moments()
    yield Smoothed(x, P, None)
    for step, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        assert later.move is not None
        F, offset, noise = later.move
        filtered_x, filtered_P, _ = step.form.moments()
        predicted_P = F @ filtered_P @ ct(F) + noise @ ct(noise)
        J = filtered_P @ ct(F) @ inverse(predicted_P)
        lag_cov = P @ ct(J)
        x = filtered_x + J @ (x - F @ filtered_x - offset)
        P = hermitian(filtered_P + J @ (P - predicted_P) @ ct(J))
        keeps = variances(P) > 0
        yield Smoothed(x, P * np.outer(keeps, keeps), lag_cov)


def _end(form: SquareRoot) -> tuple[Array, Array, Array]:
    """The mean and a root of (e, u) at the last step, and the free directions of u."""
    n, u = len(form.x), form.evidence.estimate()
    spread = np.block(
        [[np.eye(n), np.zeros((n, u.root.shape[1]))], [np.zeros((len(u.mean), n)), u.root]]
    )
    return np.pad(u.mean, (n, 0)), spread, u.free


def _rooted(steps: list[Step]) -> Iterator[tuple[SquareRoot, Link]]:
    for step in reversed(steps):
        assert isinstance(step.form, SquareRoot) and step.form.link is not None
        yield step.form, step.form.link


def through_links(steps: list[Step]) -> Iterator[Smoothed]:
    """Takes the distribution of (e, u) back; nothing is subtracted or inverted."""
    mean, spread, free = _end(next(_rooted(steps))[0])
    later = None
    for form, link in _rooted(steps):
        readout, loose = np.hstack([form.L, form.A]), clean_product(form.A, free, NEGLIGIBLE)
        lag_cov = None
        if later is not None:
            same_noise = (readout @ spread)[:, : later[0].shape[1]]
            lag_cov = with_infinities(later[0] @ ct(same_noise), later[1], loose)
        if spread.shape[1] > len(spread):
            spread = compress(spread)[0]
        later = readout @ spread, loose
        cov = with_infinities(hermitian(later[0] @ ct(later[0])), loose, loose)
        yield Smoothed(form.x + readout @ mean, cov, lag_cov)
        n = len(form.x)
        mean, spread = (
            link.offset + link.matrix @ mean,
            np.hstack([link.matrix @ spread, link.noise]),
        )
        free = clean_product(link.matrix[n:, n:], free, NEGLIGIBLE)


def draw(steps: list[Step], noise: Array) -> Iterator[Array]:
    """Paths from the last step to the first, for unit normals of shape (T, draws, 2n)."""
    mean, spread, free = _end(next(_rooted(steps))[0])
    if free.size:
        raise StepError(_types.SINGULAR)
    draws = mean[None]
    for (form, link), normals in zip(_rooted(steps), noise[::-1], strict=True):
        draws = draws + normals[:, : spread.shape[1]] @ spread.T
        yield form.x + draws @ np.hstack([form.L, form.A]).T
        draws, spread = link.offset + draws @ link.matrix.T, link.noise
