"""The parameters of a structural model as a vector with no constraints.

A variance is the square of its entry. AR and MA coefficients come from partial autocorrelations,
which are the tanh and the sine of entries called angles. So every vector gives a valid model.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kalmix._errors import ModelError
from kalmix._fitting.parameters import Parametrization
from kalmix._input.system import System, SystemOwner, system_of
from kalmix._labels.labels import Labels
from kalmix._structural.arma_forms import coefficients_of, partials_of
from kalmix._structural.components import Component, arma_states, assemble, difference_lags, size_of
from kalmix._structural.structure import Structure, entries_of
from kalmix._tolerances import (
    INVERTIBLE,
    INWARDS,
    RETREAT_SHARE,
    TYPICAL_ANGLE,
    ZERO_VARIANCE_START,
)
from kalmix._types import Array

_STATIONARY = ("arma", "arima", "cycle")


class Process(NamedTuple):
    """An ARMA component or a cycle, whose prior depends on its parameters."""

    part: Component
    states: slice  # Without the lags of an ARIMA component.
    names: dict[str, str]  # The model's name for each of its parameters.

    @property
    def is_cycle(self) -> bool:
        return self.part.kind == "cycle"

    @property
    def variance(self) -> str:
        return self.names["cycle" if self.is_cycle else "variance"]

    @property
    def period(self) -> int:
        """Of its seasonal coefficients."""
        seasonal = any(self.order(name) for name in ("seasonal_ar", "seasonal_ma"))
        return int(self.part.settings["period"]) if seasonal else 1

    @property
    def differences(self) -> list[int]:
        return difference_lags(self.part)

    def order(self, name: str) -> int:
        return len(self.part.parameters.get(name, ()))


def _slices_of(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def to_entries(name: str, value: Any, role: str) -> list[float]:
    """A parameter as entries of the vector; `from_entries` is the inverse."""
    if role == "variance":
        return [math.sqrt(value)] if isinstance(value, float) else np.sqrt(value).ravel().tolist()
    if role == "mean":
        return [value]
    if role == "period":
        return [math.log(max(value / 2 - 1, 1 - INWARDS))]
    if role == "damping":
        return [math.sqrt(-math.log(min(value / INVERTIBLE, INWARDS)))]
    coefficients = -value if role == "ma" else value
    if (partials := partials_of(coefficients)) is None:
        partials = partials_of(coefficients * INWARDS ** np.arange(1, len(value) + 1))
    if partials is None:
        raise ModelError(f"{name} must start with all its roots outside the unit circle")
    if role == "ma":
        return [math.asin(max(min(each / INVERTIBLE, 1), -1)) for each in partials]
    return list(map(math.atanh, partials))


_FROM_ENTRIES: dict[str, Callable[[Array], Array]] = {
    "variance": np.square,
    "ar": lambda angles: coefficients_of(np.tanh(angles)),
    "ma": lambda angles: -coefficients_of(INVERTIBLE * np.sin(angles)),
    "mean": np.copy,
    "period": lambda entry: 2 + 2 * np.exp(entry),
    "damping": lambda entry: INVERTIBLE * np.exp(-(entry**2)),
}


def from_entries(entries: Array, role: str) -> Array:
    return _FROM_ENTRIES[role](entries)


class ParameterVector(Parametrization):
    """The parameters `names` of the user's structure, for data on which it has this system.
    `make_model` takes them by name, and gives the model that the user gets."""

    def __init__(
        self,
        own: Structure,
        system: System,
        names: list[str],
        make_model: Callable[..., SystemOwner],
    ) -> None:
        self._on_steps = bool(system.layout and system.layout.regressors)
        self.structure = own.with_regressors(system.matrices.H) if self._on_steps else own
        self.names, self._make_model, self.roles = names, make_model, own.roles
        known = self.known = own.parameters
        self._built: tuple[list[list[float]], SystemOwner] | None = None
        self.blocks = _slices_of([size_of(part) for part in own.components])  # Their states.
        processes = [
            Process(
                part,
                at if part.kind == "cycle" else slice(at.start, at.start + arma_states(part)),
                dict(zip(part.parameters, public, strict=True)),
            )
            for part, public, at in zip(
                own.components, own.public_names(), self.blocks, strict=True
            )
            if part.kind in _STATIONARY
        ]
        self.processes = [each for each in processes if set(each.names.values()) & set(names)]
        # As the damping goes to 1 the shocks vanish. So the entry is for the cycle's own variance.
        self.dampings = {
            each.variance: each.names["damping"]
            for each in self.processes
            if each.is_cycle and {each.variance, each.names["damping"]} <= set(names)
        }
        if any(self.roles[name] == "damping" and known[name] == 1 for name in names):
            raise ModelError("a damping of 1 has a diffuse start; to fit it, start it below 1")

        # Of a drift for each regressor, those that are 0 stay so, unless all are.
        entries = {name: entries_of(value) for name, value in known.items()}
        variances = [name for name, role in self.roles.items() if role == "variance"]
        self.moving = {
            name: [
                name not in variances or each != 0 or not any(entries[name])
                for each in entries[name]
            ]
            for name in names
        }
        sizes = list(map(sum, self.moving.values()))
        self.slices = dict(zip(names, _slices_of(sizes), strict=True))
        typical = ZERO_VARIANCE_START * max(max(entries[name]) for name in variances) or 1.0
        at_zero = [name for name in names if name in variances and not any(entries[name])]
        self.start_parameters = known | {name: known[name] + typical for name in at_zero}
        self.start = self.values_of(self.start_parameters)
        self.is_deviation = self.scales_with_noise = np.array(
            [name in variances for name in names]
        ).repeat(sizes)

        # The free variances outside the processes.
        inner = {each.variance for each in self.processes}
        self.variances = [name for name in names if name in variances and name not in inner]

    def values_of(self, parameters: Mapping[str, Any]) -> Array:
        own = {
            name: parameters[name] / (1 - parameters[by] ** 2) for name, by in self.dampings.items()
        }
        entries: list[float] = []
        for name, moving in self.moving.items():
            entries += itertools.compress(
                to_entries(name, own.get(name, parameters[name]), self.roles[name]), moving
            )
        return np.array(entries, float)

    def report(self, values: Array) -> dict[str, Any]:
        params: dict[str, Any] = {}
        for name, at in self.slices.items():
            value = from_entries(values[at], self.roles[name])
            if isinstance(self.known[name], float):
                params[name] = value.item()
            elif all(self.moving[name]):
                params[name] = value
            else:
                params[name] = np.zeros(len(self.known[name]))
                params[name][self.moving[name]] = value
        return params | {
            name: params[name] * (1 - params[by] ** 2) for name, by in self.dampings.items()
        }

    def model(self, params: Any, labels: Labels | None = None) -> SystemOwner:
        # A fit ends by trying its model, and then returning it.
        key, built = list(map(entries_of, params.values())), self._built
        if built is None or built[0] != key:
            built = self._built = key, self._make_model(**params)
        return built[1]

    def matrices(self, params: Any) -> dict[str, Array]:
        arguments = assemble(*self.structure.with_parameters(params))[0]
        names = ("Q", "R", "F", "P0", "c", "d") if self.processes else ("Q", "R")
        return {name: arguments[name] for name in names if isinstance(arguments[name], np.ndarray)}

    def system(self, values: Array) -> System:
        if self._on_steps:
            return self.structure.with_parameters(self.report(values)).system()
        return system_of(self.model(self.report(values)))

    def retreat(self, values: Array) -> Array:
        """Shrinks the largest AR angles, which moves the roots away from the unit circle."""
        ar = np.zeros(len(values), bool)
        for name, at in self.slices.items():
            ar[at] = self.roles[name] == "ar"
        limit = RETREAT_SHARE * np.abs(values[ar]).max(initial=0)
        return np.where(ar, values.clip(-limit, limit), values)

    def scales(self, values: Array) -> Array:
        sizes = np.where(values != 0, np.abs(values), self.start)
        scales = np.where(self.is_deviation, sizes, TYPICAL_ANGLE)
        for each in self.processes:
            if (mean := each.names.get("mean")) in self.slices:
                # It is known about as well as the noise is large.
                fixed = [
                    self.known[name] for name in (each.variance, "noise") if name not in self.slices
                ]
                free = [
                    sizes[self.slices[name]][0]
                    for name in (each.variance, "noise")
                    if name in self.slices
                ]
                scales[self.slices[mean]] = max([*np.sqrt(fixed), *free]) or 1.0
        return scales
