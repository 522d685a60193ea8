"""A model made of named components, with a few parameters of its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kalmix import _fit
from kalmix._components import Component, assemble, numbered
from kalmix._convert import finite, frozen
from kalmix._errors import ModelError
from kalmix._gradient import DIFFERENTIABLE, differentiate, has_gradient
from kalmix._model import Model
from kalmix._parameters import Parametrization
from kalmix._problem import Data
from kalmix._types import Array, Numbers


def _read_parameter(name: str, value: Numbers, coefficients: bool) -> Any:
    array = finite(value, name, real=True)
    if coefficients:
        if array.ndim > 1:
            raise ModelError(f"{name} has shape {array.shape}; it must be a list of coefficients")
        return frozen(np.atleast_1d(array))
    if array.ndim or array < 0:
        raise ModelError(
            f"{name} is a variance, and must be one number that is not negative, not {value!r}"
        )
    return float(array)


class StructuredModel(Model, kind="StructuredModel"):
    """A `Model` from `kalmix.models`. Adding two gives the model of the sum of their measurements.

    Examples
    --------
    >>> model = km.models.local_linear_trend(slope=0.01) + km.models.seasonal(4)
    >>> model.state_names
    ('level', 'slope', 'season', 'season_lag1', 'season_lag2')
    >>> model.parameters
    {'level': 1.0, 'slope': 0.01, 'seasonal': 1.0, 'noise': 1.0}
    """

    __slots__ = ("_components", "_noise")

    def __init__(self, components: Iterable[Any], noise: float) -> None:
        """Private: the functions of `kalmix.models` make these."""
        self._components = [
            Component(
                kind,
                settings,
                {
                    name: _read_parameter(name, value, name in ("ar", "ma"))
                    for name, value in parameters.items()
                },
            )
            for kind, settings, parameters in components
        ]
        self._noise = _read_parameter("noise", noise, False)
        super().__init__(**assemble(self._components, self._noise))

    def _public_names(self) -> list[list[str]]:
        return numbered([list(component.parameters) for component in self._components])

    @property
    def parameters(self) -> dict[str, Any]:
        """The variances and coefficients by name. ``noise`` is the measurement's variance."""
        pairs = zip(self._public_names(), self._components, strict=True)
        own = {
            name: value
            for names, part in pairs
            for name, value in zip(names, part.parameters.values(), strict=True)
        }
        return {**own, "noise": self._noise}

    def with_parameters(self, **values: Any) -> StructuredModel:
        """A copy with some parameters changed. `replace` gives a plain Model."""
        known = self.parameters
        if unknown := [name for name in values if name not in known]:
            raise ModelError(
                f"this model has no parameter {unknown[0]!r}; it has {', '.join(known)}"
            )
        known |= values
        components = [
            part._replace(
                parameters={
                    own: known[name] for own, name in zip(part.parameters, names, strict=True)
                }
            )
            for names, part in zip(self._public_names(), self._components, strict=True)
        ]
        return StructuredModel(components, known["noise"])

    def __add__(self, other: StructuredModel) -> StructuredModel:
        if not isinstance(other, StructuredModel):
            return NotImplemented
        return StructuredModel(self._components + other._components, self._noise + other._noise)

    def fit(
        self,
        z: Numbers,
        u: Numbers = None,
        *,
        free: str | Iterable[str] | Mapping[str, Any] | None = None,
        method: str = "mle",
        max_iter: int = 1000,
        tol: float = 1e-7,
        progress: bool = False,
    ) -> _fit.Fit:
        """Fit the model's own parameters: those named in `free`, or else all that are not 0.

        AR and MA coefficients are all free by default, and stay stationary and invertible. `free`
        may name matrices instead, as for `Model.fit`, which EM needs.

        Examples
        --------
        >>> fit = km.models.constant().fit([1.0, 2.0, 6.0])
        >>> round(fit.params["noise"], 3)
        7.0
        """
        known = self.parameters
        if free is None:
            free = [
                name
                for name, value in known.items()
                if np.size(value) and (np.ndim(value) or value)
            ]
        names = [free] if isinstance(free, str) or not isinstance(free, Iterable) else list(free)
        if names and all(name in DIFFERENTIABLE for name in names):
            return _fit.fit_matrices(
                self,
                z,
                u,
                free if isinstance(free, Mapping) else names,
                method,
                max_iter,
                tol,
                progress,
            )
        if not names or any(
            not isinstance(name, str) or name not in known or not np.size(known[name])
            for name in names
        ):
            raise ModelError(
                f"free takes one or more of this model's parameters, {', '.join(known)}, or its "
                f"matrices, not {free!r}"
            )
        if method != "mle":
            raise ModelError(
                f"method={method!r} cannot fit a model's own parameters; use 'mle', or for 'em' "
                "name matrices: free=('Q', 'R')"
            )
        return _fit.maximise(
            _OwnParameters(self, list(dict.fromkeys(names))), z, u, max_iter, tol, progress
        )

    def __repr__(self) -> str:
        kinds = " + ".join(component.kind for component in self._components)
        values = ", ".join(
            f"{name}={np.round(v, 6).tolist() if np.ndim(v) else f'{v:.6g}'}"
            for name, v in self.parameters.items()
        )
        return f"<StructuredModel: {kinds}, {self.n_states} states; {values}>"

    def _state(self) -> dict[str, Any]:
        return {
            "components": [tuple(component) for component in self._components],
            "noise": self._noise,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        StructuredModel.__init__(self, state["components"], state["noise"])


def _stationary(free: Array) -> Array:
    """AR coefficients from any numbers, through partial autocorrelations (Durbin and Levinson)."""
    coefficients = np.empty(0)
    for partial in free / np.sqrt(1 + free**2):
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _unconstrained(coefficients: Array, name: str) -> Array:
    free = np.empty(len(coefficients))
    for k in reversed(range(len(free))):
        partial, coefficients = coefficients[k], coefficients[:k]
        if not abs(partial) < 1:
            raise ModelError(f"{name} must start with all its roots outside the unit circle")
        coefficients = (coefficients + partial * coefficients[::-1]) / (1 - partial**2)
        free[k] = partial / np.sqrt(1 - partial**2)
    return free


class _OwnParameters(Parametrization):
    def __init__(self, model: StructuredModel, names: list[str]) -> None:
        self._model, known = model, model.parameters
        typical = 1e-2 * max(value for value in known.values() if not np.ndim(value)) or 1.0
        self._signs = {
            name: -1 if name.startswith("ma") else 1 for name in names if np.ndim(known[name])
        }
        starts = [
            _unconstrained(self._signs[name] * known[name], name)
            if name in self._signs
            else np.sqrt([known[name] or typical])
            for name in names
        ]
        ends = np.cumsum([len(start) for start in starts])
        self._shares = {
            name: slice(end - len(start), end)
            for name, start, end in zip(names, starts, ends, strict=True)
        }
        self.start = np.concatenate(starts)
        self.deviations = self.spreads = np.repeat(
            [name not in self._signs for name in names], [len(start) for start in starts]
        )
        # With variances alone and a diffuse start, Q and R are sums of fixed matrices.
        self._terms: dict[str, tuple[Array, Array]] = {}
        if not self._signs and model._defaults.get("P0") == "diffuse":
            zero = dict.fromkeys(names, 0.0)
            base, each = (
                model.with_parameters(**zero),
                [model.with_parameters(**{**zero, name: 1.0}) for name in names],
            )
            self._terms = {
                m: (
                    getattr(base, m),
                    np.stack([getattr(one, m) - getattr(base, m) for one in each], -1),
                )
                for m in "QR"
            }

    def report(self, values: Array) -> dict[str, Any]:
        return {
            name: self._signs[name] * _stationary(values[share])
            if name in self._signs
            else float(values[share][0] ** 2)
            for name, share in self._shares.items()
        }

    def build(self, values: Array) -> Model:
        return self._model.with_parameters(**self.report(values))

    def scales(self, values: Array) -> Array:
        return np.where(
            self.deviations,
            np.where(values != 0, np.abs(values), self.start),
            np.maximum(np.abs(values), 0.5),
        )

    def _summed(self, values: Array) -> Model:
        noise: dict[str, Any] = {
            name: base + terms @ values**2 for name, (base, terms) in self._terms.items()
        }
        return self._model._unchecked(matrices=self._model._system.matrices._replace(**noise))

    def loglik(self, values: Array, data: Data) -> float:
        return float(
            np.sum((self._summed if self._terms else self.build)(values).loglik(data.z, data.u))
        )

    def evaluate(self, values: Array, data: Data) -> tuple[float, Array]:
        if not self._terms or not has_gradient(self._model, data):
            return super().evaluate(values, data)
        loglik, gradient = differentiate(self._summed(values), data, ("Q", "R"))
        slopes = [
            gradient[name].ravel() @ terms.reshape(-1, len(values))
            for name, (_, terms) in self._terms.items()
        ]
        return loglik, 2 * values * (slopes[0] + slopes[1])
