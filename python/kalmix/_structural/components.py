"""The matrices of each kind of component, from its settings and its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmix._errors import ModelError, NoSteadyStateError
from kalmix._input.layout import Layout
from kalmix._labels.labels import Labels
from kalmix._linalg.lyapunov import lyapunov
from kalmix._structural.arma_forms import times_seasonal
from kalmix._tolerances import ZERO_SINE
from kalmix._types import Array


class Component(NamedTuple):
    """Pickles hold the kind and the keys of both dictionaries, so those must not be renamed."""

    kind: str  # A key of BLOCKS, whose function takes the settings and the parameters.
    settings: dict[str, Any]  # What is fixed, such as a period.
    # What can be fitted: floats, or arrays for ARMA coefficients and a drift for each regressor.
    parameters: dict[str, Any]


# What each parameter is, by its name in a component. Any other is a variance.
ROLES = {
    "ar": "ar",
    "seasonal_ar": "ar",
    "ma": "ma",
    "seasonal_ma": "ma",
    "mean": "mean",
    "period": "period",
    "damping": "damping",
}
# The column that each kind has in `Result.components`.
_PART_NAMES = {
    "constant": "level",
    "kinematic": "trend",
    "dummy": "seasonal",
    "harmonic": "seasonal",
    "arima": "arma",
}


class Block(NamedTuple):
    """One component's part of the model."""

    F: Array
    H: Array
    Q: Array
    names: list[str]
    P0: Array | None = None  # None for diffuse.
    c: Array | None = None
    d: float | None = None


def _level(size: int, level: float) -> Block:
    eye = np.eye(size)
    return Block(
        eye,
        eye,
        level * eye,
        ["level"] if size == 1 else [f"level_{i}" for i in range(size)],
    )


def _constant(size: int) -> Block:
    return _level(size, 0.0)


def _trend(level: float, slope: float) -> Block:
    return Block(
        np.array([[1.0, 1], [0, 1]]),
        np.array([[1.0, 0]]),
        np.diag([level, slope]),
        ["level", "slope"],
    )


def kinematic_names(order: int, dims: int) -> list[str]:
    axes = "xyz"[:dims] if dims <= 3 else [f"x{i}" for i in range(dims)]
    return [prefix + axis for prefix in ("", "v", "a")[:order] for axis in axes]


def _kinematic(order: int, dims: int, dt: float, q: float) -> Block:
    """White noise of spectral density q drives the last derivative, integrated exactly."""
    F, Q = np.zeros((2, order, order))
    for i, j in np.ndindex(order, order):
        a, b = order - 1 - i, order - 1 - j
        F[i, j] = dt ** (j - i) / math.factorial(j - i) if j >= i else 0
        Q[i, j] = q * dt ** (a + b + 1) / ((a + b + 1) * math.factorial(a) * math.factorial(b))
    eye = np.eye(dims)
    return Block(
        np.kron(F, eye), np.eye(dims, order * dims), np.kron(Q, eye), kinematic_names(order, dims)
    )


def _dummy(period: int, seasonal: float) -> Block:
    n = period - 1
    F = np.eye(n, k=-1)
    F[0] = -1
    return Block(
        F,
        np.eye(1, n),
        np.diag(seasonal * np.eye(n)[0]),
        ["season", *(f"season_lag{i}" for i in range(1, n))],
    )


def _rotation(angle: float) -> Array:
    """A quarter or a half turn is exact: sin(pi) is not 1e-16."""
    cos, sin = (0.0 if abs(v) < ZERO_SINE else v for v in (math.cos(angle), math.sin(angle)))
    return np.array([[cos, sin], [-sin, cos]])


def _cycle(period: float, damping: float, cycle: float) -> Block:
    P0 = None if damping == 1 else cycle / ((1 - damping) * (1 + damping)) * np.eye(2)
    F = damping * _rotation(2 * math.pi / period)
    return Block(F, np.eye(1, 2), cycle * np.eye(2), ["cycle", "cycle_aux"], P0)


def _harmonic(period: float, harmonics: int, seasonal: float) -> Block:
    n = 2 * harmonics
    F, names = np.zeros((n, n)), []
    for k in range(1, harmonics + 1):
        F[2 * k - 2 : 2 * k, 2 * k - 2 : 2 * k] = _rotation(2 * math.pi * k / period)
        names += [f"cos{k}", f"sin{k}"]
    n -= 2 * harmonics == period  # At two steps a cycle, the sine is never seen.
    return Block(F[:n, :n], (np.arange(n) % 2 == 0)[None] * 1.0, seasonal * np.eye(n), names[:n])


def _moving_average_cov(Q: Array) -> Array:
    """P = F P F' + Q for an F that shifts the states up."""
    P = Q.copy()
    for i in reversed(range(len(Q) - 1)):
        P[i, :-1] += P[i + 1, 1:]
    return P


def _arma(ar: Array, ma: Array, variance: float) -> Block:
    n = max(len(ar), len(ma) + 1)
    F, loading = np.eye(n, k=1), np.eye(n)[0]
    F[: len(ar), 0], loading[1 : len(ma) + 1] = ar, ma
    Q = variance * np.outer(loading, loading)
    try:
        P0 = lyapunov(False, F, Q) if np.count_nonzero(ar) else _moving_average_cov(Q)
    except NoSteadyStateError as error:
        raise ModelError(
            f"the AR coefficients are not stationary: {error}; add a random walk or a trend"
        ) from None
    return Block(F, np.eye(1, n), Q, ["arma", *(f"arma_{i}" for i in range(1, n))], P0)


def difference_lags(part: Component) -> list[int]:
    """The lag of each difference that an ARIMA component takes."""
    own = part.settings
    return [1] * own.get("differences", 0) + [own.get("period", 1)] * own.get(
        "seasonal_differences", 0
    )


def _arima(
    differences: int,
    seasonal_differences: int,
    period: int,
    ar: Array,
    ma: Array,
    seasonal_ar: Array,
    seasonal_ma: Array,
    variance: float,
    mean: float | None = None,
) -> Block:
    """y[t] = w[t] + mean + delta' (y[t - 1], y[t - 2], ...), for an ARMA process w. The states are
    those of w, and then the lags of y, which are diffuse."""
    arma = _arma(
        times_seasonal(ar, seasonal_ar, period),
        -times_seasonal(-ma, -seasonal_ma, period),
        variance,
    )
    delta = np.zeros(0)
    for lag in [1] * differences + [period] * seasonal_differences:
        delta = times_seasonal(delta, np.ones(1), lag)
    if not (k := len(delta)):
        return arma._replace(d=mean)
    r = len(arma.F)
    F, H, (Q, P0) = (
        np.eye(r + k, k=-1),
        np.concatenate([arma.H, delta[None]], 1),
        np.zeros((2, r + k, r + k)),
    )
    F[:r, :r], F[r], Q[:r, :r], P0[:r, :r] = arma.F, H, arma.Q, arma.P0
    np.fill_diagonal(P0[r:, r:], np.inf)
    c = None if mean is None else mean * np.eye(r + k)[r]
    return Block(F, H, Q, [*arma.names, *(f"lag{i + 1}" for i in range(k))], P0, c, mean)


def _regression(X: Array, names: list[str], drift: float | Array, **labels: Any) -> Block:
    if np.ndim(drift) and np.shape(drift) != (len(names),):
        raise ModelError(
            f"drift has {np.size(drift)} entries, and there are {len(names)} regressors"
        )
    return Block(np.eye(len(names)), X[..., None, :], drift * np.eye(len(names)), names)


BLOCKS: dict[str, Callable[..., Block]] = {
    "constant": _constant,
    "level": _level,
    "trend": _trend,
    "kinematic": _kinematic,
    "dummy": _dummy,
    "harmonic": _harmonic,
    "arma": _arma,
    "arima": _arima,
    "cycle": _cycle,
    "regression": _regression,
}


def arma_states(part: Component) -> int:
    """How many states an ARMA process has, without the lags of its differences."""
    own, period = part.parameters, part.settings.get("period", 1)
    p, q = (len(own[name]) + period * len(own.get(f"seasonal_{name}", ())) for name in ("ar", "ma"))
    return int(max(p, q + 1))


def size_of(part: Component) -> int:
    """The number of its states."""
    if part.kind in ("arma", "arima"):  # Its block would solve a Lyapunov equation.
        return arma_states(part) + sum(difference_lags(part))
    return len(BLOCKS[part.kind](**part.settings, **part.parameters).F)


def numbered(groups: list[list[str]]) -> list[list[str]]:
    """Makes the groups' names distinct, with a suffix for each later group: level, level_2."""
    if len({name for group in groups for name in group}) == sum(map(len, groups)):
        return groups
    taken: set[str] = set()
    result = []
    for group in groups:
        suffix = next(
            s
            for s in ("", *(f"_{k}" for k in range(2, len(taken) + 3)))
            if not taken & {name + s for name in group}
        )
        result.append([name + suffix for name in group])
        taken.update(result[-1])
    return result


def assemble(components: list[Component], noise: float) -> tuple[dict[str, Any], Layout]:
    """The arguments and the layout of the Model that measures the sum of the components."""
    blocks = [BLOCKS[kind](**settings, **parameters) for kind, settings, parameters in components]
    n = sum(len(block.F) for block in blocks)
    shapes = {block.H.shape[:-1] for block in blocks}
    try:
        rows = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        rows = ()
    if not rows or any(block.H.shape[-2] != rows[-1] for block in blocks):
        raise ModelError(
            "components that are added must have the same number of measurements and of steps"
        )
    diffuse = all(block.P0 is None for block in blocks)
    F, Q, P0 = np.zeros((3, n, n))
    H, c, first, places = np.empty((*rows, n)), np.zeros(n), 0, []
    for block in blocks:
        places.append(part := slice(first, first := first + len(block.F)))
        F[part, part], Q[part, part], H[..., part] = block.F, block.Q, block.H
        if block.c is not None:
            c[part] = block.c
        if not diffuse:
            P0[part, part] = np.diag([np.inf] * len(block.F)) if block.P0 is None else block.P0
    means = [block.d for block in blocks if block.d is not None]
    arguments = {
        "F": F,
        "H": H,
        "Q": Q,
        "R": noise * np.eye(rows[-1]),
        "c": c if any(block.c is not None for block in blocks) else None,
        "d": np.array([sum(means)]) if means else None,
        "P0": "diffuse" if diffuse else P0,
        "state_names": [
            name for group in numbered([block.names for block in blocks]) for name in group
        ],
    }
    return arguments, _layout(components, places)


def _layout(components: list[Component], places: list[slice]) -> Layout:
    titles = numbered([[_PART_NAMES.get(part.kind, part.kind)] for part in components])
    parts = tuple((title, at.start, at.stop) for (title,), at in zip(titles, places, strict=True))
    owners = [
        name
        for (name, _, _), part in zip(parts, components, strict=True)
        if "mean" in part.parameters
    ]
    seasons = tuple(period for part in components if (period := part.settings.get("period", 1)) > 1)
    layout = Layout(parts, owners[0] if owners else None, seasons)
    regressions = [
        (part.settings, at)
        for part, at in zip(components, places, strict=True)
        if part.kind == "regression"
    ]
    if not regressions:
        return layout
    columns = [name for own, _ in regressions for name in own.get("columns") or own["names"]]
    unnamed = [f"b{i}" for own, _ in regressions for i in range(len(own["names"]))]
    labels: list[Labels] = [own["labels"] for own, _ in regressions if own.get("labels")]
    return layout._replace(
        regressors=tuple(k for _, at in regressions for k in range(at.start, at.stop)),
        regressor_names=None if columns == unnamed else tuple(columns),
        labels=labels[0] if labels else None,
    )
