"""Ready models, with named states and a few parameters that can be fitted.

Add them with ``+`` to model a sum. Each ``noise`` is a variance of the measurement, and those of a
sum add up. Starts are diffuse, but stationary for an ARMA process, a damped cycle and a factor.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kalmix import _errors
from kalmix._continuous.model import ContinuousModel
from kalmix._engine import memory as _memory
from kalmix._input import convert as _convert
from kalmix._input import regressors as _regressors
from kalmix._input import system as _system
from kalmix._input import times as _times
from kalmix._structural import components as _components
from kalmix._structural.factors import FactorModel
from kalmix._structural.model import StructuredModel
from kalmix._tolerances import MODEL_COPIES as _MODEL_COPIES
from kalmix._types import Numbers

__all__ = [
    "FactorModel",
    "StructuredModel",
    "ar",
    "arima",
    "arma",
    "constant",
    "constant_acceleration",
    "constant_velocity",
    "continuous_acceleration",
    "continuous_velocity",
    "cycle",
    "dynamic_factor",
    "harmonic",
    "local_linear_trend",
    "random_walk",
    "regression",
    "seasonal",
]

_LONG_SEASON = "for a long season use harmonic(period, harmonics), with a few harmonics"


def _states(n: int, remedy: str = "a state has n x n matrices, so model its parts apart") -> int:
    """Refuses so many states that the model would not fit in memory."""
    _memory.require(_MODEL_COPIES * 8 * n * n, f"a model of {n} states", lambda room: remedy)
    return n


def _size(size: int) -> dict[str, int]:
    remedy = "for many series, use size=1 and a z of shape (N, T, 1), or a Panel"
    return {"size": _states(_convert.count(size, "size", 1), remedy)}


def constant(noise: float = 1.0, *, size: int = 1) -> StructuredModel:
    """`size` constants, each measured with noise.

    Examples
    --------
    >>> km.models.constant().filter([1.0, 2.0, 6.0]).mean[-1]
    array([3.])
    """
    return StructuredModel([("constant", _size(size), {})], noise)


def random_walk(level: float = 1.0, noise: float = 1.0, *, size: int = 1) -> StructuredModel:
    """The local level model: `size` levels, each of which takes steps of variance `level`.

    Examples
    --------
    >>> km.models.random_walk(level=1469.1, noise=15099).steady_state().gain.round(3)
    array([[0.267]])
    """
    return StructuredModel([("level", _size(size), {"level": level})], noise)


def local_linear_trend(
    level: float = 1.0, slope: float = 1.0, noise: float = 1.0
) -> StructuredModel:
    """A level and its slope, which take steps of these variances.

    Examples
    --------
    >>> km.models.local_linear_trend().filter([1.0, 3.0]).forecast(1).mean
    array([[5., 2.]])
    """
    return StructuredModel([("trend", {}, {"level": level, "slope": slope})], noise)


def _kinematic(order: int, dims: int, dt: Any, q: float, noise: float) -> StructuredModel:
    if np.ndim(dt):
        raise _errors.ModelError(
            "dt must be one number; for uneven steps use continuous_velocity or "
            "continuous_acceleration, and pass times="
        )
    settings = {
        "order": order,
        "dims": _convert.count(dims, "dims", 1),
        "dt": _convert.positive(_times.in_unit(dt, None), "dt"),
    }
    _states(order * dims)
    return StructuredModel([("kinematic", settings, {"q": q})], noise)


def constant_velocity(
    dims: int = 1, dt: Any = 1.0, q: float = 1.0, noise: float = 1.0
) -> StructuredModel:
    """Positions, then velocities, sampled every `dt`. The positions are measured, and the
    acceleration is white noise of spectral density `q`. A duration as `dt` counts in seconds.

    Examples
    --------
    >>> km.models.constant_velocity(dims=2, dt=0.1).state_names
    ('x', 'y', 'vx', 'vy')
    """
    return _kinematic(2, dims, dt, q, noise)


def constant_acceleration(
    dims: int = 1, dt: Any = 1.0, q: float = 1.0, noise: float = 1.0
) -> StructuredModel:
    """As `constant_velocity`, with accelerations too; `q` is the spectral density of the jerk.

    Examples
    --------
    >>> km.models.constant_acceleration().state_names
    ('x', 'vx', 'ax')
    """
    return _kinematic(3, dims, dt, q, noise)


def _continuous(order: int, dims: int, q: Numbers, noise: Numbers) -> ContinuousModel:
    n = _states(order * _convert.count(dims, "dims", 1))
    names = _components.kinematic_names(order, dims)
    return ContinuousModel(
        np.eye(n, k=dims),
        np.eye(dims, n),
        q,
        noise,
        G=np.eye(n, dims, k=dims - n),
        state_names=names,
    )


def continuous_velocity(dims: int = 1, q: Numbers = 1.0, noise: Numbers = 1.0) -> ContinuousModel:
    """`constant_velocity` as a `ContinuousModel`, for samples at any times.

    Examples
    --------
    >>> km.models.continuous_velocity().filter([0.0, 1.0], times=[0, 0.25]).mean[-1]
    array([1., 4.])
    """
    return _continuous(2, dims, q, noise)


def continuous_acceleration(
    dims: int = 1, q: Numbers = 1.0, noise: Numbers = 1.0
) -> ContinuousModel:
    """`constant_acceleration` as a `ContinuousModel`.

    Examples
    --------
    >>> km.models.continuous_acceleration().discretize(2.0).F[0]
    array([1., 2., 2.])
    """
    return _continuous(3, dims, q, noise)


def seasonal(period: int, variance: float = 1.0, noise: float = 0.0) -> StructuredModel:
    """Dummy seasons: any `period` effects in a row sum to noise of this variance, which is the
    parameter ``seasonal``.

    Examples
    --------
    >>> km.models.seasonal(3, 0).filter([1.0, 2.0]).forecast(2).measurement_mean.ravel()
    array([-3.,  1.])
    """
    _states(_convert.count(period, "period", 2) - 1, _LONG_SEASON)
    return StructuredModel([("dummy", {"period": int(period)}, {"seasonal": variance})], noise)


def harmonic(
    period: float, harmonics: int = 1, variance: float = 1.0, noise: float = 0.0
) -> StructuredModel:
    """A season as the first `harmonics` sinusoids of a period that need not be whole. Each state
    takes steps of this variance, which is the parameter ``seasonal``.

    Examples
    --------
    >>> km.models.harmonic(52.1775, 2).state_names
    ('cos1', 'sin1', 'cos2', 'sin2')
    """
    settings = {
        "period": _convert.positive(period, "period"),
        "harmonics": _convert.count(harmonics, "harmonics", 1),
    }
    if 2 * harmonics > period:
        raise _errors.ModelError(
            f"a period of {period} steps has room for {int(period // 2)} harmonics, not {harmonics}"
        )
    _states(2 * harmonics, "take fewer harmonics")
    return StructuredModel([("harmonic", settings, {"seasonal": variance})], noise)


def arma(
    ar: Numbers = (), ma: Numbers = (), variance: float = 1.0, noise: float = 0.0
) -> StructuredModel:
    """``y[t] = ar[0] y[t-1] + ... + e[t] + ma[0] e[t-1] + ...`` in companion form, with y as the
    first state and `variance` that of e.

    Examples
    --------
    >>> km.models.arma([0.5], [0.3]).F
    array([[0.5, 1. ],
           [0. , 0. ]])
    """
    _states(
        max(_convert.as_numbers(ar, "ar").size, _convert.as_numbers(ma, "ma").size + 1),
        _LONG_SEASON,
    )
    orders = [
        value if isinstance(value, int | np.integer) and value is not True else None
        for value in (ar, ma)
    ]
    hint = ""
    if any(order and order > 0 for order in orders):
        p, q = (order or 0 for order in orders)
        hint = f"arma takes coefficients, not orders; for those use km.models.arima(({p}, 0, {q}))"
    if hint and orders[0]:
        raise _errors.ModelError(f"an AR coefficient of {ar} is not stationary. {hint}")
    if hint:
        _errors.warn_of_data(f"ma={ma} is taken as [{ma}.0]. {hint}")
    return StructuredModel([("arma", {}, {"ar": ar, "ma": ma, "variance": variance})], noise)


def ar(coefficients: Numbers, variance: float = 1.0, noise: float = 0.0) -> StructuredModel:
    """An autoregression: `arma` with no moving average.

    Examples
    --------
    >>> km.models.ar([0.5], variance=3).P0
    array([[4.]])
    """
    return arma(coefficients, (), variance, noise)


def _orders(value: object, name: str, letters: str) -> list[int]:
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if len(listed) != len(letters):
        raise _errors.ModelError(f"{name} must be ({', '.join(letters)}), not {value!r}")
    return [
        _convert.count(each, f"{letter} in {name}")
        for each, letter in zip(listed, letters, strict=True)
    ]


def arima(
    order: Sequence[int],
    seasonal: Sequence[int] | None = None,
    mean: bool | float | None = None,
    *,
    variance: float = 1.0,
    noise: float = 0.0,
) -> StructuredModel:
    """A seasonal ARIMA process, with coefficients of 0 until it is fitted.

    Its parameters are ``ar``, ``ma``, ``seasonal_ar`` and ``seasonal_ma``, with the signs of
    `arma`; ``variance``; and ``mean``. The values that the differences need start diffuse.

    Parameters
    ----------
    order : (p, d, q)
    seasonal : (P, D, Q, s), optional
    mean : bool or float, optional
        Whether the differenced series has a mean, or its value. By default it has one only if
        nothing is differenced.

    Examples
    --------
    >>> walk = km.models.arima((0, 1, 0), mean=True).fit([1.0, 2.0, 5.0, 7.0])
    >>> round(walk.params["mean"], 3)
    2.0
    """
    p, d, q = _orders(order, "order", "pdq")
    P, D, Q, s = (0, 0, 0, 0) if seasonal is None else _orders(seasonal, "seasonal", "PDQs")
    if (P or D or Q) and s < 2:
        raise _errors.ModelError(f"s in seasonal is the period, and must be at least 2, not {s}")
    _states(max(p + P * s, q + Q * s + 1) + d + D * s, _LONG_SEASON)
    sizes = {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}
    parameters: dict[str, Any] = {name: np.zeros(size) for name, size in sizes.items()}
    parameters["variance"] = variance
    mean = not (d or D) if mean is None else mean
    if not isinstance(mean, bool | np.bool_):
        parameters["mean"] = mean
    elif mean:
        parameters["mean"] = 0.0
    settings = {"differences": d, "seasonal_differences": D, "period": s if P or D or Q else 1}
    return StructuredModel([("arima", settings, parameters)], noise)


def cycle(
    period: float, damping: float = 0.9, variance: float = 1.0, noise: float = 0.0
) -> StructuredModel:
    """A pair of states that turn once in `period` steps and shrink by `damping` at each. Both take
    shocks of this variance, which is the parameter ``cycle``. All three can be fitted.

    Examples
    --------
    >>> km.models.cycle(4, damping=0.5).F
    array([[ 0. ,  0.5],
           [-0.5,  0. ]])
    """
    return StructuredModel(
        [("cycle", {}, {"period": period, "damping": damping, "cycle": variance})], noise
    )


def dynamic_factor(
    series: int | Iterable[Any], factors: int = 1, order: int = 1, *, mean: bool = False
) -> FactorModel:
    """Series that are loadings times common factors, plus an error of their own. The factors are a
    stationary vector autoregression of this order, with shocks of unit variance.

    Parameters
    ----------
    series : int or sequence
        How many there are, or their names.
    mean : bool
        Give each series a mean. Without it, centre the data.

    Examples
    --------
    >>> km.models.dynamic_factor(5, factors=2, order=2).state_names
    ('factor', 'factor_2', 'factor_lag1', 'factor_2_lag1')
    """
    names = list(series) if isinstance(series, Iterable) and not isinstance(series, str) else None
    m = _convert.count(series if names is None else len(names), "series", 1)
    k, order = _convert.count(factors, "factors", 1), _convert.count(order, "order")
    if k > m:
        raise _errors.ModelError(f"{m} series cannot tell {k} factors apart")
    _states(max(m, k * order), "take fewer series, factors or lags")
    ar = np.zeros((order, k, k))
    ar[:1] = np.eye(k) / 2
    parameters = {"loadings": np.tri(m, k), "ar": ar, "noise": np.ones(m)}
    return FactorModel(parameters | ({"mean": np.zeros(m)} if mean else {}), names)


def regression(
    X: Numbers,
    drift: Numbers = 0.0,
    noise: float = 1.0,
    *,
    names: Iterable[str] | None = None,
    time: Any = None,
) -> StructuredModel:
    """``z[t] = X[t] b[t] + noise``.

    Parameters
    ----------
    X : array_like, shape (T,) or (..., T, k)
        A frame names the coefficients and meets z by date, so it may hold the future too. It may be
        NaN where z is missing.
    drift : float, or one for each regressor
        The variance of a coefficient's steps. A dictionary gives it by name, with 0 for the rest.
    time : str, optional
        The column of X that has its dates, where no index has.

    Examples
    --------
    >>> km.models.regression([[1, 0], [1, 1], [1, 2]]).filter([1.0, 3.0, 5.0]).mean[-1]
    array([1., 2.])
    """
    table, labels = (
        _regressors.read_regressors(X) if time is None else _regressors.dated_regressors(X, time)
    )
    _states(table.shape[-1], "X has a row for each step and a column for each regressor")
    columns = labels.columns and [str(name) for name in labels.columns]
    if names is None:
        is_series = len(getattr(X, "shape", ())) == 1
        names = [f"b{i}" for i in range(table.shape[-1])] if is_series or not columns else columns
    names = list(_system.read_names(names, table.shape[-1]) or ())
    settings = {"X": table, "names": names, "columns": columns}
    if labels.index is not None or labels.series is not None:
        settings["labels"] = labels.replace(columns=None, present=None)
    return StructuredModel(
        [("regression", settings, {"drift": _regressors.by_name(drift, names)})], noise
    )
