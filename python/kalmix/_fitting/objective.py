"""The log-likelihood as a function of the parameter vector, and coordinates to explore it in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kalmix._engine.problem import Data
from kalmix._errors import ModelError, NumericalError
from kalmix._fitting.parameters import Parametrization
from kalmix._tolerances import (
    DISTURBANCE,
    DISTURBANCE_PERIOD,
    FALLBACK_GRADIENT_STEP,
    LARGEST_SINH_ARGUMENT,
    LINEAR_BELOW,
)
from kalmix._types import Array

T = TypeVar("T")


@functools.cache
def _disturbances() -> Array:
    return DISTURBANCE * np.random.default_rng(0).uniform(-1, 1, DISTURBANCE_PERIOD)


class Point(NamedTuple):
    values: Array
    loglik: float


class Objective:
    """The log-likelihood of the data at a vector, and its gradient.

    A vector that gives no valid model has a log-likelihood of -inf, and no gradient. `n_observed`
    counts the components of z that are not missing.
    """

    def __init__(self, parameters: Parametrization, data: Data, n_observed: int) -> None:
        self.parameters, self.data, self.n_observed = parameters, data, n_observed
        self.compiled = parameters.compiled(data)
        self._axes: Array | None = None
        self._cache: dict[bytes, tuple[float, Array]] = {}

    @property
    def exact(self) -> bool:
        """Whether the gradient is the parametrisation's own."""
        return self._axes is None

    @functools.cached_property
    def disturbed(self) -> Objective:
        """The same for data with a small share of each measurement added or taken at random."""
        z = self.data.z
        size = np.abs(z)
        if np.count_nonzero(size) < size.size:
            typical = np.nan_to_num(size).mean(axis=-2, keepdims=True)
            size = np.where(size == 0, np.where(typical > 0, typical, 1), size)
        z = z + size * np.resize(_disturbances()[: z.size], z.shape)
        return Objective(self.parameters, self.data._replace(z=z), self.n_observed)

    def difference_along(self, axes: Array) -> None:
        """From now on the gradient comes from the likelihood alone, by differences along these
        columns, which should be uncorrelated and a standard error long."""
        self._axes, self._cache = FALLBACK_GRADIENT_STEP * axes, {}

    def _by_differences(self, values: Array, axes: Array) -> tuple[float, Array] | None:
        if (loglik := self.at(values).loglik) == -np.inf:
            return None
        rises = [self.at(values + a).loglik - self.at(values - a).loglik for a in axes.T]
        units = np.abs(axes).max(axis=1)
        if not (np.isfinite(rises).all() and units.all()):
            return None
        return loglik, np.linalg.lstsq(axes.T / units, np.array(rises) / 2, rcond=None)[0] / units

    def _attempt(self, job: Callable[[Array, Data], T], values: Array) -> T | None:
        try:
            return job(values, self.data)
        except (ModelError, NumericalError, OverflowError):
            return None

    def at(self, values: Array) -> Point:
        """The log-likelihood alone."""
        if self.compiled is not None:
            found = self.compiled.evaluate(values, False)
            return Point(values, -np.inf if found is None else found[0])
        loglik = self._attempt(self.parameters.loglik, values)
        return Point(values, loglik if loglik is not None and np.isfinite(loglik) else -np.inf)

    def evaluate(self, values: Array) -> tuple[float, Array] | None:
        """The log-likelihood and its gradient."""
        if (found := self._cache.get(values.tobytes())) is None:
            if self._axes is None and self.compiled is not None:
                found = self.compiled.evaluate(values, True)
            else:
                found = self._evaluate_in_python(values)
            if found is not None:
                self._cache[values.tobytes()] = found
        return found

    def _evaluate_in_python(self, values: Array) -> tuple[float, Array] | None:
        if self._axes is None:
            found = self._attempt(self.parameters.evaluate, values)
        else:
            found = self._by_differences(values, self._axes)
        return found if found and np.isfinite(found[0]) and np.isfinite(found[1]).all() else None

    def as_built(self, values: Array) -> Point:
        """As `at`, from the model that the user would get."""
        loglik = self._attempt(functools.partial(Parametrization.loglik, self.parameters), values)
        return Point(values, -np.inf if loglik is None else loglik)

    def start(self) -> Point:
        """The user's own start, where an error is the user's to see."""
        values = self.parameters.start
        found = self.evaluate(values) or self.parameters.evaluate(values, self.data)
        return Point(values, found[0])


class Coordinates:
    """Coordinates with their origin at a point, in which a unit is a typical change. A standard
    deviation goes through sinh: that is a logarithm far from 0, and lets it reach 0 as an ordinary
    optimum."""

    def __init__(self, parameters: Parametrization, values: Array) -> None:
        self.through_sinh, self._values = parameters.is_deviation, values
        self.unit = parameters.scales(values) * np.where(self.through_sinh, LINEAR_BELOW, 1)
        self.origin = np.arcsinh(values / self.unit)

    def _argument(self, move: Array) -> Any:
        return np.minimum(
            np.maximum(self.origin + move, -LARGEST_SINH_ARGUMENT), LARGEST_SINH_ARGUMENT
        )

    def values(self, move: Array) -> Array:
        """The parameter vector at these coordinates, which may have leading axes."""
        curved = self.unit * np.sinh(self._argument(move))
        straight = self._values + self.unit * move
        return np.asarray(np.where(self.through_sinh & (move != 0), curved, straight))

    def derivative(self, move: Array) -> Array:
        """The derivative of each of `values` in its own coordinate."""
        return np.where(self.through_sinh, self.unit * np.cosh(self._argument(move)), self.unit)
