"""A model made of named components, with a few parameters of its own."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias, overload

import numpy as np

from kalmix._errors import ModelError
from kalmix._fitting.estimate import read_settings
from kalmix._fitting.fit import Fit
from kalmix._fitting.fits import Fits
from kalmix._fitting.free_matrices import free_matrices
from kalmix._input.system import System, SystemOwner
from kalmix._model import Model
from kalmix._series.gradient import DIFFERENTIABLE
from kalmix._structural.likelihood import StructuralParameters
from kalmix._structural.structure import Structure, on_common_rows, read_structure
from kalmix._types import Method, Numbers

_Matrix: TypeAlias = Literal["F", "H", "Q", "R", "B", "G", "c", "d", "x0", "P0"]
Matrices: TypeAlias = _Matrix | Iterable[_Matrix] | Mapping[str, Any]


def read_names(free: Any, known: Mapping[str, Any], method: str) -> list[str] | None:
    """Which of the `known` parameters are free; None if `free` names matrices."""
    names = [free] if isinstance(free, str) or not isinstance(free, Iterable) else list(free)
    if names and all(name in DIFFERENTIABLE for name in names):
        return None
    if not names or any(
        not isinstance(name, str) or name not in known or not np.size(known[name]) for name in names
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
    return list(dict.fromkeys(names))


def listed(free: Any) -> Any:
    """`free` in a form that can be read twice."""
    return list(free) if isinstance(free, Iterator) else free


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

    __slots__ = ("_structure",)

    def __init__(self, components: Iterable[Any], noise: float) -> None:
        """Private: the functions of `kalmix.models` make these."""
        self._build(read_structure(components, noise))

    def _build(self, structure: Structure) -> StructuredModel:
        self._structure, self._system = structure, structure.system()
        return self

    @property
    def parameters(self) -> dict[str, Any]:
        """The variances and coefficients by name. ``noise`` is the measurement's variance."""
        return self._structure.parameters

    def with_parameters(self, **values: Any) -> StructuredModel:
        """A copy with some parameters changed. `replace` gives a plain Model."""
        return object.__new__(StructuredModel)._build(self._structure.with_parameters(values))

    def __add__(self, other: StructuredModel) -> StructuredModel:
        if not isinstance(other, StructuredModel):
            return NotImplemented
        first, second = self._structure, other._structure
        components = on_common_rows(first.components + second.components)
        return StructuredModel(components, first.noise + second.noise)

    @overload  # type: ignore[override]
    def fit(
        self,
        z: Numbers,
        u: Numbers = None,
        *,
        free: Matrices,
        method: Method = ...,
        max_iter: int = ...,
        tol: float = ...,
        progress: bool = ...,
        freq: Any = ...,
        each: Literal[False] = ...,
        workers: int | None = ...,
    ) -> Fit[Model]: ...

    @overload
    def fit(
        self,
        z: Numbers,
        u: Numbers = None,
        *,
        free: str | Iterable[str] | None = ...,
        method: Method = ...,
        max_iter: int = ...,
        tol: float = ...,
        progress: bool = ...,
        freq: Any = ...,
        each: Literal[False] = ...,
        workers: int | None = ...,
    ) -> Fit[StructuredModel]: ...

    @overload
    def fit(
        self,
        z: Numbers,
        u: Numbers = None,
        *,
        free: str | Iterable[str] | Mapping[str, Any] | None = ...,
        method: Method = ...,
        max_iter: int = ...,
        tol: float = ...,
        progress: bool = ...,
        freq: Any = ...,
        each: Literal[True],
        workers: int | None = ...,
    ) -> Fits: ...

    def fit(
        self,
        z: Numbers,
        u: Numbers = None,
        *,
        free: str | Iterable[str] | Mapping[str, Any] | None = None,
        method: Method = "mle",
        max_iter: int = 1000,
        tol: float = 1e-7,
        progress: bool = False,
        freq: Any = None,
        each: bool = False,
        workers: int | None = None,
    ) -> Fit[Model] | Fits:
        """Fit the model's own parameters: those named in `free`, or else all that are not 0.

        AR and MA coefficients are all free by default, and stay stationary and invertible. The
        search starts from the model's values, and for coefficients from estimates as well. `free`
        may name matrices instead, which EM needs. The other arguments are those of `Model.fit`.

        Examples
        --------
        >>> fit = km.models.constant().fit([1.0, 2.0, 6.0])
        >>> round(fit.params["noise"], 3)
        7.0
        """
        free = self._structure.free_by_default() if free is None else listed(free)
        names = read_names(free, self.parameters, method)
        parametrize = (
            free_matrices(free) if names is None else functools.partial(_parameters, names)
        )
        settings = read_settings(method, max_iter, tol, progress)
        return self._fit(parametrize, z, u, settings, freq, each, workers)

    def __repr__(self) -> str:
        kinds = " + ".join(component.kind for component in self._structure.components)
        values = ", ".join(
            f"{name}={np.round(v, 6).tolist() if np.ndim(v) else f'{v:.6g}'}"
            for name, v in self.parameters.items()
        )
        return f"<StructuredModel: {kinds}, {self.n_states} states; {values}>"

    def _state(self) -> dict[str, Any]:
        return {
            "components": [(c.kind, c.settings, c.parameters) for c in self._structure.components],
            "noise": self._structure.noise,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        StructuredModel.__init__(self, state["components"], state["noise"])


def _parameters(
    names: list[str], owner: SystemOwner, own: System, system: System
) -> StructuralParameters:
    assert isinstance(owner, StructuredModel)
    return StructuralParameters(owner._structure, system, names, owner.with_parameters)
