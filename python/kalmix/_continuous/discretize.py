"""Exact discretisation: a continuous model over given time steps."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from kalmix._engine import backends, memory
from kalmix._errors import ModelError, NumericalError
from kalmix._input.align import with_names
from kalmix._input.system import System, read_system, system_of
from kalmix._labels.labels import Labels
from kalmix._linalg.covariances import state_noise
from kalmix._model import Model
from kalmix._types import Array


class ContinuousSystem(Protocol):
    """The checked arrays of a `ContinuousModel`, which is all that this package reads of one."""

    A: Array
    H: Array
    Q: Array
    R: Array | None
    R_density: Array | None
    x0: Array
    P0: Array
    B: Array | None
    G: Array | None
    D: Array | None
    state_names: tuple[str, ...] | None
    _names: Labels | None

    @property
    def _rates(self) -> System:
        """`rates` of it, made once."""

    def _ahead(self, steps: Array, past: System, is_own: bool, backend: str) -> System:
        """The discrete system for these time steps beyond the data."""


def noise_density(system: ContinuousSystem, purpose: str) -> Array:
    if system.R_density is None:
        raise ModelError(
            f"{purpose} needs R_density, the spectral density of the measurement's noise"
        )
    return system.R_density


def sample_noise(system: ContinuousSystem) -> Array:
    if system.R is None:
        raise ModelError(
            "samples need R, the covariance of one sample, as in model.replace(R=...); R_density "
            "is for kalman_bucy and steady_state"
        )
    return system.R


def flow(A: Array, W: Array, Y: Array | None, steps: Array, backend: str | None) -> Array:
    """Solves dP/dt = A P + P A' + W - P Y P over each step, for any P at its beginning.

    The solution is a discrete update with some information, and then a prediction. This returns the
    prediction's F and Q and, if Y is given, that information, stacked on a first axis.
    """
    maps_a_step, copies = 3, 2  # A model keeps its own.
    memory.require(maps_a_step * copies * steps.size * A.nbytes, "the discretised model")
    maps, failed = backends.choose(backend)[0].flow(
        A, W, Y, np.ascontiguousarray(steps).reshape(-1)
    )
    if failed >= 0:
        raise NumericalError(
            f"overflow over the time step {steps.flat[failed]}, at index {failed}: the state or "
            "its variance grows too much in that time; look for an unstable mode of A, or a "
            "wrong time"
        )
    return maps.reshape(len(maps), *steps.shape, *A.shape)


def with_inputs(system: ContinuousSystem, extra: int = 0) -> tuple[Array, Array]:
    """A and G Q G' for a longer state: x, then the controls, then `extra` other numbers. All but x
    stay constant over a step."""
    n = len(system.A)
    p = 0 if system.B is None else system.B.shape[1]
    A, W = np.zeros((2, n + p + extra, n + p + extra), system.A.dtype)
    A[:n, :n], W[:n, :n] = system.A, state_noise(system.Q, system.G)
    if system.B is not None:
        A[:n, n : n + p] = system.B
    return A, W


def transitions(
    system: ContinuousSystem, steps: Array, backend: str | None
) -> tuple[Array, Array, Array | None]:
    """F, Q and B over each step."""
    n = len(system.A)
    F, W = flow(*with_inputs(system), None, steps, backend)
    return F[..., :n, :n], W[..., :n, :n], None if system.B is None else F[..., :n, n:]


def rates(system: ContinuousSystem) -> System:
    """The system that a backend takes with a `Clock`."""
    own = read_system(
        system.A,
        system.H,
        state_noise(system.Q, system.G),
        sample_noise(system),
        system.x0,
        system.P0,
        system.B,
        state_names=system.state_names,
        D=system.D,
    )
    return with_names(own, system._names)


def discrete_model(system: ContinuousSystem, steps: Array, R: Array, backend: str | None) -> Model:
    F, Q, B = transitions(system, steps, backend)
    model = Model(
        F,
        system.H,
        Q,
        R,
        x0=system.x0,
        P0=system.P0,
        B=B,
        D=system.D,
        state_names=system.state_names,
    )
    return model if system._names is None else named(model, system._names)


def named(model: Model, names: Labels) -> Model:
    """A model that knows the names of its measurements and controls."""
    return model._of(with_names(system_of(model), names))
