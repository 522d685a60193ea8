"""A sum of components, and the names by which a user knows its parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kalmix._engine.arrays import frozen
from kalmix._errors import ModelError
from kalmix._input.convert import finite
from kalmix._input.system import System, read_system
from kalmix._labels.labels import Labels
from kalmix._labels.matching import match_rows, match_series
from kalmix._structural.components import (
    ROLES,
    Component,
    assemble,
    difference_lags,
    numbered,
    size_of,
)
from kalmix._types import Array, Numbers

_NO_COEFFICIENTS = frozen(np.zeros(0))


class Structure(NamedTuple):
    """What a `StructuredModel` is made from, checked."""

    components: list[Component]
    noise: float  # The measurement's variance.

    def public_names(self) -> list[list[str]]:
        """Each component's parameters as the user names them: ar, ma, ..., ar_2, ma_2, ..."""
        return numbered([list(component.parameters) for component in self.components])

    @property
    def parameters(self) -> dict[str, Any]:
        by_name = {
            name: value
            for names, part in zip(self.public_names(), self.components, strict=True)
            for name, value in zip(names, part.parameters.values(), strict=True)
        }
        return {**by_name, "noise": self.noise}

    def with_parameters(self, values: Mapping[str, Any]) -> Structure:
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
            for names, part in zip(self.public_names(), self.components, strict=True)
        ]
        return read_structure(components, known["noise"])

    def system(self) -> System:
        arguments, layout = assemble(self.components, self.noise)
        return read_system(**arguments)._replace(layout=layout)

    @property
    def roles(self) -> dict[str, str]:
        """What each parameter is, as `ROLES` has it."""
        by_name = {
            name: ROLES.get(own, "variance")
            for names, part in zip(self.public_names(), self.components, strict=True)
            for name, own in zip(names, part.parameters, strict=True)
        }
        return {**by_name, "noise": "variance"}

    def free_by_default(self) -> list[str]:
        """All but the variances that are 0, the damping of a cycle that has none, and a mean that
        a diffuse state would stand in for."""
        known, roles, free = self.parameters, self.roles, list[str]()
        for name, role in roles.items():
            if role == "mean":
                fixed = self._has_level() or "mean" in map(roles.get, free)
            elif role == "variance":
                fixed = not any(entries_of(known[name]))
            else:
                fixed = not entries_of(known[name]) or (role == "damping" and known[name] == 1)
            free += [] if fixed else [name]
        return free

    def _has_level(self) -> bool:
        """Whether it has a diffuse part that can make any constant, or for a differenced ARIMA
        component with a mean, any line."""
        needed = 1 + max(
            len(difference_lags(part)) for part in self.components if "mean" in part.parameters
        )
        orders = {"constant": 1, "level": 1, "trend": 2}
        for part in self.components:
            order = (
                orders.get(part.kind) or part.settings.get("order") or len(difference_lags(part))
            )
            if part.kind == "regression":
                X = part.settings["X"].reshape(-1, len(part.settings["names"]))
                X = X[~np.isnan(X).any(axis=1)]
                order = int(((X[:1] == X).all(axis=0) & X.any(axis=0)).any())
            if order >= needed:
                return True
        return False

    def with_regressors(self, H: Array) -> Structure:
        """The same with the regressors that are in this H, and without their labels."""
        components, first = [], 0
        for part in self.components:
            at = slice(first, first := first + size_of(part))
            own = {"X": H[..., 0, at], "names": part.settings.get("names")}
            components.append(part._replace(settings=own) if part.kind == "regression" else part)
        return self._replace(components=components)


def entries_of(parameter: float | Array) -> list[float]:
    return [parameter] if isinstance(parameter, float) else parameter.tolist()


def read_structure(components: Iterable[Any], noise: float) -> Structure:
    """Checks the parameters. Each component is a kind, its settings and its parameters."""
    checked = [
        Component(
            kind,
            settings,
            {name: _read_parameter(name, value) for name, value in parameters.items()},
        )
        for kind, settings, parameters in components
    ]
    return Structure(checked, _read_parameter("noise", noise))


def _read_parameter(name: str, value: Numbers) -> Any:
    role = ROLES.get(name, "variance")
    if type(value) is float and role == "variance" and 0 <= value < math.inf:
        return value
    if type(value) is np.ndarray and value.shape == (0,) and role in ("ar", "ma"):
        return _NO_COEFFICIENTS
    array = finite(value, name, real=True)
    if role in ("ar", "ma"):
        if array.ndim > 1:
            raise ModelError(f"{name} has shape {array.shape}; it must be a list of coefficients")
        return frozen(np.atleast_1d(array))
    if name == "drift" and array.ndim == 1 and (array >= 0).all():
        return frozen(array)
    valid, rule = {
        "variance": (array >= 0, "is a variance, and must be one number that is not negative"),
        "mean": (True, "must be one number"),
        "period": (array >= 2, "must be one number, of at least 2 steps"),
        "damping": ((array > 0) & (array <= 1), "must be one number above 0 and at most 1"),
    }[role]
    if array.ndim or not valid:
        raise ModelError(f"{name} {rule}, not {value!r}")
    return float(array)


def on_common_rows(components: list[Component]) -> list[Component]:
    """Makes the labelled regressors of several components meet each other. Those with dates get all
    the dates that any has."""
    labelled = [part.settings["labels"] for part in components if part.settings.get("labels")]
    if len(labelled) < 2:
        return components
    common: Labels = next((own for own in labelled if own.dates is not None), labelled[0])
    common = common.replace(series=next((own.series for own in labelled if own.series), None))
    for own in labelled:
        if (
            own.dates is not None
            and own.index.dtype == common.index.dtype
            and not own.index.equals(common.index)
        ):
            common = Labels(common.index.union(own.index), series=common.series)

    def moved(part: Component) -> Component:
        if not (own := part.settings.get("labels")):
            return part
        X = part.settings["X"]
        if (series := match_series(own, common, "X")) is not None:
            X = X[series]
        needed = np.zeros(0 if common.index is None else len(common.index), bool)
        if (rows := match_rows(own, common, needed, "X", "the other X")) is not None:
            X = np.where(rows[:, None] < 0, np.nan, X[..., rows, :])
        return part._replace(settings=part.settings | {"X": X, "labels": common})

    return list(map(moved, components))
