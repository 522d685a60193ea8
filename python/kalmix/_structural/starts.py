"""Where to start the fit of a structural model, from the data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kalmix import _types
from kalmix._engine.problem import Data
from kalmix._engine.runner import Options
from kalmix._errors import ModelError, NumericalError
from kalmix._fitting.parameters import InitialGuess
from kalmix._input.data import read_data
from kalmix._series.solve import Source, estimate
from kalmix._structural.arma_estimates import (
    ArmaEstimate,
    burg,
    differenced,
    mean_square,
    nearly_cancelling,
    regress,
    root_pair,
    seasonally_cancelling,
    strongest_periods,
)
from kalmix._structural.components import Component
from kalmix._structural.vector import ParameterVector, Process
from kalmix._tolerances import (
    BACKGROUND_SHARE,
    BACKGROUND_SHARE_WITH_SLOPE,
    MANY_GAPS,
    MANY_VARIANCES,
)
from kalmix._types import Array

# Parameters by name, and whether they are a long shot.
Guesses = Iterator[tuple[dict[str, Any], bool]]

# Trends and seasons are removed with these ratios of their variances to the rest: as fixed curves,
# and as curves that follow whatever lasts for some tens of steps.
_FLEXIBILITIES = (0.0, 1e-3)
# Typical autoregressions beside a trend, as the modulus and the angle of an inverse root: a slow
# decay, cycles of about 30 and 10 steps, and an alternation.
_TYPICAL_ROOTS = [(0.9, 0.0), (0.95, 0.2), (0.9, 0.6), (0.8, np.pi)]
# The dampings of a broad cycle and of a sharp one.
_TYPICAL_DAMPINGS = (0.8, 0.98)
_COEFFICIENTS = ("ar", "ma", "seasonal_ar", "seasonal_ma")


def initial_guesses(vector: ParameterVector, data: Data) -> list[InitialGuess]:
    """The user's start and some others."""
    known, given = vector.known, InitialGuess(vector.start)
    processes = [
        each
        for each in vector.processes
        if set(each.names.values()) & set(vector.names) - {each.variance}
    ]
    if np.iscomplexobj(data.z):
        return [given]
    if not processes:
        return [given, *_usable(vector, _variances_alone(vector))]
    alone = (
        len(vector.structure.components) == 1 and not known["noise"] and "noise" not in vector.names
    )
    if not alone or processes[0].is_cycle:
        return [given, *_usable(vector, _in_a_sum(vector, processes, data))]
    arma = processes[0]
    y, mean = _centred(vector, arma, differenced(_rows(data.z), arma.differences))
    found = list(
        _usable(vector, ((guess | mean, long_shot) for guess, long_shot in _alone(arma, y)))
    )
    if any(any(arma.part.parameters.get(name, ())) for name in _COEFFICIENTS) or not found:
        return [given, *_usable(vector, iter([(mean, False)] * len(mean))), *found]
    # Coefficients of 0 only give the orders, so the start is white noise of the data's variance.
    # That is a long shot, unless the moving average is long enough to have complex roots.
    white = {arma.variance: mean_square(y)} | mean
    return [*found, *_usable(vector, iter([(white, arma.order("ma") < 2)]))]


def _centred(vector: ParameterVector, arma: Process, y: Array) -> tuple[Array, dict[str, Any]]:
    """The data less the process's mean, and its estimate by name if it is free."""
    if (name := arma.names.get("mean")) is None:
        return y, {}
    if name not in vector.names or np.isnan(y).all():
        return y - vector.known[name], {}
    return y - (mean := float(np.nanmean(y))), {name: mean}


def _usable(vector: ParameterVector, guesses: Guesses) -> Iterator[InitialGuess]:
    """Turns guesses into vectors, and leaves out those that cannot start a climb."""
    for parameters, long_shot in guesses:
        try:
            values = vector.values_of(vector.start_parameters | parameters)
        except ModelError:  # Rounding has made an estimate unstable.
            continue
        if math.isfinite(sum(values.tolist())) and all(values[vector.is_deviation].tolist()):
            yield InitialGuess(values, long_shot)


def _rows(z: Array) -> Array:
    return z.reshape(-1, z.shape[-2])


def _regress(arma: Process, y: Array) -> ArmaEstimate:
    p, q, P, Q = map(arma.order, _COEFFICIENTS)
    return regress(y, p, q, P, Q, arma.period)


def _named(arma: Process, guess: ArmaEstimate) -> dict[str, Any]:
    return {arma.names[own]: value for own, value in guess._asdict().items() if own in arma.names}


def _alone(arma: Process, y: Array) -> Guesses:
    """Guesses for a model that is one ARMA component and nothing else."""
    p, q, P, Q = map(arma.order, _COEFFICIENTS)
    first, gaps = _regress(arma, y), np.isnan(y)
    yield _named(arma, first), False
    # Among many gaps the long autoregression has few residuals, and no estimate is a guide.
    breaks = np.count_nonzero(gaps[:, 1:] > gaps[:, :-1])
    if patchy := q + Q > 0 and breaks > MANY_GAPS * (y.size - np.count_nonzero(gaps)):
        yield _named(arma, _regress(arma, np.where(gaps, 0, y))), False
    others = [regress(y, p, 0)._replace(ma=np.zeros(q))] if p and q else []
    for guess in others + nearly_cancelling(y, p, q):
        yield _named(arma, ArmaEstimate(*guess[:3], *first[3:])), not patchy
    if P and Q:
        yield _named(arma, seasonally_cancelling(first)), False


def _units(vector: ParameterVector) -> dict[str, Any]:
    """For each variance outside the processes, the size that disturbs a measurement by 1."""
    units: dict[str, Any] = {"noise": 1.0}
    for part, names in zip(
        vector.structure.components, vector.structure.public_names(), strict=True
    ):
        if part.kind == "regression":
            squares = (
                (part.settings["X"] ** 2).reshape(-1, len(part.settings["names"])).mean(axis=0)
            )
            size = squares if np.ndim(part.parameters["drift"]) else squares.mean()
            units[names[0]] = (1 / np.where(size > 0, size, 1))[()]
        elif part.kind not in ("arma", "arima", "cycle"):
            units |= dict.fromkeys(names, 1.0)
    return units


def _variances_alone(vector: ParameterVector) -> Guesses:
    """A second guess for a model that has only variances to fit.

    From equal variances a slope can take over a cycle that the season would fit better. It does not
    if the first variance, which is commonly the level's, starts far ahead.
    """
    if len(vector.variances) >= MANY_VARIANCES:
        units, lead = _units(vector), vector.start_parameters[first := vector.variances[0]]
        size = BACKGROUND_SHARE_WITH_SLOPE * np.max(lead)
        yield (
            {name: size * units[name] for name in vector.variances} | {first: lead},
            False,
        )


def _remainder(
    vector: ParameterVector, process: Process, data: Data, flexibility: float
) -> Array | None:
    """What is left for a process to explain, with its mean: the data less their trends, seasons and
    regressions, smoothed with `flexibility` as the ratio of each one's variance to the noise. For a
    process that is summed, the noise is its differences."""
    changes = {
        name: flexibility * unit * (name in vector.variances)
        for name, unit in _units(vector).items()
    }
    for each in vector.processes:
        changes |= {
            name: 0 * vector.known[name]
            for name in each.names.values()
            if vector.roles[name] not in ("period", "damping")
        }
    summed = bool(process.differences)
    changes |= {"noise": 0.0, process.variance: 1.0} if summed else {"noise": 1.0}
    structure = vector.structure.with_parameters(changes)
    if level := "mean" in process.names and not summed:
        structure.components.append(Component("constant", {"size": 1}, {}))
    try:
        system = structure.system()
        source = Source(system, read_data(system, data.z, data.u))
        states = estimate(source, _types.SMOOTH, ("mean",), Options())[0].outputs["mean"]
    except (ModelError, NumericalError):
        return None
    if summed:
        shocks = np.where(np.isnan(data.z), np.nan, states[..., process.states.start, None])
        return _rows(shocks)[:, sum(process.differences) :]
    return _rows(
        data.z - (system.matrices.H @ states[..., None])[..., 0] + level * states[..., -1:]
    )


def _in_a_sum(vector: ParameterVector, processes: list[Process], data: Data) -> Guesses:
    """Guesses for processes beside other components or noise.

    Several components can explain the same variation, and each way to divide it is a local maximum.
    So each process starts once with nearly all of it, and then with typical roots and an equal
    share.
    """
    units = _units(vector)
    for process in processes:
        rivals = {other.variance: 1.0 for other in vector.processes if other is not process}
        rivals |= {name: units[name] for name in vector.variances}
        remainders = [
            _centred(vector, process, y)
            for size in _FLEXIBILITIES[: 1 + bool(set(vector.variances) - {"noise"})]
            if (y := _remainder(vector, process, data, size)) is not None
        ]
        guesses = _cycles if process.is_cycle else _armas
        for number, (y, mean) in enumerate(remainders, 1):
            for own, background in guesses(process, y, number == len(remainders), len(units)):
                yield own | mean | {name: background * unit for name, unit in rivals.items()}, False


def _armas(
    arma: Process, y: Array, typical: bool, rivals: int
) -> Iterator[tuple[dict[str, Any], float]]:
    """Its parameters, and the variance of the rest."""
    guess = _regress(arma, y)
    yield _named(arma, guess), BACKGROUND_SHARE * guess.variance
    variance = burg(y, 1).variance
    for modulus, angle in _TYPICAL_ROOTS if typical else ():
        roots = (
            [modulus * np.cos(angle)]
            if angle in (0, np.pi)
            else [-each for each in root_pair(modulus, angle)[1:]]
        )
        if len(roots) <= len(guess.ar):
            ar = np.pad(roots, (0, len(guess.ar) - len(roots)))
            shaped = guess._replace(ar=ar, ma=0 * guess.ma, variance=variance * (1 - modulus**2))
            yield _named(arma, shaped), variance / rivals


def _cycles(
    cycle: Process, y: Array, typical: bool, rivals: int
) -> Iterator[tuple[dict[str, Any], float]]:
    """The same, at the user's period and at the periodogram's peaks."""
    total, variance = mean_square(y), burg(y, 1).variance
    for period in (cycle.part.parameters["period"], *strongest_periods(y)):
        for damping in _TYPICAL_DAMPINGS[: 1 + typical]:
            own = {"period": period, "damping": damping, "cycle": total * (1 - damping**2) / 2}
            yield (
                {cycle.names[name]: value for name, value in own.items()},
                BACKGROUND_SHARE * variance,
            )
