"""The log-likelihood as a function of the parameter vector, and coordinates to explore it in."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from kalmix._errors import ModelError, NumericalError
from kalmix._parameters import Parametrization
from kalmix._problem import Data
from kalmix._types import Array

T = TypeVar("T")

# A standard deviation moves like a logarithm down to this share of its size, and linearly below.
_LINEAR_BELOW = 0.1
# The square of sinh of this is still finite.
_LARGEST_ARGUMENT = 200


class Point(NamedTuple):
    values: Array
    loglik: float


class Surface:
    """A vector that gives no valid model has a log-likelihood of -inf, and no gradient."""

    def __init__(self, parameters: Parametrization, data: Data, observed: int) -> None:
        self.parameters, self.data, self.observed = parameters, data, observed
        self.exact = True  # Whether to use the exact gradient, or differences.
        self._known: dict[tuple[bytes, bool], tuple[float, Array]] = {}

    def _attempt(self, job: Callable[[Array, Data], T], values: Array) -> T | None:
        try:
            return job(values, self.data)
        except (ModelError, NumericalError, OverflowError):
            return None

    def at(self, values: Array) -> Point:
        loglik = self._attempt(self.parameters.loglik, values)
        return Point(values, loglik if loglik is not None and np.isfinite(loglik) else -np.inf)

    def evaluate(self, values: Array) -> tuple[float, Array] | None:
        """The log-likelihood and its gradient."""
        if (found := self._known.get((values.tobytes(), self.exact))) is None:
            own = self.parameters
            found = self._attempt(
                own.evaluate if self.exact else own.evaluate_by_differences, values
            )
            if found is None or not (np.isfinite(found[0]) and np.isfinite(found[1]).all()):
                return None
            self._known[values.tobytes(), self.exact] = found
        return found

    def as_built(self, values: Array) -> Point:
        """As `at`, from the model that the user would get."""
        loglik = self._attempt(partial(Parametrization.loglik, self.parameters), values)
        return Point(values, -np.inf if loglik is None else loglik)

    def start(self) -> Point:
        """The user's own start, where an error is the user's to see."""
        values = self.parameters.start
        found = self.evaluate(values) or self.parameters.evaluate(values, self.data)
        return Point(values, found[0])


class Chart:
    """Coordinates with their origin at a point, in which a unit is a typical change. A standard
    deviation goes through sinh: that is a logarithm far from 0, and lets it reach 0 as an ordinary
    optimum."""

    def __init__(self, parameters: Parametrization, values: Array) -> None:
        self._curved, self._values = parameters.deviations, values
        self._unit = parameters.scales(values) * np.where(self._curved, _LINEAR_BELOW, 1)
        self._origin = np.arcsinh(values / self._unit)

    def _argument(self, move: Array) -> Array:
        return np.asarray((self._origin + move).clip(-_LARGEST_ARGUMENT, _LARGEST_ARGUMENT))

    def values(self, move: Array) -> Array:
        curved = self._unit * np.sinh(self._argument(move))
        straight = self._values + self._unit * move
        return np.asarray(np.where(self._curved & (move != 0), curved, straight))

    def stretch(self, move: Array) -> Array:
        """The derivative of `values`."""
        return np.asarray(self._unit * np.where(self._curved, np.cosh(self._argument(move)), 1))
