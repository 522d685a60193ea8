"""Smoothing and sampling. Each function yields the steps from the last to the first."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference import _tolerances as tol
from kalmix.reference._algebra import ct, hermitian, inverse, triangularize, variances
from kalmix.reference._backward_link import BackwardLink
from kalmix.reference._filter import with_infinities
from kalmix.reference._never_observed import NeverObserved
from kalmix.reference._square_root import SquareRoot
from kalmix.reference._status import StepError
from kalmix.reference._transition import Transition
from kalmix.reference._update import Form


class Step(NamedTuple):
    form: Form  # After the step's update.
    transition: Transition | None  # Into the step.


class Smoothed(NamedTuple):
    mean: Array
    cov: Array
    lag_cov: Array | None  # Of the next step's state with this one.


def smooth_rts(steps: list[Step]) -> Iterator[Smoothed]:
    """The smoother of Rauch, Tung and Striebel (1965), for the forms that carry P."""
    x, P = steps[-1].form.moments()
    yield Smoothed(x, P, None)
    for step, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        assert later.transition is not None
        F, offset, noise_root, *_ = later.transition
        filtered_x, filtered_P = step.form.moments()
        # P[t+1|t] = F P[t|t] F' + G Q G'
        predicted_P = F @ filtered_P @ ct(F) + noise_root @ ct(noise_root)
        # J = P[t|t] F' inv(P[t+1|t])
        J = filtered_P @ ct(F) @ inverse(predicted_P)
        # P[t+1, t|T] = P[t+1|T] J'
        lag_cov = P @ ct(J)
        # x[t|T] = x[t|t] + J (x[t+1|T] - x[t+1|t])
        x = filtered_x + J @ (x - F @ filtered_x - offset)
        # P[t|T] = P[t|t] + J (P[t+1|T] - P[t+1|t]) J'
        P = hermitian(filtered_P + J @ (P - predicted_P) @ ct(J))
        keeps = variances(P) > 0
        yield Smoothed(x, P * np.outer(keeps, keeps), lag_cov)


def smooth_square_root(steps: list[Step]) -> Iterator[Smoothed]:
    """Carries the mean and a root of (e, u, w), given all the data, back through the links.

    No covariance is subtracted or inverted, so singular and diffuse ones need no special case.
    """
    last = next(_backwards(steps))[0]
    mean, root = _final_coordinates(last)
    never_observed = NeverObserved.at_end(last.unobserved)
    later: tuple[Array, Array] | None = None
    for form, link in _backwards(steps):
        never_observed = never_observed.in_state(form.unobserved)
        loadings, infinite = form.loadings(), never_observed.infinite
        lag_cov = None
        if later is not None:
            # The first columns of this step's root belong to the same noise as the later step's.
            later_root, later_infinite = later
            shared = (loadings @ root)[:, : later_root.shape[1]]
            shared_infinite = infinite[:, : later_infinite.shape[1]]
            lag_cov = with_infinities(later_root @ ct(shared), later_infinite, shared_infinite)
        if root.shape[1] > len(root):
            root = triangularize(root)[0]
        # x[t|T] = x + [L A D] mean, and a root of P[t|T] is [L A D] root
        state_root = loadings @ root
        cov = with_infinities(hermitian(state_root @ ct(state_root)), infinite, infinite)
        yield Smoothed(form.x + loadings @ mean, cov, lag_cov)
        later = state_root, infinite
        # mean <- offset + matrix mean
        mean = link.offset + link.matrix @ mean
        # root <- [matrix root, noise]
        root = np.hstack([link.matrix @ root, link.noise])
        if f := link.w_matrix.shape[1]:
            # The last f coordinates are w. Going back, they can grow without bound.
            out_of_range = np.abs(np.column_stack([mean, root])[-f:]).max(axis=1) > tol.BEYOND_RANGE
            mean[-f:][out_of_range], root[-f:][out_of_range] = 0, 0
            never_observed = never_observed.step_back(link, out_of_range)
            both = never_observed.trimmed(np.column_stack([mean, root])[-f:])
            mean[-f:], root[-f:] = both[:, 0], both[:, 1:]


def sample_backward(steps: list[Step], noise: Array) -> Iterator[Array]:
    """Draws of the state's path given all the data, from unit normals of shape (T, draws, 2n).

    This is backward sampling (Carter and Kohn 1994; Fruhwirth-Schnatter 1994), in which a link is
    the distribution of one step's (e, u, w) given the next.
    """
    last = next(_backwards(steps))[0]
    # A state of infinite variance cannot be drawn.
    if last.unobserved.D.size or any(link.lost.size for _, link in _backwards(steps[1:])):
        raise StepError(_types.SINGULAR)
    mean, root = _final_coordinates(last)
    draws = mean[None]
    for (form, link), normals in zip(_backwards(steps), noise[::-1], strict=True):
        draws = draws + normals[:, : root.shape[1]] @ root.T
        if not np.isfinite(draws).all():
            raise StepError(_types.OVERFLOW)
        yield form.x + draws @ form.loadings().T
        draws, root = link.offset + draws @ link.matrix.T, link.noise


def _backwards(steps: list[Step]) -> Iterator[tuple[SquareRoot, BackwardLink]]:
    for step in reversed(steps):
        assert isinstance(step.form, SquareRoot) and step.form.link is not None
        yield step.form, step.form.link


def _final_coordinates(form: SquareRoot) -> tuple[Array, Array]:
    """The mean and a root of (e, u, w) at the last step, without the infinite variance of w."""
    (n, q), f = form.A.shape, form.unobserved.D.shape[1]
    root = np.eye(n + q + f, n + q, dtype=form.x.dtype)
    root[n : n + q, n:] = form.information.root()
    return np.pad(form.information.mean(), (n, f)), root
