"""ARMA components and cycles in the forms that a fit searches, whose prior is the identity.

The functions take a vector with leading axes, and complex, so that a complex step differentiates
them.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from kalmix._engine.fit import ArmaRecipe
from kalmix._structural.arma_forms import joint_angles, lattice, times_seasonal
from kalmix._structural.vector import ParameterVector, Process, from_entries, to_entries
from kalmix._types import Array


class Pieces(NamedTuple):
    """A process's blocks of F and Q, its row of H, and its mean."""

    F: Array
    H: Array
    Q: Array
    mean: Array


class SearchForm:
    def __init__(self, vector: ParameterVector, process: Process) -> None:
        self.process, self._vector = process, vector
        self.states = process.states
        # The state that takes the measurement, to be its first lag.
        self.sum_state = process.states.stop if process.differences else None
        self.has_prior = not (process.is_cycle and process.part.parameters["damping"] == 1)

    def _slice(self, own: str) -> slice | None:
        return self._vector.slices.get(self.process.names.get(own, ""))

    def _value(self, own: str, values: Array) -> Array:
        if (at := self._slice(own)) is None:
            return np.array(self.process.part.parameters.get(own, ()), float, ndmin=1)
        return from_entries(values[..., at], self._vector.roles[self.process.names[own]])

    def _source(self, own: str) -> slice | Array:
        """A parameter's place in the vector, or else the entries that it would have there."""
        if (at := self._slice(own)) is not None:
            return at
        if (name := self.process.names.get(own)) is None:
            return np.zeros(0)
        return np.array(to_entries(name, self._vector.known[name], self._vector.roles[name]))

    def _entries(self, own: str, values: Array) -> Array:
        source = self._source(own)
        return values[..., source] if isinstance(source, slice) else source

    def pieces(self, values: Array) -> Pieces:
        return self._cycle(values) if self.process.is_cycle else self._arma(values)

    def _arma(self, values: Array) -> Pieces:
        period = self.process.period
        ar = joint_angles(self._entries("ar", values), self._entries("seasonal_ar", values), period)
        ma = -times_seasonal(
            -self._value("ma", values), -self._value("seasonal_ma", values), period
        )
        angles = np.zeros((*values.shape[:-1], self.states.stop - self.states.start), values.dtype)
        angles[..., : ar.shape[-1]] = ar
        mean = self._value("mean", values).sum(axis=-1)
        return Pieces(*lattice(angles, ma, self._entries("variance", values)), mean)

    def _cycle(self, values: Array) -> Pieces:
        damping, angle = (
            self._value("damping", values)[..., None],
            2 * np.pi / self._value("period", values)[..., None],
        )
        deviation, eye = self._entries("cycle", values), np.eye(2)
        F = damping * (np.cos(angle) * eye + np.sin(angle) * np.array([[0, 1], [-1, 0]]))
        if not self.has_prior:
            return Pieces(F, eye[0], deviation[..., None] ** 2 * eye, np.zeros(()))
        shocks = (1 - damping) * (1 + damping)
        if self.process.variance not in self._vector.dampings:
            deviation = deviation / np.sqrt(shocks[..., 0])
        return Pieces(F, deviation * eye[0], shocks * eye, np.zeros(()))

    def recipe(self, summed: bool) -> ArmaRecipe:
        """For the core. Without `summed`, the data have been differenced."""
        if summed and self.sum_state is not None:
            return self._recipe._replace(sum_state=self.sum_state)
        return self._recipe

    @functools.cached_property
    def _recipe(self) -> ArmaRecipe:
        averages = {
            own: self._slice(own) or -self._value(own, np.zeros(0)) for own in ("ma", "seasonal_ma")
        }
        return ArmaRecipe(
            states=self.states,
            period=self.process.period,
            sum_state=-1,
            ar=self._source("ar"),
            seasonal_ar=self._source("seasonal_ar"),
            deviation=self._source("variance"),
            mean=self._source("mean"),
            **averages,
        )
