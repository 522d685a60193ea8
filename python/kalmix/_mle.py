"""Maximum likelihood: SciPy's L-BFGS-B on the exact gradient, and the curvature at its end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmix._errors import ModelError, NumericalError
from kalmix._parameters import Parametrization
from kalmix._problem import Data
from kalmix._types import Array

_MOST_ROUNDS = 30


class Chart:
    """Coordinates about a point, in which a unit is a typical change. A standard deviation goes
    through sinh: that is a logarithm far from 0, and lets it reach 0 as an ordinary optimum."""

    def __init__(self, parameters: Parametrization, values: Array) -> None:
        self._curved = parameters.deviations
        self._unit = parameters.scales(values) * np.where(self._curved, 0.1, 1)
        self.origin = np.where(self._curved, np.arcsinh(values / self._unit), values / self._unit)

    def values(self, point: Array) -> Array:
        return np.asarray(
            self._unit * np.where(self._curved, np.sinh(point.clip(-200, 200)), point)
        )

    def stretch(self, point: Array) -> Array:
        return np.asarray(self._unit * np.where(self._curved, np.cosh(point.clip(-200, 200)), 1))


class Peak(NamedTuple):
    """The quadratic that fits the log-likelihood at a point."""

    values: Array
    loglik: float
    left: float  # What it says is left to gain.
    newton: Array  # Where it has its maximum.
    cov: Array  # Of the values; NaN for one that the data do not determine.


class Search:
    def __init__(
        self, parameters: Parametrization, data: Data, observed: int, tick: Callable[[float], None]
    ) -> None:
        self._parameters, self._data, self._observed, self._tick = parameters, data, observed, tick
        self.history: list[float] = []

    def _try(self, job: Callable[[Array, Data], Any], values: Array) -> Any:
        """None where the parameters give no valid model."""
        try:
            with np.errstate(all="ignore"):
                return job(values, self._data)
        except (ModelError, NumericalError):
            return None

    def _loglik(self, values: Array) -> float:
        loglik = self._try(self._parameters.loglik, values)
        return -np.inf if loglik is None else float(loglik)

    def _record(self, loglik: float) -> None:
        self.history.append(loglik)
        self._tick(loglik)

    @np.errstate(all="ignore")
    def maximise(self, max_iter: int, tol: float) -> tuple[Peak, str | None]:
        """The best point found, and why it is not an optimum if it is not."""
        values = self._parameters.start
        loglik, gradient = self._parameters.evaluate(values, self._data)
        self.history.append(loglik)
        values, loglik = self._rescale_noise(values, loglik, gradient)
        for _ in range(_MOST_ROUNDS):
            before = loglik
            values, loglik = self._climb(values, loglik, max_iter + 1 - len(self.history), tol)
            tolerance = max(tol, 1e-13 * abs(loglik))
            values, loglik, escaped = self._probe_deviations(values, loglik, tolerance)
            exhausted = len(self.history) > max_iter
            if escaped and not exhausted:
                continue
            peak = self.peak(values)
            if peak.left <= tolerance and not escaped:
                return peak, None
            if exhausted:
                return peak, f"it reached max_iter={max_iter}"
            if (better := self._loglik(peak.newton)) > loglik:
                values, loglik = peak.newton, better
                self._record(loglik)
            elif loglik - before <= tolerance:
                if peak.left <= 1e3 * tolerance:
                    return peak, None  # What is left is lost in the rounding of the likelihood.
                return (
                    peak,
                    "no step improves on this point, though the gradient is not 0; the optimum "
                    "may lie where the model is not valid",
                )
        return self.peak(values), "the likelihood keeps rising, and may have no maximum"

    def _rescale_noise(self, values: Array, loglik: float, gradient: Array) -> tuple[Array, float]:
        """Brings all the noise to the data's size, where the mean NIS is 1, in a step or two."""
        spreads = self._parameters.spreads
        for _ in range(12):
            ratio = max(1 + gradient[spreads] @ values[spreads] / self._observed, 1e-4)
            scaled = np.where(spreads, np.sqrt(ratio), 1) * values
            if (
                0.8 < ratio < 1.25
                or (found := self._try(self._parameters.evaluate, scaled)) is None
                or found[0] <= loglik
            ):
                break
            values, (loglik, gradient) = scaled, found
        return values, loglik

    def _climb(
        self, values: Array, loglik: float, iterations: int, tol: float
    ) -> tuple[Array, float]:
        from scipy.optimize import minimize

        chart = Chart(self._parameters, values)
        best: list[Any] = [values, loglik]
        # On the scale of one observation the curvature is near 1, which the first step assumes.
        size = self._observed

        def objective(point: Array) -> tuple[float, Array]:
            found = self._try(self._parameters.evaluate, moved := chart.values(point))
            if found is None or not np.isfinite(found[1]).all():
                return -loglik / size + 1, np.zeros_like(point)
            if found[0] > best[1]:
                best[:] = moved, found[0]
            return -found[0] / size, -found[1] * chart.stretch(point) / size

        if iterations > 0:
            options: Any = {
                "maxiter": iterations,
                "maxcor": 30,
                "gtol": 0.1 * np.sqrt(tol) / size,
                "ftol": 0.1 * tol / max(abs(loglik), size),
            }
            minimize(
                objective,
                chart.origin,
                jac=True,
                method="L-BFGS-B",
                options=options,
                callback=lambda _: self._record(best[1]),
            )
        return best[0], best[1]

    def _probe_deviations(
        self, values: Array, loglik: float, tolerance: float
    ) -> tuple[Array, float, bool]:
        """A variance far too small has no gradient to speak of. Each that hardly matters is tried
        at much larger sizes, and set to exactly 0 if none of them is better."""
        for k in np.flatnonzero(self._parameters.deviations):
            moved = values.copy()
            moved[k] = max(
                abs(values[k]), 1e-9 * self._parameters.scales(self._parameters.start)[k]
            )
            matters = True
            for _ in range(40):
                moved[k] *= 3
                if (found := self._loglik(moved)) > loglik + 100 * tolerance:
                    self._record(found)
                    return moved, found, True
                if found < loglik - 1e-2:
                    break
                matters = False
            moved[k] = 0
            if not matters and (found := self._loglik(moved)) >= loglik - 0.1 * tolerance:
                values, loglik = moved, found
        return values, loglik, False

    def peak(self, values: Array) -> Peak:
        chart = Chart(self._parameters, values)
        loglik, gradient = self._parameters.evaluate(values, self._data)
        slope = gradient * chart.stretch(chart.origin)
        live = np.flatnonzero(~self._parameters.deviations | (values != 0))
        curvature = np.zeros((len(values), len(values)))
        for k in live:
            for step in (1e-4, -1e-4):
                point = chart.origin + step * (np.arange(len(values)) == k)
                if (found := self._try(self._parameters.evaluate, chart.values(point))) is not None:
                    curvature[k] = (slope - found[1] * chart.stretch(point)) / step
                    break
        curvature = (curvature + curvature.T)[np.ix_(live, live)] / 2
        scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-6))
        sizes, axes = np.linalg.eigh(curvature / scale / scale[:, None])
        flat = sizes < 1e-4
        along = axes.T @ (slope[live] / scale)
        move = along / np.maximum(np.abs(sizes), 1e-4)
        point = chart.origin.copy()
        point[live] += axes @ move / scale

        stretch = chart.stretch(chart.origin)[live] / scale
        cov = np.full((len(values), len(values)), np.nan)
        cov[np.ix_(live, live)] = (
            axes[:, ~flat] / sizes[~flat] @ axes[:, ~flat].T * np.outer(stretch, stretch)
        )
        loose = live[(np.abs(axes[:, flat]) > 1e-2).any(axis=1)]
        cov[loose] = cov[:, loose] = np.nan
        return Peak(values, loglik, float(along @ move / 2), chart.values(point), cov)
