"""The extended Kalman filter: the linear step, on the user's functions linearised at the mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalmix._engine import backends
from kalmix._engine.functions import Failures, Function, function_error
from kalmix._model import Model
from kalmix._nonlinear.live import LiveFunctions, read_start, wrapped
from kalmix._online.habits import OF_NONLINEAR, answer_habits, state_copy
from kalmix._online.kalman_filter import KalmanFilter
from kalmix._stored import Stored
from kalmix._types import Array, Form, Numbers


class ExtendedKalmanFilter(Stored, kind="ExtendedKalmanFilter"):
    """A filter for ``x <- f(x) + w`` and ``z = h(x) + v``.

    `mean`, `cov`, `loglik`, `innovation`, `innovation_cov`, `gain` and `nis` are those of
    `KalmanFilter`, and a call that raises leaves the filter as it was.

    Parameters
    ----------
    f, h : callable
        From the state, ``(n,)``, to the next state and to the measurement, ``(m,)``. If `predict`
        is given a control or a time step, f gets them too: ``f(x, u, dt)``.
    Q, R, x0, P0 : array_like
        As for `Model`; x0 has shape ``(n,)``. Q may be a function of the time step.
    F, H : callable, optional
        The Jacobians of f and h, with the same arguments; differences by default.
    angles, measurement_angles : sequence of int
        The entries of the state and of the measurement that wrap at 2 pi.
    vectorized : bool
        f and h take many states at once, ``(points, n)``, and give a row for each.
    residual : callable, optional
        ``residual(a, b)`` in place of ``a - b`` for two measurements.
    form, backend
        As for `KalmanFilter`.

    Examples
    --------
    >>> ekf = km.ExtendedKalmanFilter(lambda x: x, lambda x: x**2, Q=0, R=4, x0=[1.0], P0=1)
    >>> ekf.predict()
    >>> ekf.update(3.0), ekf.mean.round(6)
    (True, array([1.5]))
    """

    __slots__ = ("__dict__", "__weakref__", "_engine", "_filter", "_functions")

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: Numbers,
        R: Numbers,
        *,
        x0: Numbers,
        P0: Numbers,
        F: Function | None = None,
        H: Function | None = None,
        residual: Function | None = None,
        form: Form = "auto",
        backend: str | None = None,
        angles: Any = (),
        measurement_angles: Any = (),
        vectorized: bool = False,
    ) -> None:
        mean, timed = read_start(x0), callable(Q)
        given = {
            "f": f,
            "h": h,
            "F": F,
            "H": H,
            "residual": residual,
            "Q": Q if timed else None,
            "angles": angles,
            "measurement_angles": measurement_angles,
            "vectorized": vectorized,
        }
        self._functions = LiveFunctions(given, mean)
        n, m = len(mean), self._functions.m
        # Each step overrides F and H with the Jacobians, and passes f(x) - F x as the control.
        linear = Model(
            np.eye(n), np.zeros((m, n)), 0 if timed else Q, R, x0=mean, P0=P0, B=np.eye(n)
        )
        self._filter = KalmanFilter(linear, form, backend=backend)
        self._engine = backends.choose(backend)[0]

    def predict(self, u: Any = None, *, Q: Numbers = None, dt: Any = None) -> None:
        """Move the state through f. `u` goes to f and F as it is; `Q` lasts for this call."""
        linear, f = self._filter, self._functions.f
        failures: Failures = []
        extra, Q = self._functions.transition(u, Q, dt)
        cov = None if f.jacobian else linear.cov
        found = self._engine.linearize(f, extra, linear.mean, cov, f.angles, None, failures)
        if isinstance(found, int):
            raise function_error("fF"[found], "this predict", failures)
        linear.predict(found[1], F=found[0], Q=Q)

    def update(
        self,
        z: Numbers,
        *,
        h: Function | None = None,
        H: Function | None = None,
        R: Numbers = None,
        residual: Function | None = None,
        gate: float | None = None,
        measurement_angles: Any = None,
    ) -> bool:
        """Take a measurement, and return whether it was used.

        `h`, with its own `H`, `R`, `residual` and `measurement_angles`, stands for another sensor
        in this call.
        """
        linear = self._filter
        failures: Failures = []
        sensor, z = self._functions.sensor(z, h, H, residual, measurement_angles, self._mean)
        cov, angles = None if sensor.jacobian else linear.cov, self._functions.f.angles
        found = self._engine.linearize(sensor, (), linear.mean, cov, angles, z, failures)
        if isinstance(found, int):
            raise function_error("hH"[found], "this update", failures)
        return linear.update(found[1], H=found[0], R=R, gate=gate)

    def _mean(self) -> Array:
        angles = self._functions.f.angles
        return (
            self._filter.mean if angles is None else state_copy(wrapped(self._filter.mean, angles))
        )

    @property
    def mean(self) -> Array:
        return self._filter.mean if self._functions.f.angles is None else self._mean()

    @mean.setter
    def mean(self, value: Numbers) -> None:
        self._filter.mean = value

    @property
    def cov(self) -> Array:
        return self._filter.cov

    @cov.setter
    def cov(self, value: Numbers) -> None:
        self._filter.cov = value

    @property
    def loglik(self) -> float:
        return self._filter.loglik

    @property
    def innovation(self) -> Array | None:
        return self._filter.innovation

    @property
    def innovation_cov(self) -> Array | None:
        return self._filter.innovation_cov

    @property
    def gain(self) -> Array | None:
        return self._filter.gain

    @property
    def nis(self) -> float | None:
        return self._filter.nis

    def __repr__(self) -> str:
        return repr(self._filter).replace("KalmanFilter", type(self).__name__, 1)

    def _state(self) -> dict[str, Any]:
        return {"functions": dict(self._functions.given), "linear": self._filter._state()}

    def _restore(self, state: dict[str, Any]) -> None:
        linear = self._filter = object.__new__(KalmanFilter)
        linear._restore(state["linear"])
        self._functions = LiveFunctions(
            dict(state["functions"]), linear.mean, linear.model.n_measurements
        )
        self._engine = backends.choose(linear.backend)[0]


answer_habits(ExtendedKalmanFilter, OF_NONLINEAR)
