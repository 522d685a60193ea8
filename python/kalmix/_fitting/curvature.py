"""The quadratic that fits the log-likelihood at a point, and the gain that it predicts."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from kalmix._fitting.objective import Coordinates, Objective, Point
from kalmix._tolerances import (
    CURVATURE_STEP,
    FLAT_CURVATURE,
    GRADIENT_ABSOLUTE_ERROR,
    GRADIENT_RELATIVE_ERROR,
    IDLE_CURVATURE,
    LEAST_CURVATURE,
    MOST_BEND,
    MOST_STEP_CUTS,
    SHARE_IN_FLAT_DIRECTION,
    STEP_CUT,
    WEAK_CURVATURE,
)
from kalmix._types import Array


class Quadratic(NamedTuple):
    """The log-likelihood near `values`, to second order. Moves are in `coordinates`."""

    values: Array
    coordinates: Coordinates
    gain_left: float  # What a Newton step would gain, with no curvature taken below FLAT_CURVATURE.
    newton: Array  # That step.
    optimistic_gain: float  # The same, with the flat directions' curvature taken as measured.
    doubtful: list[Array]  # Directions, flat or curved upwards, in which it predicts nothing.
    basis: Array  # Uncorrelated moves of a standard error each, or of one unit if that is less.
    gradient_ok: bool  # Whether the gradient agreed with the changes of the likelihood.
    cov: Array  # Of the values; NaN for one that the data do not determine.


class _Differences:
    """The curvature, which is minus the Hessian, by differences of the gradient `slope`."""

    def __init__(
        self, objective: Objective, coordinates: Coordinates, loglik: float, slope: Array
    ) -> None:
        self._objective, self._coordinates, self._loglik, self._slope = (
            objective,
            coordinates,
            loglik,
            slope,
        )
        self.gradient_ok = True

    def _over(self, directions: Array, step: float) -> list[Array | None]:
        """The curvature times each row, from one step; None if that is too long or not valid."""
        moves = step * directions
        values, derivatives = self._coordinates.values(moves), self._coordinates.derivative(moves)
        products: list[Array | None] = []
        for k, before in enumerate((moves @ self._slope).tolist()):
            found = self._objective.evaluate(values[k])
            if found is None or abs((rise := found[0] - self._loglik) - before) > MOST_BEND:
                products.append(None)
                continue
            slope = found[1] * derivatives[k]
            after = float(slope @ moves[k])
            error = abs(rise - (before + after) / 2)  # Of the trapezoidal rule.
            self.gradient_ok &= (
                error
                <= GRADIENT_RELATIVE_ERROR * (abs(before) + abs(after)) + GRADIENT_ABSOLUTE_ERROR
            )
            products.append((self._slope - slope) / step)
        return products

    def one_sided(self, directions: Array) -> Array:
        """The same, from the first step of either sign that is short enough."""
        products, left = np.zeros(directions.shape), list(range(len(directions)))
        for cuts, sign in itertools.product(range(MOST_STEP_CUTS), (1, -1)):
            found = self._over(directions[left], sign * CURVATURE_STEP * STEP_CUT**cuts)
            for k, product in zip(left.copy(), found, strict=True):
                if product is not None:
                    products[k] = product
                    left.remove(k)
            if not left:
                break
        return products

    def central(self, direction: Array) -> Array | None:
        """The same for one direction to more digits, from a step each way."""
        step = min(CURVATURE_STEP / np.abs(direction).max(), np.sqrt(MOST_BEND))
        above, below = self._over(np.array([direction, -direction]), step)
        return None if above is None or below is None else (above - below) / 2

    def principal_axes(self, curvature: Array, scale: Array, active: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the active parameters' scaled curvature. Small
        eigenvalues are measured again, by central differences."""
        sizes, vectors = np.linalg.eigh((curvature / scale / scale[:, None])[active][:, active])
        axes = np.zeros((len(active), len(sizes)))
        axes[active] = vectors
        weak = np.flatnonzero(np.abs(sizes) < WEAK_CURVATURE)
        if not weak.size:
            return sizes, axes
        refined = np.diag(sizes)
        for k in weak:
            if (product := self.central(axes[:, k] / scale)) is not None:
                refined[k] = refined[:, k] = (product / scale) @ axes
        sizes, turn = np.linalg.eigh(refined)
        return sizes, axes @ turn


def fit_quadratic(objective: Objective, point: Point) -> Quadratic | None:
    """The quadratic at a point, or None where there is no gradient."""
    if (found := objective.evaluate(point.values)) is None:
        return None
    coordinates, eye = Coordinates(objective.parameters, point.values), np.eye(len(point.values))
    derivative = coordinates.derivative(np.zeros(len(eye)))
    slope = found[1] * derivative
    differences = _Differences(objective, coordinates, found[0], slope)
    curvature = differences.one_sided(eye)
    curvature = (curvature + curvature.T) / 2
    if not np.isfinite(curvature).all():
        return None

    # A parameter with next to no curvature is idle, and the others are active.
    active = np.abs(curvature.diagonal()) > IDLE_CURVATURE
    scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), IDLE_CURVATURE))
    sizes, axes = differences.principal_axes(curvature, scale, active)
    moves, flat = axes / scale[:, None], sizes < FLAT_CURVATURE
    along = slope @ moves
    cautious, optimistic = (
        along / np.maximum(np.abs(sizes), least) for least in (FLAT_CURVATURE, LEAST_CURVATURE)
    )
    # The likelihood is even in a standard deviation, so one at 0 has no slope and stays there.
    at_zero = objective.parameters.is_deviation & (point.values == 0)
    resting = at_zero & (slope == 0)

    doubtful = [*moves.T[flat], *eye[~active & ~resting]]
    if len(doubtful) > 1:
        # Some gains need several parameters to move at once, as when each multiplies the other.
        mixed = np.random.default_rng(0).standard_normal((2, len(doubtful)))
        mixed[1] = np.copysign(mixed[1], mixed[0]) * (-1) ** np.arange(len(doubtful))
        doubtful += list(mixed @ np.array([move / np.abs(move).max() for move in doubtful]))
    if False in active.tolist():
        # An idle parameter can still form a saddle with another, through their cross term.
        least, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        doubtful += [vectors[:, 0] / scale] if least[0] < -FLAT_CURVATURE else []
    if optimistic[flat].any():
        doubtful.append(moves @ optimistic)

    basis = np.hstack(
        [moves / np.sqrt(np.maximum(np.abs(sizes), LEAST_CURVATURE)), eye[:, ~active]]
    )
    cov = moves[:, ~flat] / sizes[~flat] @ moves[:, ~flat].T * np.outer(derivative, derivative)
    undetermined = at_zero | ~active | (np.abs(axes[:, flat]) > SHARE_IN_FLAT_DIRECTION).any(axis=1)
    cov[undetermined] = cov[:, undetermined] = np.nan
    return Quadratic(
        values=point.values,
        coordinates=coordinates,
        # For an idle parameter, count what its slope gains over a typical change.
        gain_left=float(along @ cautious / 2 + np.abs(slope[~active]).sum()),
        newton=np.where(resting, 0, moves @ cautious),
        optimistic_gain=float(along @ optimistic / 2),
        doubtful=doubtful,
        basis=basis / np.maximum(np.abs(basis).max(axis=0), 1),
        gradient_ok=differences.gradient_ok,
        cov=cov,
    )
